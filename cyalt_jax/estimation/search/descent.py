"""The local minima that a solver reaches from some starts, and how each descent ended."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.arrays import array_module
from cyalt_jax.estimation.equations import quadratic_at
from cyalt_jax.estimation.readings import Samples, quadratics
from cyalt_jax.estimation.starts.start import metrics_at
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.coordinates import Space, space_of, to_point, to_theta
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.runtime.trees import where_rows
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.solver import lbfgs
from cyalt_jax.solver.geometry import Box, Point, project
from cyalt_jax.solver.linalg import SINGULAR, Matrix
from cyalt_jax.solver.minimising import Equations, Known, minimised
from cyalt_jax.status import Status, succeeded

SOLVERS = ("scoring", *lbfgs.MINIMISERS)
TOLERANCE, FINAL_STEPS = np.float64(1e-9), np.int64(150)
# The divergence that a descent onto a spike is given.
ON_A_SPIKE = 1e100
# A line search cannot resolve a minimum as finely as scoring can.
_LBFGS_TOLERANCE, _JUDGING_STEPS = np.float64(1e-5), 4
# One run of L-BFGS counts for this many scoring steps.
_STEPS_PER_ROUND = 5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Solver:
    """One of `SOLVERS`."""

    name: str


SCORING = Solver("scoring")


class Descent(NamedTuple):
    """`scale` is the size of the loss, and `bread` is J⁻¹ in the solver's coordinates."""

    estimate: Estimate
    scale: Any
    bread: Any


@np.errstate(invalid="ignore", over="ignore")
def descend(
    problem: Problem,
    solver: Solver,
    region: Region,
    samples: Samples,
    starts: Point,
    metrics: Matrix,
    tolerance: Any,
    steps: Any,
    earlier: Descent | None = None,
) -> Descent:
    """Each row's local minimum. The constraint's target and the steps can differ between rows.

    A row that is about to reach the minimum of its `earlier` descent is given that one.
    """
    model, xp = problem.model, array_module(starts, samples)
    box, equations = box_of(model, region, metrics), _equations(model, region, len(starts))
    if solver != SCORING:
        # L-BFGS finds the point. It is held to the same test: scoring must have nowhere to go.
        function, targets = equations or (None, None)
        shared = problem, solver, function, box.lower, box.upper
        starts = over_rows(
            _by_lbfgs, problem.work, shared, samples, starts, metrics, targets, steps
        )
        tolerance, steps = _LBFGS_TOLERANCE, xp.minimum(steps, _JUDGING_STEPS)
    read, own = partial(quadratics, problem), (samples,)
    known = earlier and _known(model, earlier.estimate, samples.beta)
    end = minimised(read, problem.work, own, starts, box, tolerance, steps, equations, known)
    x, converged = end.x, end.converged
    if solver != SCORING:
        converged &= xp.einsum("ri,rij,rj->r", x - starts, metrics, x - starts) <= tolerance**2
        x = starts

    at_lower, at_upper = x <= box.lower, x >= box.upper
    theta = xp.where(at_lower, region.lower, xp.where(at_upper, region.upper, to_theta(model, x)))
    is_flat, was_held = ~(end.flatness > SINGULAR), end.best_conditioning > SINGULAR
    verdicts = {
        Status.INFEASIBLE: ~xp.isfinite(end.at.loss) & (equations is not None),
        Status.NOT_CONVERGED: ~xp.isfinite(end.at.loss) | ~(is_flat | converged),
        Status.NO_FINITE_ESTIMATE: is_flat & was_held,
        Status.NOT_IDENTIFIABLE: is_flat,
        Status.ON_BOUND: (region.free & (at_lower | at_upper)).any(1),
    }
    status = xp.select(list(verdicts.values()), list(map(int, verdicts)), int(Status.CONVERGED))
    # On a spike the loss falls without end. That must not beat a real minimum.
    spike = problem.scheme.is_spike(problem.loss, end.at.peak, succeeded(status))
    status = xp.where(spike, int(Status.NO_FINITE_ESTIMATE), status).astype("int32")
    divergence = xp.where(spike, ON_A_SPIKE, end.at.loss * (1 + samples.beta))
    found = Descent(Estimate(theta, divergence, status), end.at.scale, end.inverse)
    return where_rows(end.is_known, earlier, found) if earlier else found


def _known(model: LifetimeModel, found: Estimate, beta: Any) -> Known:
    loss = array_module(found).where(succeeded(found.status), found.divergence, np.nan)
    return Known(to_point(model, found.theta), loss / (1 + beta))


def descend_from(
    problem: Problem, solver: Solver, region: Region, samples: Samples, starts: Any, *stops: Any
) -> Descent:
    """The same from some parameter values, in the metric that the model has there."""
    x = to_point(problem.model, np.clip(starts, region.lower, region.upper))
    metrics = metrics_at(problem, samples.data, x)
    return descend(problem, solver, region, samples, x, metrics, *stops)


def _by_lbfgs(
    problem: Problem,
    solver: Solver,
    function: Partial | None,
    lower: Point,
    upper: Point,
    own: Samples,
    start: Point,
    metric: Matrix,
    target: Array,
    steps: Array,
) -> Point:
    """A line search calls the loss from within its own loop, so this program holds the model."""
    sample, box = problem.sample(*own), Box(lower, upper, metric)
    constraint = None if function is None else lambda x: function(x) - target
    minimiser, rounds = lbfgs.MINIMISERS[solver.name], steps // _STEPS_PER_ROUND
    return lbfgs.minimise(
        minimiser, lambda x: quadratic_at(x, sample)[0], constraint, start, box, rounds
    )


def nearest_feasible(problem: Problem, region: Region, data: Any, theta: Any) -> tuple[Theta, bool]:
    """A point close to `theta` that meets the region's constraint, and whether one was reached."""
    model = problem.model
    x = to_point(model, np.clip(theta, region.lower, region.upper))
    box = box_of(model, region, metrics_at(problem, data[None], x[None])[0])
    x, is_reached = jax.device_get(_nearest(space_of(model), region, x, box))
    return to_theta(model, x), bool(is_reached)


@compiled_quickly
def _nearest(space: Space, region: Region, x: Point, box: Box) -> tuple[Point, Array]:
    def residual(y: Point) -> Array:
        return _at_point(space, region.constraint, y) - region.target

    return project(residual, x, box, jnp.zeros(len(x), bool))[:2]


def rank(descents: Descent) -> Any:
    """The divergence, with ties going to a descent that has a verdict, and then to a minimum."""
    found, xp = descents.estimate, array_module(descents)
    handicap = xp.where(found.status == Status.NOT_CONVERGED, 2e-10, 1e-10)
    return found.divergence + xp.where(succeeded(found.status), 0.0, handicap * descents.scale)


def box_of(model: LifetimeModel, region: Region, metric: Matrix) -> Box:
    return Box(to_point(model, region.lower), to_point(model, region.upper), metric)


def _equations(model: LifetimeModel, region: Region, rows: int) -> Equations | None:
    if region.constraint is None:
        return None
    target = region.target
    targets = array_module(target).broadcast_to(target, (rows, target.shape[-1]))
    return Equations(Partial(_at_point, space_of(model), region.constraint), targets)


def _at_point(space: Space, function: Any, x: Point) -> Array:
    return function(to_theta(space, x))
