"""The delta method: every row's estimates of some quantities, with their standard errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from cyalt_jax.inference.limits.fitted_rows import FittedRows, stretched_values
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.model.parameters import Domain, unstretch
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import Matrix


class Delta(NamedTuple):
    """The first three are on the stretched scale, and the others on the quantities' own."""

    centre: Any
    slopes: Any
    error: Any
    value: Any
    stderr: Any
    transformed: Any


def delta_method(rows: FittedRows, quantities: Sequence[Quantity], z: float) -> Delta:
    return rows.map(_delta, (*joint(quantities), z), rows.theta, rows.cov)


def joint(quantities: Sequence[Quantity]) -> tuple[tuple[Partial, ...], tuple[Domain, ...]]:
    """Their functions, and the domain of each of their values."""
    domains = tuple(each.domain for each in quantities for _ in range(each.size))
    return tuple(each.stretched for each in quantities), domains


def _delta(
    functions: tuple[Partial, ...], domains: tuple[Domain, ...], z: Array, theta: Theta, cov: Matrix
) -> Delta:
    centre, slopes = value_and_slopes(lambda at: stretched_values(functions, at), theta)
    # An infinite centre is a certainty, such as a reliability of 1 at time 0.
    slopes = jnp.where(jnp.isinf(centre), 0.0, slopes)
    error = jnp.sqrt(jnp.maximum(jnp.sum(slopes * (cov @ slopes), 0), 0))
    points = centre + z * error * np.array([[0], [-1], [1]])
    values, rates = jax.jvp(
        lambda at: natural_values(domains, at), (points,), (jnp.ones_like(points),)
    )
    stderr = jnp.where(error > 0, rates[0], 0) * error
    return Delta(centre, slopes, error, values[0], stderr, values[1:])


def natural_values(domains: tuple[Domain, ...], points: Float[Array, "... value"]) -> Array:
    found = points
    for domain in dict.fromkeys(domains):
        is_own = np.array([each == domain for each in domains])
        found = jnp.where(is_own, unstretch(domain, points), found)
    return found
