"""The one program of a fit that holds the model: the loss, U, J and K of each row at its theta.

The solver, the covariances and the tests need only these few numbers. So an edit of the model or
the loss compiles this program again, and none of theirs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.estimation.equations import Sums, quadratic_at
from cyalt_jax.model.coordinates import point_rates, to_point, to_theta
from cyalt_jax.model.hypothesis import Region, has_several_shapes
from cyalt_jax.runtime.rows import Mapped, over_rows
from cyalt_jax.schemes.scheme import DataSet, Freedom, Problem
from cyalt_jax.solver.geometry import Point, Quadratic
from cyalt_jax.solver.linalg import Matrix

_ANY_FREEDOM = Freedom(np.int64(0), np.False_)


class Samples(NamedTuple):
    """Data sets with their betas, and what their scheme has worked out from each."""

    data: Any
    beta: Any
    prepared: Any


class Checks(NamedTuple):
    """What a descent needs only at its end. `probability` is that of all outcomes together."""

    variability: Matrix
    units: Array
    probability: Array
    is_lowest: Array


def samples_of(problem: Problem, data: Any, beta: Any) -> Samples:
    scheme, loss, prepared = problem.scheme, problem.loss, None
    if scheme.prepares(loss):
        prepared = over_rows(type(scheme).prepared, problem.work, (scheme,), data)
    return Samples(data, np.float64(beta) if isinstance(beta, int | float) else beta, prepared)


def quadratics(
    problem: Problem, mapped: Mapped, x: Point, samples: Samples, bread: Any
) -> Quadratic:
    """A step's reading. `bread` is not used, but keeps to the one program."""
    return mapped(read_model, problem.work, (problem, _ANY_FREEDOM, np.False_), x, samples, bread)[
        0
    ]


def checked_readings(
    problem: Problem, x: Any, samples: Samples, region: Region | None = None, bread: Any = None
) -> tuple[Quadratic, Checks]:
    """`is_lowest` needs the `region` in which `x` is a minimum, and J⁻¹ within that."""
    freedom = _ANY_FREEDOM
    if region is not None:
        freedom = Freedom(
            np.int64(region.estimated), np.bool(has_several_shapes(problem.model, region))
        )
    bread = no_bread(x) if bread is None else bread
    return over_rows(read_model, problem.work, (problem, freedom, np.True_), x, samples, bread)


def no_bread(x: Any) -> np.ndarray:
    return np.broadcast_to(0.0, (*x.shape, x.shape[-1]))


def sums_at(problem: Problem, theta: Any, samples: Samples) -> Sums:
    x = to_point(problem.model, theta)
    return as_sums(problem, theta, samples, *checked_readings(problem, x, samples))


@np.errstate(invalid="ignore", over="ignore")
def as_sums(problem: Problem, theta: Any, samples: Samples, at: Quadratic, checks: Checks) -> Sums:
    """With derivatives by theta, where a reading has them by the solver's coordinates."""
    rates = point_rates(problem.model, theta)
    both = rates[:, :, None] * rates[:, None]
    matrices = at.curvature * both, checks.variability * both
    return Sums(at.loss * (1 + samples.beta), at.gradient * rates, *matrices, checks.units)


def read_model(
    problem: Problem, freedom: Freedom, is_last: Array, x: Point, own: Samples, bread: Matrix
) -> tuple[Quadratic, Checks]:
    data: DataSet = own.data
    sample = problem.sample(data, own.beta, own.prepared)
    at, cells = quadratic_at(x, sample)

    def checks() -> Checks:
        is_lowest = sample.rules_out_lower_minima(freedom, to_theta(problem.model, x), cells, bread)
        return Checks(sample.variability(cells), sample.units, cells.p.sum(), is_lowest)

    blank = Checks(jnp.zeros_like(bread), jnp.zeros(()), jnp.zeros(()), jnp.asarray(False))
    return at, jax.lax.cond(is_last, checks, lambda: blank)
