"""The divergence's own information criterion."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import cells_at, sensitivity, weighted_divergence
from cyalt_jax.estimation.sandwich import inverse_in
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import DataSet, Problem


def information_criterion(
    problem: Problem, region: Region, data: DataSet, beta: Array, theta: Theta
) -> Float[Array, ""]:
    """2n·divergence / (1 + beta) + 2·tr(J⁻¹K) - 2·(the log-likelihood of a perfect fit).

    The trace is by how much a fit looks better on its own data than on new data. At beta = 0 it
    counts the parameters, and the last term, which no model changes, then makes the sum AIC.
    """
    sample = problem.sample(data, beta)
    cells = cells_at(theta, sample)
    misfit = sample.units * weighted_divergence(cells, sample) / (1 + beta)
    bread = inverse_in(region, theta, sensitivity(cells, sample))
    optimism = jnp.trace(bread @ sample.variability(cells))
    return 2 * (misfit + optimism - sample.perfect_loglik())
