"""What the tests share: the forms of their results, and how their vectors move."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.estimation.equations import Sums, cells_at, sums_of
from cyalt_jax.estimation.sandwich import estimator_influence, sandwich
from cyalt_jax.model.hypothesis import Null, Region
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import Sample
from cyalt_jax.solver.linalg import whiten
from cyalt_jax.status import Status, succeeded

Rows = Float[Array, " row"]


class Estimate(NamedTuple):
    """Of one data set or of each, on the host or on the device."""

    theta: Any
    divergence: Any
    status: Any


class Outcome(NamedTuple):
    """A test's result. The statistic and p-value are NaN unless `status` is a success."""

    statistic: Array
    pvalue: Any
    status: Array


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


def outcome_of(statistic: Array, pvalue: Array, status: Array) -> Outcome:
    undefined = succeeded(status) & jnp.isnan(statistic + pvalue)
    status = jnp.where(undefined, int(Status.SINGULAR), status)
    statistic, pvalue = (jnp.where(succeeded(status), v, jnp.nan) for v in (statistic, pvalue))
    return Outcome(statistic, pvalue, status)
