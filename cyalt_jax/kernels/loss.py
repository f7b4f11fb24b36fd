"""The weighted density power divergence and its derivatives.

`counts[group, cell]` need not be whole: expected counts give the asymptotic quantities.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, with_observed_withdrawals
from cyalt_jax.model.model import Model, Theta, cell_probabilities
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import Matrix

PerCell = Float[Array, "group cell"]

# Below this a probability has underflowed; from this beta up, such a cell's weight p^beta is nil.
_UNDERFLOW = 1e-300
_BETA_THAT_IGNORES_UNDERFLOW = 0.05


class Sample(NamedTuple):
    """One data set with its beta, and the parts of the loss that do not depend on theta."""

    layout: Layout
    beta: Array
    units: Array
    weights: Float[Array, "group 1"]
    proportions: PerCell
    log_proportions: PerCell
    powered_proportions: PerCell


class Cells(NamedTuple):
    """The model at one theta: p, log p, p^beta and the gradient of log p."""

    p: PerCell
    log_p: PerCell
    powered: PerCell
    slopes: Float[Array, "parameter group cell"]


def sample_of(layout: Layout, counts: PerCell, beta: ArrayLike) -> Sample:
    counts, beta = jnp.asarray(counts, float), jnp.asarray(beta, float)
    group_units = counts.sum(1, keepdims=True)
    units = group_units.sum()
    proportions = counts / group_units
    logs = jnp.log(jnp.where(proportions > _UNDERFLOW, proportions, 1.0))
    layout = with_observed_withdrawals(layout, counts)
    return Sample(layout, beta, units, group_units / units, proportions, logs, jnp.exp(beta * logs))


@jax.custom_jvp
def _reciprocal(p: Array) -> Array:
    """1 / p, whose derivative avoids p², which underflows for the smallest cells."""
    return 1 / p


_reciprocal.defjvps(lambda change, result, _: -(change * result) * result)


def cells_of(probabilities: Callable[[Array], PerCell], x: Array, beta: Array) -> Cells:
    p, gradient = value_and_slopes(probabilities, x)
    # Tested this way round so that a NaN stays one.
    empty = p <= _UNDERFLOW
    safe = jnp.where(empty, 1.0, p)
    log_p = jnp.where(empty, np.log(_UNDERFLOW), jnp.log(safe))
    slopes = jnp.where(empty, 0.0, gradient * _reciprocal(safe))
    return Cells(p, log_p, jnp.exp(beta * log_p), slopes)


def cells_at(model: Model, theta: Theta, sample: Sample) -> Cells:
    return cells_of(lambda t: cell_probabilities(model, t, sample.layout), theta, sample.beta)


def divergence(cells: Cells, sample: Sample) -> Array:
    """The weighted DPD: zero at a perfect fit, and Kullback-Leibler at beta = 0."""
    observed = sample.proportions
    # expm1(b·x) / b tends to x, so a vanishing b stands in for beta = 0.
    beta = jnp.maximum(sample.beta, 1e-100)
    box_cox = jnp.expm1(beta * (cells.log_p - sample.log_proportions)) * (1 / beta)
    terms = cells.powered * (cells.p - observed) - observed * sample.powered_proportions * box_cox
    impossible = (cells.p <= _UNDERFLOW) & (observed > 1e-100)
    terms = jnp.where(impossible & (beta < _BETA_THAT_IGNORES_UNDERFLOW), jnp.inf, terms)
    return jnp.sum(sample.weights * terms)


def loss_scale(cells: Cells, sample: Sample) -> Array:
    """The weighted sum of p^(1 + beta): 1 at beta = 0, and the yardstick for the loss."""
    return jnp.sum(sample.weights * cells.powered * cells.p)


def score(cells: Cells, sample: Sample) -> Theta:
    """U, the gradient of the divergence over 1 + beta."""
    residuals = sample.weights * cells.powered * (cells.p - sample.proportions)
    return jnp.sum(cells.slopes * residuals, (1, 2))


def sensitivity(cells: Cells, sample: Sample) -> Matrix:
    """J, the expected derivative of the score."""
    weighted = cells.slopes * (sample.weights * cells.powered * cells.p)
    return jnp.sum(weighted[:, None] * cells.slopes[None], (2, 3))


def unit_scores(
    cells: Cells, sample: Sample, shares: PerCell
) -> Float[Array, "parameter group cell"]:
    """Minus the change in a group's score as one unit moves from `shares` into each cell."""
    if sample.layout.retained is None:
        effects = cells.powered * cells.slopes
    else:
        effects = _effects_through_withdrawals(cells, sample, shares)
    return effects - jnp.sum(effects * shares, 2, keepdims=True)


def variability(cells: Cells, sample: Sample, shares: PerCell | None = None) -> Matrix:
    """K, the covariance of the score per unit, when units fall by `shares` (default: p)."""
    shares = cells.p if shares is None else shares
    scores = unit_scores(cells, sample, shares)
    return jnp.sum((scores * (sample.weights * shares))[:, None] * scores[None], (2, 3))


def observed_sensitivity(model: Model, theta: Theta, sample: Sample) -> Matrix:
    """The Hessian of the divergence over 1 + beta."""
    return value_and_slopes(lambda t: score(cells_at(model, t, sample), sample), theta)[1]


def _effects_through_withdrawals(cells: Cells, sample: Sample, shares: PerCell) -> Array:
    """Withdrawal shares are read off the counts, so a unit also moves the score through them.

    Ignoring that overstates K for every beta above 0.
    """
    before = jnp.asarray(sample.layout.retained)

    def total_score(observed: PerCell) -> Theta:
        after = jnp.asarray(with_observed_withdrawals(sample.layout, observed).retained)
        usable = (before > 0) & (after > 0)
        ratio = jnp.where(usable, after, 1.0) / jnp.where(usable, before, 1.0)
        residuals = cells.powered * ratio**sample.beta * (cells.p * ratio - observed)
        return jnp.sum(cells.slopes * residuals, (1, 2))

    return -jax.jacrev(total_score)(shares)
