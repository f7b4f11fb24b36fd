"""Influence functions: the effect of moving a vanishing share of a group into one cell.

For exact times, the cells are failures at chosen times, and then survival to the end.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray, Numbers
from cyalt_jax.data.design import Design, one_per_group, real_cells, split_by_cause
from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation import sandwich
from cyalt_jax.estimation.equations import cells_at
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing import statistics
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.inference.observations import problem_and_counts, why_not_robust
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.hypothesis import Hypothesis, Null, Region, bind, regions_for
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, parameter_vector
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.schemes.times.records import NO_CAUSE, Fields, fields_of, records_of
from cyalt_jax.schemes.times.scheme import RecordedTimes
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.status import Status

OnePerGroup = Sequence[int | None] | None


def influence(
    design: Design | Lifetimes,
    params: Mapping[str, float],
    *,
    beta: float,
    model: LifetimeModel | None = None,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    cells: OnePerGroup = None,
    times: Numbers | None = None,
    loss: LossArgument = None,
) -> np.ndarray:
    """The estimator's influence function: the effect of moving a little of a group into one cell.

    Args:
        design: A `Design`, a `Monitoring`, or `Lifetimes` for the censoring that they show.
        params: The true value of every parameter, by name.
        beta: The estimator's β, as a number.
        model, restrict, known, loss: As in `fit`.
        cells: One cell for every group, to contaminate all at once. None leaves a group clean.
        times: Without inspections, the cells are failures at these times, from each cause in turn,
            and last the survivors. A unit that would fail after its group's end is a survivor. By
            default they are the times by which 1%, 2%, ... 99% of each group have failed.

    Returns:
        An array [group, cell, parameter], with zeros for cells that a group does not have. With
        `cells`, the first two axes are gone.
    """
    probe = _probe(design, params, beta, model, times, loss)
    return probe.evaluate(_of_estimator, regions_for(probe.runner.model, restrict, known)[1], cells)


def score_influence(
    design: Design | Lifetimes,
    params: Mapping[str, float],
    *,
    beta: float,
    model: LifetimeModel | None = None,
    cells: OnePerGroup = None,
    times: Numbers | None = None,
    loss: LossArgument = None,
) -> np.ndarray:
    """The influence function of the score U, whose sign is that of p - p̂.

    Args:
        design, params, beta, model, cells, times, loss: As in `influence`.

    Returns:
        An array [group, cell, parameter], or [parameter] with `cells`.
    """
    return _probe(design, params, beta, model, times, loss).evaluate(_of_score, None, cells)


def second_order_influence(
    design: Design | Lifetimes,
    params: Mapping[str, float],
    null: Hypothesis,
    *,
    beta: float,
    model: LifetimeModel | None = None,
    cells: OnePerGroup = None,
    times: Numbers | None = None,
    loss: LossArgument = None,
) -> EitherArray:
    """The second-order influence on the Wald and Rao tests, which agree to this order.

    Args:
        design, params, beta, model, cells, times, loss: As in `influence`.
        null: The `Hypothesis` that is tested. `params` should satisfy it.

    Returns:
        The statistic's second derivative over the number of units, as an array [group, cell], or
        one number with `cells`.
    """
    probe = _probe(design, params, beta, model, times, loss)
    vector = probe.evaluate(_of_tests, bind(probe.runner.model, null), cells)
    return 2 * np.sum(vector**2, -1) / float(probe.runner.scheme.units(probe.runner.data))


class _Probe(NamedTuple):
    """Data whose last cells are those asked about. `factor` is 0 where a group has no such cell."""

    runner: Runner
    beta: np.float64
    theta: np.ndarray
    factor: Float[np.ndarray, "group cell"]

    def evaluate(self, kernel: Callable[..., Array], setting: object, cells: OnePerGroup) -> Any:
        effects = np.asarray(self.runner.apply(kernel, setting, self.beta, self.theta))
        effects = effects.reshape(len(effects), -1)[:, -self.factor.size :].T
        factor = self.factor[..., None]
        values = np.where(factor > 0, effects.reshape(*self.factor.shape, -1), 0.0) * factor
        if not np.isfinite(values).all():
            raise EstimationError(
                f"{Status.NOT_IDENTIFIABLE.message} Check that `params` suit the times and "
                "stresses, or fix a parameter with `known`."
            )
        if cells is None:
            return values
        total = np.zeros(values.shape[-1])
        for group, cell in enumerate(one_per_group(cells, len(values), "cells")):
            if cell is not None:
                if validation.whole(cell, "A cell") not in np.flatnonzero(self.factor[group]):
                    raise CyaltError(f"Group {group} has no cell {cell}. Cells are counted from 0.")
                total += values[group, int(cell)]
        return total


def _probe(
    given: Design | Lifetimes,
    params: Mapping[str, float],
    beta: float,
    model: LifetimeModel | None,
    times: Numbers | None,
    loss: LossArgument,
) -> _Probe:
    design, beta = given.design if isinstance(given, Lifetimes) else given, fixed_beta(beta)
    model = model_for(design, model)
    theta, problem = parameter_vector(model, params), batch_problem(model, design, loss, [beta])
    if isinstance(given, Lifetimes):
        if problem.loss.compares_densities and (reason := why_not_robust(given)):
            raise EstimationError(f"These lifetimes allow only beta = 0. {reason}")
        runner = Runner(*problem_and_counts(given, model, problem.loss))
    else:
        runner = expected_data(problem, design, theta).runner
    if isinstance(runner.scheme, RecordedTimes):
        return _at_times(runner, runner.scheme, beta, theta, times)
    if times is not None:
        raise CyaltError("`times` is for exact times. A design with inspections has its own cells.")
    return _Probe(runner, beta, theta, 1.0 * real_cells(split_by_cause(design, model.causes)))


def _at_times(
    runner: Runner, scheme: RecordedTimes, beta: np.float64, theta: np.ndarray, times: Any
) -> _Probe:
    """Adds a record that holds no units for each cell."""
    if times is None:
        times = np.exp(compiled_quickly(_log_percentiles)(runner.model, theta, scheme))
    elif not ((times := np.ravel(validation.numbers(times, "times"))) > 0).all():
        raise CyaltError("times must be positive. Leave out time 0.")
    records = fields_of(np.asarray(runner.data))
    units, (ends, until) = np.bincount(scheme.group, records.count), _ends(scheme, records)
    causes = np.arange(scheme.causes) if scheme.causes else [NO_CAUSE]
    lives = np.tile(np.broadcast_to(times, (scheme.groups, np.shape(times)[-1])), len(causes))
    lives = np.column_stack([lives, np.full(scheme.groups, np.inf)])
    cause = np.append(np.repeat(causes, np.shape(times)[-1]), NO_CAUSE)
    seen, failed = np.minimum(lives, ends[:, None]), lives <= ends[:, None]
    lower = np.where(np.isfinite(seen), seen, np.exp(scheme.log_times))
    upper, cause = np.where(failed, lower, np.inf), np.where(failed, cause, NO_CAUSE)
    columns: Any = lower, upper, 0, cause, 0, until[:, None]
    added = records_of(Fields(*columns)).reshape(lives.size, -1)
    group = np.append(scheme.group, np.arange(scheme.groups).repeat(lives.shape[1]))
    scheme = RecordedTimes.of_records(scheme, group, **scheme.settings)
    runner = Runner(runner.problem._replace(scheme=scheme), np.vstack([runner.data, added]))
    return _Probe(runner, beta, theta, np.isfinite(seen) * units[:, None] / units.sum())


def _ends(scheme: RecordedTimes, records: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The last time at which each group can show a failure, and its planned end."""
    # Expected data go on far into the tail, with next to no units.
    holds_units = records.count > 1e-7 * np.bincount(scheme.group, records.count)[scheme.group]
    last_survivor, last_seen, until = np.zeros((3, scheme.groups))
    np.maximum.at(last_survivor, scheme.group, records.lower * (holds_units & records.survived))
    np.maximum.at(last_seen, scheme.group, records.lower * holds_units)
    np.maximum.at(until, scheme.group, records.until)
    return np.where(last_survivor == last_seen, last_seen, until), until


def _log_percentiles(model: LifetimeModel, theta: Theta, groups: Layout) -> Array:
    shares = jnp.arange(1, 100) / 100
    return along_profiles(lambda profile, _: log_quantile(model, theta, profile, shares), groups)


def _of_estimator(
    problem: Problem, region: Region, data: DataSet, beta: Array, theta: Theta
) -> Array:
    sample = problem.sample(data, beta)
    return sandwich.estimator_influence(region, theta, cells_at(theta, sample), sample)


def _of_score(problem: Problem, _: None, data: DataSet, beta: Array, theta: Theta) -> Array:
    sample = problem.sample(data, beta)
    return sandwich.score_influence(cells_at(theta, sample), sample)


def _of_tests(problem: Problem, null: Null, data: DataSet, beta: Array, theta: Theta) -> Array:
    return statistics.vector_influence(null, theta, problem.sample(data, beta))
