"""The Wald-type, Rao-type and divergence-difference statistics.

The first two are the squared length of a vector that is standard normal under the null.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.data.hypothesis import Null, Region
from cyalt_jax.estimation.equations import Sums, cells_at, sums_of
from cyalt_jax.estimation.sandwich import estimator_influence, sandwich
from cyalt_jax.estimation.testing.tails import chi_square_tail, squared_norm_tail
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import Sample
from cyalt_jax.solver.linalg import Matrix, whiten
from cyalt_jax.status import Status, succeeded

Rows = Float[Array, " row"]


class Estimate(NamedTuple):
    theta: Theta
    divergence: Array
    status: Array


class Outcome(NamedTuple):
    """A test's result. The statistic and p-value are NaN unless `status` is a success."""

    statistic: Array
    pvalue: Array
    status: Array


def wald_vector(null: Null, theta: Theta, covariance: Matrix) -> Rows:
    residual, slopes = value_and_slopes(null.residual, theta)
    return whiten(slopes.T @ covariance @ slopes, residual[:, None], null.rows)[:, 0]


def wald_point(null: Null, theta: Theta) -> Theta:
    """Where the Wald test takes its covariance: at a simple null, else at the estimate."""
    return jnp.where(null.restricted.free.any(), theta, null.restricted.lower)


def rao_vector(null: Null, theta: Theta, sums: Sums) -> Rows:
    bread, covariance = sandwich(null.full, theta, sums)
    slopes = value_and_slopes(null.residual, theta)[1]
    shift = slopes.T @ (bread @ sums.score)
    vector = whiten(slopes.T @ covariance @ slopes, shift[:, None], null.rows)[:, 0]
    # A count in a cell whose probability has underflowed would drop out of the score unseen.
    return jnp.where(jnp.isfinite(sums.divergence), vector, jnp.nan)


def pull(region: Region, theta: Theta, sums: Sums) -> Theta:
    """The scoring step from `theta` if there were no bounds, in standard errors."""
    bread, covariance = sandwich(region, theta, sums)
    return -(bread @ sums.score) / jnp.sqrt(jnp.diag(covariance))


def vector_influence(null: Null, theta: Theta, sample: Sample) -> Float[Array, "row group cell"]:
    """How either test's vector moves, per share of a group that moves into a cell."""
    cells = cells_at(theta, sample)
    covariance = sandwich(null.full, theta, sums_of(cells, sample))[1]
    slopes = value_and_slopes(null.residual, theta)[1]
    whitened = whiten(slopes.T @ covariance @ slopes, slopes.T, null.rows)
    return jnp.tensordot(whitened, estimator_influence(null.full, theta, cells, sample), 1)


def wald_outcome(null: Null, fitted: Estimate, covariance: Matrix) -> Outcome:
    return _chi_square(null, wald_vector(null, fitted.theta, covariance), fitted.status)


def rao_outcome(null: Null, restricted: Estimate, sums: Sums) -> Outcome:
    return _chi_square(null, rao_vector(null, restricted.theta, sums), restricted.status)


def divergence_outcome(
    null: Null,
    is_density_power: Array,
    beta: Array,
    fitted: Estimate,
    restricted: Estimate,
    sums: Sums,
) -> Outcome:
    """2n times the rise in divergence / (1 + beta), against a weighted sum of χ² variables."""
    rise = sums.divergence - fitted.divergence
    statistic = 2 * sums.units * rise / (1 + beta)
    bread, covariance = sandwich(null.full, restricted.theta, sums)
    slopes = value_and_slopes(null.residual, restricted.theta)[1]
    whitened = whiten(slopes.T @ bread @ slopes, slopes.T, null.rows)
    spread = sums.units * whitened @ covariance @ whitened.T
    # The likelihood ratio needs no covariance, which is singular at a null far from the data.
    spread = jnp.where((beta == 0) & is_density_power, jnp.diag(null.rows), spread)
    # A restricted fit that beats the free one shows that the free one missed its minimum.
    missed = jnp.where(rise < -1e-9, int(Status.NOT_CONVERGED), fitted.status)
    statistic = jnp.maximum(statistic, 0.0)
    pvalue = squared_norm_tail(statistic, jnp.zeros(len(spread)), spread)
    return outcome_of(statistic, pvalue, jnp.maximum(missed, restricted.status))


def outcome_of(statistic: Array, pvalue: Array, status: Array) -> Outcome:
    undefined = succeeded(status) & jnp.isnan(statistic + pvalue)
    status = jnp.where(undefined, int(Status.SINGULAR), status)
    statistic, pvalue = (jnp.where(succeeded(status), v, jnp.nan) for v in (statistic, pvalue))
    return Outcome(statistic, pvalue, status)


def _chi_square(null: Null, vector: Rows, status: Array) -> Outcome:
    statistic = jnp.sum(vector**2)
    return outcome_of(statistic, chi_square_tail(statistic, null.rows.sum(), len(vector)), status)
