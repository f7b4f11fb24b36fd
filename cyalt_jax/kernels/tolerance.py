"""P-values that hold under the worst placing of a stated share of outliers.

A scenario puts all the outliers of each affected group in one cell: the non-centrality is convex
in their placing, so its maximum is at such a corner. There is one scenario for each allowed cell,
its anchor, with the other groups' cells chosen to do the most harm alongside it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax.kernels.limits import wald_limit
from cyalt_jax.kernels.loss import PerCell, sample_of
from cyalt_jax.kernels.runners import Runner
from cyalt_jax.kernels.sampling import Population
from cyalt_jax.kernels.search import Estimate
from cyalt_jax.kernels.statistics import Outcome, outcome_of, vector_influence
from cyalt_jax.kernels.status import succeeded
from cyalt_jax.kernels.tails import quadratic_form_tail, squared_norm_tail
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.layout import Layout
from cyalt_jax.model.model import Model, cell_probabilities

_ASCENTS = 4


class Tolerance(NamedTuple):
    """A share of outliers, and the mask [group, cell] of where they may fall."""

    epsilon: Any
    allowed: Any


def tolerant_rao(
    runner: Runner, null: Null, beta: Array, plain: Outcome, tolerance: Tolerance
) -> Outcome:
    restricted = runner.fit(null.restricted, beta)
    return runner.apply(_first_order, (null, tolerance), beta, restricted, plain)


def tolerant_wald(
    runner: Runner, null: Null, beta: Array, plain: Outcome, tolerance: Tolerance
) -> Outcome:
    """The estimate is not linear in the outliers, so each scenario is fitted in full."""
    restricted, outcome = runner.fit(null.restricted, beta), plain
    for anchor in np.flatnonzero(tolerance.allowed):
        expected = runner.apply(_scenario_counts, (null, tolerance, anchor), beta, restricted)
        scenario = runner.with_counts(expected, restricted.theta)
        fitted = scenario.fit(null.full, beta)
        outcome = scenario.apply(_raised_to_limit, null, beta, fitted, restricted, outcome)
    return outcome


def _placing(
    influence: Float[Array, "row group cell"], allowed: Bool[Array, "group cell"], anchor: Array
) -> PerCell:
    """1 in the cell that each group's outliers take; a group that would only offset has none."""
    groups, cells = allowed.shape
    anchored = (jnp.arange(groups * cells) == anchor).reshape(groups, cells)

    def best(gains: PerCell) -> PerCell:
        gains = jnp.where(allowed, gains, -jnp.inf)
        chosen = (jnp.arange(cells) == jnp.argmax(gains, 1)[:, None]) & (gains > 0)
        return jnp.where(anchored.any(1, keepdims=True), anchored, chosen).astype(float)

    def alignment(placing: PerCell) -> PerCell:
        return jnp.sum(influence * jnp.sum(influence * placing, (1, 2), keepdims=True), 0)

    # This first choice is exact for two groups; with more, each ascent can only improve it.
    placing = best(2 * alignment(anchored) + jnp.sum(influence**2, 0))
    for _ in range(_ASCENTS if groups > 2 else 0):
        placing = best(alignment(placing))
    return placing


def _first_order(
    model: Model,
    layout: Layout,
    setting: tuple[Null, Tolerance],
    counts: PerCell,
    beta: Array,
    restricted: Estimate,
    plain: Outcome,
) -> Outcome:
    null, (epsilon, allowed) = setting
    influence = vector_influence(model, null, restricted.theta, sample_of(layout, counts, beta))

    def harm(anchor: Array) -> Array:
        return jnp.sum(jnp.sum(influence * _placing(influence, allowed, anchor), (1, 2)) ** 2)

    worst = jnp.where(allowed.ravel(), jax.vmap(harm)(jnp.arange(allowed.size)), 0.0).max()
    variances = null.rows.astype(float)
    shifts = epsilon**2 * worst * variances / variances.sum()
    pvalue = quadratic_form_tail(plain.statistic, variances, shifts)
    return outcome_of(plain.statistic, jnp.maximum(pvalue, plain.pvalue), plain.status)


def _scenario_counts(
    model: Model,
    layout: Layout,
    setting: tuple[Null, Tolerance, Array],
    counts: PerCell,
    beta: Array,
    restricted: Estimate,
) -> PerCell:
    null, (epsilon, allowed), anchor = setting
    sample = sample_of(layout, counts, beta)
    placing = _placing(vector_influence(model, null, restricted.theta, sample), allowed, anchor)
    regular = cell_probabilities(model, restricted.theta, sample.layout)
    shares = regular * (1 - epsilon * placing.sum(1, keepdims=True)) + epsilon * placing
    return counts.sum(1, keepdims=True) * shares


def _raised_to_limit(
    model: Model,
    layout: Layout,
    null: Null,
    expected: PerCell,
    beta: Array,
    fitted: Estimate,
    restricted: Estimate,
    so_far: Outcome,
) -> Outcome:
    units = expected.sum(1)
    population = Population(units[None], (expected / units[:, None])[None])
    mean, covariance = wald_limit(model, layout, null, population, beta, fitted.theta)
    pvalue = squared_norm_tail(so_far.statistic, mean, covariance)
    # Outliers that can destroy the estimate can explain any statistic.
    pvalue = jnp.where(succeeded(fitted.status), pvalue, 1.0)
    status = jnp.maximum(so_far.status, restricted.status)
    return outcome_of(so_far.statistic, jnp.maximum(pvalue, so_far.pvalue), status)
