"""Limits from bootstrap estimates: their percentiles, plain or with Efron's BCa correction."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import cells_at, sensitivity
from cyalt_jax.estimation.sandwich import inverse_in
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import DataSet, Problem


def bootstrap_limits(
    draws: Float[np.ndarray, "draw value"], centre: Any, z: float, acceleration: Any
) -> Float[np.ndarray, "2 value"]:
    """A draw that is NaN is left out. An `acceleration` of NaN asks for the plain percentiles."""
    usable, levels = np.maximum(np.sum(~np.isnan(draws), 0), 1), np.array([[-z], [z]])
    below = (np.sum(draws < centre, 0) + np.sum(draws == centre, 0) / 2) / usable
    bias = ndtri(np.clip(below, 1 / usable, 1 - 1 / usable))
    with np.errstate(invalid="ignore"):
        corrected = bias + (bias + levels) / np.maximum(1 - acceleration * (bias + levels), 1e-3)
    levels = np.where(np.isnan(corrected), levels, corrected)
    # Order statistics, not interpolation, as a draw can be infinite.
    ranks = np.clip(np.rint(ndtr(levels) * (usable + 1)).astype(int) - 1, 0, usable - 1)
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)


def acceleration(
    problem: Problem, region: Region, data: DataSet, beta: Array, theta: Theta, slopes: Array
) -> Array:
    """BCa's constant: a sixth of the skewness of the quantity's influence, under the model."""
    sample = problem.sample(data, beta)
    cells = cells_at(theta, sample)
    scores, shares = sample.scores_of_units(cells)
    directions = slopes.T @ inverse_in(region, theta, sensitivity(cells, sample))
    per_unit = jnp.tensordot(directions, scores, 1) / sample.units
    second, third = (jnp.sum(sample.units * shares * per_unit**k, (1, 2)) for k in (2, 3))
    return jnp.where(second > 0, third / (6 * second * jnp.sqrt(second)), 0.0)
