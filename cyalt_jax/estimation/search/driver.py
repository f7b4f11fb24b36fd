"""The minimum divergence estimate of one data set: the lowest of many descents."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.search.descent import (
    FINAL_STEPS,
    ON_A_SPIKE,
    TOLERANCE,
    Descent,
    Solver,
    box_of,
    descend,
    descend_from,
    rank,
)
from cyalt_jax.estimation.starts.recipes import STARTS, UNTRIMMED
from cyalt_jax.estimation.starts.start import (
    ROUNDS,
    Metrics,
    Points,
    metric_at,
    scattered,
    starting_points,
)
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.blocks import blockwise, one_by_one
from cyalt_jax.runtime.buffers import over_rows
from cyalt_jax.runtime.compiled import compiled, compiled_fully, compiled_quickly
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.runtime.trees import stacked, with_rows
from cyalt_jax.schemes.scheme import DataSet, Problem, Scheme
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.status import Status, succeeded

# Most descents take a dozen steps. Only the lowest is followed to the end, however long it takes.
_SCOUTING_STEPS = 24
_SAME_MINIMUM = 1e-9
# The most cells that the search takes on, if a thinned data set has misled it.
_MOST_TO_SEARCH = 200_000


class _Search(NamedTuple):
    """Each lane's best descent, and where it begins next.

    `patience` is the number of rounds left unless one finds a lower minimum; at 0 comes the last.
    `identified` is whether any start has seen every parameter.
    """

    kept: Descent
    points: Points
    identified: Array
    rounds: Array
    patience: Array


def lowest_minimum(
    problem: Problem, solver: Solver, region: Region, data: Any, beta: Any, start: Any
) -> Estimate:
    """`estimate`. Much data is thinned for the search, and all of it serves a last descent."""
    if thinned := problem.scheme.thinned(data):
        rough = estimate(
            problem._replace(scheme=thinned[0]), solver, region, thinned[1], beta, start
        )
        found = compiled_fully(_finish)(problem, solver, region, data, beta, rough.theta)
        if succeeded(found.status) or problem.work > _MOST_TO_SEARCH:
            return found
    return estimate(problem, solver, region, data, beta, start)


def lowest_minima(
    problem: Problem, solver: Solver, region: Region, rows: np.ndarray, beta: Any, starts: Any
) -> Estimate:
    """The same for many data sets at once."""
    if problem.scheme.thinned(rows[0]) is None:
        return _searched(problem, solver, region, rows, beta, starts)
    thinned: list[Any] = [problem.scheme.thinned(row) for row in rows]
    # Groups with profiles of several kinds can thin to several shapes.
    shapes = np.array([str([*map(np.shape, jax.tree.leaves(each))]) for each in thinned])
    rough, fixed = np.zeros(np.shape(starts)), (problem.model, problem.loss, solver, region)
    for shape in np.unique(shapes):
        alike = np.flatnonzero(shapes == shape)
        own = *stacked([thinned[row] for row in alike]), np.float64(beta), starts[alike]
        rough[alike] = over_rows(
            blockwise(_on_own_scheme, one_by_one), problem.work, fixed, *own
        ).theta
    shared = problem, solver, region
    found = over_rows(blockwise(_finish), problem.work, shared, rows, np.float64(beta), rough)
    if len(again := np.flatnonzero(~succeeded(found.status))) and problem.work <= _MOST_TO_SEARCH:
        found = with_rows(found, again, _searched(*shared, rows[again], beta, starts[again]))
    return found


def _searched(
    problem: Problem, solver: Solver, region: Region, rows: np.ndarray, beta: Any, starts: Any
) -> Estimate:
    work, bounds = problem.work * STARTS, (region.lower, region.upper)
    points = over_rows(
        blockwise(starts_of, one_by_one), work, (problem.likelihood, *bounds), rows, starts
    )
    shared = problem, solver, region
    return over_rows(blockwise(_rounds, one_by_one), work, shared, rows, np.float64(beta), *points)


def _on_own_scheme(
    model: LifetimeModel, loss: Loss, solver: Solver, region: Region, scheme: Scheme, *own: Any
) -> Estimate:
    return estimate(Problem(model, scheme, loss), solver, region, *own)


def _finish(
    problem: Problem, solver: Solver, region: Region, data: DataSet, beta: ArrayLike, start: Theta
) -> Estimate:
    sample = problem.sample(data, beta)
    return descend_from(sample, solver, region, start, TOLERANCE, FINAL_STEPS).estimate


def estimate(
    problem: Problem, solver: Solver, region: Region, data: Any, beta: Any, start: Any
) -> Estimate:
    """The lowest minimum in `region` over many starts. `start` joins them unless it holds NaN."""
    starts = starts_of(problem.likelihood, region.lower, region.upper, data, start)
    return _rounds(problem, solver, region, data, beta, *starts)


@compiled
def _rounds(
    problem: Problem,
    solver: Solver,
    region: Region,
    data: DataSet,
    beta: ArrayLike,
    points: Points,
    metrics: Metrics,
) -> Estimate:
    """A narrow minimum can lie where no start leads.

    So further rounds of descents begin at random steps from the starts and from their minima, for
    as long as they find a lower one.
    """
    model, sample = problem.model, problem.sample(data, beta)
    box = box_of(model, region, metrics[0])

    def next_round(search: _Search) -> _Search:
        steps = jnp.where(search.patience > 0, _SCOUTING_STEPS, FINAL_STEPS)

        def run(x: Point, metric: Matrix) -> Descent:
            return descend(sample, solver, region, x, metric, TOLERANCE, steps)

        new, old = vmap_lanes(run)(search.points, metrics), search.kept
        first, margin = search.rounds == 0, _SAME_MINIMUM * new.scale
        better = first | (rank(new) < rank(old) + jnp.where(search.patience > 0, 0, margin))
        # If the lowest descent ends on a spike, the unfinished ones were on their way there.
        to_spike = (search.patience == 0) & (new.estimate.divergence >= ON_A_SPIKE)
        better |= to_spike & ~succeeded(old.estimate.status)
        kept = jax.tree.map(lambda a, b: jax.vmap(jnp.where)(better, a, b), new, old)
        ranks, best = rank(kept), jnp.argmin(rank(kept))
        # After a first round that is of one mind, one more is enough to confirm it.
        rival = jnp.where(first, ranks.max(), rank(old).min())
        unsettled = ~(rival - ranks[best] < _SAME_MINIMUM * kept.scale[best])
        patience = jnp.where(unsettled & (search.patience > 0), 2, search.patience - 1)
        patience = jnp.minimum(patience, ROUNDS - 1 - search.rounds)
        minima = jax.vmap(lambda theta: to_point(model, theta))(kept.estimate.theta)
        moved = scattered(points, minima, best, box, search.rounds)
        return _Search(
            kept=kept,
            points=jnp.where(patience > 0, moved, minima[best]),
            identified=search.identified | _identified(new),
            rounds=search.rounds + 1,
            patience=patience,
        )

    zeros, turn = jnp.zeros(STARTS), jnp.zeros((), int)
    blank = Descent(Estimate(points, zeros, zeros.astype("int32")), zeros)
    search = _Search(blank, points, identified=jnp.asarray(False), rounds=turn, patience=turn + 2)
    search = jax.lax.while_loop(lambda search: search.patience >= 0, next_round, search)

    # If a runaway beats every minimum, there is no estimate.
    best = jax.tree.map(lambda leaf: leaf[jnp.argmin(rank(search.kept))], search.kept.estimate)
    runaway = (best.status == Status.NOT_IDENTIFIABLE) & search.identified
    return best._replace(status=jnp.where(runaway, int(Status.NO_FINITE_ESTIMATE), best.status))


def distance_from_start(problem: Problem, region: Region, data: DataSet, theta: Any) -> np.ndarray:
    """How far each parameter is from where the data first put it, in the metric's units."""
    starts = starts_of(
        problem.likelihood, region.lower, region.upper, data, np.nan * np.array(theta)
    )
    # The widest of the untrimmed starts is the least likely to have run off itself.
    start, metric = (np.asarray(each)[UNTRIMMED - 1] for each in starts)
    end = np.asarray(compiled_quickly(to_point)(problem.model, theta))
    return np.where(region.free, np.abs(end - start) * np.sqrt(np.diag(metric)), 0.0)


@compiled
def starts_of(
    problem: Problem, least: Theta, most: Theta, data: DataSet, start: Theta
) -> tuple[Points, Metrics]:
    """They are compiled apart from the search, since every loss, solver and null shares them."""
    model, sample = problem.model, problem.sample(data, 0.0)
    lower, upper = to_point(model, least), to_point(model, most)
    points, metrics = starting_points(sample.as_counts(), lower, upper)
    given = jnp.clip(to_point(model, start), lower, upper)
    use = jnp.isfinite(given).all() & (jnp.arange(len(points)) == len(points) - 1)
    return (
        jnp.where(use[:, None], given, points),
        jnp.where(use[:, None, None], metric_at(model, given, sample.layout), metrics),
    )


def _identified(descents: Descent) -> Array:
    """One start that sees every parameter shows that a flatness is the data's, not the design's."""
    found = descents.estimate
    return jnp.any((found.status != Status.NOT_IDENTIFIABLE) & jnp.isfinite(found.divergence))
