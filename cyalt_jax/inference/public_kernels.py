"""The public kernels: one data set in, arrays out, under `jit` and `vmap`.

`theta` is a mapping such as `fit.params`, or a vector in the order of `model.parameters`, and
`counts` is [group, cell]. Shapes are checked, but values are not: failure is a `Status`.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Hypothesis, bind, region_of, regions_for
from cyalt_jax.errors import CyaltError
from cyalt_jax.kernels import loss, sampling, sandwich
from cyalt_jax.kernels.loss import Cells, PerCell, Sample
from cyalt_jax.kernels.statistics import Estimate, Outcome
from cyalt_jax.model.model import Model, Theta, as_theta, check_stresses, up_to_date
from cyalt_jax.procedures import testing
from cyalt_jax.procedures.runners import Runner
from cyalt_jax.solver.linalg import Matrix

Parameters = Theta | Mapping[str, ArrayLike]


def divergence(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Parameters
) -> Array:
    """The weighted density power divergence from the observed proportions to the model."""
    return loss.divergence(*_at(model, design, counts, beta, theta))


def score(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Parameters
) -> Theta:
    """U: the gradient of the divergence over 1 + beta."""
    return loss.score(*_at(model, design, counts, beta, theta))


def sensitivity(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Parameters
) -> Matrix:
    """J: the expected derivative of U. The counts give only group sizes and withdrawals."""
    return loss.sensitivity(*_at(model, design, counts, beta, theta))


def variability(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Parameters
) -> Matrix:
    """K: the covariance of U, times the number of units."""
    return loss.variability(*_at(model, design, counts, beta, theta))


def covariance(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Parameters
) -> Matrix:
    """J⁻¹·K·J⁻¹ over the number of units."""
    cells, sample = _at(model, design, counts, beta, theta)
    return sandwich.sandwich(region_of(model), as_theta(model, theta), cells, sample)[1]


def estimate(
    model: Model,
    design: Design,
    counts: PerCell,
    beta: ArrayLike,
    *,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    start: Parameters | None = None,
) -> Estimate:
    """The lowest minimum over many starts: `theta`, `divergence` and `status`."""
    region = regions_for(model, restrict, known)[1]
    return _runner(model, design, counts, start).fit(region, _one_beta(beta))


def wald(
    model: Model,
    design: Design,
    counts: PerCell,
    beta: ArrayLike,
    null: Hypothesis,
    *,
    start: Parameters | None = None,
) -> Outcome:
    """The Wald-type test: `statistic`, `pvalue` and `status`."""
    runner = _runner(model, design, counts, start)
    return testing.run_wald(runner, bind(model, null), _one_beta(beta))


def rao(
    model: Model,
    design: Design,
    counts: PerCell,
    beta: ArrayLike,
    null: Hypothesis,
    *,
    start: Parameters | None = None,
) -> Outcome:
    """The Rao-type test: `statistic`, `pvalue` and `status`."""
    runner = _runner(model, design, counts, start)
    return testing.run_rao(runner, bind(model, null), _one_beta(beta))


def draw(key: Array, units: Float[ArrayLike, " group"], probabilities: PerCell) -> PerCell:
    """Multinomial counts for each group."""
    if jnp.ndim(jnp.asarray(probabilities)) != 2 or np.shape(units) != (len(probabilities),):
        raise CyaltError(
            "draw takes units[group] and probabilities[group, cell], for equal groups."
        )
    sources = jnp.asarray(units, float)[None], jnp.asarray(probabilities)[None]
    return sampling.draw(key, sampling.Population(*sources))


def _runner(
    model: Model, design: Design, counts: PerCell, start: Parameters | None = None
) -> Runner:
    validation.require_x64()
    model = up_to_date(validation.instance(model, Model, "model"))
    check_stresses(model, validation.instance(design, Design, "design"))
    counts = jnp.asarray(counts, float)
    if counts.shape != (wanted := (len(design.layout.log_times), design.layout.cells)):
        raise CyaltError(
            f"counts must have the design's shape {wanted}, [group, cell], but has {counts.shape}. "
            "For many data sets, use jax.vmap or cy.fit_many."
        )
    return Runner(model, design.layout, counts, None if start is None else as_theta(model, start))


def _at(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Parameters
) -> tuple[Cells, Sample]:
    runner = _runner(model, design, counts)
    sample = loss.sample_of(design.layout, runner.counts, _one_beta(beta))
    return loss.cells_at(runner.model, as_theta(model, theta), sample), sample


def _one_beta(beta: ArrayLike) -> Array:
    if np.ndim(beta):
        raise CyaltError("A kernel takes one beta. For several, use jax.vmap.")
    return jnp.asarray(beta, float)
