"""Parameters' domains and names."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from cyalt_jax.arrays import Params, array_module
from cyalt_jax.errors import CyaltError


@jax.tree_util.register_static
@dataclass(frozen=True)
class Domain:
    """The values that a parameter may take.

    The usual ones are `REAL`, `POSITIVE`, `NONNEGATIVE` and `NONPOSITIVE`.

    Args:
        lower: The lower bound; by default none.
        upper: The upper bound; by default none.
        closed: Whether the bounds belong to the domain. Only then can an estimate sit on one.

    Example:
        >>> 0 in cy.Domain(0, 1), 0 in cy.Domain(0, 1, closed=True)
        (False, True)
    """

    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    closed: bool = False

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise CyaltError(f"A domain needs lower < upper, but got {self.lower}, {self.upper}.")

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper if self.closed else self.lower < value < self.upper

    def __str__(self) -> str:
        left = "[" if self.closed and self.lower > -math.inf else "("
        right = "]" if self.closed and self.upper < math.inf else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"

    def stretched_name(self, name: str) -> str:
        """How an equation writes the parameter `name` on the scale that has no bounds."""
        below, above = self.lower > -math.inf, self.upper < math.inf
        shifted = f"{name} - {self.lower:g}" if self.lower else name
        if below and above:
            return f"log(({shifted}) / ({self.upper:g} - {name}))"
        return f"log({shifted})" if below else f"-log({self.upper:g} - {name})" if above else name


REAL = Domain()
POSITIVE = Domain(0.0)
NONNEGATIVE = Domain(0.0, closed=True)
NONPOSITIVE = Domain(upper=0.0, closed=True)


def _open_ends(domain: Domain) -> tuple[bool, bool]:
    return (
        not domain.closed and domain.lower > -math.inf,
        not domain.closed and domain.upper < math.inf,
    )


def is_stretched(domain: Domain) -> bool:
    return any(_open_ends(domain))


@np.errstate(invalid="ignore", divide="ignore")
def stretch(domain: Domain, value: Any) -> Any:
    """Send open bounds to infinity, by a log or a logit. Closed bounds stay where they are."""
    xp, (below, above) = array_module(value), _open_ends(domain)
    if below and above:
        return xp.log(value - domain.lower) - xp.log(domain.upper - value)
    if below:
        return xp.log(value - domain.lower)
    return -xp.log(domain.upper - value) if above else value


@np.errstate(divide="ignore", over="ignore")
def stretch_rate(domain: Domain, value: Any) -> Any:
    """The derivative of `stretch`."""
    below, above = _open_ends(domain)
    rates = [1 / (value - domain.lower)] if below else []
    rates += [1 / (domain.upper - value)] if above else []
    return sum(rates) if rates else array_module(value).ones_like(value)


@np.errstate(over="ignore")
def unstretch(domain: Domain, value: Any) -> Any:
    """The inverse of `stretch`."""
    xp, (below, above) = array_module(value), _open_ends(domain)
    if below and above:
        share = 1 / (1 + np.exp(-value)) if xp is np else jax.nn.sigmoid(value)
        return domain.lower + (domain.upper - domain.lower) * share
    if below:
        return domain.lower + xp.exp(value)
    return domain.upper - xp.exp(-value) if above else value


def prefixed(prefix: str, parameters: Mapping[str, Domain]) -> dict[str, Domain]:
    """A part's parameters as a larger model names them."""
    return {f"{prefix}_{name}": domain for name, domain in parameters.items()}


def prefixed_in(equation: str, prefix: str, names: Iterable[str]) -> str:
    """A part's equation as a larger model writes it. Quoted names are not parameters."""
    return re.sub(
        r"`[^`]*`|\w+", lambda word: f"{prefix}_" * (word[0] in names) + word[0], equation
    )


def unprefixed(prefix: str, names: Iterable[str], values: Mapping[str, Array]) -> Params:
    """A part's share of a larger model's values, under its own names."""
    return Params((name, values[f"{prefix}_{name}"]) for name in names)
