"""How well a fitted model accounts for records."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from cyalt_jax.data.layout import along_profiles
from cyalt_jax.estimation.equations import sums_of
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.sandwich import sandwich
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model, layout_under
from cyalt_jax.model.subpopulations import LimitedFailure
from cyalt_jax.model.values import Theta, named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import Cells
from cyalt_jax.schemes.times.records import PerRecord, RecordLayout
from cyalt_jax.schemes.times.sample import RecordSample
from cyalt_jax.solver.linalg import Matrix, inverse
from cyalt_jax.stress.profile_base import Profile

_USUAL_LEVEL = 0.05


class RecordMeasures(NamedTuple):
    """`hazards` is the cumulative hazard since entry at each record's bounds.

    `immune` is the share of its like that can never fail, and `freedom` as in `_freedom`.
    """

    hazards: Float[Array, "bound record"]
    immune: PerRecord
    freedom: Float[Array, "side record"]
    weight: PerRecord
    influence: PerRecord


def record_measures(runner: Runner, region: Region, beta: np.float64, theta: Any) -> RecordMeasures:
    """`influence` is how far one more such unit moves the estimate, in standard errors."""
    cov, units, entered, hazards, *own = runner.on_cells(_of_records, (region,), beta, theta, theta)
    scheme = cast(RecordLayout, runner.scheme)
    immune, freedom = runner.map(_of_groups, (runner.model, scheme), theta, cov, units)
    with np.errstate(invalid="ignore", over="ignore"):
        immune = np.nan_to_num(immune[scheme.group] * np.exp(entered))
    return RecordMeasures(hazards, immune, freedom[scheme.group].T, *own)


def _of_records(region: Region, cells: Cells, sample: RecordSample, theta: Theta) -> tuple:
    sums = sums_of(cells, sample)
    bread, covariance = sandwich(region, theta, sums)
    per_unit = bread @ sample.scores_of_units(cells)[0][:, 0] / sample.units
    unconstrained = sandwich(Region(region.lower, region.upper), theta, sums)[1]
    distance = jnp.sum(per_unit * (inverse(unconstrained, region.free) @ per_unit), 0)
    hazards, weight = sample.hazards_at_bounds(cells), sample.relative_weights(cells)
    return covariance, sample.units, cells.hazards[0], hazards, weight, jnp.sqrt(jnp.abs(distance))


def _of_groups(
    model: LifetimeModel, layout: RecordLayout, theta: Theta, cov: Matrix, units: Array
) -> tuple[Array, Array]:
    def in_group(profile: Profile, _: Array) -> tuple[Array, Array]:
        can_fail = _share_that_can_fail(model, theta, profile)
        # Where a lone unit would begin to be flagged.
        tail = jnp.minimum(_USUAL_LEVEL / (2 * units), can_fail / 4)
        shares = jnp.stack([tail, can_fail - tail])
        return 1 - can_fail, _freedom(model, theta, cov, profile, shares, tail)

    return along_profiles(in_group, layout)


def _share_that_can_fail(model: LifetimeModel, theta: Theta, profile: Profile) -> Array:
    if not (isinstance(model, Model) and isinstance(model.distribution, LimitedFailure)):
        return jnp.ones(())
    stress = layout_under(profile, jnp.ones(1)).levels[0, 0, 0]
    return model._shapes_at(named(model, theta), stress)["fraction"]


def _freedom(
    model: LifetimeModel, theta: Theta, cov: Matrix, profile: Profile, shares: Array, tail: Array
) -> Array:
    """The degrees of freedom of Student's t that stand for the fit's error at these quantiles.

    A spread on that many gives a normal score z the variance z² / (2 · freedom).
    """
    times = jnp.exp(log_quantile(model, theta, profile, shares))

    def beyond(theta: Theta) -> Array:
        early, late = model._tails(named(model, theta), profile, times)[0]
        return jnp.stack([early, _share_that_can_fail(model, theta, profile) - late])

    score = ndtri(tail)
    slopes = value_and_slopes(beyond, theta)[1] / norm.pdf(score)
    return score**2 / (2 * jnp.sum(slopes * (cov @ slopes), 0))
