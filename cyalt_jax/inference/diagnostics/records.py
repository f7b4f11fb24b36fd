"""Which recorded lifetime is wrong. docs/methods.md has the formulas."""

import jax
import numpy as np
from scipy.special import bdtrc, ndtri, stdtr

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.estimation.arranging import as_given
from cyalt_jax.estimation.record_checks import RecordMeasures, record_measures
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.observations import why_not_robust
from cyalt_jax.schemes.times.records import NO_CAUSE, fields_of
from cyalt_jax.status import succeeded

_LEAST = 1e-300
# With fewer, a tail that the test did not reach would excuse any lifetime at all.
_LEAST_FREEDOM = 2.0
# The records that a fit may leave out, their share of the failures, and the level for doing so.
_MOST_LEFT_OUT, _SHARE_LEFT_OUT, _CLEAR = 3, 0.2, 0.01


def record_diagnostics(
    fit: Fitted, data: Lifetimes, robust_beta: float
) -> tuple[float, dict[str, np.ndarray]]:
    """The beta at which the records are judged, and the arrays of a `Diagnosis` but its flags."""
    runner, beta = fit._runner, np.float64(fit.beta)
    own = judge = _measured(fit, runner, beta, fit._theta)
    if beta < robust_beta and why_not_robust(data) is None:
        found = runner.fit(fit._region, np.float64(robust_beta))
        if succeeded(int(found.status)):
            beta = np.float64(robust_beta)
            judge = _measured(fit, runner, beta, found.theta)
    if beta < robust_beta:
        judge = _without_outliers(fit, data, judge)
    of_fit = {"weights": np.asarray(own.weight), "influence": np.asarray(own.influence)}
    return float(beta), _judged(data, judge) | of_fit


def without_records(runner: Runner, data: Lifetimes, rows: np.ndarray) -> Runner:
    """For the likelihood. These rows stay, with no units, so that nothing is compiled again."""
    earliest = np.where(data.lower > 0, data.lower, data.upper).min()
    fields = fields_of(records := np.array(runner.data))
    # At so early a time nothing overflows.
    lower, upper, count, cause = map(np.asarray, fields[:4])
    lower[rows] = np.maximum(data.entry[rows], earliest)
    upper[rows], count[rows], cause[rows] = np.inf, 0, NO_CAUSE
    return runner.with_data(records, runner.start)


def _measured(fit: Fitted, runner: Runner, beta: np.float64, theta: EitherArray) -> RecordMeasures:
    found = runner.apply(record_measures, fit._region, beta, theta)
    return jax.tree.map(lambda each: np.asarray(each)[..., : len(as_given(runner).data)], found)


def _judged(data: Lifetimes, measures: RecordMeasures) -> dict[str, np.ndarray]:
    failed, surviving = -np.expm1(-measures.hazards), np.exp(-measures.hazards)
    # The normal score of the middle of the record's stretch of probability.
    below, above = failed.mean(0), surviving.mean(0)
    residuals = np.where(
        below < above, ndtri(np.maximum(below, _LEAST)), -ndtri(np.maximum(above, _LEAST))
    )

    # Units that can never fail make a late failure no likelier.
    late = np.maximum(surviving[0] - np.where(np.isinf(data.upper), 0, measures.immune), 0)
    tails = np.array([failed[1], late])
    # The allowance for the fit's error is the same all along a tail, so further out is rarer.
    widened = stdtr(np.fmax(measures.freedom, _LEAST_FREEDOM), ndtri(tails)).min(0)
    # Several alike in one group are rarer than one. Each unit has its share of the level.
    units, tail = np.array(data.design.units)[data.group], tails.min(0)
    in_group = bdtrc(data.counts - 1, units, widened)
    pvalues = np.where(tail < 0.5, 2 * in_group * data.counts.sum() / units, 1.0)
    return {"expected": units * tail, "residuals": residuals, "pvalues": np.minimum(pvalues, 1)}


def _without_outliers(fit: Fitted, data: Lifetimes, measures: RecordMeasures) -> RecordMeasures:
    """Stands in for a robust fit, since an outlier drags any other until it looks ordinary.

    As in Rosner's test, the furthest records are left out in turn. The fit that counts is the last
    one by which the record just left out is clearly outlying.
    """
    runner, beta, judge = fit._runner, np.float64(fit.beta), measures
    kept = np.ones(len(data), bool)
    spare = max(_SHARE_LEFT_OUT * data.counts[np.isfinite(data.upper)].sum(), 1)
    for _ in range(_MOST_LEFT_OUT):
        if not (candidates := np.flatnonzero(kept & (data.counts <= spare))).size:
            break
        tails = np.minimum(-np.expm1(-measures.hazards[1]), np.exp(-measures.hazards[0]))
        row = candidates[np.argmin(tails[candidates])]
        kept[row], spare = False, spare - data.counts[row]
        rest = without_records(runner, data, np.flatnonzero(~kept))
        if not succeeded(int((found := rest.fit(fit._region, beta)).status)):
            break
        hazards = _measured(fit, runner, beta, found.theta).hazards
        measures = _measured(fit, rest, beta, found.theta)._replace(hazards=hazards)
        if _judged(data, measures)["pvalues"][row] < _CLEAR:
            judge = measures
    return judge
