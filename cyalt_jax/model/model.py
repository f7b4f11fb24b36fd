"""The model: one pure function from parameters to cell probabilities."""

import copy
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import Layout
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.component import Component, current_program, is_built_in, overrides
from cyalt_jax.model.distributions import FORMS, Distribution, LogNormal
from cyalt_jax.model.links import Link, LogLinear
from cyalt_jax.model.parameters import Domain, Params

Theta = Float[Array, " parameter"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Model:
    """A lifetime distribution and a stress-life link, joined by cumulative exposure."""

    distribution: Distribution = field(default_factory=LogNormal)
    link: Link = field(default_factory=LogLinear)
    _programs: Hashable = field(init=False, repr=False)

    def __post_init__(self) -> None:
        distribution = validation.instance(self.distribution, Distribution, "distribution")
        link = validation.instance(self.link, Link, "link")
        if not overrides(distribution, Distribution, "tails"):
            raise CyaltError(f"{distribution!r} must define one of: {', '.join(FORMS)}.")
        if ignored := [name for name in FORMS[1:] if name in vars(distribution)]:
            raise CyaltError(
                f"{ignored[0]} is set on a {type(distribution).__name__} object, where it would "
                "be ignored. Define it as a method of a subclass."
            )
        if not overrides(link, Link, "log_scale") or not link.parameters:
            raise CyaltError(f"{link!r} must define `parameters` and log_scale(stress, p).")
        for part in (link, distribution):
            domains = part.parameters.values() if isinstance(part.parameters, Mapping) else [None]
            if not all(isinstance(domain, Domain) for domain in domains):
                raise CyaltError(
                    f"The parameters of {part!r} must map names to domains, "
                    'as in {"sigma": cy.POSITIVE}.'
                )
        if shared := sorted(set(link.parameters) & set(distribution.parameters)):
            raise CyaltError(f"The link and the distribution both use {shared}. Rename one.")
        # Compiled code is cached by value, so a later change to the originals must not reach it.
        vars(self).update(distribution=copy.copy(distribution), link=copy.copy(link))
        vars(self)["_programs"] = _current_programs(self)

    @cached_property
    def parameters(self) -> Mapping[str, Domain]:
        """Each parameter's domain, in the order of every vector and matrix: link, then shape."""
        return Params({**self.link.parameters, **self.distribution.parameters})

    @property
    def equation(self) -> str:
        cdf = self.distribution.equation or f"{type(self.distribution).__name__}(u)"
        scale = self.link.equation or f"{type(self.link).__name__}(s)"
        return f"F(t) = {cdf},  u = integral of dt / scale,  log(scale) = {scale}"

    def __str__(self) -> str:
        return f"{type(self.distribution).__name__} lifetimes, {type(self.link).__name__} link"

    def cell_probabilities(
        self, params: Mapping[str, Any], design: Design
    ) -> Float[Array, "group cell"]:
        """The probability of each cell. It works under `jit`, `grad` and `vmap`."""
        validation.require_x64()
        validation.instance(design, Design, "design")
        check_stresses(self, design)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
            theta = as_theta(self, params)
        else:
            theta = jnp.asarray(parameter_vector(self, params))
        return cell_probabilities(up_to_date(self), theta, design.layout)


def named(model: Model, theta: Any) -> Params:
    return Params((name, theta[i]) for i, name in enumerate(model.parameters))


def log_exposure(model: Model, theta: Theta, layout: Layout) -> Float[Array, "group inspection"]:
    """z: the log of the cumulative exposure at each inspection."""
    params = named(model, theta)

    def log_rate(stress: Array) -> Array:
        return -model.link.log_scale(stress[0] if model.link.stresses == 1 else stress, params)

    log_rates = _over_axes(log_rate, 3)(layout.levels)
    if log_rates.shape[-1] == 1:
        return layout.log_times + log_rates[..., 0]
    log_rates = jnp.where(layout.shares > 0, log_rates, -jnp.inf)
    largest = jax.lax.stop_gradient(log_rates).max(-1, keepdims=True)
    mean_rate = jnp.sum(layout.shares * jnp.exp(log_rates - largest), -1)
    return layout.log_times + (largest[..., 0] + jnp.log(mean_rate))


def tails(model: Model, theta: Theta, z: Array) -> tuple[Array, Array]:
    """The probabilities of having failed and of still working, at each log exposure."""
    params = named(model, theta)
    return _over_axes(lambda value: model.distribution.tails(value, params), z.ndim)(z)


@jax.jit
def cell_probabilities(model: Model, theta: Theta, layout: Layout) -> Float[Array, "group cell"]:
    """p(theta), with `theta` in the order of `model.parameters`."""
    failed, surviving = tails(model, theta, log_exposure(model, theta, layout))
    # F = step + offset, with the offset from the nearer tail, so that tiny cells keep their digits.
    upper = (failed > surviving) | ~layout.inspected
    offset = jnp.where(upper, -surviving, failed)
    offset = jnp.where(layout.inspected & (offset != 0), offset, 0.0)
    step = upper.astype(float)
    zero = jnp.zeros_like(offset[:, :1])
    cells = jnp.diff(offset, prepend=zero, append=zero) + jnp.diff(
        step, prepend=zero, append=zero + 1
    )
    if layout.retained is None:
        return cells
    return layout.retained * jnp.concatenate([cells, ((1 - step) - offset)[:, :-1]], axis=1)


def _over_axes(function: Callable[[Array], Any], axes: int) -> Callable[[Array], Any]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def checked_values(model: Model, params: Any, what: str) -> dict[str, float]:
    """Values for some of the model's parameters, each inside its domain."""
    if not isinstance(params, Mapping):
        raise CyaltError(f"{what} must map parameter names to values, but got {params!r:.80}.")
    values = {}
    for name, value in params.items():
        domain = model.parameters[validation.choice(name, model.parameters, "parameter")]
        values[name] = validation.number(value, f"{name} in {what}")
        if values[name] not in domain:
            raise CyaltError(
                f"{name} = {values[name]:g} in {what} is outside the parameter space. "
                f"Choose a value in {domain}."
            )
    return values


def parameter_vector(model: Model, params: Any, what: str = "params") -> np.ndarray:
    """Values for all of the model's parameters, in its order."""
    values = checked_values(model, params, what)
    _require_all(model, values, what)
    return np.array([values[name] for name in model.parameters])


def as_theta(model: Model, params: ArrayLike | Mapping[str, ArrayLike]) -> Theta:
    """Parameters by name or in order as a vector. They may be traced: only shapes are checked."""
    if isinstance(params, Mapping):
        _require_all(model, params, "params")
        theta = jnp.stack([jnp.asarray(params[name], float) for name in model.parameters])
    else:
        theta = jnp.asarray(params, float)
    if theta.shape != (len(model.parameters),):
        raise CyaltError(
            f"theta needs one number for each of {', '.join(model.parameters)}, but has the shape "
            f"{theta.shape}. Include known parameters too; for several thetas, use jax.vmap."
        )
    return theta


def _require_all(model: Model, params: Mapping[str, Any], what: str) -> None:
    for name in params:
        validation.choice(name, model.parameters, "parameter")
    if missing := [name for name in model.parameters if name not in params]:
        raise CyaltError(f"{what} lacks {', '.join(missing)}. Give a value for every parameter.")


def check_stresses(model: Model, design: Design) -> None:
    variables = design.layout.levels.shape[-1]
    if model.link.stresses not in (None, variables):
        raise CyaltError(
            f"{model.link!r} takes {model.link.stresses} stress variable(s), but the stresses have "
            f"{variables}. Use a link that matches, such as LogLinear(stresses={variables})."
        )
    # A design that has passed through a JAX transformation has no values to check.
    if "stresses" in vars(design):
        model.link.check(np.reshape(design.layout.levels, (-1, variables)), design.stress_names)


def model_for(design: Design, model: Model | None) -> Model:
    """The model that a `model=` argument stands for, checked against the design."""
    validation.require_x64()
    validation.instance(design, Design, "design")
    model = _DEFAULT if model is None else up_to_date(validation.instance(model, Model, "model"))
    check_stresses(model, design)
    require_traceable(model)
    return model


def up_to_date(model: Model) -> Model:
    """The model as its code computes now, so that a changed variable never meets stale code."""
    if (programs := _current_programs(model)) == model._programs:
        return model
    changed = copy.copy(model)
    vars(changed)["_programs"] = programs
    return changed


def require_unchanged(model: Model) -> Model:
    """Estimates mean nothing under code other than that which was fitted."""
    validation.require_x64()

    def without_addresses(each: Model) -> str:
        return re.sub(r" at 0x\w+", "", repr(each._programs))

    current = up_to_date(model)
    if current is not model and without_addresses(current) != without_addresses(model):
        raise CyaltError(
            f"The code of the model ({model}) reads a variable that has changed since this result "
            "was computed. Restore it or fit again, and keep such settings in attributes."
        )
    return model


def _current_programs(model: Model) -> Hashable:
    params = named(model, np.ones(len(model.parameters)))
    calls: list[tuple[Any, ...]] = [
        *_trial_calls(model),
        (model.distribution, model.distribution.mean, params),
    ]
    return tuple(
        current_program(function, *arguments)
        for part, function, *arguments in calls
        if not is_built_in(part)
    )


def _trial_calls(model: Model) -> list[tuple[Component, Any, Any, Params]]:
    """Each part, its function, and arguments of the right shapes."""
    params = named(model, np.ones(len(model.parameters)))
    stress = np.ones(() if model.link.stresses in (None, 1) else model.link.stresses)
    return [
        (model.link, model.link.log_scale, stress, params),
        (model.distribution, model.distribution.tails, np.ones(()), params),
    ]


@lru_cache(maxsize=256)
def require_traceable(model: Model) -> None:
    for part, function, argument, params in _trial_calls(model):
        try:
            results = jax.tree.leaves(
                jax.eval_shape(lambda *a, f=function: f(*a), argument, params)
            )
        except KeyError as error:
            raise CyaltError(
                f"{part!r} uses the parameter {error}, which it does not declare. "
                "Add it to `parameters`."
            ) from error
        except RecursionError:
            raise CyaltError(
                f"The functions of {part!r} call each other without end. Those that it does not "
                "define follow from those that it does: to use a parent's, write super().cdf(z, p)."
            ) from None
        except (TypeError, ValueError, IndexError) as error:
            raise CyaltError(
                f"{part!r} is not traceable by JAX. Write it with jax.numpy and jax.scipy, and "
                f"jnp.where in place of `if`. {type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error
        if not results or any(result.shape for result in results):
            raise CyaltError(f"{part!r} must return one number for one input.")


_DEFAULT = Model()
