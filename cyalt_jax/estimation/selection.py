"""Warwick and Jones's choice of beta: the least estimated mean squared error against a pilot."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cyalt_jax.estimation.runners import Runner
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.status import succeeded

GRID = tuple(step / 10 for step in range(11))
ROUNDS = 2


class Selection(NamedTuple):
    """Errors are in the metric of the sample's Fisher information; NaN where a fit failed."""

    beta: Any
    pilot: Any
    squared_bias: Float[np.ndarray, " beta"]
    variance: Float[np.ndarray, " beta"]


def select(
    runner: Runner, region: Region, betas: Sequence[float] = GRID, rounds: int = ROUNDS
) -> Selection:
    """The largest beta with a fit is the first pilot; each round's choice is the next."""
    grid = [np.float64(beta) for beta in betas]
    fits = [runner.fit(region, beta) for beta in grid]
    thetas = np.stack([fit.theta for fit in fits], -2)
    spreads = np.stack([runner.covariance(region, beta) for beta in grid], -3)
    usable = succeeded(np.stack([fit.status for fit in fits], -1))
    usable &= np.isfinite(spreads).all((-2, -1))

    def at(chosen: np.ndarray) -> np.ndarray:
        return np.take_along_axis(thetas, chosen[..., None, None], -2)

    chosen = np.argmax(np.where(usable, grid, -1.0), -1)
    sums = runner.with_dpd().sums(np.float64(0), at(chosen)[..., 0, :])
    information = (sums.units * sums.sensitivity.T).T
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.where(usable, np.einsum("...bij,...ij->...b", spreads, information), np.nan)
        for _ in range(rounds):
            pilot, bias = chosen, thetas - at(chosen)
            squared_bias = np.where(usable, np.sum((bias @ information) * bias, -1), np.nan)
            chosen = np.argmin(np.where(usable, squared_bias + variance, np.inf), -1)
    return Selection(np.array(grid)[chosen], np.array(grid)[pilot], squared_bias, variance)
