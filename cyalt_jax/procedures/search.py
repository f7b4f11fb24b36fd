"""The minimum divergence estimate: a descent from one start, and a search from many."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import Layout
from cyalt_jax.kernels.loss import (
    PerCell,
    Sample,
    cells_of,
    divergence,
    loss_scale,
    sample_of,
    score,
    sensitivity,
)
from cyalt_jax.kernels.statistics import Estimate
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.model import Model, Theta, cell_probabilities
from cyalt_jax.procedures.starts import ROUNDS, STARTS, metric_at, scattered, starting_points
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.solver.linalg import SINGULAR, Matrix
from cyalt_jax.solver.scoring import Box, Constraint, Point, Quadratic, ScoringSolver, project
from cyalt_jax.status import Status, succeeded

SEARCH_TOLERANCE = 1e-9
_SEARCH_STEPS = 150
_SAME_MINIMUM = 1e-9
# Rounds without a lower minimum after which a search stops.
_PATIENCE = 2


class Descent(NamedTuple):
    estimate: Estimate
    scale: Array


class _Search(NamedTuple):
    """Each lane's best descent, and where it begins next."""

    kept: Descent
    points: Float[Array, "start parameter"]
    identified: Array
    rounds: Array
    patience: Array


@compiled
def estimate(
    model: Model,
    layout: Layout,
    counts: PerCell,
    beta: ArrayLike,
    region: Region,
    start: Theta,
) -> Estimate:
    """The lowest minimum in `region` over many starts. `start` joins them unless it holds NaN.

    A narrow minimum can lie where no start leads, so further rounds of descents begin at random
    steps from the starts and from their minima, for as long as they find a lower one.
    """
    sample = sample_of(layout, counts, beta)
    points, metrics = starts_in(model, sample, region, start)
    box = _box(model, region, metrics[0])

    def run(x: Point, metric: Matrix) -> Descent:
        return descend(model, sample, region, x, metric, SEARCH_TOLERANCE, _SEARCH_STEPS)

    def next_round(search: _Search) -> _Search:
        new = vmap_lanes(run)(search.points, metrics)
        first, old = search.rounds == 0, search.kept
        better = first | (_rank(new) < _rank(old))
        kept = jax.tree.map(lambda a, b: jax.vmap(jnp.where)(better, a, b), new, old)
        best = jnp.argmin(_rank(kept))
        improved = first | (_rank(kept)[best] < _rank(old).min() - _SAME_MINIMUM * kept.scale[best])
        minima = jax.vmap(lambda theta: to_point(model, theta))(kept.estimate.theta)
        return _Search(
            kept=kept,
            points=scattered(points, minima, best, box, search.rounds),
            identified=search.identified | _identified(new),
            rounds=search.rounds + 1,
            patience=jnp.where(improved, _PATIENCE, search.patience - 1),
        )

    def unfinished(search: _Search) -> Array:
        return (search.patience > 0) & (search.rounds < ROUNDS)

    zeros, turn = jnp.zeros(STARTS), jnp.zeros((), int)
    blank = Descent(Estimate(points, zeros, zeros.astype("int32")), zeros)
    search = _Search(blank, points, identified=jnp.asarray(False), rounds=turn, patience=turn + 1)
    search = jax.lax.while_loop(unfinished, next_round, search)
    return lowest(search.kept, search.identified)


def starts_in(model: Model, sample: Sample, region: Region, start: Theta) -> tuple[Array, Array]:
    lower, upper = to_point(model, region.lower), to_point(model, region.upper)
    points, metrics = starting_points(model, sample, lower, upper)
    given = jnp.clip(to_point(model, start), lower, upper)
    use = jnp.isfinite(given).all() & (jnp.arange(len(points)) == len(points) - 1)
    return (
        jnp.where(use[:, None], given, points),
        jnp.where(use[:, None, None], metric_at(model, given, sample.layout), metrics),
    )


def quadratic_at(model: Model, sample: Sample, x: Point) -> Quadratic:
    cells = cells_of(
        lambda y: cell_probabilities(model, to_theta(model, y), sample.layout), x, sample.beta
    )
    return Quadratic(
        divergence(cells, sample) / (1 + sample.beta),
        score(cells, sample),
        sensitivity(cells, sample),
        loss_scale(cells, sample),
    )


def descend(
    model: Model,
    sample: Sample,
    region: Region,
    start: Point,
    metric: Matrix,
    tolerance: float,
    steps: int,
) -> Descent:
    """The local minimum that the solver reaches from one start."""
    box = _box(model, region, metric)
    constraint = _constraint(model, region)
    solver = ScoringSolver(lambda x: quadratic_at(model, sample, x), constraint, tolerance, steps)
    x, state = solver.run(start, box)
    at_lower, at_upper = x <= box.lower, x >= box.upper
    theta = jnp.where(at_lower, region.lower, jnp.where(at_upper, region.upper, to_theta(model, x)))

    status = jnp.where(
        (region.free & (at_lower | at_upper)).any(), Status.ON_BOUND, Status.CONVERGED
    )
    status = jnp.where(state.error <= tolerance, status, Status.NOT_CONVERGED)
    flat = jnp.where(state.firmest > SINGULAR, Status.NO_FINITE_ESTIMATE, Status.NOT_IDENTIFIABLE)
    status = jnp.where(solver.flatness(x, state, box) > SINGULAR, status, flat)
    never_started = Status.NOT_CONVERGED if constraint is None else Status.INFEASIBLE
    status = jnp.where(jnp.isfinite(state.best.loss), status, never_started)
    found = Estimate(theta, state.best.loss * (1 + sample.beta), status.astype("int32"))
    return Descent(found, state.best.scale)


def lowest(descents: Descent, identified: ArrayLike = False) -> Estimate:
    """The best of several descents. If a runaway beats every minimum, there is no estimate."""
    best = jax.tree.map(lambda leaf: leaf[jnp.argmin(_rank(descents))], descents.estimate)
    runaway = (best.status == Status.NOT_IDENTIFIABLE) & (_identified(descents) | identified)
    return best._replace(status=jnp.where(runaway, int(Status.NO_FINITE_ESTIMATE), best.status))


def _rank(descents: Descent) -> Array:
    """The divergence, with ties going to a descent that converged."""
    found = descents.estimate
    return found.divergence + jnp.where(succeeded(found.status), 0.0, 1e-10 * descents.scale)


def _identified(descents: Descent) -> Array:
    """One start that sees every parameter shows that a flatness is the data's, not the design's."""
    found = descents.estimate
    return jnp.any((found.status != Status.NOT_IDENTIFIABLE) & jnp.isfinite(found.divergence))


@compiled
def nearest_feasible(
    model: Model, layout: Layout, region: Region, theta: Theta
) -> tuple[Theta, Array]:
    """A point of `region` close to `theta`, and whether one was reached."""
    theta = jnp.clip(theta, region.lower, region.upper)
    constraint = _constraint(model, region)
    if constraint is None:
        return theta, jnp.asarray(True)
    x = to_point(model, theta)
    box = _box(model, region, metric_at(model, x, layout))
    x, reached = project(constraint, x, box, jnp.zeros(len(x), bool))
    return to_theta(model, x), reached


def _box(model: Model, region: Region, metric: Matrix) -> Box:
    return Box(to_point(model, region.lower), to_point(model, region.upper), metric)


def _constraint(model: Model, region: Region) -> Constraint | None:
    function = region.constraint
    return None if function is None else lambda x: function(to_theta(model, x)) - region.target
