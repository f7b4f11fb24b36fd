"""The weighted divergence and its derivatives U, J and K, for any model, scheme and loss.

Counts need not be whole: expected ones give the asymptotic quantities.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import Cells, Sample
from cyalt_jax.solver.geometry import Point, Quadratic
from cyalt_jax.solver.linalg import Matrix


class Sums(NamedTuple):
    """The divergence, U, J and K at one theta, and the number of units."""

    divergence: Array
    score: Theta
    sensitivity: Matrix
    variability: Matrix
    units: Array


def sums_of(cells: Cells, sample: Sample) -> Sums:
    derivatives = score(cells, sample), sensitivity(cells, sample), sample.variability(cells)
    return Sums(weighted_divergence(cells, sample), *derivatives, sample.units)


def cells_at(theta: Theta, sample: Sample) -> Cells:
    return sample.cells(lambda same: same, theta)


def weighted_divergence(cells: Cells, sample: Sample) -> Array:
    """The groups' divergences, weighted by their units. It is zero at a perfect fit."""
    return jnp.sum(sample.weights * cells.terms.divergence)


def loss_scale(cells: Cells, sample: Sample) -> Array:
    """The yardstick for the loss. For the DPD it is the weighted sum of p^(1 + beta)."""
    return jnp.sum(sample.weights * cells.terms.scale)


def score(cells: Cells, sample: Sample) -> Theta:
    """U, the gradient of the divergence over 1 + beta."""
    return jnp.sum(cells.slopes * (sample.weights * cells.terms.residuals), (1, 2))


def sensitivity(cells: Cells, sample: Sample) -> Matrix:
    """J, the expected derivative of the score."""
    weighted = cells.terms.effects * (sample.weights * cells.p)
    return jnp.sum(weighted[:, None] * cells.slopes[None], (2, 3))


def quadratic_at(x: Point, sample: Sample) -> tuple[Quadratic, Cells]:
    """The divergence over 1 + beta, U and J, in the solver's coordinates; and the cells there."""
    cells = sample.cells(lambda y: to_theta(sample.model, y), x)
    return quadratic_of(cells, sample), cells


def quadratic_of(cells: Cells, sample: Sample) -> Quadratic:
    loss = weighted_divergence(cells, sample) / (1 + sample.beta)
    derivatives = score(cells, sample), sensitivity(cells, sample)
    peak = jnp.zeros(()) if cells.peak is None else cells.peak
    return Quadratic(loss, *derivatives, loss_scale(cells, sample), peak)


def observed_sensitivity(theta: Theta, sample: Sample) -> Matrix:
    """The Hessian of the divergence over 1 + beta."""
    return value_and_slopes(lambda t: score(cells_at(t, sample), sample), theta)[1]
