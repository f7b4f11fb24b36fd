"""The lowest minimum of each row of a batch.

Every row descends from its start. One whose data leave room for a lower minimum is searched again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
from cyalt_jax.estimation.search.driver import lowest_minimum
from cyalt_jax.estimation.starts.atlas import (
    CANDIDATES,
    POINTS,
    atlas_of,
    candidates,
    has_atlas,
    powers_of,
)
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import buffers
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.trees import joined, rows_of, where_rows, with_rows
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.status import Status, succeeded

T = TypeVar("T")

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


def lowest_minima(
    problem: Problem,
    solver: Solver,
    region: Region,
    data: np.ndarray,
    beta: Any,
    starts: np.ndarray,
    first: Descent,
) -> Estimate:
    """The estimates of rows that share `beta`, given the `first` descent from their `starts`."""
    if has_atlas(problem, region):
        return _from_candidates(problem, solver, region, data, beta, first)
    rows = zip(data, starts, strict=True)
    each = [lowest_minimum(problem, solver, region, row, beta, start) for row, start in rows]
    searched = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    # The search tries the same start, but in a large data set only on a thinned one.
    is_no_higher = searched.divergence <= first.estimate.divergence + 1e-7 * first.scale
    return where_rows(succeeded(first.estimate.status) & ~is_no_higher, first.estimate, searched)


def _from_candidates(
    problem: Problem, solver: Solver, region: Region, data: np.ndarray, beta: Any, first: Descent
) -> Estimate:
    """All rows scout their candidates together, and then finish their most hopeful descent."""
    work = problem.work

    def descents(rows: np.ndarray, starts: EitherArray, steps: int) -> Descent:
        shared = problem, DescentSettings(solver, region, np.float64(TOLERANCE), np.int64(steps))
        return _over_rows(
            blockwise(checked_descent), work, shared, data[rows], beta, starts
        ).descent

    atlas = atlas_of(problem, solver, region)
    shared = problem, atlas, _powers_of(atlas.p, beta), beta
    at_each_point = blockwise(candidates, jax.vmap)
    found = _over_rows(at_each_point, work + POINTS, shared, data, first.estimate.theta)
    rows, turns = np.nonzero(found.promising | (np.arange(CANDIDATES) == 0))
    scouted = descents(rows, found.thetas[rows, turns], _SCOUTING_STEPS)
    tried, rows = joined([first, scouted]), np.append(np.arange(len(data)), rows)

    # A slow descent, as towards a runaway, may yet overtake the lowest.
    divergence, status = np.asarray(tried.estimate.divergence), np.asarray(tried.estimate.status)
    lowest = divergence[_least_of_each(rows, rank(tried))][rows]
    hopeful = (status == Status.NOT_CONVERGED) & (divergence <= _WITHIN_REACH * np.abs(lowest))
    chosen = _least_of_each(rows, np.where(hopeful, divergence, np.inf))
    if len(chosen := chosen[hopeful[chosen]]):
        finished = descents(rows[chosen], tried.estimate.theta[chosen], FINAL_STEPS)
        tried = with_rows(tried, chosen, finished)
    best = rows_of(tried.estimate, _least_of_each(rows, rank(tried)))

    # One descent that sees every parameter shows that a flatness is the data's, not the design's.
    identified = np.bincount(rows, (status != Status.NOT_IDENTIFIABLE) & np.isfinite(divergence))
    runaway = (identified > 0) & (best.status == Status.NOT_IDENTIFIABLE)
    return best._replace(status=with_rows(best.status, runaway, Status.NO_FINITE_ESTIMATE))


def _least_of_each(rows: np.ndarray, values: EitherArray) -> np.ndarray:
    """For each row, the position of the least of its `values`."""
    order = np.lexsort((values, rows))
    return order[np.unique(rows[order], return_index=True)[1]]


def _over_rows(run: Callable[..., T], work: int, shared: tuple[Any, ...], *own: Any) -> T:
    """A `blockwise` kernel on any number of rows, in this thread."""
    parts = []
    for indices, live in buffers(0, len(own[0]), work):
        found = run(live, shared, rows_of(own, indices))
        parts.append(rows_of(found, slice(live)))
    return joined(parts)
