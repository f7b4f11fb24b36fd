"""The minimum divergence estimates of some data sets: for each, the lowest of many descents.

It runs on the host, between compiled programs. Given traced arrays, it traces to one pure program.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from cyalt_jax.arrays import array_module
from cyalt_jax.estimation.readings import Samples, samples_of
from cyalt_jax.estimation.search.descent import (
    FINAL_STEPS,
    ON_A_SPIKE,
    TOLERANCE,
    Descent,
    Solver,
    descend,
    descend_from,
    rank,
)
from cyalt_jax.estimation.starts.recipes import STARTS, UNTRIMMED, by_row, for_each_start
from cyalt_jax.estimation.starts.start import ROUNDS, axes_of, scattered, starts_of
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.runtime.rows import until_done
from cyalt_jax.runtime.trees import joined, rows_of, where_rows, with_rows
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.solver.minimising import SAME_LOSS
from cyalt_jax.status import Status, succeeded

# Most descents take a dozen steps. Only the lowest is followed to the end, however long it takes.
_SCOUTING_STEPS, _SCOUTING_TOLERANCE = 24, 3e-4
# The most cells that the search takes on, if a thinned data set has misled it.
_MOST_TO_SEARCH = 200_000
# Each start has a copy of its data, and this many numbers are held at once.
_MOST_COPIED = 2**20


class _Search(NamedTuple):
    """Each start's best descent, and where it begins next.

    `patience` is the number of rounds left unless one finds a lower minimum; at 0 comes the last.
    `identified` is whether any start has seen every parameter.
    """

    kept: Descent
    points: Any
    identified: Any
    rounds: Any
    patience: Any

    @property
    def is_running(self) -> Any:
        return self.patience >= 0


def lowest_minima(
    problem: Problem,
    solver: Solver,
    region: Region,
    data: np.ndarray,
    beta: Any,
    starts: Any,
    first: Descent | None = None,
    rounds: int = ROUNDS,
) -> Estimate:
    """`searched`. Much data is thinned for the search, and all of it serves a last descent."""
    if problem.scheme.thinned(data[0]) is None:
        size = max(_MOST_COPIED // (STARTS * data[0].size), 1)
        parts = (slice(at, at + size) for at in range(0, len(data), size))
        each = (rows_of((data, beta, starts, first), part) for part in parts)
        return joined([searched(problem, solver, region, *own, rounds) for own in each])

    def rough(row: Any, start: np.ndarray) -> Estimate:
        scheme, few = problem.scheme.thinned(row) or (problem.scheme, row)
        return searched(
            problem._replace(scheme=scheme), solver, region, few[None], beta, start[None]
        )

    near, samples = joined(list(map(rough, data, starts))).theta, samples_of(problem, data, beta)
    found = descend_from(problem, solver, region, samples, near, TOLERANCE, FINAL_STEPS).estimate
    if problem.work <= _MOST_TO_SEARCH:
        for at in np.flatnonzero(~succeeded(found.status))[:, None]:
            found = with_rows(
                found, at, searched(problem, solver, region, data[at], beta, starts[at])
            )
    return found


@np.errstate(invalid="ignore", over="ignore")
def searched(
    problem: Problem,
    solver: Solver,
    region: Region,
    data: Any,
    beta: Any,
    start: Any,
    first: Descent | None = None,
    rounds: int = ROUNDS,
) -> Estimate:
    """Each row's lowest minimum over many starts, which its `start` joins unless it holds NaN.

    A narrow minimum can lie where no start leads. So further `rounds` of descents begin at random
    steps from the starts and from their minima, for as long as they find a lower one. The
    `first` descent, from the `start`, saves steps if it has been made already.
    """
    model, xp = problem.model, array_module(data, start)
    bounds = to_point(model, region.lower), to_point(model, region.upper)

    def next_round(old: _Search, samples: Samples, starts: Any, metrics: Any, axes: Any) -> _Search:
        is_last, is_first = (old.patience == 0)[:, None], (old.rounds == 0)[:, None]
        old_ranks = rank(old.kept)
        is_best = np.arange(STARTS) == old_ranks.argmin(1)[:, None]
        steps = xp.where(is_last, FINAL_STEPS * is_best, _SCOUTING_STEPS)
        tolerance = xp.where(is_last, TOLERANCE, _SCOUTING_TOLERANCE) + 0 * steps
        lowest = _picked(old.kept, old_ranks.argmin(1), STARTS)
        status = xp.where(is_last, int(Status.NOT_CONVERGED), lowest.estimate.status)
        earlier = lowest._replace(estimate=lowest.estimate._replace(status=status))
        each = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *leaf.shape[2:]),
            (old.points, metrics, tolerance, steps, earlier),
        )
        new = by_row(descend(problem, solver, region, for_each_start(samples), *each))
        new = where_rows(is_last[:, 0], _picked(new, old_ranks.argmin(1), STARTS), new)

        margin = xp.where(is_last, SAME_LOSS * new.scale, 0)
        is_better = is_first | (rank(new) < old_ranks + margin)
        # If the lowest descent ends on a spike, the unfinished ones were on their way there.
        to_spike = is_last & (new.estimate.divergence >= ON_A_SPIKE)
        is_better |= to_spike & ~succeeded(old.kept.estimate.status)
        kept = where_rows(is_better, new, old.kept)

        # After a first round that is of one mind, one more is enough to confirm it.
        ranks = rank(kept)
        best = ranks.argmin(1)
        rival = xp.where(old.rounds == 0, ranks.max(1), old_ranks.min(1))
        is_settled = rival - ranks.min(1) < SAME_LOSS * _picked(kept.scale, best)[:, 0]
        patience = xp.where(~is_settled & (old.patience > 0), 2, old.patience - 1)
        patience = xp.minimum(patience, rounds - 1 - old.rounds)
        minima = to_point(model, kept.estimate.theta)
        moved = scattered(starts, minima, _picked(minima, best), axes, old.rounds).clip(*bounds)
        points = where_rows(patience > 0, moved, minima)
        return _Search(kept, points, old.identified | _identified(new), old.rounds + 1, patience)

    points, metrics = starts_of(problem, region, data, start)
    zeros, turn = np.zeros(points.shape[:2]), np.zeros(len(points), int)
    unfinished = np.full(zeros.shape, Status.NOT_CONVERGED, "int32")
    kept = Descent(Estimate(points, zeros, unfinished), zeros, metrics)
    kept = by_row(for_each_start(first)) if first else kept
    own = samples_of(problem, data, beta), points, metrics, axes_of(metrics[:, 0], region.free)
    search = until_done(next_round, _Search(kept, points, turn > 0, turn, turn + 2), *own)
    # If a runaway beats every minimum, there is no estimate.
    best = _picked(search.kept.estimate, rank(search.kept).argmin(1))
    theta, divergence, status = (leaf[:, 0] for leaf in best)
    runaway = (status == Status.NOT_IDENTIFIABLE) & search.identified
    return Estimate(theta, divergence, xp.where(runaway, int(Status.NO_FINITE_ESTIMATE), status))


def _picked(tree: Any, start: Any, copies: int = 1) -> Any:
    """One start of each row, in arrays [row, start, ...]."""
    rows = np.arange(len(start))[:, None]
    return jax.tree.map(lambda leaf: leaf[rows, start[:, None].repeat(copies, 1)], tree)


def _identified(descents: Descent) -> Any:
    """One start that sees every parameter shows that a flatness is the data's, not the design's."""
    found = descents.estimate
    return ((found.status != Status.NOT_IDENTIFIABLE) & (abs(found.divergence) < np.inf)).any(1)


def distance_from_start(problem: Problem, region: Region, data: DataSet, theta: Any) -> np.ndarray:
    """How far each parameter is from where the data first put it, in the metric's units."""
    starts = starts_of(problem, region, data[None], np.full((1, len(theta)), np.nan))
    # The widest of the untrimmed starts is the least likely to have run off itself.
    start, metric = (each[0, UNTRIMMED - 1] for each in starts)
    with np.errstate(invalid="ignore"):
        distance = np.abs(to_point(problem.model, theta) - start) * np.sqrt(np.diag(metric))
    return np.where(region.free, distance, 0.0)
