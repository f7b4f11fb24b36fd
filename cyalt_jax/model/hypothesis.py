"""Null hypotheses, and their form as arrays for the kernels."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers, Params, array_module
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model
from cyalt_jax.model.parameters import unstretch
from cyalt_jax.model.values import Theta, checked_values, named
from cyalt_jax.runtime.frozen import FrozenFunction, freeze, tracing_explained

Function = Callable[[Mapping[str, Array]], Any]
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, init=False, repr=False)
class Hypothesis:
    """A null hypothesis: values for some parameters, or a smooth function of them that is zero.

    Args:
        null: The values by name, or a function. That takes the parameters by name, is written with
            jax.numpy, and returns one number or several.
        known: Parameters that are fixed under the null and the alternative alike.
        equals: The function's value under the null. Changing it does not recompile.
        label: The hypothesis's name in results; by default its equations.

    Example:
        >>> cy.Hypothesis({"alpha1": 0}, known={"sigma": 0.5})
        Hypothesis(alpha1 = 0 (known: sigma = 0.5))
        >>> cy.Hypothesis(lambda p: p["alpha0"] + p["alpha1"], equals=10.4)
        Hypothesis(h(theta) = 10.4)
    """

    null: Mapping[str, float] | Function
    known: Mapping[str, float]
    equals: tuple[float, ...]
    label: str

    def __init__(
        self,
        null: Mapping[str, float] | Function,
        *,
        known: Mapping[str, float] | None = None,
        equals: Numbers = 0.0,
        label: str | None = None,
    ) -> None:
        fixed = _values({} if known is None else known, "known")
        targets = tuple(validation.numbers(equals, "equals").ravel().tolist())
        if callable(null):
            text = f"h(theta) = {', '.join(f'{target:g}' for target in targets)}"
        else:
            null = _values(null, "A null hypothesis")
            text = equalities(null)
            if not null or any(targets):
                raise CyaltError('State the null as {"alpha1": 0.0}; `equals` is for functions.')
            if both := sorted(set(null) & set(fixed)):
                raise CyaltError(f"{both} cannot be both tested and known. Remove it from one.")
        vars(self).update(null=null, known=fixed, equals=targets, label=label or text)

    def __hash__(self) -> int:
        return hash(self.label)

    def __str__(self) -> str:
        return self.label + (f" (known: {equalities(self.known)})" if self.known else "")

    def __repr__(self) -> str:
        return f"Hypothesis({self})"


def trace_function(model: LifetimeModel, function: Function, what: str) -> FrozenFunction:
    """A user's function of the parameters, as a map from theta to a vector."""
    usage = "take the parameters by name and return real numbers"
    with tracing_explained(what, usage, model.parameters):
        as_vector = functools.partial(_as_vector, model, function)
        return freeze(as_vector, np.ones(len(model.parameters)))


class Region(NamedTuple):
    """Where to minimise: a box, in which equal bounds fix a parameter, and h(theta) = target."""

    lower: Theta
    upper: Theta
    constraint: FrozenFunction | None = None
    target: Any = None

    @property
    def free(self) -> Bool[Array, " parameter"]:
        return self.lower < self.upper

    @property
    def estimated(self) -> Array:
        """The number of free parameters."""
        return self.free.sum() - (0 if self.constraint is None else self.constraint.size)


def has_several_shapes(model: LifetimeModel, region: Region) -> Array:
    """Then even the likelihood can have several maxima, as a mixture's does."""
    if isinstance(model, Model):
        return region.free[len(model.link.parameters) :].sum() > 1
    return region.estimated > 3


class Null(NamedTuple):
    """A hypothesis for one model: the region under the alternative and under the null."""

    full: Region
    restricted: Region

    @property
    def rows(self) -> Bool[Array, " row"]:
        """Which entries of h are in use. Named values take one per parameter, to keep one shape."""
        if self.restricted.constraint is None:
            return self.full.free & ~self.restricted.free
        return array_module(self).ones(self.restricted.constraint.size, bool)

    @property
    def is_simple(self) -> bool:
        return not self.restricted.free.any()

    def residual(self, theta: Theta) -> Float[Array, " row"]:
        """h(theta)."""
        if self.restricted.constraint is None:
            return jnp.where(self.rows, theta - self.restricted.lower, 0.0)
        return self.restricted.constraint(theta) - self.restricted.target


def region_of(
    model: LifetimeModel,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
) -> Region:
    """The model's parameter space, narrowed by `bounds` and `known` values."""
    box = {name: (domain.lower, domain.upper) for name, domain in model.parameters.items()}
    if not isinstance(bounds, Mapping | None):
        raise CyaltError('bounds must map names to pairs, as in {"sigma": (0.1, None)}.')
    for name, pair in (bounds or {}).items():
        lowest, highest = box[validation.choice(name, box, "parameter")]
        if np.array(pair, object).shape != (2,):
            raise CyaltError(f"The bounds of {name} must be a pair (lower, upper); None is open.")
        lower, upper = (
            limit if end in (None, infinite) else validation.number(end, f"A bound of {name}")
            for end, limit, infinite in zip(pair, box[name], (-np.inf, np.inf), strict=True)
        )
        box[name] = max(lower, lowest), min(upper, highest)
        if box[name][0] >= box[name][1]:
            raise CyaltError(
                f"The bounds {pair} leave {name} no room in {model.parameters[name]}. "
                "Widen them, or fix the parameter with `known`."
            )
    lowers, uppers = np.array(list(box.values()), float).T
    return _fixing(model, Region(lowers, uppers), {} if known is None else known, "known")


def bind(
    model: LifetimeModel,
    hypothesis: Hypothesis,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
) -> Null:
    """Check a hypothesis against a model and put it into arrays."""
    validation.instance(hypothesis, Hypothesis, "The null hypothesis")
    full = _fixing(model, region_of(model, known, bounds), hypothesis.known, "known")
    if isinstance(hypothesis.null, Mapping):
        return Null(full, _fixing(model, full, hypothesis.null, "the null hypothesis"))
    constraint = trace_function(model, hypothesis.null, "the hypothesis function")
    if len(hypothesis.equals) not in (1, constraint.size):
        raise CyaltError(f"`equals` needs {constraint.size} value(s), one for each constraint.")
    target: Any = np.broadcast_to(hypothesis.equals, constraint.size)
    null = Null(full, full._replace(constraint=constraint, target=target))
    # Points in general position: only dependence that holds everywhere shows at all of them.
    points = np.random.default_rng(0).uniform(0.05, 0.95, (8, len(model.parameters)))
    with jax.ensure_compile_time_eval():
        require_independent(null, np.asarray(_normals_in_general(model, null, points)))
    return null


def regions_for(
    model: LifetimeModel,
    restrict: Hypothesis | None,
    known: Mapping[str, float] | None,
    bounds: Bounds | None = None,
) -> tuple[Region, Region]:
    """The region without the restriction and with it."""
    if restrict is None:
        return (region_of(model, known, bounds),) * 2
    return bind(model, restrict, known, bounds)


def require_independent(null: Null, normals: np.ndarray) -> None:
    """Refuse constraints whose gradients [point, row, parameter] are dependent at every point."""
    normals = normals[np.isfinite(normals).all((1, 2))][..., np.asarray(null.full.free)]
    for axis in (1, 2):
        lengths = np.linalg.norm(normals, axis=axis, keepdims=True)
        normals = normals / np.where(lengths > 0, lengths, 1)
    rows = normals.shape[1]
    if len(normals) and (not normals.size or np.linalg.matrix_rank(normals, 1e-8).max() < rows):
        raise CyaltError(
            f"The {rows} constraint(s) of the null are redundant: one follows from the others, or "
            "involves no estimated parameter. Keep only independent constraints."
        )


@jax.jit
def _normals_in_general(model: LifetimeModel, null: Null, points: Array) -> Array:
    domains = model.parameters.values()
    theta = jnp.stack([unstretch(d, x) for d, x in zip(domains, points.T, strict=True)], axis=1)
    lower, upper = null.full.lower, null.full.upper
    near_bound = jnp.where(jnp.isfinite(lower), lower + points, upper - points)
    inside = jnp.where((lower < theta) & (theta < upper), theta, near_bound)
    return jax.vmap(jax.jacfwd(null.residual))(jnp.clip(inside, lower, upper))


def _fixing(model: LifetimeModel, region: Region, values: Mapping[str, float], what: str) -> Region:
    lower: Any = np.array(region.lower)
    upper: Any = np.array(region.upper)
    for name, value in checked_values(model, values, what).items():
        i = list(model.parameters).index(name)
        if not lower[i] <= value <= upper[i]:
            raise CyaltError(
                f"{name} = {value:g} in {what} conflicts with its bounds or known value, "
                f"[{lower[i]:g}, {upper[i]:g}]. Change one of them."
            )
        lower[i] = upper[i] = value
    return Region(lower, upper)


def _as_vector(model: LifetimeModel, function: Function, theta: Theta) -> Array:
    value = function(named(model, theta))
    parts = [jnp.ravel(jnp.asarray(part)) for part in jax.tree.leaves(value)]
    if any(part.dtype == bool for part in parts):
        raise TypeError("it returned a comparison; return the difference of the two sides")
    return jnp.concatenate(parts).astype(float)


def _values(values: object, what: str) -> Params:
    if not isinstance(values, Mapping):
        raise CyaltError(f'{what} must map names to values, as in {{"alpha1": 0.0}}.')
    return Params((name, validation.number(value, name)) for name, value in values.items())


def equalities(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.7g}" for name, value in values.items())
