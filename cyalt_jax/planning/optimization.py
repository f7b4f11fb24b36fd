"""The best allocation, stresses and inspection times, by gradients through J and K."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Hypothesis, equalities
from cyalt_jax.errors import EstimationError
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.model.values import named
from cyalt_jax.planning.budget import Cost, budget_for
from cyalt_jax.planning.candidates import ExpectedDataOf, candidates_near
from cyalt_jax.planning.criteria import MEASURES, Criterion, measure_for
from cyalt_jax.planning.space import Point, Space, space_of
from cyalt_jax.planning.values import PlanningValues, planning_for
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.summary import Summarised, Summary, format_number

if TYPE_CHECKING:
    import pandas as pd

_STEPS = 800
# The starts, which are fewer where each is judged at many planning values.
_MOST_STARTS, _LEAST_STARTS, _AT_ONCE = 16, 4, 128


@dataclass(frozen=True, repr=False, eq=False)
class OptimalDesign(Summarised):
    """What `optimize_design` returns.

    Attributes:
        design: The best design found, with whole units.
        start: The design that was given.
        criterion: Its name, or "own" for a function.
        beta: The β that the design is for.
        value: The criterion at `design`, as a mean over the planning values. Lower is better.
        start_value: The criterion at `start`.
        values: The criterion at `design` under each planning value.
        cost: What `design` costs, if there was a budget.
    """

    design: Design
    start: Design
    criterion: str
    beta: float
    value: float
    start_value: float
    values: tuple[float, ...] = ()
    cost: float | None = None

    @property
    def efficiency(self) -> float:
        """How many times as many units the starting design needs to do as well.

        That holds for a criterion that falls as 1 / units, as the built-in ones do. It is NaN for
        one that is not positive.
        """
        return self.start_value / self.value if self.value > 0 else np.nan

    def to_frame(self) -> "pd.DataFrame":
        """A row per group of the best design."""
        return self.design.to_frame()

    def summary(self) -> Summary:
        values = f"{format_number(self.value)}, from {format_number(self.start_value)}"
        facts = [(MEASURES.get(self.criterion, "Criterion"), values)]
        facts += [("Efficiency", f"{self.efficiency:.3g}")] if self.criterion in MEASURES else []
        if len(self.values) > 1:
            least, most = map(format_number, (min(self.values), max(self.values)))
            facts.append((f"Over {len(self.values)} planning values", f"from {least} to {most}"))
        facts += [] if self.cost is None else [("Cost", format_number(self.cost))]
        return Summary(f"Optimised design, beta = {self.beta:g}", facts, self.to_frame())


def optimize_design(
    design: Design,
    params: PlanningValues,
    *,
    beta: float,
    criterion: Criterion = "quantile",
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
    loss: LossArgument = None,
    cost: Cost | None = None,
    budget: float | None = None,
) -> OptimalDesign:
    """Improve a design's allocation, stresses and inspection times, for its units or a budget.

    Args:
        design: The `Design` or `Monitoring` to start from. A group that stops at a number of
            failures keeps that share of its units.
        params: Planning values for every parameter, by name. For a plan that hedges, a list of
            such, or a `Posterior`: the criterion is then their mean.
        beta: The β of the planned analysis, as a number.
        criterion: What to minimise: "quantile" (the variance of a log quantile in use), "d" (the
            determinant of the covariance), "a" (its trace), "power" (1 / the Wald test's
            non-centrality), or a function of the covariance matrix and the parameters by name.
        at: For "quantile", the use condition, as in `Fit.quantile`.
        probability: For "quantile", the share failed.
        null: For "power", the `Hypothesis` to be rejected. `params` are the alternative.
        model, known, loss: As in `fit`. A posterior brings its own model and known values.
        allocation: Whether units may move between the groups.
        least_units: The fewest units that a group may be left with.
        stresses: For each group, None to keep its stress, or the range (lowest, highest) of its
            level (a cycle's ceiling) or of whole profiles. By default all are kept.
        inspections: The times (earliest, latest) within which inspections may move, or for a
            `Monitoring` its ends `until`. By default they stay.
        least_gap: The shortest time between two inspections that move.
        same_inspections: Whether the groups share one schedule; by default if they do now.
        cost: A function of the `units` [group] and the `inspections` [group, inspection], written
            with jax.numpy. Schedules of unequal length come as a list, and a `Monitoring` has its
            `until` for the one inspection.
        budget: The most that the test may cost. The total of units is then free.

    Returns:
        An `OptimalDesign`. It is the best of several local searches, and not proved global.
    """
    (model, thetas, held), beta = planning_for(design, params, model, "params"), fixed_beta(beta)
    problem, known = batch_problem(model, design, loss, [beta]), held if known is None else known
    measure = measure_for(model, design, thetas, criterion, at, probability, null, known)
    ends_move = inspections is not None
    candidates, timed = candidates_near(problem, design, thetas, ends_move)
    funds = budget_for(cost, budget, design, ends_move)
    space, start = space_of(
        timed, allocation, least_units, stresses, inspections, least_gap, same_inspections, funds
    )
    for ends in (space.lowest, space.highest):
        model._check_stresses(timed.replace(stresses=ends))

    rng = np.random.default_rng(0)
    others = min(max(_AT_ONCE // len(thetas), _LEAST_STARTS), _MOST_STARTS) - 1
    starts = jax.tree.map(lambda x: np.vstack([x, rng.uniform(size=(others, len(x)))]), start)
    losses, points = jax.device_get(_descend(measure, candidates, thetas, beta, space, starts))
    best = space.design_at(jax.tree.map(lambda x: x[np.argmin(losses)], points), design)
    model._check_stresses(best)

    def values_of(plan: Design) -> Iterator[float]:
        planned = batch_problem(model, plan, loss, [beta])
        for row, theta in enumerate(thetas):
            runner = expected_data(planned, plan, theta).runner
            yield float(runner.apply(_measured, rows_of(measure, row), beta, theta))

    values = tuple(values_of(best))
    if not np.isfinite(values).all():
        which = equalities(named(model, thetas[np.argmax(values)]))
        raise EstimationError(
            "No design within these limits identifies the parameters. Check that the planning "
            f"values ({which}) suit the times, and allow different stresses."
        )
    means = float(np.mean(values)), float(np.mean(list(values_of(design))))
    times = [np.array(row) for row in best.inspections]
    spent = None if funds is None else float(funds.cost(np.array(best.units), times))
    name = "own" if callable(criterion) else criterion
    return OptimalDesign(best, design, name, float(beta), *means, values, spent)


def _measured(
    problem: Problem, measure: Partial, data: DataSet, beta: ArrayLike, theta: EitherArray
) -> Array:
    value = measure(problem, data, beta, theta)
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


@compiled
def _descend(
    measure: Partial,
    candidates: ExpectedDataOf,
    thetas: EitherArray,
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
        layout, units = space.layout_at(point), space.units_at(point)

        def under(measure: Partial, candidates: ExpectedDataOf, theta: EitherArray) -> Array:
            problem, data = candidates(layout, units)
            return _measured(problem, measure, data, beta, theta)

        return jax.vmap(under)(measure, candidates, thetas).mean()

    def step(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, best = carry
        value, slopes = jax.value_and_grad(objective)(point)
        overrun, towards_dearer = jax.value_and_grad(space.overrun)(point)

        def gradient_of(slope: Array, dearer: Array) -> Array:
            """Of the criterion's log, which has no unit; beyond the budget, of the cost."""
            return jnp.where(overrun > 0, dearer, slope / jnp.abs(value))

        gradient = jax.tree.map(gradient_of, slopes, towards_dearer)
        value = jnp.where(overrun > 0, jnp.inf, value)
        best = jax.tree.map(functools.partial(jnp.where, value < best[0]), (value, point), best)
        update, state = optimiser.update(gradient, state)
        return jax.tree.map(lambda x, u: jnp.clip(x + u, 0, 1), point, update), state, best

    def run(point: Point) -> tuple[Array, Point]:
        first = point, optimiser.init(point), (jnp.inf, point)
        return jax.lax.fori_loop(0, _STEPS, step, first)[2]

    return jax.vmap(run)(starts)
