"""The public kernels: one data set in, arrays out, under `jit` and `vmap`.

`theta` is a vector in the order of `model.parameters`, and `counts` is [group, cell]. Nothing is
checked and nothing is raised: failure is a `Status`.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.kernels import loss, procedures, sampling, sandwich
from cyalt_jax.kernels.loss import Cells, Matrix, PerCell, Sample
from cyalt_jax.kernels.runners import Runner
from cyalt_jax.kernels.search import Estimate
from cyalt_jax.kernels.statistics import Outcome
from cyalt_jax.model.design import Design
from cyalt_jax.model.hypothesis import Hypothesis, bind, region_of, regions_for
from cyalt_jax.model.model import Model, Theta


def divergence(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Theta
) -> Array:
    """The weighted density power divergence from the observed proportions to the model."""
    return loss.divergence(*_at(model, design, counts, beta, theta))


def score(model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Theta) -> Theta:
    """U: the gradient of the divergence over 1 + beta."""
    return loss.score(*_at(model, design, counts, beta, theta))


def sensitivity(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Theta
) -> Matrix:
    """J: the expected derivative of U. The counts give only group sizes and withdrawals."""
    return loss.sensitivity(*_at(model, design, counts, beta, theta))


def variability(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Theta
) -> Matrix:
    """K: the covariance of U, times the number of units."""
    return loss.variability(*_at(model, design, counts, beta, theta))


def covariance(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Theta
) -> Matrix:
    """J⁻¹·K·J⁻¹ over the number of units."""
    cells, sample = _at(model, design, counts, beta, theta)
    return sandwich.sandwich(region_of(model), jnp.asarray(theta, float), cells, sample)[1]


def estimate(
    model: Model,
    design: Design,
    counts: PerCell,
    beta: ArrayLike,
    *,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
) -> Estimate:
    """The lowest minimum over many starts: `theta`, `divergence` and `status`."""
    region = regions_for(model, restrict, known)[1]
    return _runner(model, design, counts).fit(region, jnp.asarray(beta, float))


def wald(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, null: Hypothesis
) -> Outcome:
    """The Wald-type test: `statistic`, `pvalue` and `status`."""
    runner = _runner(model, design, counts)
    return procedures.wald(runner, bind(model, null), jnp.asarray(beta, float))


def rao(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, null: Hypothesis
) -> Outcome:
    """The Rao-type test: `statistic`, `pvalue` and `status`."""
    runner = _runner(model, design, counts)
    return procedures.rao(runner, bind(model, null), jnp.asarray(beta, float))


def draw(key: Array, units: Float[ArrayLike, " group"], probabilities: PerCell) -> PerCell:
    """Multinomial counts for each group."""
    sources = jnp.asarray(units, float)[None], jnp.asarray(probabilities)[None]
    return sampling.draw(key, sampling.Population(*sources))


def _runner(model: Model, design: Design, counts: PerCell) -> Runner:
    return Runner(model, design.layout, jnp.asarray(counts, float))


def _at(
    model: Model, design: Design, counts: PerCell, beta: ArrayLike, theta: Theta
) -> tuple[Cells, Sample]:
    sample = loss.sample_of(design.layout, counts, beta)
    return loss.cells_at(model, jnp.asarray(theta, float), sample), sample
