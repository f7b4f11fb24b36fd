"""The log posterior: log prior - w·n·D / (1 + beta). See "The posterior" in docs/methods.md."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.estimation.equations import quadratic_at
from cyalt_jax.inference.posteriors.priors import Prior
from cyalt_jax.model.coordinates import Space, space_of, to_point, to_theta
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Parametrised, Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.rows import Mapped
from cyalt_jax.schemes.scheme import DataSet, Problem, products
from cyalt_jax.solver.geometry import Point, Quadratic
from cyalt_jax.solver.linalg import Matrix, diagonal, eliminate, inverse, only

# The normal prior's standard deviations: of log life in the test, and of a shape's log or logit.
LIFE_SPREAD, SHAPE_SPREAD = 5.0, 2.0
# Where the information vanishes, Jeffreys' factor levels off at this share of that precision.
_LEAST_INFORMATION = 1e-6
# So small a share of it says next to nothing.
_NEGLIGIBLE = 0.01
_DIFFERENCE = 1e-6


class BayesianModel(NamedTuple):
    """What the posteriors of all data sets of one design share. `region` is the prior's support."""

    problem: Problem
    region: Region
    prior: Prior
    calibrate: Any

    @property
    def without_own(self) -> "BayesianModel":
        """For the programs that hold the model, so that another prior does not compile them."""
        return self._replace(prior=self.prior._replace(own=None))

    @property
    def model(self) -> LifetimeModel:
        return self.problem.model

    @property
    def box(self) -> tuple[Point, Point]:
        return to_point(self.model, self.region.lower), to_point(self.model, self.region.upper)


class WeightedData(NamedTuple):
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

    def loosened(
        self,
    ) -> "WeightedData":
        """With next to no default prior."""
        return self._replace(precision=self.precision * _NEGLIGIBLE, has_factor=~self.has_factor)


def weighted_data(
    bayesian: BayesianModel,
    data: DataSet,
    beta: Array,
    centre: Point,
    metric: Matrix,
    has_estimate: Array,
) -> WeightedData:
    free, sample = bayesian.region.free, bayesian.problem.sample(data, beta)
    (_, _, curvature, *_), cells = quadratic_at(centre, sample)
    # With the ridge, a parameter that only its prior determines counts in neither trace.
    bread = inverse(curvature + 1e-9 * jnp.diag(diagonal(curvature) + 1e-100), free)
    weight = jnp.sum(bread * curvature) / jnp.sum(bread * sample.variability(cells))
    is_likelihood = (beta == 0) & sample.loss.is_likelihood_at_zero
    weight = jnp.where(bayesian.calibrate & ~is_likelihood, weight, 1.0)

    of_shapes = jnp.diag(bayesian.prior.shapes * (SHAPE_SPREAD**-2 - LIFE_SPREAD**-2))
    joint = metric / LIFE_SPREAD**2 + of_shapes
    # Given the other parameters, so that it says nothing of those that have priors of their own.
    precision = joint @ inverse(joint, free & bayesian.prior.defaulted) @ joint
    # A search can come to rest on a level ridge, which is no estimate.
    surplus = weight * sample.units * curvature - _NEGLIGIBLE * precision
    has_estimate &= jnp.isfinite(inverse(surplus, free & bayesian.prior.defaulted)).all()
    level = jnp.zeros_like(centre)
    weighted = WeightedData(
        data, beta, weight, centre, precision, level, has_estimate, jnp.array(True)
    )
    if bayesian.prior.jeffreys is None:
        return weighted
    return weighted._replace(trend=_trend(bayesian, weighted))


def _trend(bayesian: BayesianModel, weighted: WeightedData) -> Point:
    """The slopes that are taken out of Jeffreys' factor, along the ridge of the likelihood.

    The factor would tilt a user's prior, so it is made level in those parameters. And it shrinks
    sigma by one power for each parameter of life, of which powers only one is kept.
    """
    free, centre, prior = bayesian.region.free, weighted.centre, bayesian.prior
    of_life = free & prior.defaulted & ~prior.shapes
    slopes = _with_slopes(partial(log_jeffreys, bayesian, weighted), centre)[1]
    information = _information(bayesian, weighted, centre)
    slopes -= information @ inverse(information, of_life) @ jnp.where(of_life, slopes, 0.0)
    taken = jnp.where(prior.defaulted, 1 - 1 / jnp.maximum(of_life.sum(), 1), 1.0)
    return jnp.where(free, taken * slopes, 0.0)


def _information(bayesian: BayesianModel, weighted: WeightedData, x: Point) -> Matrix:
    """Fisher's, whatever the loss. Exact times count as units that were inspected at them."""
    counts = bayesian.problem.sample(weighted.data, weighted.beta).as_counts()
    cells = counts.cells(lambda y: to_theta(bayesian.model, y), x)
    information = products(cells.slopes, counts.units * counts.weights * cells.p)
    # Rounding must not make a pivot negative.
    return information * (1 + 1e-10 * np.eye(len(x))) + _LEAST_INFORMATION * weighted.precision


def log_jeffreys(bayesian: BayesianModel, weighted: WeightedData, x: Point) -> Array:
    """Half the log determinant of the information, less its trend."""
    if bayesian.prior.jeffreys is None:
        return jnp.zeros(())
    covered = only(
        _information(bayesian, weighted, x), bayesian.prior.jeffreys & bayesian.region.free
    )
    pivots = eliminate(covered, covered[:, :0])[1]
    value = jnp.sum(jnp.log(pivots)) / 2 - weighted.trend @ (x - weighted.centre)
    return jnp.where(weighted.has_factor, value, 0.0)


def log_stretching(model: Parametrised, x: Point, among: Array) -> Array:
    """The log Jacobian of theta by x, over some of the parameters."""
    rates = jax.jvp(lambda y: to_theta(model, y), (x,), (jnp.ones_like(x),))[1]
    return jnp.sum(jnp.log(jnp.where(among, rates, 1.0)))


def log_prior(bayesian: BayesianModel, weighted: WeightedData, x: Point) -> Array:
    gap = x - weighted.centre
    default = log_jeffreys(bayesian, weighted, x) - gap @ weighted.precision @ gap / 2
    if bayesian.prior.own is None:
        return default
    model, prior = bayesian.model, bayesian.prior
    stretching = log_stretching(model, x, bayesian.region.free & ~prior.defaulted)
    return prior.log_own(to_theta(model, x)) + stretching + default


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


def minus_log_posterior(bayesian: BayesianModel, weighted: WeightedData, x: Point) -> Quadratic:
    """Its curvature is that of the loss and of the normal prior."""
    sample = bayesian.problem.sample(weighted.data, weighted.beta)
    at, factor = quadratic_at(x, sample)[0], weighted.weight * sample.units
    prior, slopes = _with_slopes(partial(log_prior, bayesian, weighted), x)
    gradient = jnp.where(bayesian.region.free, factor * at.gradient - slopes, 0.0)
    curvature = factor * at.curvature + weighted.precision
    return Quadratic(factor * at.loss - prior, gradient, curvature, sample.units, at.peak)


def read_posteriors(
    bayesian: BayesianModel, mapped: Mapped, x: Point, weighted: WeightedData
) -> Quadratic:
    """The same for many rows. The user's prior is added by a small program of its own."""
    found = mapped(minus_log_posterior, bayesian.problem.work, (bayesian.without_own,), weighted, x)
    if bayesian.prior.own is None:
        return found
    space, prior, work = space_of(bayesian.model), bayesian.prior, bayesian.problem.work
    own = mapped(read_own_prior, work, (space, prior), x)
    shared = space, bayesian.region.free, prior.defaulted, *bayesian.box
    return mapped(_with_own_prior, work, shared, x, own, found)


def read_own_prior(space: Space, prior: Prior, x: Point) -> tuple[Array, Point, Matrix]:
    """The log of its density of theta."""
    return _to_second_order(lambda y: prior.log_own(to_theta(space, y)), x)


def _to_second_order(function: Callable[[Point], Array], x: Point) -> tuple[Array, Point, Matrix]:
    (value, slopes), (_, bend) = value_and_slopes(partial(value_and_slopes, function), x)
    return value, slopes, bend


def _with_own_prior(
    space: Space,
    free: Array,
    defaulted: Array,
    lower: Point,
    upper: Point,
    x: Point,
    own: tuple[Array, Point, Matrix],
    at: Quadratic,
) -> Quadratic:
    stretching = _to_second_order(lambda y: log_stretching(space, y, free & ~defaulted), x)
    value, slopes, bend = map(jnp.add, own, stretching)
    # Any upward bend is turned down, so that steps stay downhill.
    sizes, axes = jnp.linalg.eigh(jnp.nan_to_num(bend))
    # A prior with no bend, such as a uniform or an exponential, shows its spread in other ways.
    is_straight = free & ~defaulted & (diagonal(bend) == 0)
    spread = jnp.where(is_straight, slopes**2 + 12 / (upper - lower) ** 2, 0.0)
    return at._replace(
        loss=at.loss - value,
        gradient=at.gradient - jnp.where(free, slopes, 0.0),
        curvature=at.curvature + axes * jnp.abs(sizes) @ axes.T + jnp.diag(spread),
    )


def log_density_of_theta(bayesian: BayesianModel, weighted: WeightedData, theta: Theta) -> Array:
    """On the parameters' own scales. The entries of known parameters are not read."""
    region = bayesian.region
    theta = jnp.where(region.free, theta, region.lower)
    x = to_point(bayesian.model, theta)
    is_inside = jnp.all((region.lower <= theta) & (theta <= region.upper) & jnp.isfinite(x))
    x = jnp.where(is_inside, x, weighted.centre)
    sample = bayesian.problem.sample(weighted.data, weighted.beta)
    loss = weighted.weight * sample.units * quadratic_at(x, sample)[0].loss
    value = log_prior(bayesian, weighted, x) - loss - log_stretching(bayesian.model, x, region.free)
    return jnp.where(is_inside, value, -np.inf)
