"""The log posterior: log prior - w·n·D / (1 + beta). See "The posterior" in docs/methods.md."""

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
from cyalt_jax.schemes.scheme import DataSet, Problem, Sample
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, inverse

# The default prior's standard deviations: of log life in the test, and of a shape's log or logit.
LIFE_SPREAD, SHAPE_SPREAD = 5.0, 2.0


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
    """One data set, the weight w of its loss, and the normal default prior that suits it.

    Like all that follows, that prior is in the solver's coordinates, with sigma as its log.
    """

    data: Any
    beta: Any
    weight: Any
    centre: Any
    precision: Any


def evidence_of(belief: Belief, data: DataSet, beta: Array, centre: Point) -> Evidence:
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
    return Evidence(data, beta, weight, centre, precision)


def log_stretching(belief: Belief, x: Point, among: Array) -> Array:
    """The log Jacobian of theta by x, over some of the parameters."""
    rates = jax.jvp(lambda y: to_theta(belief.model, y), (x,), (jnp.ones_like(x),))[1]
    return jnp.sum(jnp.log(jnp.where(among, rates, 1.0)))


def log_own_prior(belief: Belief, x: Point) -> Array:
    stated = belief.region.free & ~belief.prior.defaulted
    return belief.prior.log_own(to_theta(belief.model, x)) + log_stretching(belief, x, stated)


def log_prior(belief: Belief, evidence: Evidence, x: Point) -> Array:
    gap = x - evidence.centre
    return log_own_prior(belief, x) - gap @ evidence.precision @ gap / 2


def weighted_loss(sample: Sample, weight: Array, x: Point) -> tuple[Array, Point, Matrix]:
    """w·n·D / (1 + beta), its gradient, and its expected curvature."""
    (loss, gradient, curvature, _), factor = quadratic_at(x, sample)[0], weight * sample.units
    return factor * loss, factor * gradient, factor * curvature


def log_posterior(belief: Belief, evidence: Evidence, x: Point) -> tuple[Array, Point]:
    """With its gradient."""
    sample = belief.problem.sample(evidence.data, evidence.beta)
    loss, gradient, _ = weighted_loss(sample, evidence.weight, x)
    prior, slopes = value_and_slopes(lambda y: log_prior(belief, evidence, y), x)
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
