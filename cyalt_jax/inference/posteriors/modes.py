"""The posterior's modes, by descents from the estimate and from all the starts of its search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.estimation.search.descent import FINAL_STEPS
from cyalt_jax.estimation.search.driver import starts_of
from cyalt_jax.estimation.starts.recipes import STARTS
from cyalt_jax.estimation.starts.start import Metrics, Points
from cyalt_jax.inference.posteriors.density import (
    Belief,
    Evidence,
    evidence_of,
    log_own_prior,
    log_prior_and_slopes,
    weighted_loss,
)
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.blocks import blockwise, one_by_one
from cyalt_jax.runtime.buffers import over_rows
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.schemes.scheme import DataSet
from cyalt_jax.solver.geometry import Box, Point, Quadratic
from cyalt_jax.solver.linalg import Matrix, inverse, only
from cyalt_jax.solver.scoring import ScoringSolver

_TOLERANCE, _MOST_MODES = 1e-4, 8
# In standard deviations.
_APART, _PROBED = 2.0, 3.0
# The data leave a parameter open if it can stray by this share of the normal prior's spread.
_OPEN = 0.5


class Modes(NamedTuple):
    """The heaviest first, by Laplace's approximation. Spare places have a `share` of 0.

    `undefined_at` is a point near the estimate or a mode at which the user's prior is NaN, if
    there is one, and else holds NaN. `left_open` marks the parameters that data with no estimate
    leave to Jeffreys' prior.
    """

    x: Float[Any, "mode parameter"]
    cov: Float[Any, "mode parameter parameter"]
    share: Float[Any, " mode"]
    undefined_at: Any
    left_open: Any


def modes_of_rows(
    belief: Belief, data: np.ndarray, beta: np.ndarray, estimates: np.ndarray
) -> tuple[Evidence, Modes]:
    """A row that has no estimate, but NaN, centres its default prior on the best of the starts."""
    work, (lower, upper, *_) = belief.problem.work * STARTS, belief.region
    shared = belief.problem.likelihood, lower, upper
    starts = over_rows(blockwise(starts_of, one_by_one), work, shared, data, estimates)
    rows, find = (data, beta, estimates, *starts), blockwise(_modes, one_by_one)
    evidence, modes = over_rows(find, work, (belief, np.False_), *rows)
    lacking = np.flatnonzero(~evidence.has_estimate)
    if belief.prior.jeffreys is None or not len(lacking):
        return evidence, modes
    # Jeffreys' factor closes every side, so only a search without it shows which are open.
    loose = over_rows(find, work, (belief, np.True_), *rows_of(rows, lacking))[1]
    at, precision = np.flatnonzero(belief.prior.defaulted & belief.region.free), evidence.precision
    of_prior = np.linalg.inv(precision[np.ix_(lacking, at, at)])
    # What follows from a parameter with a prior of its own does not count.
    given_own = of_prior @ precision[np.ix_(lacking, at)]
    shift = (loose.x - modes.x[lacking])[:, :1]
    squares = given_own @ (loose.cov[:, 0] + shift.mT @ shift) @ given_own.mT
    is_closed = (squares < _OPEN**2 * of_prior).diagonal(0, 1, 2) & (loose.share[:, :1] > 0)
    left_open = np.array(modes.left_open)
    left_open[np.ix_(lacking, at)] = ~is_closed
    return evidence, modes._replace(left_open=left_open)


def _modes(
    belief: Belief,
    is_loose: Array,
    data: DataSet,
    beta: Array,
    estimate: Theta,
    points: Points,
    metrics: Metrics,
) -> tuple[Evidence, Modes]:
    sample, (lower, upper) = belief.problem.sample(data, beta), belief.box
    misfits = vmap_lanes(lambda x: weighted_loss(sample, jnp.ones(()), x)[0])(points)
    best_start = points[jnp.argmin(jnp.nan_to_num(misfits, nan=jnp.inf))]
    is_fitted = ~jnp.isnan(estimate).any()
    centre = jnp.where(is_fitted, to_point(belief.model, estimate), best_start)
    centre = jnp.where(belief.region.free, centre, lower)
    evidence = evidence_of(belief, data, beta, centre, is_fitted).loosened(is_loose)
    # On the very edge of its support, a prior can be 0.
    margin = 1e-9 * jnp.where(belief.region.free, jnp.minimum(upper - lower, 1.0), 0.0)
    lower, upper = lower + margin, upper - margin

    def quadratic(x: Point) -> Quadratic:
        loss, gradient, curvature = weighted_loss(sample, evidence.weight, x)
        prior, slopes = log_prior_and_slopes(belief, evidence, x)
        curvature += evidence.precision + _own_curvature(belief, x)
        return Quadratic(loss - prior, gradient - slopes, curvature, sample.units)

    def descend(start: Point, metric: Matrix) -> tuple[Point, Matrix, Array, Array, Array]:
        solver = ScoringSolver(quadratic, None, _TOLERANCE, FINAL_STEPS)
        x, state = solver.run(jnp.clip(start, lower, upper), Box(lower, upper, metric))
        # Under a flat prior the curvature can vanish, but a chain needs some scale to begin with.
        curvature = only(state.best.curvature + 1e-3 * metric, belief.region.free)
        converged = state.error <= _TOLERANCE
        # A weak prior stops a density's collapse onto tied times somewhere, but that is no mode.
        is_spike = sample.has_collapsed(to_theta(belief.model, x), converged & is_fitted)
        return x, curvature, state.best.loss, converged, is_spike

    x, curvature, loss, converged, is_spike = vmap_lanes(descend)(points, metrics)
    log_mass = -loss - jnp.linalg.slogdet(curvature)[1] / 2
    log_mass = jnp.where((converged | (loss == loss.min())) & ~is_spike, log_mass, -jnp.inf)
    log_mass = jnp.where(_is_repeated(x, curvature, log_mass), -jnp.inf, log_mass)
    best = jnp.argsort(-jnp.nan_to_num(log_mass, nan=-jnp.inf))[:_MOST_MODES]
    mass = jnp.nan_to_num(jnp.exp(log_mass[best] - log_mass[best[0]]))
    cov = jnp.stack([inverse(each, belief.region.free) for each in curvature[best]])
    steps = _PROBED * cov[0] / jnp.sqrt(jnp.diag(cov[0]))[:, None]
    probes = jnp.vstack([evidence.centre, x[best[0]] + steps, x[best[0]] - steps])
    undefined_at = _first_undefined(belief, jnp.clip(probes, lower, upper))
    return evidence, Modes(
        x[best], cov, mass / mass.sum(), undefined_at, jnp.zeros(len(lower), bool)
    )


def _own_curvature(belief: Belief, x: Point) -> Matrix:
    """That of the user's prior, with any upward bend turned down so that steps stay downhill."""
    if belief.prior.own is None:
        return jnp.zeros((len(x), len(x)))

    def slopes(y: Point) -> Point:
        return value_and_slopes(lambda z: log_own_prior(belief, z), y)[1]

    (slope, bend), (lower, upper) = value_and_slopes(slopes, x), belief.box
    sizes, axes = jnp.linalg.eigh(jnp.nan_to_num(bend))
    # A prior with no bend, such as a uniform or an exponential, shows its spread in other ways.
    is_straight = belief.region.free & ~belief.prior.defaulted & (jnp.diag(bend) == 0)
    spread = jnp.where(is_straight, slope**2 + 12 / (upper - lower) ** 2, 0.0)
    return axes * jnp.abs(sizes) @ axes.T + jnp.diag(spread)


def _is_repeated(x: Points, curvature: Metrics, log_mass: Array) -> Array:
    """Whether each descent ended within the spread of a heavier one."""
    gaps = x[None] - x[:, None]
    distances = jnp.einsum("abi,aij,abj->ab", gaps, curvature, gaps)
    rank = jnp.argsort(jnp.argsort(-log_mass))
    return jnp.any((distances < _APART**2) & (rank[:, None] < rank[None]), 0)


def _first_undefined(belief: Belief, probes: Points) -> Point:
    undefined = jnp.isnan(vmap_lanes(lambda x: log_own_prior(belief, x))(probes))
    undefined &= jnp.isfinite(probes).all(1)
    return jnp.where(undefined.any(), probes[jnp.argmax(undefined)], jnp.nan)
