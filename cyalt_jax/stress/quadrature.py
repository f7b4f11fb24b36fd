"""Nodes and weights for integrals over time. docs/methods.md states their accuracy."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.arrays import EitherArray

Nodes = Float[Array, " node"]
# Points in (0, 1) and their weights; and those that suit pieces of some lengths [..., 1].
UnitRule = tuple[Any, Any]
Rule = Callable[[Any], UnitRule]

# Panels in -log(x), which reach x = 1e-174: far enough for a hazard like t^(-0.95).
_PANELS = np.array([0, 0.2, 0.45, 0.8, 1.3, 2, 3, 4.5, 7, 12, 24, 60, 150, 400])
CROWDED_EDGES = np.exp(-_PANELS[::-1])
# The first of those panels that is too wide for a change of stress or hazard within it, and edges
# in log time between which one can come, in any usual unit.
_FIRST_WIDE, _ALL_SCALES = 8, np.arange(-10, 31, 2.5)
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


def over_all_scales(nodes_per_panel: int, lengths: Array) -> UnitRule:
    """`crowded_at_zero` for pieces that may be vastly longer than the time in which much happens.

    Panels at fixed times fill the gap between its narrow panels and its wide ones.
    """
    narrow, wide = _PANELS[: _FIRST_WIDE + 1], _PANELS[_FIRST_WIDE + 1 :] - _PANELS[_FIRST_WIDE]
    ends = jnp.log(jnp.where(lengths > 0, lengths, 1.0))
    fixed = jnp.maximum(ends - _ALL_SCALES[::-1], narrow[-1])
    edges = jnp.concatenate([narrow + 0 * ends, fixed, fixed[..., -1:] + wide], -1)
    (points, weights), widths = gauss_legendre(nodes_per_panel), jnp.diff(edges)[..., None]
    x, flat = jnp.exp(-(edges[..., :-1, None] + widths * points)), (*lengths.shape[:-1], -1)
    return x.reshape(flat), (x * widths * weights).reshape(flat)


def pieces(breaks: Sequence[float] | Array, ends: EitherArray, xp: ModuleType) -> tuple[Any, Any]:
    """Starts and lengths [end, piece] of the pieces into which `breaks` cut 0 to each end."""
    edges = xp.minimum(xp.asarray([0.0, *breaks, np.inf]), ends[:, None])
    return edges[:, :-1], xp.diff(edges, axis=1)


def over_pieces(rule: Rule, breaks: Sequence[float] | Array, end: Array) -> tuple[Nodes, Nodes]:
    """The times and weights of `rule` on each piece from 0 to `end`."""
    starts, lengths = (part[0, :, None] for part in pieces(breaks, jnp.reshape(end, 1), jnp))
    points, weights = rule(lengths)
    return after(starts, lengths * points).ravel(), (lengths * weights).ravel()


def after(starts: Array, offsets: Array) -> Array:
    """A node that rounds onto a jump, or onto time 0, would be read on the wrong side of it."""
    return jnp.maximum(starts + offsets, starts * (1 + 1e-15) + 1e-250)


def over_cycles(nodes_per_panel: int, count: Array, is_vast: bool) -> tuple[Nodes, Nodes]:
    """Positions and weights that sum a smooth G(k) over k = 1, ..., `count` - 1, however many.

    The first cycles are added one by one, and the sum of the others is an integral with corrected
    ends. A count that `is_vast` can go on long after G has died away.
    """
    first = np.arange(1, SUMMED_CYCLES)
    low, high = SUMMED_CYCLES - 0.5, jnp.maximum(count, SUMMED_CYCLES) - 0.5
    if is_vast:
        offsets, widths = over_pieces(partial(over_all_scales, nodes_per_panel), (), high - low)
        between = low + offsets
    else:
        between, widths = in_log_scale(4 * nodes_per_panel, low, high)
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
