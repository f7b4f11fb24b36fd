"""The rows of a batch after their first descents, and the ways to search them further."""

from typing import NamedTuple

import numpy as np

from cyalt_jax.arrays import EitherArray
from cyalt_jax.estimation.readings import Samples
from cyalt_jax.estimation.search.descent import (
    FINAL_STEPS,
    TOLERANCE,
    Descent,
    Solver,
    descend_from,
    rank,
)
from cyalt_jax.estimation.search.driver import lowest_minima
from cyalt_jax.estimation.starts.atlas import CANDIDATES, atlas_of, candidates
from cyalt_jax.estimation.starts.start import ROUNDS
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.runtime.trees import joined, rows_of, where_rows, with_rows
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.solver.minimising import SAME_LOSS
from cyalt_jax.status import Status, succeeded

_SCOUTING_STEPS = np.int64(12)
_WITHIN_REACH = 1.02


class Rows(NamedTuple):
    """Rows that share a beta, each with the `first` descent from its start."""

    problem: Problem
    solver: Solver
    region: Region
    samples: Samples
    starts: np.ndarray
    first: Descent

    @property
    def data(self) -> np.ndarray:
        return self.samples.data

    def picked(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*self[:3], *rows_of(self[3:], rows))

    def searched(self, rounds: int = ROUNDS) -> Estimate:
        """What `fit` gives for each row, with the row's start."""
        problem, solver, region, samples, starts, first = self
        own = samples.data, samples.beta, starts, first
        found = lowest_minima(problem, solver, region, *own, rounds)
        # The search tries the same start, but in a large data set only on a thinned one.
        is_no_higher = found.divergence <= first.estimate.divergence + SAME_LOSS * first.scale
        return where_rows(succeeded(first.estimate.status) & ~is_no_higher, first.estimate, found)

    def lowest_from(self, rows: np.ndarray, starts: EitherArray) -> Estimate:
        """With further `starts` for these `rows`. It scouts all, and finishes the promising."""
        scouted = [self._descents(rows, starts, _SCOUTING_STEPS)] if len(rows) else []
        tried, rows = joined([self.first, *scouted]), np.append(np.arange(len(self.data)), rows)

        # A slow descent, as towards a runaway, may yet overtake the lowest.
        divergence, status = map(np.asarray, (tried.estimate.divergence, tried.estimate.status))
        lowest = divergence[_least_of_each(rows, rank(tried))][rows]
        promising = (status == Status.NOT_CONVERGED) & (
            divergence <= _WITHIN_REACH * np.abs(lowest)
        )
        chosen = _least_of_each(rows, np.where(promising, divergence, np.inf))
        if len(chosen := chosen[promising[chosen]]):
            finished = self._descents(rows[chosen], tried.estimate.theta[chosen], FINAL_STEPS)
            tried = with_rows(tried, chosen, finished)
        best = rows_of(tried.estimate, _least_of_each(rows, rank(tried)))

        # A descent that sees every parameter shows that a flatness is the data's, not the design's.
        sees_all = (status != Status.NOT_IDENTIFIABLE) & np.isfinite(divergence)
        runaway = (np.bincount(rows, sees_all) > 0) & (best.status == Status.NOT_IDENTIFIABLE)
        return best._replace(status=with_rows(best.status, runaway, Status.NO_FINITE_ESTIMATE))

    def from_atlas(self) -> Estimate:
        atlas = atlas_of(self.problem, self.solver, self.region)
        found = candidates(
            self.problem, atlas, self.data, self.samples.beta, self.first.estimate.theta
        )
        rows, turns = np.nonzero(found.promising | (np.arange(CANDIDATES) == 0))
        return self.lowest_from(rows, found.thetas[rows, turns])

    def _descents(self, rows: np.ndarray, starts: EitherArray, steps: np.int64) -> Descent:
        return descend_from(*self[:3], rows_of(self.samples, rows), starts, TOLERANCE, steps)


def _least_of_each(rows: np.ndarray, values: EitherArray) -> np.ndarray:
    """For each row, the position of the least of its `values`."""
    order = np.lexsort((values, rows))
    return order[np.unique(rows[order], return_index=True)[1]]
