"""The `prior` argument, as a function of theta and the parameters that it leaves to the default."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Function, Region, trace_function
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.roles import roles_of
from cyalt_jax.model.frozen import FrozenFunction, with_numbers_apart
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import is_stretched
from cyalt_jax.model.values import Named, Theta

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
    is_shape = roles_of(model, theta, region.free, design) == "shape"
    shapes = is_shape & [is_stretched(domain) for domain in model.parameters.values()]
    lower, upper = np.array([[-np.inf], [np.inf]]).repeat(len(names), 1)
    if callable(given) and not hasattr(given, "log_prob"):
        return Prior(_traced(model, given), np.zeros(len(names), bool), shapes, lower, upper)
    distributions, rest = split_prior(given)
    for name, distribution in distributions.items():
        at = names.index(validation.choice(name, names, "parameter in the prior:"))
        if not region.free[at]:
            raise CyaltError(f"{name} is known, and has a prior. Leave out one of the two.")
        # Outside its support, `log_prob` can return anything.
        support = getattr(distribution, "support", None)
        lower[at] = np.max(getattr(support, "lower_bound", -np.inf))
        upper[at] = np.min(getattr(support, "upper_bound", np.inf))
        if max(lower[at], region.lower[at]) >= min(upper[at], region.upper[at]):
            raise CyaltError(
                f"The prior of {name} lies outside its range, from {region.lower[at]:g} to "
                f"{region.upper[at]:g}. Check its sign and its unit."
            )
    own = _traced(model, functools.partial(_sum_of_logs, distributions)) if distributions else None
    defaulted = ~np.isin(names, list(distributions))
    is_jeffreys = rest == "default" and (defaulted & region.free).any()
    return Prior(own, defaulted, shapes, lower, upper, defaulted if is_jeffreys else None)


def split_prior(given: PriorArgument) -> tuple[dict[str, Any], str]:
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


def _sum_of_logs(distributions: Mapping[str, Any], p: Named) -> Array:
    return sum((each.log_prob(p[name]) for name, each in distributions.items()), jnp.zeros(()))
