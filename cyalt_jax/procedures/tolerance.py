"""P-values that hold when a stated share of the units may be outliers.

Without its outliers a sample is clean, so the statistic is judged at its least over the ways of
setting suspect units aside. The formulas are in docs/tolerance.md.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Null, Region
from cyalt_jax.data.layout import PerCell
from cyalt_jax.kernels import suspects
from cyalt_jax.kernels.estimating import Problem
from cyalt_jax.kernels.samples import sample_of
from cyalt_jax.kernels.sandwich import expected_covariance
from cyalt_jax.kernels.statistics import (
    Estimate,
    Outcome,
    Rows,
    outcome_of,
    rao_vector,
    vector_influence,
    wald_point,
    wald_vector,
)
from cyalt_jax.kernels.suspects import Effects, Tolerance
from cyalt_jax.kernels.tails import chi_square_tail
from cyalt_jax.procedures.runners import Batch, Runner, Tuning
from cyalt_jax.runtime.trees import rows_of, with_rows
from cyalt_jax.status import succeeded

Linearised = tuple[Rows, Effects]
Lineariser = Callable[[Problem, Null, PerCell, Array, Estimate], Linearised]
TolerantTest = Callable[[Runner, Null, Tuning, Outcome, Tolerance], Outcome]

# From each start; every step costs a fit.
_GAUSS_NEWTON_STEPS = 2


def tolerant_rao(
    runner: Runner, null: Null, beta: Tuning, plain: Outcome, tolerance: Tolerance
) -> Outcome:
    return _tolerant(_linearised_rao, null.restricted, runner, null, beta, plain, tolerance)


def tolerant_wald(
    runner: Runner, null: Null, beta: Tuning, plain: Outcome, tolerance: Tolerance
) -> Outcome:
    return _tolerant(_linearised_wald, null.full, runner, null, beta, plain, tolerance)


def good_for_level(test: TolerantTest, level: float) -> Callable[..., Outcome]:
    """`test` on a batch, for counting rejections: a p-value above `level` may be too small.

    Tolerance never lowers a p-value, so only the plain test's rejections need the search.
    """

    def run(
        batch: Batch, null: Null, beta: Tuning, plain: Outcome, tolerance: Tolerance
    ) -> Outcome:
        status = batch.fit(null.restricted, beta).status
        outcome = batch.map(_judged_at, (null,), plain.statistic, plain, status)
        rows = np.flatnonzero(np.asarray(outcome.pvalue)[: batch.live] <= level + 1e-9)
        if not len(rows):
            return outcome
        buffer = np.resize(rows, len(batch.counts))
        counts, start, beta, plain = rows_of((batch.counts, batch.start, beta, plain), buffer)
        rejected = replace(batch, counts=counts, start=start, live=np.int64(len(rows)))
        found = test(rejected, null, beta, plain, tolerance)
        return with_rows(outcome, rows, rows_of(found, slice(len(rows))))

    return run


def _tolerant(
    linearised: Lineariser,
    region: Region,
    runner: Runner,
    null: Null,
    beta: Tuning,
    plain: Outcome,
    tolerance: Tolerance,
) -> Outcome:
    """The test whose vector is `linearised` at the fit in `region`, at its most favourable."""
    counts, restricted = runner.counts, runner.fit(null.restricted, beta)

    def without(aside: PerCell) -> Runner:
        return runner.with_counts(runner.map(_difference, (), counts, aside), restricted.theta)

    # Outliers can capture the fit under a composite null, and then do not stand out from it.
    pilots = [restricted]
    has_choice_of_cells = tolerance.allowed.sum(1).max() > 1
    if has_choice_of_cells and not null.is_simple:
        ends = runner.map(suspects.earliest_and_latest, (runner.layout, tolerance), counts)
        pilots += [without(aside).fit(null.restricted, beta) for aside in ends]

    least, setting = plain.statistic, (runner.layout, tolerance)
    for pilot in pilots:
        aside = runner.apply(suspects.most_in_excess, tolerance, beta, pilot.theta)
        for steps_left in reversed(range(_GAUSS_NEWTON_STEPS + 1)):
            rest = without(aside)
            linear = rest.apply(linearised, null, beta, rest.fit(region, beta))
            least = runner.map(_lowered, (tolerance,), counts, aside, linear[0], least)
            if steps_left:
                aside = runner.map(suspects.most_favourable, setting, counts, aside, *linear)
    return runner.map(_judged_at, (null,), least, plain, restricted.status)


def _linearised_rao(
    problem: Problem, null: Null, counts: PerCell, beta: Array, restricted: Estimate
) -> Linearised:
    sample = sample_of(problem, counts, beta)
    vector = rao_vector(null, restricted.theta, sample)
    effects = vector_influence(null, restricted.theta, sample) / counts.sum(1, keepdims=True)
    return jnp.where(succeeded(restricted.status), vector, jnp.nan), effects


def _linearised_wald(
    problem: Problem, null: Null, counts: PerCell, beta: Array, fitted: Estimate
) -> Linearised:
    sample, at = sample_of(problem, counts, beta), wald_point(null, fitted.theta)
    covariance = expected_covariance(problem, null.full, counts, beta, at)
    vector = wald_vector(null, fitted.theta, covariance)
    # The estimate moves against the score, so this vector and Rao's have opposite signs.
    effects = -vector_influence(null, at, sample) / counts.sum(1, keepdims=True)
    return jnp.where(succeeded(fitted.status), vector, jnp.nan), effects


def _difference(counts: PerCell, aside: PerCell) -> PerCell:
    return jnp.maximum(counts - aside, 0.0)


def _lowered(
    tolerance: Tolerance, counts: PerCell, aside: PerCell, vector: Rows, least: Array
) -> Array:
    # If only the suspects make a test possible, the other units hold no evidence.
    statistic = jnp.where(jnp.isfinite(vector).all(), jnp.sum(vector**2), 0.0)
    surplus = suspects.surplus_cost(tolerance, counts, aside)
    return jnp.minimum(least, statistic + surplus)


def _judged_at(null: Null, least: Array, plain: Outcome, restricted_status: Array) -> Outcome:
    pvalue = chi_square_tail(least, null.rows.sum(), len(null.rows))
    return outcome_of(plain.statistic, pvalue, jnp.maximum(plain.status, restricted_status))
