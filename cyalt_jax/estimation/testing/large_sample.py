"""The large-sample distribution of a test's vector when units follow any population.

The fit to the population's expected counts gives the mean. The delta method through that fit,
with the implicit function theorem for the estimate, gives the covariance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.equations import cells_at, score, sensitivity
from cyalt_jax.estimation.sandwich import (
    hessian_in,
    inverse_in,
)
from cyalt_jax.estimation.testing.protocol import VectorTest
from cyalt_jax.estimation.testing.statistics import Rows
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.sampling import Population
from cyalt_jax.schemes.scheme import DataSet, Problem

Limit = tuple[Rows, Float[Array, "row row"]]


def vector_limit(
    problem: Problem,
    setting: tuple[VectorTest, Null],
    data: DataSet,
    beta: Array,
    population: Population,
    theta: Theta,
) -> Limit:
    """`theta` is the fit to the expected `data`, in the test's region."""
    test, null = setting
    region = test.region(null)
    sample = problem.sample(data, beta)
    response = inverse_in(region, theta, hessian_in(region, theta, sample))
    # On a bound the Hessian need not be definite, and J stands in for it.
    fallback = inverse_in(region, theta, sensitivity(cells_at(theta, sample), sample))
    response = jnp.where(jnp.isnan(response).any(), fallback, response)

    def refitted(counts: PerCell) -> tuple[Rows, Rows]:
        counts = problem.scheme.with_counts(data, counts)
        moved = problem.sample(counts, beta)
        gradient = score(cells_at(theta, moved), moved)
        estimate = theta - response @ (gradient - jax.lax.stop_gradient(gradient))
        value = test.vector(problem, null, counts, beta, estimate)
        return value, value

    effects, mean = jax.jacrev(refitted, has_aux=True)(population.expected_counts)
    shares = population.probabilities
    centred = effects[:, None] - jnp.sum(effects[:, None] * shares, 3, keepdims=True)
    weighted = centred * (population.units[..., None] * shares)
    return mean, jnp.sum(weighted[:, None] * centred[None], (2, 3, 4))
