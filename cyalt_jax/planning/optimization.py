"""The best allocation, stresses and inspection times, by gradients through J and K."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Hypothesis, Null, Region, bind, region_of
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation.sandwich import expected_covariance
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.inference.limits import quantities
from cyalt_jax.inference.limits.intervals import with_slopes
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.model.values import Theta, parameter_vector
from cyalt_jax.planning.candidates import ExpectedDataOf, candidates_near
from cyalt_jax.planning.effects import require_known_true, wald_effect
from cyalt_jax.planning.space import Point, Space, space_of
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.solver.linalg import only
from cyalt_jax.summary import Summarised, Summary, format_number

if TYPE_CHECKING:
    import pandas as pd

_STARTS, _STEPS = 16, 800
_MEASURES = {
    "quantile": "Variance of the log quantile",
    "d": "Generalised variance, det(cov)^(1/p)",
    "power": "1 / non-centrality of the Wald test",
}


@dataclass(frozen=True, repr=False, eq=False)
class OptimalDesign(Summarised):
    """What `optimize_design` returns.

    Attributes:
        design: The best design found, with whole units.
        start: The design that was given.
        criterion: "quantile", "d" or "power".
        beta: The β that the design is for.
        value: The criterion at `design`; lower is better.
        start_value: The criterion at `start`.
    """

    design: Design
    start: Design
    criterion: str
    beta: float
    value: float
    start_value: float

    @property
    def efficiency(self) -> float:
        """How many times as many units the starting design needs to do as well."""
        return self.start_value / self.value

    def to_frame(self) -> "pd.DataFrame":
        """A row per group of the best design."""
        return self.design.to_frame()

    def summary(self) -> Summary:
        values = f"{format_number(self.value)}, from {format_number(self.start_value)}"
        facts = [(_MEASURES[self.criterion], values), ("Efficiency", f"{self.efficiency:.3g}")]
        return Summary(f"Optimised design, beta = {self.beta:g}", facts, self.to_frame())


def optimize_design(
    design: Design,
    params: Mapping[str, float],
    *,
    beta: float,
    criterion: str = "quantile",
    at: Condition | None = None,
    probability: float = 0.5,
    null: Hypothesis | None = None,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    allocation: bool = True,
    least_units: int = 1,
    stresses: Sequence[Any] | None = None,
    inspections: tuple[float, float] | None = None,
    least_gap: float = 0.0,
    same_inspections: bool | None = None,
    loss: LossArgument = "dpd",
) -> OptimalDesign:
    """Improve a design's allocation, stresses and inspection times, keeping its total units.

    Args:
        design: The `Design` or `Monitoring` to start from. A group that stops at a number of
            failures keeps that share of its units.
        params: Planning values for every parameter, by name.
        beta: The β of the planned analysis, as a number.
        criterion: What to minimise: "quantile" (the variance of a log quantile in use), "d" (the
            determinant of the covariance) or "power" (1 / the Wald test's non-centrality).
        at: For "quantile", the use condition, as in `Fit.quantile`.
        probability: For "quantile", the share failed.
        null: For "power", the `Hypothesis` to be rejected. `params` are the alternative.
        model, known, loss: As in `fit`.
        allocation: Whether units may move between the groups.
        least_units: The fewest units that a group may be left with.
        stresses: For each group, None to keep its stress, or the range (lowest, highest) of its
            level (a cycle's ceiling) or of whole profiles. By default all are kept.
        inspections: The times (earliest, latest) within which inspections may move, or for a
            `Monitoring` its ends `until`. By default they stay.
        least_gap: The shortest time between two inspections that move.
        same_inspections: Whether the groups share one schedule; by default if they do now.

    Returns:
        An `OptimalDesign`. It is the best of several local searches, and not proved global.
    """
    model, beta = model_for(design, model), fixed_beta(beta)
    theta = parameter_vector(model, params)
    problem = batch_problem(model, design, loss, [beta])
    measure = _criterion(model, design, theta, criterion, at, probability, null, known)
    candidates, timed = candidates_near(problem, design, theta, inspections is not None)
    space, start = space_of(
        timed, allocation, least_units, stresses, inspections, least_gap, same_inspections
    )
    for ends in (space.lowest, space.highest):
        model._check_stresses(timed.replace(stresses=ends))

    rng = np.random.default_rng(0)
    starts = jax.tree.map(lambda x: np.vstack([x, rng.uniform(size=(_STARTS - 1, len(x)))]), start)
    losses, points = jax.device_get(_descend(measure, candidates, theta, beta, space, starts))
    best = space.design_at(jax.tree.map(lambda x: x[np.argmin(losses)], points), design)
    model._check_stresses(best)

    def value_of(plan: Design) -> float:
        runner = expected_data(batch_problem(model, plan, loss, [beta]), plan, theta).runner
        return float(np.exp(runner.apply(_log_criterion, measure, beta, theta)))

    value, start_value = value_of(best), value_of(design)
    if not np.isfinite(value):
        raise EstimationError(
            "No design within these limits identifies the parameters. Check that `params` suit "
            "the times, and allow different stresses."
        )
    return OptimalDesign(best, design, criterion, float(beta), value, start_value)


def _criterion(
    model: LifetimeModel,
    design: Design,
    theta: np.ndarray,
    criterion: str,
    at: Condition | None,
    probability: float,
    null: Hypothesis | None,
    known: Mapping[str, float] | None,
) -> Partial:
    """The log of the criterion, as a function of (problem, counts, beta, theta)."""
    if (validation.choice(criterion, _MEASURES, "criterion") == "power") != (null is not None):
        raise CyaltError('criterion="power" and `null` go together. Give both or neither.')
    if null is not None:
        bound = bind(model, null, known)
        require_known_true(model, bound, theta)
        if not np.any(bound.residual(jnp.asarray(theta))):
            raise CyaltError("`params` satisfy the null. Give the alternative to be detected.")
        return Partial(_against_null, bound)
    if criterion == "d":
        return Partial(_generalised_variance, region_of(model, known))
    profile = quantities.use_profile(model, theta, design, at)
    quantile = quantities.quantile(
        model, design, profile, validation.number(probability, "probability")
    )
    slopes = with_slopes(quantile.stretched, jnp.asarray(theta))[1][:, 0]
    return Partial(_variance, region_of(model, known), slopes)


def _variance(region: Region, slopes: Theta, problem: Problem, *at: Array) -> Array:
    return jnp.log(slopes @ expected_covariance(problem, region, *at) @ slopes)


def _generalised_variance(region: Region, problem: Problem, *at: Array) -> Array:
    covariance = only(expected_covariance(problem, region, *at), region.free)
    return jnp.linalg.slogdet(covariance)[1] / region.free.sum()


def _against_null(null: Null, problem: Problem, *at: Array) -> Array:
    return -jnp.log(wald_effect(problem, null, *at)[0])


def _log_criterion(
    problem: Problem, measure: Partial, data: DataSet, beta: ArrayLike, theta: EitherArray
) -> Array:
    value = measure(problem, data, beta, theta)
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


@compiled
def _descend(
    measure: Partial,
    candidates: ExpectedDataOf,
    theta: EitherArray,
    beta: ArrayLike,
    space: Space,
    starts: Point,
) -> tuple[Array, Point]:
    """Projected Adam from each start. Returns the best loss seen, and where."""
    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip(10.0),
        optax.adam(optax.exponential_decay(0.04, _STEPS, 1e-3), b2=0.95),
    )

    def objective(point: Point) -> Array:
        problem, data = candidates(space.layout_at(point), space.units_at(point))
        return _log_criterion(problem, measure, data, beta, theta)

    def step(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, best = carry
        value, gradient = jax.value_and_grad(objective)(point)
        best = jax.tree.map(functools.partial(jnp.where, value < best[0]), (value, point), best)
        update, state = optimiser.update(gradient, state)
        return jax.tree.map(lambda x, u: jnp.clip(x + u, 0, 1), point, update), state, best

    def run(point: Point) -> tuple[Array, Point]:
        first = point, optimiser.init(point), (jnp.inf, point)
        return jax.lax.fori_loop(0, _STEPS, step, first)[2]

    return jax.vmap(run)(starts)
