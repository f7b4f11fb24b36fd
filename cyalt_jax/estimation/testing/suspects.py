"""Which units to set aside as outliers, and what it costs to set aside more than is tolerated.

Units are set aside in fractions too, which makes each choice a convex problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float

from cyalt_jax.data.layout import Layout, PerCell, with_observed_shares
from cyalt_jax.estimation.testing.statistics import Rows
from cyalt_jax.model.lifetime import cell_probabilities
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import Problem

# How a test's vector moves, per unit that is set aside from a cell.
Effects = Float[Array, "row group cell"]

_FRANK_WOLFE_STEPS = 16
# Up to here, comparing all pairs of a group's cells is quicker than a loop.
_MOST_CELLS_IN_PAIRS = 12
# A group with no units at all would have no proportions.
_LARGEST_SHARE = 0.999


class Tolerance(NamedTuple):
    """A share of outliers, and the cells where they may fail or survive."""

    epsilon: Float[np.ndarray, ""]
    allowed: Bool[np.ndarray, "group cell"]


def suspect_units(layout: Layout, tolerance: Tolerance, counts: PerCell) -> PerCell:
    """The units that could be outliers. One may be withdrawn before it reaches its cell."""
    allowed = jnp.asarray(tolerance.allowed)
    if layout.withdraws:
        last = jnp.where(allowed, layout.intervals, -1).max(1, keepdims=True)
        allowed |= layout.is_withdrawal & (layout.intervals <= last)
    return jnp.where(allowed, counts, 0.0)


def surplus_cost(tolerance: Tolerance, counts: PerCell, aside: PerCell) -> Array:
    """The discounted binomial deviance of the groups that set aside more than is tolerated."""
    units = counts.sum(1)
    epsilon = jnp.clip(tolerance.epsilon, 1e-300, _LARGEST_SHARE)
    share = jnp.maximum(aside.sum(1) / units, epsilon)
    terms = xlogy(share, share / epsilon) + xlogy(1 - share, (1 - share) / (1 - epsilon))
    return 2 * jnp.sum(units * terms) / _discount(tolerance, counts)


def earliest_and_latest(
    layout: Layout, tolerance: Tolerance, counts: PerCell
) -> tuple[PerCell, PerCell]:
    """The tolerated share, from the first of the allowed cells and from the last."""
    suspects = jnp.where(tolerance.allowed, counts, 0.0)
    position = jnp.broadcast_to(layout.intervals.astype(float), counts.shape)
    limit = _tolerated_units(tolerance, counts)
    return _taken_in_order(-position, suspects, limit), _taken_in_order(position, suspects, limit)


def most_in_excess(
    problem: Problem, tolerance: Tolerance, counts: PerCell, beta: Array, theta: Theta
) -> PerCell:
    """The tolerated share, from the cells most above the model: each is cut to a multiple of p."""
    suspects = jnp.where(tolerance.allowed, counts, 0.0)
    p = jnp.maximum(
        cell_probabilities(problem.model, theta, with_observed_shares(problem.scheme, counts)),
        1e-99,
    )

    # Newton's method: it rises to the multiple, and ends since the excess is piecewise linear.
    def raised(state: tuple[Array, Array]) -> tuple[Array, Array]:
        multiple = state[1]
        over = suspects > multiple * p
        held, expected = (jnp.sum(over * values, 1, keepdims=True) for values in (suspects, p))
        better = (held - _tolerated_units(tolerance, counts)) / (expected + 1e-200)
        return multiple, jnp.maximum(better, multiple)

    zero = jnp.zeros((len(counts), 1))
    multiple = jax.lax.while_loop(lambda s: jnp.any(s[1] > s[0]), raised, (zero - 1, zero))[1]
    excess = jnp.clip(suspects - multiple * p, 0, suspects)
    # A failed fit points to no cell.
    return jnp.where(jnp.isfinite(excess) & (tolerance.epsilon > 0), excess, 0.0)


def most_favourable(
    layout: Layout,
    tolerance: Tolerance,
    counts: PerCell,
    aside: PerCell,
    vector: Rows,
    effects: Effects,
) -> PerCell:
    """The units to set aside for the least |vector|² + surplus cost, were the vector linear.

    `vector` and `effects` are those of the counts less `aside`, where the descent starts.
    """
    epsilon, suspects = tolerance.epsilon, suspect_units(layout, tolerance, counts)
    units, discount = counts.sum(1, keepdims=True), _discount(tolerance, counts)

    def improve(_: Array, state: tuple[PerCell, Rows]) -> tuple[PerCell, Rows]:
        aside, vector = state
        gains = -2 * jnp.sum(vector[:, None, None] * effects, 0)
        # Take cells in order of gain, up to the share at which the deviance grows as fast.
        log_odds_ratio = jnp.clip(discount * gains / 2, 0, 100)
        share = epsilon / (epsilon + (1 - epsilon) * jnp.exp(-log_odds_ratio))
        limits = units * jnp.minimum(share, _LARGEST_SHARE)
        target = _taken_in_order(gains, jnp.where(gains > 0, suspects, 0.0), limits)
        # The deviance is convex, so its chord gives a step that cannot go uphill.
        cost = surplus_cost(tolerance, counts, target) - surplus_cost(tolerance, counts, aside)
        move = jnp.sum(effects * (target - aside), (1, 2))
        slope = -2 * jnp.sum(vector * move) - cost
        step = jnp.clip(slope / (2 * jnp.sum(move**2) + 1e-100), 0, 1)
        return aside + step * (target - aside), vector + step * move

    found = jax.lax.fori_loop(0, jnp.asarray(_FRANK_WOLFE_STEPS), improve, (aside, vector))[0]
    return jnp.where(jnp.isfinite(found).all(), found, aside)


def _discount(tolerance: Tolerance, counts: PerCell) -> Array:
    """Chance alone adds to the deviance in every group. This scales the sum to one group's."""
    outliers = _tolerated_units(tolerance, counts)[:, 0] + 1e-300
    mean_deviance = jnp.minimum(0.5, 2 * outliers * jnp.log1p(1 / outliers))
    return jnp.maximum(1, 0.5 + jnp.sum(mean_deviance * tolerance.allowed.any(1)))


def _tolerated_units(tolerance: Tolerance, counts: PerCell) -> Float[Array, "group 1"]:
    return jnp.minimum(tolerance.epsilon, _LARGEST_SHARE) * counts.sum(1, keepdims=True)


def _taken_in_order(rank: PerCell, available: PerCell, limits: Array) -> PerCell:
    """Take each group's cells, highest rank first, while its total is below the cell's limit."""
    position = np.arange(rank.shape[1])
    if len(position) <= _MOST_CELLS_IN_PAIRS:
        # A cell's limit is no higher than that of one before it, so all those are taken whole.
        other, own = rank[:, :, None], rank[:, None, :]
        before = (other > own) | ((other == own) & (position[:, None] < position))
        return jnp.clip(limits - jnp.sum(before * available[:, :, None], 1), 0, available)

    def take_next(state: tuple[PerCell, Array]) -> tuple[PerCell, Array]:
        taken, waiting = state
        ranks = jnp.where(waiting, rank, -jnp.inf)
        best = waiting & ~(ranks < ranks.max(1, keepdims=True))
        best = position == jnp.where(best, position, len(position)).min(1, keepdims=True)
        taken += best * jnp.clip(limits - taken.sum(1, keepdims=True), 0, available)
        return taken, waiting & ~best & (limits > taken.sum(1, keepdims=True))

    start = jnp.zeros_like(available), available > 0
    return jax.lax.while_loop(lambda state: state[1].any(), take_next, start)[0]
