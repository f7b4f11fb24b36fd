"""Influence functions: the effect of moving a vanishing share of a group into one cell.

Each returns an array that starts [group, cell], with zeros for cells that a group does not have.
`cells` names one cell for every group (None leaves a group clean) and contaminates all at once;
the first two axes are then gone.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.design import Design, one_per_group, real_cells
from cyalt_jax.data.hypothesis import Hypothesis, Null, Region, bind, regions_for
from cyalt_jax.data.layout import PerCell
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation import sandwich
from cyalt_jax.estimation.equations import cells_at
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing import statistics
from cyalt_jax.inference.arguments import fixed_beta, planned, problem_for
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.values import Theta, parameter_vector
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.status import Status

OnePerGroup = Sequence[int | None] | None


def influence(
    design: Design,
    params: Mapping[str, float],
    *,
    beta: float,
    model: LifetimeModel | None = None,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    cells: OnePerGroup = None,
    loss: LossArgument = "dpd",
) -> np.ndarray:
    """The estimator's influence function: the effect of moving a little of a group into one cell.

    Args:
        design: The groups and their inspection times.
        params: The true value of every parameter, by name.
        beta: The estimator's β, as a number.
        model, restrict, known, loss: As in `fit`.
        cells: One cell for every group, to contaminate all at once. None leaves a group clean.

    Returns:
        An array [group, cell, parameter], with zeros for cells that a group does not have. With
        `cells`, the first two axes are gone.
    """
    design, model = planned(design, model)
    region = regions_for(model, restrict, known)[1]
    return _evaluate(_of_estimator, region, model, design, params, beta, cells, loss)


def score_influence(
    design: Design,
    params: Mapping[str, float],
    *,
    beta: float,
    model: LifetimeModel | None = None,
    cells: OnePerGroup = None,
    loss: LossArgument = "dpd",
) -> np.ndarray:
    """The influence function of the score U, whose sign is that of p - p̂.

    Args:
        design, params, beta, model, cells, loss: As in `influence`.

    Returns:
        An array [group, cell, parameter], or [parameter] with `cells`.
    """
    design, model = planned(design, model)
    return _evaluate(_of_score, None, model, design, params, beta, cells, loss)


def second_order_influence(
    design: Design,
    params: Mapping[str, float],
    null: Hypothesis,
    *,
    beta: float,
    model: LifetimeModel | None = None,
    cells: OnePerGroup = None,
    loss: LossArgument = "dpd",
) -> EitherArray:
    """The second-order influence on the Wald and Rao tests, which agree to this order.

    Args:
        design, params, beta, model, cells, loss: As in `influence`.
        null: The `Hypothesis` that is tested. `params` should satisfy it.

    Returns:
        The statistic's second derivative over the number of units, as an array [group, cell], or
        one number with `cells`.
    """
    design, model = planned(design, model)
    vector = _evaluate(_of_tests, bind(model, null), model, design, params, beta, cells, loss)
    return 2 * np.sum(vector**2, -1) / sum(design.units)


def at_expected_counts(problem: Problem, design: Design, theta: np.ndarray) -> Runner:
    cells = np.asarray(cell_probabilities(problem.model, theta, problem.scheme))
    return Runner(problem, cells * np.array(design.units)[:, None], theta)


def _evaluate(
    kernel: Callable[..., Array],
    setting: object,
    model: LifetimeModel,
    design: Design,
    params: Mapping[str, float],
    beta: float,
    cells: OnePerGroup,
    loss: LossArgument,
) -> np.ndarray:
    theta, real = parameter_vector(model, params), real_cells(design)
    runner = at_expected_counts(problem_for(model, design, loss, [fixed_beta(beta)]), design, theta)
    effects = runner.apply(kernel, setting, fixed_beta(beta), theta)
    values = np.where(real[..., None], np.moveaxis(np.asarray(effects), 0, -1), 0.0)
    if not np.isfinite(values).all():
        raise EstimationError(
            f"{Status.NOT_IDENTIFIABLE.message} Check that `params` suit the design's times and "
            "stresses, or fix a parameter with `known`."
        )
    if cells is None:
        return values
    total = np.zeros(values.shape[-1])
    for group, cell in enumerate(one_per_group(cells, len(real), "cells")):
        if cell is not None:
            if validation.whole(cell, "A cell") not in np.flatnonzero(real[group]):
                raise CyaltError(f"Group {group} has no cell {cell}. Cells are counted from 0.")
            total += values[group, int(cell)]
    return total


def _of_estimator(
    problem: Problem, region: Region, counts: PerCell, beta: Array, theta: Theta
) -> Array:
    sample = problem.sample(counts, beta)
    return sandwich.estimator_influence(region, theta, cells_at(theta, sample), sample)


def _of_score(problem: Problem, _: None, counts: PerCell, beta: Array, theta: Theta) -> Array:
    sample = problem.sample(counts, beta)
    return sandwich.score_influence(cells_at(theta, sample), sample)


def _of_tests(problem: Problem, null: Null, counts: PerCell, beta: Array, theta: Theta) -> Array:
    return statistics.vector_influence(null, theta, problem.sample(counts, beta))
