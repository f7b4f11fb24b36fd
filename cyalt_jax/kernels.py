"""The public kernels: one data set in, arrays out, under `jit` and `vmap`.

`theta` is a mapping such as `fit.params`, or a vector in the order of `model.parameters`, and
`counts` is [group, cell], or `Lifetimes`. Shapes are checked, but values are not: failure is a
`Status`.
"""

from collections.abc import Mapping
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import PerCell, with_causes
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation import equations
from cyalt_jax.estimation.implicit import Differentiable
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.sandwich import usual_covariance
from cyalt_jax.estimation.testing.rao import RAO
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome
from cyalt_jax.estimation.testing.wald import WALD
from cyalt_jax.inference.arguments import covariance_for, solver_for
from cyalt_jax.inference.observations import loss_of_lifetimes, why_not_robust
from cyalt_jax.losses.choice import LossArgument, is_likelihood, loss_for
from cyalt_jax.model.admission import traceable_model_for
from cyalt_jax.model.hypothesis import Hypothesis, bind, region_of, regions_for
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, as_theta
from cyalt_jax.schemes.counts.multinomial import draw_table
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.schemes.scheme import Cells, DataSet, Problem, Sample
from cyalt_jax.schemes.times.replications import records_under
from cyalt_jax.solver.linalg import Matrix

__all__ = [
    "covariance",
    "divergence",
    "draw",
    "estimate",
    "rao",
    "score",
    "sensitivity",
    "variability",
    "wald",
]

Parameters = Theta | Mapping[str, ArrayLike]


def divergence(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    theta: Parameters,
    *,
    loss: LossArgument = None,
) -> Array:
    """The weighted divergence from the observed proportions to the model.

    Args:
        model: Any `LifetimeModel`.
        design: A `Design`, or a `Monitoring` such as the `design` of some `Lifetimes`.
        counts: One data set: an array [group, cell], or `Lifetimes`.
        beta: One β.
        theta: Every parameter: by name, or as a vector in the order of `model.parameters`.
        loss: As in `cy.fit`. Lifetimes with intervals or late entry have only their likelihood, so
            their `beta` must be a plain 0.

    Returns:
        One number.
    """
    return equations.weighted_divergence(*_at(model, design, counts, beta, theta, loss))


def score(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    theta: Parameters,
    *,
    loss: LossArgument = None,
) -> Theta:
    """The score U: the gradient of the divergence over 1 + β.

    Args:
        model, design, counts, beta, theta, loss: As in `divergence`.

    Returns:
        A vector with an entry for each parameter.
    """
    return equations.score(*_at(model, design, counts, beta, theta, loss))


def sensitivity(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    theta: Parameters,
    *,
    loss: LossArgument = None,
) -> Matrix:
    """J: the expected derivative of U. The counts give only group sizes and withdrawals.

    Args:
        model, design, counts, beta, theta, loss: As in `divergence`.

    Returns:
        A matrix [parameter, parameter].
    """
    return equations.sensitivity(*_at(model, design, counts, beta, theta, loss))


def variability(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    theta: Parameters,
    *,
    loss: LossArgument = None,
) -> Matrix:
    """K: the covariance of U, times the number of units.

    Args:
        model, design, counts, beta, theta, loss: As in `divergence`.

    Returns:
        A matrix [parameter, parameter].
    """
    cells, sample = _at(model, design, counts, beta, theta, loss)
    return sample.variability(cells)


def covariance(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    theta: Parameters,
    *,
    loss: LossArgument = None,
) -> Matrix:
    """The estimator's covariance: J⁻¹·K·J⁻¹ over the number of units.

    For `Lifetimes` at a plain β = 0 it is the inverse of the observed information, as in `cy.fit`.

    Args:
        model, design, counts, beta, theta, loss: As in `divergence`.

    Returns:
        A matrix [parameter, parameter].
    """
    runner = _runner(model, design, counts, beta, loss)
    at = runner.data, _one_beta(beta), as_theta(runner.model, theta)
    return usual_covariance(runner.problem, region_of(runner.model), *at)


def estimate(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    *,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    start: Parameters | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
) -> Estimate:
    """The lowest minimum of the divergence over many starts.

    It is differentiable in the data, β and the design, by the implicit function theorem.

    Args:
        model, design, counts, beta, loss: As in `divergence`.
        restrict, known, solver: As in `cy.fit`.
        start: A further starting point, given like `theta`.

    Returns:
        A named tuple of the vector `theta`, the `divergence` there and the `status`, which is the
        code of a `cy.Status`.
    """
    runner = _runner(model, design, counts, beta, loss, start, solver)
    return runner.fit(regions_for(runner.model, restrict, known)[1], _one_beta(beta))


def wald(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    null: Hypothesis,
    *,
    start: Parameters | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
) -> Outcome:
    """The Wald-type test.

    Args:
        model, design, counts, beta, start, loss, solver: As in `estimate`.
        null: The `Hypothesis` to test.

    Returns:
        A named tuple of `statistic`, `pvalue` and `status`. The first two are NaN if it failed.
    """
    runner = _runner(model, design, counts, beta, loss, start, solver)
    kind = covariance_for(runner, _one_beta(beta), "expected")
    return WALD.run(runner, bind(runner.model, null), _one_beta(beta), kind)


def rao(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    null: Hypothesis,
    *,
    start: Parameters | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
) -> Outcome:
    """The Rao-type test.

    Args:
        model, design, counts, beta, null, start, loss, solver: As in `wald`.

    Returns:
        A named tuple of `statistic`, `pvalue` and `status`. The first two are NaN if it failed.
    """
    runner = _runner(model, design, counts, beta, loss, start, solver)
    return RAO.run(runner, bind(runner.model, null), _one_beta(beta))


def draw(key: Array, units: Float[ArrayLike, " group"], probabilities: PerCell) -> PerCell:
    """Draw multinomial counts for each group.

    Args:
        key: A JAX random key.
        units: The number of units in each group.
        probabilities: An array [group, cell], such as `cell_probabilities` gives.

    Returns:
        The counts, [group, cell].
    """
    if jnp.ndim(jnp.asarray(probabilities)) != 2 or np.shape(units) != (len(probabilities),):
        raise CyaltError(
            "draw takes units[group] and probabilities[group, cell], for equal groups."
        )
    sources = jnp.asarray(units, float)[None], jnp.asarray(probabilities)[None]
    return draw_table(key, *sources)


def _runner(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    loss: LossArgument,
    start: Parameters | None = None,
    solver: str = "scoring",
) -> Runner:
    model = traceable_model_for(design, model)
    if isinstance(design, Monitoring) != isinstance(counts, Lifetimes):
        raise CyaltError(
            "Give a cy.Design with an array of counts, or a cy.Monitoring with cy.Lifetimes, such "
            "as `data.design` with `data`."
        )
    problem, data = (_of_lifetimes if isinstance(counts, Lifetimes) else _of_counts)(
        model, cast(Any, design), cast(Any, counts), beta, loss
    )
    origin = None if start is None else as_theta(model, start)
    return Differentiable(problem, jnp.asarray(data, float), origin, solver_for(solver))


def _of_lifetimes(
    model: LifetimeModel, design: Monitoring, data: Lifetimes, beta: ArrayLike, loss: LossArgument
) -> tuple[Problem, DataSet]:
    is_classical = not validation.is_traced(beta) and is_likelihood(loss, np.ravel(beta))
    if not is_classical and (reason := why_not_robust(data)):
        raise EstimationError(f"These lifetimes allow only a plain beta = 0. {reason}")
    scheme, records = records_under(design, data, model.causes)
    problem = Problem(model, scheme, loss_for(loss_of_lifetimes(loss), scheme))
    return problem.likelihood if is_classical else problem, records


def _of_counts(
    model: LifetimeModel, design: Design, counts: PerCell, _: ArrayLike, loss: LossArgument
) -> tuple[Problem, DataSet]:
    counts = jnp.asarray(counts, float)
    layout = design.layout
    if model.causes and counts.shape[-1:] != (layout.cells,):
        # Traced counts cannot show whether some causes are unknown.
        layout = with_causes(layout, len(model.causes), masks=True)
    if counts.shape != (wanted := (len(layout.log_times), layout.cells)):
        raise CyaltError(
            f"counts must have the design's shape {wanted}, [group, cell], but has {counts.shape}. "
            "For many data sets, use jax.vmap or cy.fit_many."
        )
    return table_problem(model, layout, loss_for(loss, layout)), counts


def _at(
    model: LifetimeModel,
    design: Design,
    counts: PerCell | Lifetimes,
    beta: ArrayLike,
    theta: Parameters,
    loss: LossArgument,
) -> tuple[Cells, Sample]:
    runner = _runner(model, design, counts, beta, loss)
    sample = runner.problem.sample(runner.data, _one_beta(beta))
    return equations.cells_at(as_theta(runner.model, theta), sample), sample


def _one_beta(beta: ArrayLike) -> Array:
    if np.ndim(beta):
        raise CyaltError("A kernel takes one beta. For several, use jax.vmap.")
    return jnp.asarray(beta, float)
