"""Where a tolerated share of outliers would do the most harm, and the counts with or without them.

A scenario puts all the outliers of each affected group in one cell: the non-centrality is convex
in their placing, so its maximum is at such a corner. There is one scenario for each allowed cell,
its anchor, with the other groups' cells chosen to do the most harm alongside it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax.kernels.loss import PerCell, sample_of
from cyalt_jax.kernels.statistics import vector_influence
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.layout import Layout
from cyalt_jax.model.model import Model, Theta, cell_probabilities

Influence = Float[Array, "row group cell"]

_ASCENTS = 4


class Tolerance(NamedTuple):
    """A share of outliers, and the mask [group, cell] of where they may fall."""

    epsilon: Any
    allowed: Any


Scenario = tuple[Null, Tolerance, Array]


def worst_placing(
    influence: Influence, allowed: Bool[Array, "group cell"], anchor: Array
) -> PerCell:
    """1 in the cell that each group's outliers take; a group that would only offset has none."""
    groups, cells = allowed.shape
    anchored = (jnp.arange(groups * cells) == anchor).reshape(groups, cells)

    def best(gains: PerCell) -> PerCell:
        gains = jnp.where(allowed, gains, -jnp.inf)
        chosen = (jnp.arange(cells) == jnp.argmax(gains, 1)[:, None]) & (gains > 0)
        return jnp.where(anchored.any(1, keepdims=True), anchored, chosen).astype(float)

    # This first choice is exact for two groups; with more, each ascent can only improve it.
    placing = best(2 * _alignment(influence, anchored) + jnp.sum(influence**2, 0))
    for _ in range(_ASCENTS if groups > 2 else 0):
        placing = best(_alignment(influence, placing))
    return placing


def expected_with_outliers(
    model: Model, layout: Layout, scenario: Scenario, counts: PerCell, beta: Array, theta: Theta
) -> PerCell:
    null, (epsilon, allowed), anchor = scenario
    sample = sample_of(layout, counts, beta)
    placing = worst_placing(vector_influence(model, null, theta, sample), allowed, anchor)
    regular = cell_probabilities(model, theta, sample.layout)
    shares = regular * (1 - epsilon * placing.sum(1, keepdims=True)) + epsilon * placing
    return counts.sum(1, keepdims=True) * shares


def without_outliers(
    model: Model, layout: Layout, scenario: Scenario, counts: PerCell, beta: Array, theta: Theta
) -> PerCell:
    """The counts less a scenario's outliers. What its cell lacks comes from the next worst."""
    null, (epsilon, allowed), anchor = scenario
    influence = vector_influence(model, null, theta, sample_of(layout, counts, beta))
    placing = worst_placing(influence, allowed, anchor)
    harm = jnp.where(placing > 0, jnp.inf, _alignment(influence, placing))
    suspects = jnp.where(allowed & (harm > 0), counts, 0.0)
    left = epsilon * counts.sum(1, keepdims=True) - _sum_above(harm, suspects)
    return counts - jnp.clip(left, 0, suspects)


def without_excess(
    model: Model, layout: Layout, tolerance: Tolerance, counts: PerCell, beta: Array, theta: Theta
) -> PerCell:
    """The counts less the outliers that they suggest: cells are capped at a multiple of p."""
    epsilon, allowed = tolerance
    p = jnp.maximum(cell_probabilities(model, theta, sample_of(layout, counts, beta).layout), 1e-99)
    ratios = jnp.where(allowed, counts / p, -1.0)
    held, expected = (values + _sum_above(ratios, values) for values in (counts, p))
    multiples = (held - epsilon * counts.sum(1, keepdims=True)) / expected
    # The cells that are beyond suspicion show how many regular units there are.
    regular = jnp.sum(~allowed * counts, 1) / (jnp.sum(~allowed * p, 1) + 1e-99)
    multiple = jnp.maximum(jnp.where(allowed, multiples, 0.0).max(1), regular)
    return jnp.where(allowed, jnp.minimum(counts, multiple[:, None] * p), counts)


def _alignment(influence: Influence, placing: PerCell) -> PerCell:
    return jnp.sum(influence * jnp.sum(influence * placing, (1, 2), keepdims=True), 0)


def _sum_above(rank: PerCell, values: PerCell) -> PerCell:
    """For each cell, the sum over the group's cells of higher rank. Ties go to the earlier cell."""
    own, other = rank[:, :, None], rank[:, None, :]
    above = (other > own) | ((other == own) & np.tri(rank.shape[1], k=-1, dtype=bool))
    return jnp.sum(above * values[:, None, :], 2)
