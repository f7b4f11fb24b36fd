"""The share failed by each time, with no model: Kaplan and Meier's estimate, or Turnbull's.

Turnbull's is the maximum of the likelihood over all distributions, and Kaplan and Meier's is its
closed form where no failure is an interval. SciPy has neither with counts or late entry.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from cyalt_jax.errors import warn

# With more distinct bounds, intervals are widened to a grid of this many, which no figure can show.
_MOST_BOUNDS = 400
_STATIONARY = 1e-3


class Spans(NamedTuple):
    """Records as in `cy.Lifetimes`, on any scale that rises with time from 0."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    entry: np.ndarray

    def picked(self, rows: np.ndarray) -> "Spans":
        return Spans(*(column[rows] for column in self))


class Steps(NamedTuple):
    """The share surviving falls from `before` to `after`, somewhere from `lower` to `upper`."""

    lower: np.ndarray
    upper: np.ndarray
    before: np.ndarray
    after: np.ndarray


def stretches(spans: Spans) -> Iterator[Spans]:
    """The records, split wherever no unit is known to be at work, as no estimate crosses that."""
    spans = spans.picked(np.argsort(spans.entry, kind="stable"))
    at_work = np.maximum(_just_before_failure(spans), spans.entry)
    breaks = 1 + np.flatnonzero(spans.entry[1:] > np.maximum.accumulate(at_work)[:-1])
    return map(spans.picked, np.split(np.arange(len(at_work)), breaks))


def survival_steps(spans: Spans) -> Steps:
    """The estimate for one of the `stretches`, among units that survive to its first entry."""
    has_intervals = (np.isfinite(spans.upper) & (spans.lower < spans.upper)).any()
    spans = _coarsened(spans) if has_intervals else spans
    failed, lower = np.isfinite(spans.upper), _just_before_failure(spans)
    starts, ends = _innermost(lower, np.concatenate([spans.upper[failed], spans.entry]))

    entered, first, after = (
        np.searchsorted(ends, times, "right") for times in (spans.entry, lower, spans.upper)
    )
    outlasting = _covering(entered, first, spans.counts, len(ends))
    rises = _hazard_rises(first[failed], after[failed], spans.counts[failed], outlasting)
    surviving = np.exp(-np.cumsum(np.append(0, rises)))
    starts = np.where(np.nextafter(starts, np.inf) == ends, ends, starts)
    falls = surviving[1:] < surviving[:-1] * (1 - 1e-9)
    return Steps(starts[falls], ends[falls], surviving[:-1][falls], surviving[1:][falls])


def _just_before_failure(spans: Spans) -> np.ndarray:
    """Lower bounds that make every record an interval (lower, upper]."""
    return np.where(spans.lower == spans.upper, np.nextafter(spans.lower, -1), spans.lower)


def _innermost(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each start that is followed directly by an end. The estimate can fall nowhere else."""
    starts, ends = np.unique(starts), np.unique(ends)
    previous = np.searchsorted(starts, ends) - 1
    is_first = np.diff(previous, prepend=-1) > 0
    return starts[previous[is_first]], ends[is_first]


def _covering(first: np.ndarray, after: np.ndarray, amounts: np.ndarray, steps: int) -> np.ndarray:
    """At each step, the total of the records that have it in their range [first, after)."""
    changes = np.bincount(first, amounts, steps + 1) - np.bincount(after, amounts, steps + 1)
    return np.cumsum(changes)[:-1]


def _hazard_rises(
    first: np.ndarray, after: np.ndarray, counts: np.ndarray, outlasting: np.ndarray
) -> np.ndarray:
    """The rise in cumulative hazard at each step, in which the log-likelihood is concave.

    A failure adds log(1 - exp(-the rises in its range)), and a unit subtracts each it outlasts.
    """
    steps = len(outlasting)
    failing = _covering(first, after, counts / np.maximum(after - first, 1), steps)
    # A step that no unit outlasts takes all that are left, and explains any failure that spans it.
    is_final = (outlasting == 0) & (_covering(first, after, counts, steps) > 0)
    outlasting = np.maximum(outlasting, 1)
    rises = np.log1p(failing / outlasting)
    finals = np.cumsum(np.append(0, is_final))
    unexplained = finals[first] == finals[after]
    if (after - first > 1).any():
        ranges, which = np.unique((first * (steps + 1) + after)[unexplained], return_inverse=True)
        first, after = np.divmod(ranges, steps + 1)
        rises = _maximised(first, after, np.bincount(which, counts[unexplained]), outlasting, rises)
    return np.where(is_final, np.inf, rises)


def _maximised(
    first: np.ndarray,
    after: np.ndarray,
    counts: np.ndarray,
    outlasting: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    def loss_and_slopes(failures: np.ndarray) -> tuple[float, np.ndarray]:
        """In each step's expected failures, which are far more alike in size than the rises."""
        hazard = np.cumsum(np.append(0, failures / outlasting))
        # The small addition keeps the search's trial steps finite.
        spanned = hazard[after] - hazard[first] + 1e-12
        failed = -np.expm1(-spanned)
        pull = _covering(first, after, counts * np.exp(-spanned) / failed, len(start))
        return failures.sum() - counts @ np.log(failed), 1 - pull / outlasting

    found = minimize(
        loss_and_slopes,
        start * outlasting,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(start),
        options={"ftol": 1e-15, "gtol": 1e-8, "maxcor": 30},
    )
    if np.abs(np.minimum(found.x, found.jac)).max() > _STATIONARY:
        warn("Turnbull's estimate did not converge, so the plotted points are approximate.")
    return found.x / outlasting


def _coarsened(spans: Spans) -> Spans:
    bounds = np.unique(np.concatenate([spans.lower, spans.upper, spans.entry]))
    if len(bounds) <= _MOST_BOUNDS:
        return spans
    # Closer together in the tails, which probability paper stretches.
    ranks = len(bounds) * expit(np.linspace(-1, 1, _MOST_BOUNDS) * np.log(len(bounds)))
    grid = np.unique([bounds[0], *bounds[ranks.astype(int)], *bounds[-2:], np.inf])
    lower, entry = (
        grid[np.searchsorted(grid, times, "right") - 1]
        for times in (_just_before_failure(spans), spans.entry)
    )
    return Spans(lower, grid[np.searchsorted(grid, spans.upper)], spans.counts, entry)
