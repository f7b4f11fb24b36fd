"""The best allocation, stresses and inspection times, by gradients through J and K."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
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
from cyalt_jax.errors import EstimationError
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.hypothesis import Hypothesis, Region, equalities
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.model.values import named
from cyalt_jax.planning.budget import Cost, budget_for
from cyalt_jax.planning.candidates import ExpectedDataOf, candidates_near
from cyalt_jax.planning.choice import can_be_simulated, chosen
from cyalt_jax.planning.criteria import MEASURES, Criterion, generalised_variance, goal_for
from cyalt_jax.planning.space import Point, Space, space_of
from cyalt_jax.planning.trials import Analysis, stderr_of
from cyalt_jax.planning.values import PlanningValues, planning_for
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.trees import rows_of, stacked
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.summary import Summarised, Summary, format_number

if TYPE_CHECKING:
    import pandas as pd

_STEPS = 800
# The starts, which are fewer where each is judged at many planning values.
_MOST_STARTS, _LEAST_STARTS, _AT_ONCE = 16, 4, 128
_CAUTIONS = (0.25, 0.6, 1.5, 5.0)
_METHODS = ("simulation", "large-sample")


@dataclass(frozen=True, repr=False, eq=False)
class OptimalDesign(Summarised):
    """What `optimize_design` returns.

    Attributes:
        design: The best design found, with whole units.
        start: The design that was given.
        criterion: Its name, or "own" for a function.
        beta: The β that the design is for.
        value: The large-sample criterion at `design`, as a mean over the planning values. Lower
            is better.
        start_value: The same at `start`.
        values: The same at `design` under each planning value.
        cost: What `design` costs, if there was a budget.
        simulated_value: The criterion on the estimates of simulated tests of `design`. This and
            the next five are None if the plan was not simulated.
        simulated_stderr: Its Monte Carlo standard error.
        simulated_start_value: The same criterion for `start`.
        no_estimate: The share of the simulated tests of `design` that gave no estimate.
        start_no_estimate: That share for `start`.
        replications: The number of tests that were simulated of each.
    """

    design: Design
    start: Design
    criterion: str
    beta: float
    value: float
    start_value: float
    values: tuple[float, ...] = ()
    cost: float | None = None
    simulated_value: float | None = None
    simulated_stderr: float | None = None
    simulated_start_value: float | None = None
    no_estimate: float | None = None
    start_no_estimate: float | None = None
    replications: int | None = None

    @property
    def efficiency(self) -> float:
        """How many times as many units the starting design needs to match `value`.

        That holds for a criterion that falls as 1 / units, as the built-in ones do. It is NaN for
        one that is not positive.
        """
        return self.start_value / self.value if self.value > 0 else np.nan

    def to_frame(self) -> "pd.DataFrame":
        """A row per group of the best design."""
        return self.design.to_frame()

    def summary(self) -> Summary:
        name = MEASURES.get(self.criterion, "Criterion")
        formula = f"{format_number(self.value)}, from {format_number(self.start_value)}"
        if self.criterion in MEASURES:
            formula += f" (efficiency {self.efficiency:.3g})"
        facts = [(name, f"{formula}, by the large-sample formula and not simulated")]
        if self.replications is not None:
            simulated = f"{self.simulated_value:.3g} ± {self.simulated_stderr:.1g}"
            simulated += f", from {self.simulated_start_value:.3g}"
            facts = [
                (name, f"{simulated}, in {self.replications:,} simulated tests"),
                (
                    "No estimate",
                    f"{self.no_estimate:.1%} of them, from {self.start_no_estimate:.1%}",
                ),
                ("By the large-sample formula", formula),
            ]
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
    method: str = "simulation",
) -> OptimalDesign:
    """Improve a design's allocation, stresses and inspection times, for its units or a budget.

    The plan gives no estimate in at most 2% of simulated tests, or no more often than `design`. If
    `design` is within the limits, the plan is no less precise, and may be `design` itself.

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
        method: "simulation" tries the large-sample optimum on simulated tests, and looks for a
            safer plan if it falls short. "large-sample" returns that optimum untried.

    Returns:
        An `OptimalDesign`. It is the best of several local searches, and not proved global.
    """
    (model, thetas, held), beta = planning_for(design, params, model, "params"), fixed_beta(beta)
    problem, known = batch_problem(model, design, loss, [beta]), held if known is None else known
    validation.choice(method, _METHODS, "method")
    goal = goal_for(model, design, thetas, criterion, at, probability, null, known)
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
    descend = functools.partial(_descend, goal.measure, candidates, thetas, beta, space)
    losses, points = jax.device_get(descend(starts))
    lowest = rows_of(points, int(np.argmin(losses)))
    best, analysis = space.design_at(lowest, design), Analysis(model, loss, beta, goal, thetas)
    model._check_stresses(best)

    @functools.cache
    def values_of(plan: Design) -> tuple[float, ...]:
        planned = analysis.problem_of(plan)
        return tuple(
            float(runner.apply(_measured, rows_of(goal.measure, row), beta, theta))
            for row, theta in enumerate(thetas)
            for runner in [expected_data(planned, plan, theta).runner]
        )

    def alternatives() -> Iterator[Design]:
        for point in _safer_points(descend, goal.region, start, lowest):
            # The budget may not reach a point on the way to a start that is beyond it.
            with suppress(EstimationError):
                yield space.design_at(point, design)

    if not np.isfinite(values := values_of(best)).all():
        which = equalities(named(model, thetas[np.argmax(values)]))
        raise EstimationError(
            "No design within these limits identifies the parameters. Check that the planning "
            f"values ({which}) suit the times, and allow different stresses."
        )
    simulated: tuple[Any, ...] = ()
    if method == "simulation" and can_be_simulated(design) and can_be_simulated(best):
        is_allowed, promised = space.allows(design, start), float(np.mean(values))
        best, own, first = chosen(analysis, design, is_allowed, best, promised, alternatives)
        figures = own.value[0], stderr_of(own.value), first.value[0]
        shares = own.no_estimate[0], first.no_estimate[0]
        simulated = *map(float, figures + shares), own.replications
    means = float(np.mean(values_of(best))), float(np.mean(values_of(design)))
    times = [np.array(row) for row in best.inspections]
    spent = None if funds is None else float(funds.cost(np.array(best.units), times))
    name = "own" if callable(criterion) else criterion
    return OptimalDesign(
        best, design, name, float(beta), *means, values_of(best), spent, *simulated
    )


def _safer_points(
    descend: Callable[..., Any], region: Region, start: Point, optimum: Point
) -> Iterator[Point]:
    """Optima that heed every parameter more and more, and points on their way back to the start.

    An optimum gives up what its criterion does not ask for, such as the shape. A small test then
    often fails to estimate that, and with it everything else.
    """
    origins = stacked([start, optimum] * len(_CAUTIONS))
    losses, points = jax.device_get(descend(origins, region, np.repeat(_CAUTIONS, 2)))
    for row in range(0, len(losses), 2):
        yield rows_of(points, row + int(np.argmin(losses[row : row + 2])))
        yield _between(rows_of(points, row), start, 0.5)
    for share in (0.25, 0.5, 0.75, 1):
        yield _between(optimum, start, share)


def _between(point: Point, start: Point, share: float) -> Point:
    point = point._replace(schedules=jax.tree.map(np.sort, point.schedules))
    return jax.tree.map(lambda own, first: own + share * (first - own), point, start)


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
    region: Region | None = None,
    cautions: Array | None = None,
) -> tuple[Array, Point]:
    """Projected Adam from each start. Returns the best loss seen, and where.

    With `cautions`, each start's criterion is multiplied by that power of the generalised variance.
    """
    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip(10.0),
        optax.adam(optax.exponential_decay(0.04, _STEPS, 1e-3), b2=0.95),
    )

    def objective(point: Point, caution: Array | None) -> Array:
        layout, units = space.layout_at(point), space.units_at(point)

        def under(measure: Partial, candidates: ExpectedDataOf, theta: EitherArray) -> Array:
            problem, data = candidates(layout, units)
            value = _measured(problem, measure, data, beta, theta)
            if caution is None:
                return value
            overall = _measured(problem, Partial(generalised_variance, region), data, beta, theta)
            return value * overall ** (caution * jnp.sign(value))

        return jax.vmap(under)(measure, candidates, thetas).mean()

    def step(caution: Array | None, _: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, best = carry
        value, slopes = jax.value_and_grad(objective)(point, caution)
        overrun, towards_dearer = jax.value_and_grad(space.overrun)(point)

        def gradient_of(slope: Array, dearer: Array) -> Array:
            """Of the criterion's log, which has no unit; beyond the budget, of the cost."""
            return jnp.where(overrun > 0, dearer, slope / jnp.abs(value))

        gradient = jax.tree.map(gradient_of, slopes, towards_dearer)
        value = jnp.where(overrun > 0, jnp.inf, value)
        best = jax.tree.map(functools.partial(jnp.where, value < best[0]), (value, point), best)
        update, state = optimiser.update(gradient, state)
        return jax.tree.map(lambda x, u: jnp.clip(x + u, 0, 1), point, update), state, best

    def run(point: Point, caution: Array | None) -> tuple[Array, Point]:
        first = point, optimiser.init(point), (jnp.inf, point)
        return jax.lax.fori_loop(0, _STEPS, functools.partial(step, caution), first)[2]

    return jax.vmap(run)(starts, cautions)
