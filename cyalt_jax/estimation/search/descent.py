"""The local minimum that a solver reaches from one start, and how that descent ended."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation import equations
from cyalt_jax.estimation.starts.start import metric_at
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.profile_base import array_module
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.schemes.scheme import Problem, Sample
from cyalt_jax.solver import lbfgs
from cyalt_jax.solver.geometry import Box, Constraint, Point, Quadratic, project
from cyalt_jax.solver.linalg import SINGULAR, Matrix
from cyalt_jax.solver.scoring import ScoringSolver
from cyalt_jax.status import Status, succeeded

SOLVERS = ("scoring", *lbfgs.MINIMISERS)
TOLERANCE, FINAL_STEPS = 1e-9, 150
# The divergence that a descent onto a spike is given.
ON_A_SPIKE = 1e100
# A line search cannot resolve a minimum as finely as scoring can.
_LBFGS_TOLERANCE, _JUDGING_STEPS = 1e-5, 4
# One run of L-BFGS counts for this many scoring steps.
_STEPS_PER_ROUND = 5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Solver:
    """One of `SOLVERS`."""

    name: str


SCORING = Solver("scoring")


class Descent(NamedTuple):
    estimate: Estimate
    scale: Array


def descend(
    sample: Sample,
    solver: Solver,
    region: Region,
    start: Point,
    metric: Matrix,
    tolerance: ArrayLike,
    steps: ArrayLike,
) -> Descent:
    """The local minimum that the solver reaches from one start."""
    model = sample.model
    box, constraint = box_of(model, region, metric), _constraint(model, region)

    def quadratic(x: Point) -> Quadratic:
        return equations.quadratic_at(x, sample)[0]

    if solver == SCORING:
        scoring = ScoringSolver(quadratic, constraint, tolerance, steps)
        x, state = scoring.run(start, box)
        converged = state.error <= tolerance
    else:
        # L-BFGS finds the point. It is held to the same test: scoring must have nowhere to go.
        minimiser, rounds = lbfgs.MINIMISERS[solver.name], jnp.asarray(steps) // _STEPS_PER_ROUND
        x = lbfgs.minimise(minimiser, quadratic, constraint, start, box, rounds)
        scoring = ScoringSolver(quadratic, constraint, _LBFGS_TOLERANCE, _JUDGING_STEPS)
        judged, state = scoring.run(x, box)
        distance = jnp.sqrt((judged - x) @ metric @ (judged - x))
        converged = jnp.maximum(state.error, distance) <= _LBFGS_TOLERANCE
    at_lower, at_upper = x <= box.lower, x >= box.upper
    theta = jnp.where(at_lower, region.lower, jnp.where(at_upper, region.upper, to_theta(model, x)))

    status = jnp.where(
        (region.free & (at_lower | at_upper)).any(), Status.ON_BOUND, Status.CONVERGED
    )
    status = jnp.where(converged, status, Status.NOT_CONVERGED)
    flat = jnp.where(
        state.best_conditioning > SINGULAR, Status.NO_FINITE_ESTIMATE, Status.NOT_IDENTIFIABLE
    )
    status = jnp.where(scoring.flatness(x, state, box) > SINGULAR, status, flat)
    never_started = Status.NOT_CONVERGED if constraint is None else Status.INFEASIBLE
    status = jnp.where(jnp.isfinite(state.best.loss), status, never_started)
    # On a spike the loss falls without end. That must not beat a real minimum.
    spike = sample.has_collapsed(theta, succeeded(status))
    status = jnp.where(spike, Status.NO_FINITE_ESTIMATE, status)
    divergence = jnp.where(spike, ON_A_SPIKE, state.best.loss * (1 + sample.beta))
    found = Estimate(theta, divergence, status.astype("int32"))
    return Descent(found, state.best.scale)


def descend_from(
    sample: Sample, solver: Solver, region: Region, start: Theta, tolerance: Any, steps: Any
) -> Descent:
    """The same from some parameter values, in the metric that the model has there."""
    x = to_point(sample.model, jnp.clip(start, region.lower, region.upper))
    metric = metric_at(sample.model, x, sample.layout)
    return descend(sample, solver, region, x, metric, tolerance, steps)


@compiled
def nearest_feasible(problem: Problem, region: Region, theta: Theta) -> tuple[Theta, Array]:
    """A point of `region` close to `theta`, and whether one was reached."""
    model, theta = problem.model, jnp.clip(theta, region.lower, region.upper)
    constraint = _constraint(model, region)
    if constraint is None:
        return theta, jnp.asarray(True)
    x = to_point(model, theta)
    box = box_of(model, region, metric_at(model, x, problem.scheme))
    x, reached = project(constraint, x, box, jnp.zeros(len(x), bool))
    return to_theta(model, x), reached


def rank(descents: Descent) -> Array:
    """The divergence, with ties going to a descent that has a verdict, and then to a minimum."""
    found = descents.estimate
    xp = array_module(descents)
    handicap = xp.where(found.status == Status.NOT_CONVERGED, 2e-10, 1e-10)
    return found.divergence + xp.where(succeeded(found.status), 0.0, handicap * descents.scale)


def box_of(model: LifetimeModel, region: Region, metric: Matrix) -> Box:
    return Box(to_point(model, region.lower), to_point(model, region.upper), metric)


def _constraint(model: LifetimeModel, region: Region) -> Constraint | None:
    function = region.constraint
    return None if function is None else lambda x: function(to_theta(model, x)) - region.target
