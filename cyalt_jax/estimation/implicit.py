"""An estimate that JAX can differentiate, in both modes and to any order.

The search itself has no useful derivative. Its result keeps the score at zero, so by the implicit
function theorem it moves by minus the inverse Hessian times the change in the score.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.equations import cells_at, score, weighted_divergence
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import hessian_in, inverse_in
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.search.driver import estimate
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.status import succeeded

Inputs = tuple[Problem, PerCell, Array]


class Differentiable(Runner):
    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        inputs = self.problem, self.data, jnp.asarray(beta, float)
        return _estimate(inputs, self.solver, region, self.start)


@jax.custom_jvp
def _estimate(inputs: Inputs, solver: Solver, region: Region, start: Theta) -> Estimate:
    problem, counts, beta = inputs
    return estimate(problem, solver, region, counts, beta, start)


@_estimate.defjvp
def _estimate_jvp(primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    found = _estimate(*primals)
    theta, divergence = _changes(primals[0], primals[2], found, tangents[0])
    status: Any = np.zeros((), jax.dtypes.float0)
    return found, Estimate(theta, divergence, status)


@jax.jit
def _changes(
    inputs: Inputs, region: Region, found: Estimate, change: Inputs
) -> tuple[Theta, Array]:
    theta = found.theta

    def at_the_estimate(inputs: Inputs) -> tuple[Theta, Array]:
        sample = Problem.sample(*inputs)
        cells = cells_at(theta, sample)
        return score(cells, sample), weighted_divergence(cells, sample)

    # At a minimum, the divergence does not feel the estimate's own move.
    in_score, in_divergence = jax.jvp(at_the_estimate, (inputs,), (change,))[1]
    # A parameter that is on a bound stays there.
    held = (theta <= region.lower) | (theta >= region.upper)
    region = region._replace(upper=jnp.where(held, region.lower, region.upper))
    response = inverse_in(region, theta, hessian_in(region, theta, Problem.sample(*inputs)))
    return -jnp.where(succeeded(found.status), response, jnp.nan) @ in_score, in_divergence
