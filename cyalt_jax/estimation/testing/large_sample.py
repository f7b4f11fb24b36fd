"""The large-sample distribution of a test's vector when units follow any population.

The fit to the population's expected counts gives the mean. The delta method through that fit,
with the implicit function theorem for the estimate, gives the covariance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.data.hypothesis import Null, Region
from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.equations import cells_at, score, sensitivity, sums_of
from cyalt_jax.estimation.sandwich import (
    hessian_in,
    inverse_in,
    usual_covariance,
)
from cyalt_jax.estimation.testing.statistics import Rows, rao_vector, wald_point, wald_vector
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.sampling import Population
from cyalt_jax.schemes.scheme import DataSet, Problem

Limit = tuple[Rows, Float[Array, "row row"]]


def wald_limit(
    problem: Problem, null: Null, data: DataSet, beta: Array, population: Population, fitted: Theta
) -> Limit:
    def vector(counts: PerCell, theta: Theta) -> Rows:
        at = wald_point(null, theta) if problem.has_expected_information else theta
        return wald_vector(null, theta, usual_covariance(problem, null.full, counts, beta, at))

    return _limit(vector, problem, null.full, data, population, beta, fitted)


def rao_limit(
    problem: Problem,
    null: Null,
    data: DataSet,
    beta: Array,
    population: Population,
    restricted: Theta,
) -> Limit:
    def vector(counts: PerCell, theta: Theta) -> Rows:
        sample = problem.sample(counts, beta)
        return rao_vector(null, theta, sums_of(cells_at(theta, sample), sample))

    return _limit(vector, problem, null.restricted, data, population, beta, restricted)


def _limit(
    vector: Callable[[PerCell, Theta], Rows],
    problem: Problem,
    region: Region,
    data: DataSet,
    population: Population,
    beta: Array,
    theta: Theta,
) -> Limit:
    sample = problem.sample(data, beta)
    response = inverse_in(region, theta, hessian_in(region, theta, sample))
    # On a bound the Hessian need not be definite, and J stands in for it.
    fallback = inverse_in(region, theta, sensitivity(cells_at(theta, sample), sample))
    response = jnp.where(jnp.isnan(response).any(), fallback, response)

    def refitted(counts: PerCell) -> tuple[Rows, Rows]:
        counts = problem.scheme.with_counts(data, counts)
        moved = problem.sample(counts, beta)
        gradient = score(cells_at(theta, moved), moved)
        value = vector(counts, theta - response @ (gradient - jax.lax.stop_gradient(gradient)))
        return value, value

    effects, mean = jax.jacrev(refitted, has_aux=True)(population.expected_counts)
    shares = population.probabilities
    centred = effects[:, None] - jnp.sum(effects[:, None] * shares, 3, keepdims=True)
    weighted = centred * (population.units[..., None] * shares)
    return mean, jnp.sum(weighted[:, None] * centred[None], (2, 3, 4))
