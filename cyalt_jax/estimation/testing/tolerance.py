"""P-values that hold when a stated share of the units may be outliers.

Without its outliers a sample is clean, so the statistic is judged at its least over the ways of
setting suspect units aside. The formulas are in docs/methods.md.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.testing import suspects
from cyalt_jax.estimation.testing.protocol import VectorTest
from cyalt_jax.estimation.testing.statistics import (
    Estimate,
    Outcome,
    Rows,
    outcome_of,
    vector_influence,
)
from cyalt_jax.estimation.testing.suspects import Effects, Tolerance
from cyalt_jax.estimation.testing.tails import chi_square_tail
from cyalt_jax.model.hypothesis import Null, Region
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.trees import where_rows
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.status import succeeded

Linearised = tuple[Rows, Effects]

# From each start; every step costs a fit.
_GAUSS_NEWTON_STEPS = 2
# Positions in what `suspects.earliest_and_latest` returns.
_EARLIEST, _LATEST = 0, 1


@dataclass(frozen=True)
class Tolerant:
    """The search for the least statistic of a test."""

    test: VectorTest
    null: Null
    tolerance: Tolerance

    @property
    def region(self) -> Region:
        return self.test.region(self.null)

    def outcome(self, runner: Runner, beta: Tuning, plain: Outcome, level: float = 1) -> Outcome:
        """It stops once the p-value is above `level`, so such a p-value may be too small."""
        restricted = runner.fit(self.null.restricted, beta)
        pilot, start = restricted.theta, runner.fit(self.region, beta).theta
        # Outliers can capture the fit under a composite null, and then do not stand out from it.
        has_choice_of_cells = self.tolerance.allowed.sum(1).max() > 1
        ends = (_EARLIEST, _LATEST) if has_choice_of_cells and not self.null.is_simple else ()

        def judged(least: Array) -> Outcome:
            return runner.map(_judged_at, (self.null,), least, plain, restricted.status)

        least = plain.statistic
        for end in (None, *ends):
            is_rejected = np.asarray(judged(least).pvalue) <= level + 1e-9
            lowered = functools.partial(self._lowered_from, end)
            least = runner.updated_where(is_rejected, lowered, least, beta, pilot, start)
        return judged(least)

    def _lowered_from(
        self,
        end: int | None,
        runner: Runner,
        least: Array,
        beta: Tuning,
        pilot: Theta,
        start: Theta,
    ) -> Array:
        """One descent, which first sets aside the units in excess of the model at `pilot`.

        Given an `end`, the pilot is refitted without the suspects there. The first fit in `region`
        begins at `start`, and each further one where the last has ended.
        """
        counts, tolerance = runner.data, self.tolerance
        setting = runner.scheme, tolerance

        def without(aside: PerCell, start: Theta) -> Runner:
            return runner.with_data(np.maximum(counts - aside, 0.0), start)

        if end is not None:
            aside = runner.map(suspects.earliest_and_latest, setting, counts)[end]
            pilot = without(aside, pilot).fit(self.null.restricted, beta).theta
        aside = runner.apply(suspects.most_in_excess, tolerance, beta, pilot)
        for steps_left in reversed(range(_GAUSS_NEWTON_STEPS + 1)):
            rest = without(aside, start)
            fitted = rest.fit(self.region, beta)
            linear = rest.apply(_linearised, (self.test, self.null), beta, fitted)
            least = runner.map(_lowered, (tolerance,), counts, aside, linear[0], least)
            if steps_left:
                aside = runner.map(suspects.most_favourable, setting, counts, aside, *linear)
                start = where_rows(succeeded(np.asarray(fitted.status)), fitted.theta, start)
        return least


def _linearised(
    problem: Problem,
    setting: tuple[VectorTest, Null],
    counts: PerCell,
    beta: Array,
    found: Estimate,
) -> Linearised:
    test, null = setting
    vector, at = (
        test.vector(problem, null, counts, beta, found.theta),
        test.pivot(problem, null, found.theta),
    )
    effects = vector_influence(null, at, problem.sample(counts, beta)) / counts.sum(
        1, keepdims=True
    )
    return jnp.where(succeeded(found.status), vector, jnp.nan), -test.sign * effects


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
