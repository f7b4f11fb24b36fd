"""The rows of a batch: a first descent for each, and the ways to search some of them further."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import cells_at
from cyalt_jax.estimation.sandwich import sandwich
from cyalt_jax.estimation.search.descent import (
    FINAL_STEPS,
    TOLERANCE,
    Descent,
    Solver,
    descend_from,
    rank,
)
from cyalt_jax.estimation.search.driver import lowest_minima
from cyalt_jax.estimation.starts.atlas import (
    CANDIDATES,
    POINTS,
    atlas_of,
    candidates,
    powers_of,
)
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import over_rows
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.trees import joined, rows_of, where_rows, with_rows
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.status import Status, succeeded

# Relative to the size of the loss.
SAME_LOSS = 1e-7
_SCOUTING_STEPS = 12
_WITHIN_REACH = 1.02
_powers_of = compiled(powers_of)


class DescentSettings(NamedTuple):
    """How a descent is made, and when it stops."""

    solver: Solver
    region: Region
    tolerance: Any
    steps: Any


class CheckedDescent(NamedTuple):
    """A descent, the expected covariance at its end, and whether it needs a further search."""

    descent: Descent
    covariance: Matrix
    is_doubtful: Bool[Array, ""]


def checked_descent(
    problem: Problem, settings: DescentSettings, data: DataSet, beta: Array, start: Theta
) -> CheckedDescent:
    (solver, region, tolerance, steps), sample = settings, problem.sample(data, beta)
    descent = descend_from(sample, solver, region, start, tolerance, steps)
    theta = descent.estimate.theta
    cells = cells_at(theta, sample)
    bread, covariance = sandwich(region, theta, cells, sample)
    is_lowest = sample.rules_out_lower_minima(region, theta, cells, bread)
    return CheckedDescent(descent, covariance, ~(succeeded(descent.estimate.status) & is_lowest))


class Rows(NamedTuple):
    """Rows that share `beta`, each with the `first` descent from its start."""

    problem: Problem
    solver: Solver
    region: Region
    beta: Any
    data: np.ndarray
    starts: np.ndarray
    first: Descent

    def picked(self, rows: np.ndarray | slice) -> "Rows":
        data, starts, first = rows_of((self.data, self.starts, self.first), rows)
        return self._replace(data=data, starts=starts, first=first)

    def searched(self) -> Estimate:
        """What `fit` gives for each row, with the row's start."""
        problem, solver, region, beta, data, starts, first = self
        found = lowest_minima(problem, solver, region, data, beta, starts)
        # The search tries the same start, but in a large data set only on a thinned one.
        is_no_higher = found.divergence <= first.estimate.divergence + SAME_LOSS * first.scale
        return where_rows(succeeded(first.estimate.status) & ~is_no_higher, first.estimate, found)

    def lowest_from(self, rows: np.ndarray, starts: EitherArray) -> Estimate:
        """With further `starts` for these `rows`. It scouts all, and finishes the hopeful."""
        scouted = [self._descents(rows, starts, _SCOUTING_STEPS)] if len(rows) else []
        tried, rows = joined([self.first, *scouted]), np.append(np.arange(len(self.data)), rows)

        # A slow descent, as towards a runaway, may yet overtake the lowest.
        divergence, status = map(np.asarray, (tried.estimate.divergence, tried.estimate.status))
        lowest = divergence[_least_of_each(rows, rank(tried))][rows]
        hopeful = (status == Status.NOT_CONVERGED) & (divergence <= _WITHIN_REACH * np.abs(lowest))
        chosen = _least_of_each(rows, np.where(hopeful, divergence, np.inf))
        if len(chosen := chosen[hopeful[chosen]]):
            finished = self._descents(rows[chosen], tried.estimate.theta[chosen], FINAL_STEPS)
            tried = with_rows(tried, chosen, finished)
        best = rows_of(tried.estimate, _least_of_each(rows, rank(tried)))

        # A descent that sees every parameter shows that a flatness is the data's, not the design's.
        sees_all = (status != Status.NOT_IDENTIFIABLE) & np.isfinite(divergence)
        runaway = (np.bincount(rows, sees_all) > 0) & (best.status == Status.NOT_IDENTIFIABLE)
        return best._replace(status=with_rows(best.status, runaway, Status.NO_FINITE_ESTIMATE))

    def from_atlas(self) -> Estimate:
        atlas = atlas_of(self.problem, self.solver, self.region)
        shared = self.problem, atlas, _powers_of(atlas.p, self.beta), self.beta
        own, work = (self.data, self.first.estimate.theta), self.problem.work + POINTS
        found = over_rows(blockwise(candidates, jax.vmap), work, shared, *own)
        rows, turns = np.nonzero(found.promising | (np.arange(CANDIDATES) == 0))
        return self.lowest_from(rows, found.thetas[rows, turns])

    def _descents(self, rows: np.ndarray, starts: EitherArray, steps: int) -> Descent:
        settings = DescentSettings(self.solver, self.region, np.float64(TOLERANCE), np.int64(steps))
        shared, own = (self.problem, settings), (self.data[rows], self.beta, starts)
        return over_rows(blockwise(checked_descent), self.problem.work, shared, *own).descent


def _least_of_each(rows: np.ndarray, values: EitherArray) -> np.ndarray:
    """For each row, the position of the least of its `values`."""
    order = np.lexsort((values, rows))
    return order[np.unique(rows[order], return_index=True)[1]]
