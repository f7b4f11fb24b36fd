"""An estimate that JAX can differentiate, in both modes and to any order.

The search itself has no useful derivative. Its result keeps the score at zero, so by the implicit
function theorem it moves by minus the inverse Hessian times the change in the score.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.equations import Sums, cells_at, score, sums_of, weighted_divergence
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import hessian_in, inverse_in
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.search.driver import searched
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled, compiled_quickly
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.status import succeeded

Inputs = tuple[Problem, PerCell, Array]


class Differentiable(Runner):
    """Its arrays may be traced, so nothing here leaves the device."""

    def map(self, kernel: Callable[..., Any], shared: tuple[Any, ...], *own: object) -> Any:
        return compiled_quickly(kernel)(*shared, *own)

    def on_cells(
        self, kernel: Callable[..., Any], shared: tuple, beta: Tuning, theta: Any, *own: object
    ) -> Any:
        return self.apply(_on_cells, (Partial(kernel), *shared), beta, theta, *own)

    def sums(self, beta: Tuning, theta: Any) -> Sums:
        return self.on_cells(sums_of, (), beta, theta)

    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        inputs = self.problem, self.data, jnp.asarray(beta, float)
        return _estimate(inputs, self.solver, region, self.start)


def _on_cells(
    problem: Problem, shared: tuple, data: PerCell, beta: Array, theta: Theta, *own: Any
) -> Any:
    sample = problem.sample(data, beta)
    return shared[0](*shared[1:], cells_at(theta, sample), sample, *own)


@compiled
def _search(
    problem: Problem, solver: Solver, region: Region, data: PerCell, beta: Array, start: Theta
) -> Estimate:
    found = searched(problem, solver, region, data[None], beta, start[None])
    return jax.tree.map(lambda leaf: leaf[0], found)


@jax.custom_jvp
def _estimate(inputs: Inputs, solver: Solver, region: Region, start: Theta) -> Estimate:
    problem, counts, beta = inputs
    return _search(problem, solver, region, counts, beta, start)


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
