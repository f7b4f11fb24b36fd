"""Bootstrap limits: the percentiles of the estimates, plain or with Efron's BCa correction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from cyalt_jax.errors import warn
from cyalt_jax.estimation.search.pilot import warn_of_misses
from cyalt_jax.inference.limits.fitted_rows import FittedRows, ResampleCounts
from cyalt_jax.inference.limits.median_bias import influence_at
from cyalt_jax.status import Status, succeeded

# The bootstrap estimates that are held at once.
_MOST_DRAWS = 2**17


def bootstrap_ends(
    rows: FittedRows,
    functions: tuple[Partial, ...],
    centre: Float[np.ndarray, "row value"],
    slopes: Float[np.ndarray, "row parameter value"],
    z: float,
    resamples: int,
    methods: Sequence[str],
) -> tuple[Float[np.ndarray, "method row 2 value"], ResampleCounts]:
    """On the stretched scale. All the `methods` share their resamples."""
    ends, counts = np.full((len(methods), len(rows), 2, centre.shape[1]), np.nan), np.zeros(4, int)
    size = max(_MOST_DRAWS // resamples, 1)
    for positions, alike in rows.at_each_beta(succeeded(rows.status)):
        if "bca" in methods:
            each_value = np.moveaxis(slopes[positions], 2, 0)
            skews = np.column_stack(list(map(influence_at(alike).acceleration, each_value)))
            # On a bound half the draws tie, which BCa would mistake for a bias.
            skews[alike.status == Status.ON_BOUND] = np.nan
        for first in range(0, len(alike), size):
            part = slice(first, first + size)
            draws, more = alike.picked(part).draws(functions, resamples)
            at, counts = positions[part], counts + more
            for number, method in enumerate(methods):
                skew = skews[part].ravel() if method == "bca" else np.nan
                found = _percentiles(draws, centre[at].ravel(), z, skew)
                ends[number, at] = found.reshape(2, len(at), -1).swapaxes(0, 1)
    return ends, counts


def warn_of_resamples(counts: ResampleCounts) -> None:
    drawn, failed, audited, missed = counts
    warn_of_misses(audited, missed)
    if failed > drawn / 100:
        warn(f"{failed / drawn:.1%} of the bootstrap resamples had no estimate and are left out.")


def _percentiles(
    draws: Float[np.ndarray, "draw value"], centre: Any, z: float, acceleration: Any
) -> Float[np.ndarray, "2 value"]:
    """A draw that is NaN is left out. An `acceleration` of NaN asks for the plain percentiles."""
    usable, levels = np.maximum(np.sum(~np.isnan(draws), 0), 1), np.array([[-z], [z]])
    below = (np.sum(draws < centre, 0) + np.sum(draws == centre, 0) / 2) / usable
    bias = ndtri(np.clip(below, 1 / usable, 1 - 1 / usable))
    with np.errstate(invalid="ignore"):
        corrected = bias + (bias + levels) / np.maximum(1 - acceleration * (bias + levels), 1e-3)
    levels = np.where(np.isnan(corrected), levels, corrected)
    # Order statistics, not interpolation, as a draw can be infinite.
    ranks = np.clip(np.rint(ndtr(levels) * (usable + 1)).astype(int) - 1, 0, usable - 1)
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)
