"""The log posterior: log prior - w·n·D / (1 + beta). See "The posterior" in docs/methods.md."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import quadratic_at
from cyalt_jax.estimation.starts.start import metric_at
from cyalt_jax.inference.posteriors.priors import Prior
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import DataSet, Problem, Sample, products
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, eliminate, inverse, only

# The normal prior's standard deviations: of log life in the test, and of a shape's log or logit.
LIFE_SPREAD, SHAPE_SPREAD = 5.0, 2.0
# Where the information vanishes, Jeffreys' factor levels off at this share of that precision.
_LEAST_INFORMATION = 1e-6
# So small a share of it says next to nothing.
_NEGLIGIBLE = 0.01
_DIFFERENCE = 1e-6


class Belief(NamedTuple):
    """What the posteriors of all data sets of one design share. `region` is the prior's support."""

    problem: Problem
    region: Region
    prior: Prior
    calibrate: Any

    @property
    def model(self) -> LifetimeModel:
        return self.problem.model

    @property
    def box(self) -> tuple[Point, Point]:
        return to_point(self.model, self.region.lower), to_point(self.model, self.region.upper)


class Evidence(NamedTuple):
    """One data set, the weight w of its loss, and the default prior that suits it.

    That is a normal, times Jeffreys' factor less its `trend`. Like all that follows, it is in the
    solver's coordinates, with sigma as its log.
    """

    data: Any
    beta: Any
    weight: Any
    centre: Any
    precision: Any
    trend: Any
    has_estimate: Any
    has_factor: Any

    def loosened(self, is_loose: Array) -> "Evidence":
        """With next to no default prior, if `is_loose`."""
        precision = self.precision * jnp.where(is_loose, _NEGLIGIBLE, 1.0)
        return self._replace(precision=precision, has_factor=~is_loose)


def evidence_of(
    belief: Belief, data: DataSet, beta: Array, centre: Point, has_estimate: Array
) -> Evidence:
    model, free, sample = belief.model, belief.region.free, belief.problem.sample(data, beta)
    metric = metric_at(model, centre, sample.as_counts().layout)
    (_, _, curvature, _), cells = quadratic_at(centre, sample)
    # With the ridge, a parameter that only its prior determines counts in neither trace.
    bread = inverse(curvature + 1e-9 * jnp.diag(diagonal(curvature) + 1e-100), free)
    weight = jnp.sum(bread * curvature) / jnp.sum(bread * sample.variability(cells))
    is_likelihood = (beta == 0) & sample.loss.is_density_power
    weight = jnp.where(belief.calibrate & ~is_likelihood, weight, 1.0)

    of_shapes = jnp.diag(belief.prior.shapes * (SHAPE_SPREAD**-2 - LIFE_SPREAD**-2))
    joint = metric / LIFE_SPREAD**2 + of_shapes
    # Given the other parameters, so that it says nothing of those that have priors of their own.
    precision = joint @ inverse(joint, free & belief.prior.defaulted) @ joint
    # A search can come to rest on a level ridge, which is no estimate.
    surplus = weight * sample.units * curvature - _NEGLIGIBLE * precision
    has_estimate &= jnp.isfinite(inverse(surplus, free & belief.prior.defaulted)).all()
    level = jnp.zeros_like(centre)
    evidence = Evidence(data, beta, weight, centre, precision, level, has_estimate, jnp.array(True))
    if belief.prior.jeffreys is None:
        return evidence
    return evidence._replace(trend=_trend(belief, evidence))


def _trend(belief: Belief, evidence: Evidence) -> Point:
    """The slopes that are taken out of Jeffreys' factor, along the ridge of the likelihood.

    The factor would tilt a user's prior, so it is made level in those parameters. And it shrinks
    sigma by one power for each parameter of life, of which powers only one is kept.
    """
    free, centre, prior = belief.region.free, evidence.centre, belief.prior
    of_life = free & prior.defaulted & ~prior.shapes
    slopes = _with_slopes(partial(log_jeffreys, belief, evidence), centre)[1]
    information = _information(belief, evidence, centre)
    slopes -= information @ inverse(information, of_life) @ jnp.where(of_life, slopes, 0.0)
    taken = jnp.where(prior.defaulted, 1 - 1 / jnp.maximum(of_life.sum(), 1), 1.0)
    return jnp.where(free, taken * slopes, 0.0)


def _information(belief: Belief, evidence: Evidence, x: Point) -> Matrix:
    """Fisher's, whatever the loss. Exact times count as units that were inspected at them."""
    counts = belief.problem.sample(evidence.data, evidence.beta).as_counts()
    cells = counts.cells(lambda y: to_theta(belief.model, y), x)
    information = products(cells.slopes, counts.units * counts.weights * cells.p)
    # Rounding must not make a pivot negative.
    return information * (1 + 1e-10 * np.eye(len(x))) + _LEAST_INFORMATION * evidence.precision


def log_jeffreys(belief: Belief, evidence: Evidence, x: Point) -> Array:
    """Half the log determinant of the information, less its trend."""
    if belief.prior.jeffreys is None:
        return jnp.zeros(())
    covered = only(_information(belief, evidence, x), belief.prior.jeffreys & belief.region.free)
    pivots = eliminate(covered, covered[:, :0])[1]
    value = jnp.sum(jnp.log(pivots)) / 2 - evidence.trend @ (x - evidence.centre)
    return jnp.where(evidence.has_factor, value, 0.0)


def log_stretching(belief: Belief, x: Point, among: Array) -> Array:
    """The log Jacobian of theta by x, over some of the parameters."""
    rates = jax.jvp(lambda y: to_theta(belief.model, y), (x,), (jnp.ones_like(x),))[1]
    return jnp.sum(jnp.log(jnp.where(among, rates, 1.0)))


def log_own_prior(belief: Belief, x: Point) -> Array:
    stated = belief.region.free & ~belief.prior.defaulted
    return belief.prior.log_own(to_theta(belief.model, x)) + log_stretching(belief, x, stated)


def log_prior(belief: Belief, evidence: Evidence, x: Point) -> Array:
    gap = x - evidence.centre
    default = log_jeffreys(belief, evidence, x) - gap @ evidence.precision @ gap / 2
    return log_own_prior(belief, x) + default


def log_prior_and_slopes(belief: Belief, evidence: Evidence, x: Point) -> tuple[Array, Point]:
    value, slopes = _with_slopes(partial(log_prior, belief, evidence), x)
    return value, jnp.where(belief.region.free, slopes, 0.0)


def _with_slopes(function: Callable[[Point], Array], x: Point) -> tuple[Array, Point]:
    """Jeffreys' factor takes the model's second derivative, which JAX lacks for `gammainc`.

    Differences then serve, since the sampler accepts or rejects by the value alone.
    """
    try:
        return value_and_slopes(function, x)
    except NotImplementedError:
        steps = _DIFFERENCE * np.eye(len(x))
        values = jax.vmap(function)(x + np.vstack([np.zeros(len(x)), steps, -steps]))
        return values[0], (values[1 : len(x) + 1] - values[len(x) + 1 :]) / (2 * _DIFFERENCE)


def weighted_loss(sample: Sample, weight: Array, x: Point) -> tuple[Array, Point, Matrix]:
    """w·n·D / (1 + beta), its gradient, and its expected curvature."""
    (loss, gradient, curvature, _), factor = quadratic_at(x, sample)[0], weight * sample.units
    return factor * loss, factor * gradient, factor * curvature


def log_posterior(belief: Belief, evidence: Evidence, x: Point) -> tuple[Array, Point]:
    """With its gradient."""
    sample = belief.problem.sample(evidence.data, evidence.beta)
    loss, gradient, _ = weighted_loss(sample, evidence.weight, x)
    prior, slopes = log_prior_and_slopes(belief, evidence, x)
    return prior - loss, jnp.where(belief.region.free, slopes - gradient, 0.0)


def log_density_of_theta(belief: Belief, evidence: Evidence, theta: Theta) -> Array:
    """On the parameters' own scales. The entries of known parameters are not read."""
    region = belief.region
    theta = jnp.where(region.free, theta, region.lower)
    x = to_point(belief.model, theta)
    is_inside = jnp.all((region.lower <= theta) & (theta <= region.upper) & jnp.isfinite(x))
    x = jnp.where(is_inside, x, evidence.centre)
    sample = belief.problem.sample(evidence.data, evidence.beta)
    loss = weighted_loss(sample, evidence.weight, x)[0]
    value = log_prior(belief, evidence, x) - loss - log_stretching(belief, x, region.free)
    return jnp.where(is_inside, value, -np.inf)
