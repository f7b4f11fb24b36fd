"""The solver's coordinates, in which open bounds such as sigma > 0 are infinitely far away.

The parameters are on the last axis. Given NumPy's arrays, nothing here compiles.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from cyalt_jax.arrays import array_module
from cyalt_jax.model.parameters import Domain, is_stretched, stretch, stretch_rate, unstretch
from cyalt_jax.model.values import Parametrised


@jax.tree_util.register_static
@dataclass(frozen=True)
class Space:
    """A model's parameters without its code, for programs that an edit should not compile again."""

    domains: tuple[Domain, ...]

    @property
    def parameters(self) -> Mapping[str, Domain]:
        return {str(at): domain for at, domain in enumerate(self.domains)}


def space_of(model: Parametrised) -> Space:
    return Space(tuple(model.parameters.values()))


def to_point(model: Parametrised, theta: Any) -> Any:
    return _each(stretch, model, theta)


def to_theta(model: Parametrised, x: Any) -> Any:
    return _each(unstretch, model, x)


def point_rates(model: Parametrised, theta: Any) -> Any:
    """The derivative of each coordinate by its parameter."""
    return _each(stretch_rate, model, theta)


def _each(function: Callable[[Domain, Any], Any], model: Parametrised, values: Any) -> Any:
    domains = enumerate(model.parameters.values())
    return array_module(values).stack([function(d, values[..., i]) for i, d in domains], -1)


def are_stretched(model: Parametrised) -> np.ndarray:
    """Which coordinates are logs or logits."""
    return np.array([is_stretched(domain) for domain in model.parameters.values()])


def stretched_names(model: Parametrised) -> list[str]:
    """Each coordinate as a formula, such as "log(sigma)"."""
    domains = model.parameters.items()
    return [each.stretched_name(name) if is_stretched(each) else name for name, each in domains]


@np.errstate(invalid="ignore", over="ignore")
def moved(model: Parametrised, theta: Any, step: Any) -> Any:
    """theta + step to first order, along a straight line in these coordinates."""
    x = to_point(model, theta) + point_rates(model, theta) * step
    lowest, highest = np.array([(d.lower, d.upper) for d in model.parameters.values()]).T
    return to_theta(model, x).clip(lowest, highest)
