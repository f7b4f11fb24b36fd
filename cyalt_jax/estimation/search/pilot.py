"""Starts that a batch learns from its own first rows, whose minima resemble those of the others.

The pilot rows are searched, and a minimum that the starts so far have missed becomes a start. The
starts are trusted once they have missed nothing for long enough.
"""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import bdtrc

from cyalt_jax.errors import warn
from cyalt_jax.estimation.search.rows import Rows
from cyalt_jax.estimation.starts.start import ROUNDS
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.runtime.parallel import in_parallel
from cyalt_jax.runtime.trees import joined, rows_of, with_rows
from cyalt_jax.solver.minimising import SAME_LOSS
from cyalt_jax.status import succeeded

# A minimum that wins in a share r of the rows goes unseen with chance exp(-128·r), and so costs an
# expected 0.29% of them at most. Half as many rows would exceed the promise below.
_IN_A_THREAD, _WITHOUT_A_MISS, _MOST_ROWS, _MOST_STARTS = 64, 128, 384, 8
# Where more first descents fail, the loss has far ridges that only later rounds explore.
_FEW_FAILURES = 0.03
# With fewer rows to search than this, learning would cost more than it saves.
FEWEST_ROWS = 192
# One replication in this many is searched in full all the same.
_AUDITED = 128
# The share of misses that is promised, and the evidence against it that draws a warning.
_PROMISED, _UNLIKELY = 0.005, 0.05


def learnt_starts(pilot: Rows, workers: int | None) -> Float[np.ndarray, "start parameter"] | None:
    """None if no few starts serve these rows, so that each needs the full search."""
    starts, since_a_miss = np.zeros((0, len(pilot.region.lower))), 0
    if _needs_no_start(pilot.picked(slice(_WITHOUT_A_MISS)), workers):
        return starts
    done, most = 0, min(len(pilot.data), _MOST_ROWS)
    while done < most and since_a_miss < _WITHOUT_A_MISS and len(starts) <= _MOST_STARTS:
        # So many are needed even if none is a miss, and can be searched side by side.
        needed = _WITHOUT_A_MISS - since_a_miss
        rows = pilot.picked(slice(done, done := min(done + needed, most)))
        lowest, unjudged = _searched(rows, workers), np.arange(len(rows.data))
        while len(unjudged):
            later = rows.picked(unjudged)
            missed = unjudged[
                _is_miss(later, _from_starts(later, starts), rows_of(lowest, unjudged))
            ]
            if not len(missed):
                since_a_miss += len(unjudged)
                break
            starts, since_a_miss = np.vstack([starts, lowest.theta[missed[0]]]), 0
            unjudged = unjudged[unjudged > missed[0]] if len(starts) <= _MOST_STARTS else missed[:0]
    return starts if since_a_miss >= _WITHOUT_A_MISS and len(starts) <= _MOST_STARTS else None


def from_learnt(
    rows: Rows, starts: np.ndarray, numbers: np.ndarray
) -> tuple[Estimate, Bool[np.ndarray, "row 2"]]:
    """The estimates of the replications with these `numbers`; if each was audited, and a miss."""
    found = _from_starts(rows, starts)
    audit = np.zeros((len(numbers), 2), bool)
    audit[:, 0] = np.asarray(succeeded(found.status)) & (numbers % _AUDITED == _AUDITED - 1)
    if len(again := np.flatnonzero(audit[:, 0] | ~succeeded(found.status))):
        lowest = rows.picked(again).searched()
        audit[again, 1] = missed = _is_miss(rows.picked(again), rows_of(found, again), lowest)
        is_better = missed | ~audit[again, 0]
        found = with_rows(found, again[is_better], rows_of(lowest, is_better))
    return found, audit


def warn_of_misses(audited: int, missed: int) -> None:
    if missed > 1 and bdtrc(missed - 1, audited, _PROMISED) < _UNLIKELY:
        warn(
            f"A full search found a lower minimum in {missed} of {audited} audited fits, so about "
            f'{missed / audited:.1%} of the others are not the lowest. Use search="full".'
        )


def _needs_no_start(rows: Rows, workers: int | None) -> bool:
    """As in most runs, which the search's first round shows at a third of the cost of all."""
    if np.mean(~succeeded(rows.first.estimate.status)) > _FEW_FAILURES:
        return False
    return not _is_miss(rows, rows.first.estimate, _searched(rows, workers, rounds=1)).any()


def _searched(rows: Rows, workers: int | None, rounds: int = ROUNDS) -> Estimate:
    firsts = range(0, len(rows.data), _IN_A_THREAD)
    parts = (rows.picked(slice(first, first + _IN_A_THREAD)) for first in firsts)
    search = partial(Rows.searched, rounds=rounds)
    return joined(list(in_parallel(search, parts, workers, rows.problem.work)))


def _from_starts(rows: Rows, starts: np.ndarray) -> Estimate:
    count = len(rows.data)
    return rows.lowest_from(np.arange(count).repeat(len(starts)), np.tile(starts, (count, 1)))


def _is_miss(rows: Rows, found: Estimate, lowest: Estimate) -> np.ndarray:
    """A row with no estimate is no miss, since it gets the full search."""
    is_lower = lowest.divergence < found.divergence - SAME_LOSS * rows.first.scale
    return np.asarray(succeeded(found.status) & is_lower)
