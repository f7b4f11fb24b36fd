"""The posterior's modes, by descents from the estimate and from all the starts of its search."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.estimation.readings import quadratics_at, samples_of
from cyalt_jax.estimation.search.descent import FINAL_STEPS
from cyalt_jax.estimation.starts.hazard_curves import curve_metrics
from cyalt_jax.estimation.starts.recipes import STARTS, by_row, flat, for_each_start
from cyalt_jax.estimation.starts.start import Metrics, Points, metrics_at, starts_of
from cyalt_jax.inference.posteriors.density import (
    BayesianModel,
    WeightedData,
    read_own_prior,
    read_posteriors,
    weighted_data,
)
from cyalt_jax.model.coordinates import space_of, to_point
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.runtime.rows import in_plain_vmap, over_rows
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.solver.geometry import Box
from cyalt_jax.solver.linalg import inverse, only
from cyalt_jax.solver.minimising import minimised

_TOLERANCE, _MOST_MODES = np.float64(1e-4), 8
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
    bayesian: BayesianModel, data: np.ndarray, beta: np.ndarray, estimates: np.ndarray
) -> tuple[WeightedData, Modes]:
    """A row that has no estimate, but NaN, centres its default prior on the best of the starts."""
    problem, is_fitted = bayesian.problem, ~np.isnan(estimates).any(1)
    points, metrics = starts_of(problem, bayesian.region, data, estimates)
    samples = for_each_start(samples_of(problem, data, beta))
    misfits = by_row(quadratics_at(problem, flat(points, len(data)), samples).loss)
    best_start = points[np.arange(len(data)), np.nan_to_num(misfits, nan=np.inf).argmin(1)]
    centre = np.where(is_fitted[:, None], to_point(bayesian.model, estimates), best_start)
    centre = np.where(bayesian.region.free, centre, bayesian.box[0])
    # Where several shapes can make up for each other, only the curves show what the data see.
    metrics_of = metrics_at if on_probability_paper(problem.model) else curve_metrics
    own = data, beta, centre, metrics_of(problem, data, centre), is_fitted
    weighted = over_rows(weighted_data, problem.work, (bayesian.without_own,), *own)
    modes = _modes(bayesian, weighted, is_fitted, points, metrics)
    lacking = np.flatnonzero(~weighted.has_estimate)
    if bayesian.prior.jeffreys is None or not len(lacking):
        return weighted, modes
    # Jeffreys' factor closes every side, so only a search without it shows which are open.
    loose = _modes(bayesian, *rows_of((weighted.loosened(), is_fitted, points, metrics), lacking))
    at, precision = (
        np.flatnonzero(bayesian.prior.defaulted & bayesian.region.free),
        weighted.precision,
    )
    of_prior = np.linalg.inv(precision[np.ix_(lacking, at, at)])
    # What follows from a parameter with a prior of its own does not count.
    given_own = of_prior @ precision[np.ix_(lacking, at)]
    shift = (loose.x - modes.x[lacking])[:, :1]
    squares = given_own @ (loose.cov[:, 0] + shift.mT @ shift) @ given_own.mT
    is_closed = (squares < _OPEN**2 * of_prior).diagonal(0, 1, 2) & (loose.share[:, :1] > 0)
    left_open = np.array(modes.left_open)
    left_open[np.ix_(lacking, at)] = ~is_closed
    return weighted, modes._replace(left_open=left_open)


@np.errstate(invalid="ignore", divide="ignore")
def _modes(
    bayesian: BayesianModel,
    weighted: WeightedData,
    is_fitted: np.ndarray,
    points: Points,
    metrics: Metrics,
) -> Modes:
    (lower, upper), free, rows = bayesian.box, bayesian.region.free, len(points)
    problem, read = bayesian.problem, partial(read_posteriors, bayesian)
    # On the very edge of its support, a prior can be 0.
    margin = 1e-9 * np.where(free, np.minimum(upper - lower, 1.0), 0.0)
    box = Box(lower + margin, upper - margin, flat(metrics, rows))
    starts, own = np.clip(flat(points, rows), *box[:2]), (for_each_start(weighted),)
    x, at, converged, *_ = by_row(
        minimised(read, problem.work, own, starts, box, _TOLERANCE, FINAL_STEPS)
    )
    # A weak prior stops a density's collapse onto tied times somewhere, but that is no mode.
    is_spike = problem.scheme.is_spike(problem.loss, at.peak, converged & is_fitted[:, None])
    is_mode = (converged | (at.loss == at.loss.min(1, keepdims=True))) & ~is_spike
    # Under a flat prior the curvature can vanish, but a chain needs some scale to begin with.
    ends = x, at.curvature + 1e-3 * metrics, np.where(is_mode, at.loss, np.inf)
    x, cov, share = over_rows(_heaviest, STARTS**2, (free,), *ends, vectorised=in_plain_vmap)

    steps = _PROBED * cov[:, 0] / np.sqrt(cov[:, 0].diagonal(0, 1, 2))[..., None]
    probes = np.hstack([weighted.centre[:, None], x[:, :1] + steps, x[:, :1] - steps])
    undefined_at = _first_undefined(bayesian, np.clip(probes, *box[:2]))
    return Modes(x, cov, share, undefined_at, np.zeros((rows, len(free)), bool))


def _heaviest(free: Array, x: Points, curvature: Metrics, loss: Array) -> tuple[Array, ...]:
    """The distinct modes among the ends of the descents, their covariances and their shares."""
    curvature = jax.vmap(only, (0, None))(curvature, free)
    log_mass = jnp.where(loss == jnp.inf, -jnp.inf, -loss - jnp.linalg.slogdet(curvature)[1] / 2)
    log_mass = jnp.where(_is_repeated(x, curvature, log_mass), -jnp.inf, log_mass)
    best = jnp.argsort(-jnp.nan_to_num(log_mass, nan=-jnp.inf))[:_MOST_MODES]
    mass = jnp.nan_to_num(jnp.exp(log_mass[best] - log_mass[best[0]]))
    return x[best], jax.vmap(inverse, (0, None))(curvature[best], free), mass / mass.sum()


def _is_repeated(x: Points, curvature: Metrics, log_mass: Array) -> Array:
    """Whether each descent ended within the spread of a heavier one."""
    gaps = x[None] - x[:, None]
    distances = jnp.einsum("abi,aij,abj->ab", gaps, curvature, gaps)
    rank = jnp.argsort(jnp.argsort(-log_mass))
    return jnp.any((distances < _APART**2) & (rank[:, None] < rank[None]), 0)


def _first_undefined(bayesian: BayesianModel, probes: np.ndarray) -> np.ndarray:
    if bayesian.prior.own is None:
        return np.full(probes[:, 0].shape, np.nan)
    shared = space_of(bayesian.model), bayesian.prior
    x = probes.reshape(-1, probes.shape[2])
    logs = over_rows(read_own_prior, bayesian.problem.work, shared, x)[0]
    undefined = np.isnan(logs).reshape(len(probes), -1) & np.isfinite(probes).all(2)
    first = probes[np.arange(len(probes)), undefined.argmax(1)]
    return np.where(undefined.any(1, keepdims=True), first, np.nan)
