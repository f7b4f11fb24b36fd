"""Which recorded lifetime is wrong."""

import jax
import numpy as np
from scipy.special import bdtrc, ndtr, ndtri

from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.observations import why_not_robust
from cyalt_jax.kernels.record_checks import RecordMeasures, record_measures
from cyalt_jax.status import succeeded

_LEAST = 1e-300


def record_diagnostics(
    fit: Fitted, data: Lifetimes, robust_beta: float
) -> tuple[float, dict[str, np.ndarray]]:
    """The beta at which the records are judged, and the arrays of a `Diagnosis` but its flags."""
    runner, region, beta = fit._runner, fit._region, np.float64(fit.beta)
    own = judge = jax.device_get(runner.apply(record_measures, region, beta, fit._theta))
    if beta < robust_beta and why_not_robust(data) is None:
        found = runner.fit(region, np.float64(robust_beta))
        if succeeded(int(found.status)):
            beta = np.float64(robust_beta)
            judge = jax.device_get(runner.apply(record_measures, region, beta, found.theta))

    early, late = -np.expm1(-judge.hazards[1]), np.exp(-judge.hazards[0])
    # The normal score of the middle of the record's stretch of probability.
    below, above = (early - np.expm1(-judge.hazards[0])) / 2, (late + np.exp(-judge.hazards[1])) / 2
    residuals = np.where(
        below < above, ndtri(np.maximum(below, _LEAST)), -ndtri(np.maximum(above, _LEAST))
    )

    tail = np.minimum(early, late)
    widened = _widened(tail, np.where(early < late, 1, 0), judge)
    # Several alike in one group are rarer than one. Each unit has its share of the level.
    units = np.array(data.design.units)[data.group]
    in_group = bdtrc(data.counts - 1, units, widened)
    pvalues = np.where(tail < 0.5, 2 * in_group * data.counts.sum() / units, 1.0)
    arrays = {"expected": units * tail, "residuals": residuals, "pvalues": np.minimum(pvalues, 1)}
    return float(beta), arrays | {"weights": own.weight, "influence": own.influence}


def _widened(tail: np.ndarray, bound: np.ndarray, measures: RecordMeasures) -> np.ndarray:
    """The tail probability, allowing for the error of the fit on the scale of its normal score."""
    hazard, variance = (np.choose(bound, each) for each in (measures.hazards, measures.variances))
    score, hazard = ndtri(np.clip(tail, _LEAST, 0.5)), np.clip(hazard, _LEAST, 690)
    rate = hazard * np.exp(score**2 / 2 - hazard) * np.sqrt(2 * np.pi)
    return ndtr(score / np.sqrt(1 + np.nan_to_num(rate**2 * variance)))
