"""Nodes and weights for integrals over time. docs/methods.md states their accuracy."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.arrays import EitherArray

Nodes = Float[Array, " node"]
UnitRule = tuple[np.ndarray, np.ndarray]

# Panels in -log(x), which reach x = 1e-174: far enough for a hazard like t^(-0.95).
_PANELS = np.array([0, 0.2, 0.45, 0.8, 1.3, 2, 3, 4.5, 7, 12, 24, 60, 150, 400])
CROWDED_EDGES = np.exp(-_PANELS[::-1])
SUMMED_CYCLES = 16
# Euler and Maclaurin's -G'/24 + 7·G'''/5760 at a half-integer, from the four integers around it.
AROUND_AN_END = np.array([-1.5, -0.5, 0.5, 1.5])
END_CORRECTION = np.array([0, 1, -1, 0]) / 24 + np.array([-1, 3, -3, 1]) * 17 / 5760


@cache
def gauss_legendre(nodes: int) -> UnitRule:
    """For a smooth function on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


@cache
def crowded_at_zero(nodes_per_panel: int) -> UnitRule:
    """For a function on (0, 1) that may be infinite at 0, or change quickly just after it."""
    points, weights = gauss_legendre(nodes_per_panel)
    widths = np.diff(_PANELS)[:, None]
    x = np.exp(-(_PANELS[:-1, None] + widths * points))
    return x.ravel(), (x * widths * weights).ravel()


def pieces(breaks: Sequence[float] | Array, ends: EitherArray, xp: ModuleType) -> tuple[Any, Any]:
    """Starts and lengths [end, piece] of the pieces into which `breaks` cut 0 to each end."""
    edges = xp.minimum(xp.asarray([0.0, *breaks, np.inf]), ends[:, None])
    return edges[:, :-1], xp.diff(edges, axis=1)


def over_pieces(rule: UnitRule, breaks: Sequence[float] | Array, end: Array) -> tuple[Nodes, Nodes]:
    """The times and weights of `rule` on each piece from 0 to `end`."""
    starts, lengths = (part[0, :, None] for part in pieces(breaks, jnp.reshape(end, 1), jnp))
    return after(starts, lengths * rule[0]).ravel(), (lengths * rule[1]).ravel()


def after(starts: Array, offsets: Array) -> Array:
    """A node that rounds onto a jump, or onto time 0, would be read on the wrong side of it."""
    return jnp.maximum(starts + offsets, starts * (1 + 1e-15) + 1e-250)


def over_cycles(nodes: int, count: Array) -> tuple[Nodes, Nodes]:
    """Positions and weights that sum a smooth G(k) over k = 1, ..., `count` - 1, however many.

    The first cycles are added one by one, and the sum of the others is an integral with corrected
    ends.
    """
    first = np.arange(1, SUMMED_CYCLES)
    low, high = SUMMED_CYCLES - 0.5, jnp.maximum(count, SUMMED_CYCLES) - 0.5
    between, widths = in_log_scale(nodes, low, high)
    correction = jnp.where(count > SUMMED_CYCLES, END_CORRECTION, 0.0)
    positions = jnp.concatenate([first, between, low + AROUND_AN_END, high + AROUND_AN_END])
    weights = jnp.concatenate([first < count, widths, -correction, correction])
    # A steep function can overflow at cycles that the test never reaches.
    return jnp.where(weights != 0, positions, 0.0), weights


def in_log_scale(nodes: int, lower: ArrayLike, upper: ArrayLike) -> tuple[Nodes, Nodes]:
    """Gauss-Legendre points in log x, and their weights for an integral over x."""
    (points, weights), width = gauss_legendre(nodes), jnp.log(upper) - jnp.log(lower)
    x = jnp.exp(width * points) * lower
    return x, width * weights * x
