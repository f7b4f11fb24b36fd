"""A start for each replication of a large batch, from the estimates of a few of them.

With many units, an estimate is nearly linear in the counts. A regression then lands as close as
the solver's first step does, for a small part of the cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_PILOTS, _MOST_CELLS = 512, 64
# In a smaller batch, fitting the pilots twice would cost more than it saves.
_LEAST_REPLICATIONS = 20 * _PILOTS
# Estimates that are less linear than this can have several minima, and keep their common start.
_MOST_UNEXPLAINED = 0.05


class Regression(NamedTuple):
    """Estimates as a linear function of the counts, within the range that the pilots have."""

    intercepts: np.ndarray
    slopes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def __call__(self, counts: np.ndarray) -> np.ndarray:
        # A matrix product would wake BLAS's threads, which then spin on the other cores.
        change = np.einsum("rc,pc->pr", counts.reshape(len(counts), -1), self.slopes)
        return np.clip(self.intercepts + change, self.lowest, self.highest).T


def regression_for(
    counts: np.ndarray, estimates_of: Callable[[np.ndarray], np.ndarray]
) -> Regression | None:
    """None if it would not help. `estimates_of(rows)` fits those rows, with NaN if in doubt."""
    if len(counts) < _LEAST_REPLICATIONS or counts[0].size > _MOST_CELLS:
        return None
    rows = np.linspace(0, len(counts) - 1, _PILOTS).astype(int)
    cells, estimates = counts[rows].reshape(_PILOTS, -1).T, estimates_of(rows).T
    if not np.isfinite(estimates).all():
        return None
    x, y = (values - values.mean(1, keepdims=True) for values in (cells, estimates))
    inverse = np.linalg.pinv(np.einsum("cr,dr->cd", x, x), 1e-10, hermitian=True)
    slopes = np.einsum("pr,cr->pc", y, x) @ inverse
    unexplained = (y - np.einsum("pc,cr->pr", slopes, x)).var(1)
    varies = np.ptp(estimates, 1) > 0
    if (unexplained > _MOST_UNEXPLAINED * y.var(1))[varies].any():
        return None
    intercepts = estimates.mean(1) - slopes @ cells.mean(1)
    ends = estimates.min(1, keepdims=True), estimates.max(1, keepdims=True)
    return Regression(intercepts[:, None], slopes, *ends)
