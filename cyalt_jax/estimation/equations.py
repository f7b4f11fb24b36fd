"""The weighted divergence and its derivatives U, J and K, for any model and loss.

`counts[group, cell]` need not be whole: expected counts give the asymptotic quantities.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.data.layout import Layout, PerCell, with_observed_shares
from cyalt_jax.losses.loss import (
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
from cyalt_jax.runtime.autodiff import reciprocal, value_and_slopes
from cyalt_jax.schemes.counts.arrangements import BandedLayout
from cyalt_jax.schemes.times.records import RecordLayout
from cyalt_jax.solver.linalg import Matrix

T = TypeVar("T")


class Problem(NamedTuple):
    """The three parts that vary independently: what is modelled, observed and minimised."""

    model: LifetimeModel
    layout: Layout
    loss: Loss


class Cells(NamedTuple):
    """The model at one theta: p, the gradient of log p, and the loss there."""

    p: PerCell
    slopes: PerParameterAndCell
    terms: Terms


@dataclass(frozen=True)
class Sample:
    """One data set of counts. `layout` holds the shares of withdrawals that it shows.

    Other observation schemes override the methods. Everything else is a sum over their cells.
    """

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

    def cells(self, theta_of: Callable[[Array], Theta], x: Array) -> Cells:
        """The cells at `theta_of(x)`, with derivatives by `x`."""
        p, gradient = value_and_slopes(lambda y: probabilities_at(theta_of(y), self), x)
        # Tested this way round so that a NaN stays one.
        empty = p <= UNDERFLOW
        slopes = jnp.where(empty, 0.0, gradient * reciprocal(jnp.where(empty, 1.0, p)))
        return Cells(p, slopes, self.loss.terms(self.observed, p, slopes))

    def by_group(self, function: Callable[[Cells, "Sample"], T], cells: Cells) -> T:
        """`function(cells, self)`, for one that needs a row for each group and gives such rows."""
        return function(cells, self)

    def variability(self, cells: Cells) -> Matrix:
        """K, the covariance of the score per unit, as the model expects it."""
        return _spread(cells, self, None)

    def observed_variability(self, cells: Cells) -> Matrix:
        """K as the data show it.

        The spread of n scores about their own mean lacks a share 1 / n of their variance, and all
        of it in a group of one. Their spread about the model's mean makes up that share.
        """
        about_model = products(unit_scores(cells, self), self.proportions)
        return _spread(cells, self, self.proportions) + about_model / self.units

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        """The score of a unit in each cell, and the share of all units that is expected there."""
        return unit_scores(cells, self), self.weights * cells.p

    def perfect_loglik(self) -> Array:
        """The log-likelihood where the divergence at beta = 0 is nil."""
        retained = 1.0 if self.layout.retained is None else self.layout.retained
        counts = self.units * self.weights * self.proportions
        return jnp.sum(xlogy(counts, self.proportions) - xlogy(counts, retained))

    def has_collapsed(self, theta: Theta) -> Array:
        """Whether the density has shrunk to a spike on a few exact times."""
        return jnp.asarray(False)

    def as_counts(self) -> "Sample":
        """Counts that resemble the data, which is all that starting values need."""
        return self


def problem_of(model: LifetimeModel, layout: Layout, loss: Loss = DPD) -> Problem:
    # Without the profiles, every kind of stress shares one compiled program. Densities need them.
    if isinstance(model, Model) and not isinstance(layout, RecordLayout):
        layout = replace(layout, profiles=())
    return Problem(model, layout, loss)


def counted_sample(problem: Problem, counts: PerCell, beta: ArrayLike) -> Sample:
    model, layout, loss = problem
    assert not isinstance(layout, BandedLayout), "Use sample_of."
    counts = jnp.asarray(counts, float)
    group_units = counts.sum(1, keepdims=True)
    observed = loss.observe(counts / group_units, jnp.asarray(beta, float), layout)
    units = counts.sum()
    layout = with_observed_shares(layout, counts)
    return Sample(model, layout, loss, observed, units, group_units / units)


def probabilities_at(theta: Theta, sample: Sample) -> PerCell:
    return cell_probabilities(sample.model, theta, sample.layout)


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


def unit_scores(cells: Cells, sample: Sample, shares: PerCell | None = None) -> PerParameterAndCell:
    """Minus the change in a group's score as a unit moves from `shares` (default: p) to a cell."""
    assert not isinstance(sample.layout, BandedLayout), "Use sample.by_group."
    if shares is None and not sample.layout.reads_counts:
        shares, effects = cells.p, cells.terms.effects
    else:
        shares = cells.p if shares is None else shares
        effects = _effects_at(cells, sample, shares)
    return effects - jnp.sum(effects * shares, 2, keepdims=True)


def products(vectors: PerParameterAndCell, weights: Array) -> Matrix:
    """The weighted sum of the vectors' outer products."""
    return jnp.sum((vectors * weights)[:, None] * vectors[None], tuple(range(2, vectors.ndim + 1)))


def observed_sensitivity(theta: Theta, sample: Sample) -> Matrix:
    """The Hessian of the divergence over 1 + beta."""
    return value_and_slopes(lambda t: score(cells_at(t, sample), sample), theta)[1]


def _spread(cells: Cells, sample: Sample, shares: PerCell | None) -> Matrix:
    scores = unit_scores(cells, sample, shares)
    return products(scores, sample.weights * (cells.p if shares is None else shares))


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
