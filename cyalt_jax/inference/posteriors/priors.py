"""The `prior` argument, as a function of theta and the parameters that it leaves to the default."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.limits.targets import Target
from cyalt_jax.inference.roles import roles_of
from cyalt_jax.model.coordinates import are_stretched
from cyalt_jax.model.hypothesis import Function, Region, trace_function
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import unstretch
from cyalt_jax.model.values import Named, Theta
from cyalt_jax.runtime.frozen import FrozenFunction, with_numbers_apart

PriorArgument: TypeAlias = Function | Mapping[Any, Any] | Literal["default", "normal"] | None

_NAMED = {"default": "Jeffreys'", "normal": "normal"}


class Prior(NamedTuple):
    """The user's `own` log density, and masks of the parameters.

    Those that are `defaulted` get the default prior, which is narrower for `shapes` on a log or
    logit scale. `lower` and `upper` are the ends of the support. Jeffreys' rule covers those in
    `jeffreys`, which is None if the default is the normal alone.
    """

    own: Any
    defaulted: Any
    shapes: Any
    lower: Any
    upper: Any
    jeffreys: Any = None

    def log_own(self, theta: Theta) -> Array:
        return jnp.zeros(()) if self.own is None else self.own(theta)[0]

    def for_compiling(self) -> "Prior":
        return self if self.own is None else self._replace(own=with_numbers_apart(self.own))

    def within(self, region: Region) -> Region:
        """Where the posterior lies."""
        lower = np.where(region.free, np.maximum(region.lower, self.lower), region.lower)
        upper = np.where(region.free, np.minimum(region.upper, self.upper), region.upper)
        return Region(lower, upper)  # type: ignore[arg-type]


def prior_for(
    given: PriorArgument, model: LifetimeModel, region: Region, design: Design, theta: Any
) -> Prior:
    """`theta` serves only to tell which parameters are shapes."""
    names = list(model.parameters)
    if not region.free.any():
        raise CyaltError("Every parameter is known, so there is no posterior. Leave one free.")
    roles = roles_of(model, theta, region.free, design)
    shapes = (roles == "shape") & are_stretched(model)
    lower, upper = np.array([[-np.inf], [np.inf]]).repeat(len(names), 1)
    if callable(given) and not hasattr(given, "log_prob"):
        return Prior(_traced(model, given), np.zeros(len(names), bool), shapes, lower, upper)
    stated, rest = split_prior(given)
    distributions = {name: each for name, each in stated.items() if not isinstance(name, Target)}
    for name, distribution in distributions.items():
        at = names.index(validation.choice(name, names, "parameter in the prior:"))
        if not region.free[at]:
            raise CyaltError(f"{name} is known, and has a prior. Leave out one of the two.")
        lower[at], upper[at] = _support_of(distribution)
        if max(lower[at], region.lower[at]) >= min(upper[at], region.upper[at]):
            raise CyaltError(
                f"The prior of {name} lies outside its range, from {region.lower[at]:g} to "
                f"{region.upper[at]:g}. Check its sign and its unit."
            )
    replaced, terms = (
        list(distributions),
        [functools.partial(_log_density, *x) for x in distributions.items()],
    )
    for target in [name for name in stated if isinstance(name, Target)]:
        replaced.append(_scale_for(target, names, roles, region, replaced))
        quantity = target._under(model, design, np.asarray(theta))
        terms.append(functools.partial(_in_place_of, replaced[-1], quantity, stated[target]))
    own = _traced(model, functools.partial(_sum_of, terms)) if terms else None
    defaulted = ~np.isin(names, replaced)
    is_jeffreys = rest == "default" and (defaulted & region.free).any()
    return Prior(own, defaulted, shapes, lower, upper, defaulted if is_jeffreys else None)


def split_prior(given: PriorArgument) -> tuple[dict[Any, Any], str]:
    """The distributions of some parameters, and the name of the prior of the rest."""
    distributions: dict[Any, Any] = {}
    rest: object = "default" if given is None else given
    if isinstance(given, Mapping) and is_by_parameter(given):
        distributions = dict(given)
        rest = distributions.pop(..., "default")
    if not isinstance(rest, str) or rest not in _NAMED:
        raise CyaltError(
            "A prior is a function of the named parameters that returns their log density, or "
            'maps some names to objects with `log_prob`, as in {"sigma": dist.LogNormal(-1, 0.3)} '
            f'with NumPyro, or is "default" or "normal". Got {given!r:.60}.'
        )
    return distributions, rest


def prior_in_words(given: PriorArgument) -> str:
    if callable(given):
        return "your own function"
    distributions, rest = split_prior(given)
    each = [f"{name} ~ {type(each).__name__}" for name, each in distributions.items()]
    return ", ".join(each) or _NAMED[rest]


def is_by_parameter(given: object) -> bool:
    return isinstance(given, Mapping) and all(
        name is ... or hasattr(each, "log_prob") for name, each in given.items()
    )


def _traced(model: LifetimeModel, function: Function) -> FrozenFunction:
    traced = trace_function(model, function, "the prior")
    if traced.size != 1:
        raise CyaltError(
            f"The prior must give one log density, but gives {traced.size} numbers. Add them up."
        )
    return traced


def _sum_of(terms: Sequence[Function], p: Named) -> Array:
    return sum((term(p) for term in terms), jnp.zeros(()))


def _log_density(name: str, distribution: Any, p: Named) -> Array:
    return distribution.log_prob(p[name])


def _scale_for(
    target: Target, names: list[str], roles: np.ndarray, region: Region, taken: list[str]
) -> str:
    """The parameter whose place a quantity takes. With causes, each has a scale of its own."""
    scales = np.array(names)[(roles == "scale") & region.free].tolist()
    own = [name for name in scales if name.startswith(f"{target.cause}_")] or scales
    if len(own) != 1 or own[0] in taken:
        why = f"{own[0]} has a prior already" if len(own) == 1 else "no one free parameter is that"
        raise CyaltError(
            f"A prior on {target} takes the place of one on the scale of life, but {why}. Give "
            "one prior for each scale, name the `cause` if there are several, and declare the "
            "`roles` of a model of your own."
        )
    return own[0]


def _in_place_of(scale: str, quantity: Quantity, distribution: Any, p: Named) -> Array:
    """The quantity's log density, and the log Jacobian that makes it one of the `scale`."""

    def value(at: Array) -> Array:
        theta = jnp.stack([at if name == scale else each for name, each in p.items()])
        return unstretch(quantity.domain, quantity.stretched(theta)).reshape(())

    found, rate = jax.jvp(value, (p[scale],), (jnp.ones(()),))
    lower, upper = _support_of(distribution)
    is_inside = (lower < found) & (found < upper)
    return jnp.where(is_inside, distribution.log_prob(found) + jnp.log(jnp.abs(rate)), -jnp.inf)


def _support_of(distribution: Any) -> tuple[float, float]:
    """Outside it, `log_prob` can return anything."""
    support = getattr(distribution, "support", None)
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return float(np.max(lower)), float(np.min(upper))
