"""Prediction limits: for the failures in a fleet, and for the life of one new unit.

Both average a predictive distribution over draws of the parameters, which come from a bootstrap or
from a posterior. docs/methods.md has the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import betainc, ndtr, ndtri

from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.inference.limits.protocol import Estimate, Method, PerValue
from cyalt_jax.model.hazard_rates import read_at, shares_between
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.stress.profile_base import Profile

Draws = Float[np.ndarray, "draw parameter"]
Ends = Float[np.ndarray, "2 value"]

# Past this cumulative hazard, shares of survival underflow. Such a unit fails as the hazards stand.
_OUTLIVED = 200.0
# The normal scores of the shares failed at which a new unit's distribution is read.
_SCORES = np.linspace(-7.5, 7.5, 41)


class Fleet(NamedTuple):
    """Cohorts of working units, each a group of the `layout`, and the periods that are to come.

    With a `cause`, which is a position among the model's, only its failures count.
    """

    model: LifetimeModel
    layout: Layout
    ages: Float[Any, " cohort"]
    units: Float[Any, " cohort"]
    periods: Float[Any, " period"]
    cause: Any

    def chances(self, theta: Theta) -> Float[Array, "cohort period"]:
        """Of failing within each period, given that the unit works now."""
        model, p = self.model, named(self.model, theta)

        def in_cohort(profile: Profile, _: Array, age: Array) -> Array:
            profile, times = profile._for_all_time(), age + jnp.append(0.0, self.periods)
            hazards = model._hazards(p, profile, jnp.where(times > 0, times, 1.0))
            now, later = jnp.split(jnp.where(times > 0, hazards, 0.0), [1])
            chances = jnp.where(later < jnp.inf, -jnp.expm1(now - later), 1.0)
            if self.cause is not None:
                ends = jnp.stack([age + 0 * self.periods, jnp.maximum(times[1:], 1e-100)], 1)
                shares = jax.vmap(lambda own: shares_between(model, p, profile, own))(ends)
                at_once = read_at(model, p, profile, jnp.maximum(age, 1e-100)[None], True).shares
                chances *= jnp.where(now > _OUTLIVED, cast(Array, at_once), shares)[:, self.cause]
            return jnp.where(self.periods > 0, chances, 0.0)

        return along_profiles(in_cohort, self.layout, self.ages)

    def moments(self, theta: Theta) -> tuple[Array, Array]:
        """The sums over all units of the chance, and of its square."""
        chances = self.chances(theta)
        return self.units @ chances, self.units @ chances**2

    def log_expected(self, theta: Theta) -> Array:
        return jnp.log(self.moments(theta)[0])

    def ends(self, fitted: np.ndarray, draws: Draws, tail: float, is_bootstrap: bool) -> Ends:
        """Each draw's count is taken as the binomial with its mean and variance."""
        work = len(self.ages) * (1 + len(self.periods))
        moments = over_rows(Fleet.moments, work, (self,), np.vstack([fitted, draws]))
        expected, (means, squares) = moments[0][0], (each[1:].T for each in moments)
        chances = np.divide(squares, means, out=np.zeros_like(means), where=means > 0).clip(0, 1)
        trials = np.divide(means, chances, out=np.zeros_like(chances), where=chances > 0)
        trials = trials.clip(0, self.units.sum())
        # A bootstrap adds the estimate's bias once more. Taking it off may only widen a limit.
        below = np.sign(expected[:, None] - means).sum(1) / (len(draws) + 1)
        bias = ndtri((1 + below) / 2) * is_bootstrap
        ends = [
            _count_quantile(trials, chances, _debiased(means, outwards(bias, 0)), share)
            for outwards, share in ((np.minimum, tail), (np.maximum, 1 - tail))
        ]
        return np.where(np.isnan(means).any(1), np.nan, ends)


def _debiased(means: Any, bias: np.ndarray) -> np.ndarray:
    """The draws' weights under Efron's correction for a median `bias`, which is a normal score."""
    edges = ndtr(ndtri(np.linspace(0, 1, means.shape[1] + 1)) - 2 * bias[:, None])
    return np.take_along_axis(np.diff(edges), means.argsort(1).argsort(1), 1)


def _count_quantile(
    trials: np.ndarray, chances: np.ndarray, weights: np.ndarray, share: float
) -> np.ndarray:
    """For each row, the least count at which the weighted binomial cdfs reach `share`."""
    means = trials * chances
    spreads = np.sqrt(means * (1 - chances)) + 1e-9

    def roughly_reaches(counts: np.ndarray) -> np.ndarray:
        return np.vecdot(weights, ndtr((counts[:, None] + 0.5 - means) / spreads)) >= share

    def reaches(counts: np.ndarray) -> np.ndarray:
        left = trials - counts[:, None]
        cdfs = betainc(np.maximum(left, 1e-9), np.maximum(counts[:, None] + 1, 1), 1 - chances)
        return (counts >= 0) & (np.vecdot(weights, np.where(left > 1e-9, cdfs, 1.0)) >= share)

    # The normal approximation is cheap, and usually within a count, whatever the size of the fleet.
    none, every = np.full(len(means), -1.0), np.ceil(trials.max(1))
    near = _least_count(roughly_reaches, none, every)
    low, high = near - 2, near + 1
    return _least_count(
        reaches, np.where(reaches(low), none, low), np.where(reaches(high), high, every)
    )


def _least_count(holds: Callable[..., np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By bisection between a count at which it does not hold, and one at which it does."""
    while (high - low > 1).any():
        middle = np.floor((low + high) / 2)
        is_high = holds(middle) & (middle > low)
        low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
    return high


@dataclass(frozen=True)
class NewUnit:
    model: LifetimeModel
    profile: Profile

    def ends(self, fitted: np.ndarray, draws: Draws, tail: float, is_bootstrap: bool) -> Ends:
        """They are quantiles at the `fitted` parameters, for shares that the draws calibrate."""
        from scipy.interpolate import PchipInterpolator

        times = self._lives(fitted, _SCORES)
        scores, times = _SCORES[np.isfinite(times)], times[np.isfinite(times)]
        shared = self.model, self.profile, times
        failed, surviving = over_rows(_tails, len(times), shared, draws)
        if is_bootstrap:
            # The share that would really have failed by the time at which a resample puts each.
            seen = np.where(failed < 0.5, 1, -1) * ndtri(np.minimum(failed, surviving).clip(1e-300))
            offsets = 100.0 * np.arange(len(draws))[:, None]
            within = np.clip(scores, seen[:, :1], seen[:, -1:]) + offsets
            failed = ndtr(np.interp(within, (seen + offsets).ravel(), np.tile(scores, len(draws))))
        real, first = np.unique(ndtri(failed.mean(0).clip(1e-300, 1 - 1e-16)), return_index=True)
        wanted = ndtri([tail, 1 - tail])
        calibrated = PchipInterpolator(real, scores[first])(wanted.clip(real[0], real[-1]))
        lives = self._lives(fitted, np.resize(calibrated, len(_SCORES)))[:2]
        return np.select([wanted < real[0], wanted > real[-1]], [0, np.inf], lives)[:, None]

    def _lives(self, theta: np.ndarray, scores: np.ndarray) -> np.ndarray:
        logs = compiled_quickly(log_quantile)(self.model, theta, self.profile, ndtr(scores))
        return np.exp(np.asarray(logs))


def _tails(model: LifetimeModel, profile: Profile, times: Array, theta: Theta) -> Any:
    return model._tails(named(model, theta), profile._for_all_time(), times)


def _predicted(estimate: Estimate, confidence: float, draws: np.ndarray, is_bootstrap: bool) -> Any:
    ends = np.full((2, *estimate.value.shape), np.nan)
    for at, quantity in enumerate(estimate.quantities):
        for row, own in enumerate(draws if quantity.future else ()):
            if len(own := own[~np.isnan(own).any(1)]):
                arguments = estimate.rows.theta[row], own, (1 - confidence) / 2, is_bootstrap
                ends[:, row, estimate.owner == at] = quantity.future.ends(*arguments)
    return tuple(ends)


def prediction(estimate: Estimate, confidence: float) -> tuple[PerValue, PerValue]:
    return _predicted(estimate, confidence, estimate.resampled.theta, True)


def plug_in(estimate: Estimate, confidence: float) -> tuple[PerValue, PerValue]:
    """It takes the estimates for the truth, and so is too narrow even in a large sample."""
    return _predicted(estimate, confidence, estimate.rows.theta[:, None], False)


PREDICTION = Method("prediction", prediction, rows_at_a_time=128, resamples=True, predicts=True)
PREDICTING = {each.name: each for each in (PREDICTION, Method("plug-in", plug_in, predicts=True))}
