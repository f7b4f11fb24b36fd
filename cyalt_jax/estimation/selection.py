"""Warwick and Jones's choice of beta: the least estimated mean squared error against a pilot."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import cells_at, sensitivity
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.status import succeeded

GRID = tuple(step / 10 for step in range(11))
ROUNDS = 2


class Selection(NamedTuple):
    """Errors are in the metric of the sample's Fisher information; NaN where a fit failed."""

    beta: Array
    pilot: Array
    squared_bias: Float[Array, " beta"]
    variance: Float[Array, " beta"]


def select(
    runner: Runner, region: Region, betas: Sequence[float] = GRID, rounds: int = ROUNDS
) -> Selection:
    """The largest beta with a fit is the first pilot; each round's choice is the next."""
    grid = [np.float64(beta) for beta in betas]
    fits = [runner.fit(region, beta) for beta in grid]
    covariances = [runner.covariance(region, beta) for beta in grid]
    shared = runner.problem.likelihood, np.array(grid), np.arange(rounds)
    return runner.map(_least_error, shared, runner.data, fits, covariances)


def _least_error(
    problem: Problem,
    betas: Array,
    rounds: Array,
    data: DataSet,
    fits: Sequence[Estimate],
    covariances: Sequence[Matrix],
) -> Selection:
    thetas, spreads = jnp.stack([fit.theta for fit in fits]), jnp.stack(covariances)
    usable = succeeded(jnp.stack([fit.status for fit in fits])) & jnp.isfinite(spreads).all((1, 2))
    chosen = jnp.argmax(jnp.where(usable, betas, -1.0))
    sample = problem.sample(data, 0.0)
    information = sample.units * sensitivity(cells_at(thetas[chosen], sample), sample)
    variance = jnp.where(usable, jnp.sum(spreads * information, (1, 2)), jnp.nan)
    for _ in range(len(rounds)):
        pilot, bias = chosen, thetas - thetas[chosen]
        squared_bias = jnp.where(usable, jnp.sum((bias @ information) * bias, 1), jnp.nan)
        chosen = jnp.argmin(jnp.where(usable, squared_bias + variance, jnp.inf))
    return Selection(betas[chosen], betas[pilot], squared_bias, variance)
