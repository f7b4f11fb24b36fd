"""The weighted divergence and its derivatives U, J and K, for any model and loss.

`counts[group, cell]` need not be whole: expected counts give the asymptotic quantities.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.data.layout import Layout, PerCell, with_observed_shares
from cyalt_jax.kernels.losses import (
    DPD,
    UNDERFLOW,
    Loss,
    Observed,
    PerGroup,
    PerParameterAndCell,
    Terms,
)
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.model import Model
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import Matrix


class Problem(NamedTuple):
    """The three parts that vary independently: what is modelled, observed and minimised."""

    model: LifetimeModel
    layout: Layout
    loss: Loss


class Sample(NamedTuple):
    """One data set of a problem. `layout` holds the shares of withdrawals that it shows."""

    model: LifetimeModel
    layout: Layout
    loss: Loss
    observed: Observed
    units: Array
    weights: PerGroup

    @property
    def beta(self) -> Array:
        return self.observed.beta

    @property
    def proportions(self) -> PerCell:
        return self.observed.shares


class Cells(NamedTuple):
    """The model at one theta: p, the gradient of log p, and the loss there."""

    p: PerCell
    slopes: PerParameterAndCell
    terms: Terms


def problem_of(model: LifetimeModel, layout: Layout, loss: Loss = DPD) -> Problem:
    # Without the profiles, every kind of stress shares one compiled program.
    return Problem(
        model, replace(layout, profiles=()) if isinstance(model, Model) else layout, loss
    )


def sample_of(problem: Problem, counts: PerCell, beta: ArrayLike) -> Sample:
    model, layout, loss = problem
    counts = jnp.asarray(counts, float)
    group_units = counts.sum(1, keepdims=True)
    observed = loss.observe(counts / group_units, jnp.asarray(beta, float), layout)
    units = counts.sum()
    layout = with_observed_shares(layout, counts)
    return Sample(model, layout, loss, observed, units, group_units / units)


def probabilities_at(theta: Theta, sample: Sample) -> PerCell:
    return cell_probabilities(sample.model, theta, sample.layout)


@jax.custom_jvp
def _reciprocal(p: Array) -> Array:
    """1 / p, whose derivative avoids p², which underflows for the smallest cells."""
    return 1 / p


_reciprocal.defjvps(lambda change, result, _: -(change * result) * result)


def cells_of(probabilities: Callable[[Array], PerCell], x: Array, sample: Sample) -> Cells:
    p, gradient = value_and_slopes(probabilities, x)
    # Tested this way round so that a NaN stays one.
    empty = p <= UNDERFLOW
    slopes = jnp.where(empty, 0.0, gradient * _reciprocal(jnp.where(empty, 1.0, p)))
    return Cells(p, slopes, sample.loss.terms(sample.observed, p, slopes))


def cells_at(theta: Theta, sample: Sample) -> Cells:
    return cells_of(lambda t: probabilities_at(t, sample), theta, sample)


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


def unit_scores(cells: Cells, sample: Sample, shares: PerCell | None = None) -> PerParameterAndCell:
    """Minus the change in a group's score as a unit moves from `shares` (default: p) to a cell."""
    if shares is None and not sample.layout.reads_counts:
        shares, effects = cells.p, cells.terms.effects
    else:
        shares = cells.p if shares is None else shares
        effects = _effects_at(cells, sample, shares)
    return effects - jnp.sum(effects * shares, 2, keepdims=True)


def variability(cells: Cells, sample: Sample, shares: PerCell | None = None) -> Matrix:
    """K, the covariance of the score per unit, when units fall by `shares` (default: p)."""
    scores = unit_scores(cells, sample, shares)
    weighted = scores * (sample.weights * (cells.p if shares is None else shares))
    return jnp.sum(weighted[:, None] * scores[None], (2, 3))


def observed_sensitivity(theta: Theta, sample: Sample) -> Matrix:
    """The Hessian of the divergence over 1 + beta."""
    return value_and_slopes(lambda t: score(cells_at(t, sample), sample), theta)[1]


def _effects_at(cells: Cells, sample: Sample, shares: PerCell) -> PerParameterAndCell:
    """Minus the derivative of the score by the observed shares.

    Withdrawals and unknown causes have their shares read off the counts, so a unit also moves the
    score through those. Ignoring that overstates K for every beta above 0.
    """

    def total_score(observed: PerCell) -> Theta:
        p, before = cells.p, sample.layout.retained
        if sample.layout.reads_counts and before is not None:
            after = jnp.asarray(with_observed_shares(sample.layout, observed).retained)
            usable = (before > 0) & (after > 0)
            p *= jnp.where(usable, after, 1.0) / jnp.where(usable, before, 1.0)
        seen = sample.loss.observe(observed, sample.beta, sample.layout)
        terms = sample.loss.terms(seen, p, cells.slopes)
        return jnp.sum(cells.slopes * terms.residuals, (1, 2))

    return -jax.jacrev(total_score)(shares)
