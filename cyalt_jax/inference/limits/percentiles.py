"""Bootstrap limits: the percentiles of the estimates, plain or with Efron's BCa correction."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from cyalt_jax.inference.limits.intervals import normal_quantile
from cyalt_jax.inference.limits.median_bias import influence_at
from cyalt_jax.inference.limits.protocol import Estimate, Method, PerValue
from cyalt_jax.status import Status


def percentile(estimate: Estimate, confidence: float) -> tuple[PerValue, PerValue]:
    z = normal_quantile(confidence)
    return _ordered(estimate, -z), _ordered(estimate, z)


def bca(estimate: Estimate, confidence: float) -> tuple[PerValue, PerValue]:
    draws, delta, z = estimate.resampled.stretched, estimate.delta, normal_quantile(confidence)
    # On a bound half the draws tie, which would pass for a bias. Such a row keeps its percentiles.
    skews, rows = np.full(delta.centre.shape, np.nan), estimate.rows
    for at, alike in rows.at_each_beta(rows.status == Status.CONVERGED):
        each_value = np.moveaxis(delta.slopes[at], 2, 0)
        skews[at] = np.column_stack(list(map(influence_at(alike).acceleration, each_value)))
    usable, centre = np.maximum(np.sum(~np.isnan(draws), 2), 1), delta.centre[..., None]
    below = (np.sum(draws < centre, 2) + np.sum(draws == centre, 2) / 2) / usable
    bias = ndtri(np.clip(below, 1 / usable, 1 - 1 / usable))

    def limit(z: float) -> PerValue:
        corrected = bias + (bias + z) / np.maximum(1 - skews * (bias + z), 1e-3)
        return _ordered(estimate, np.where(np.isnan(corrected), z, corrected))

    return limit(-z), limit(z)


def _ordered(estimate: Estimate, z: Any) -> PerValue:
    """Order statistics, not interpolation, as a draw can be infinite. NaN is left out."""
    draws = estimate.resampled.value
    usable = np.maximum(np.sum(~np.isnan(draws), 2), 1)
    ranks = np.clip(np.rint(ndtr(z) * (usable + 1)).astype(int) - 1, 0, usable - 1)
    return np.take_along_axis(np.sort(draws), ranks[..., None], 2)[..., 0]


PERCENTILE = Method("percentile", percentile, rows_at_a_time=128, resamples=True)
BCA = Method("bca", bca, rows_at_a_time=128, resamples=True)
