"""Limits of life where the delta method fails: under a changing stress, and for a heavy tail.

Log life has a corner wherever the stress changes, so its slope at the estimate says little about
its limits. Log exposure has none. A life is therefore within the limits if the shift in log
exposure that would give it is within z standard errors of zero. At a steady stress that shift is
the change in log life, and these are the delta method's limits. docs/methods.md has the formulas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.special import ndtr

from cyalt_jax.model.coordinates import moved
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled

Values = Float[np.ndarray, " value"]
Ends = Float[np.ndarray, "2 value"]
Estimates = Float[np.ndarray, " parameter"]
Covariance = Float[np.ndarray, "parameter parameter"]

_TRIAL_SHIFTS = 2.0 ** np.arange(-3, 5)
_HALVINGS = 12
# The points around the joint confidence region of two lives.
ANGLES = 64
_DIRECTIONS_PER_SHAPE = 100


def life_limits(log_life: Partial, size: int, theta: Estimates, cov: Covariance, z: float) -> Ends:
    """The limits of the `size` values of `log_life(theta, shift)`."""
    return np.array([_limit(log_life, theta, cov, np.full(size, side)) for side in (-z, z)])


def ratio_limits(
    above: Partial, below: Partial, theta: Estimates, cov: Covariance, z: float
) -> Ends:
    """The extremes of one log life less another, around the ellipse of their two shifts.

    Each function gives its life `ANGLES` times over.
    """
    first, second = (_between_limits(life, theta, cov, z) for life in (above, below))
    # No corner turns by more than half a circle, and straight lives make none.
    radius = corner_radius(z, np.pi * (1 - first.straightness * second.straightness))
    errors = [
        np.sqrt(np.einsum("iv,ij,jv->v", life.slopes, cov, life.slopes).clip(0))
        for life in (first, second)
    ]
    scales = np.outer(*errors)
    correlations = np.divide(
        first.slopes.T @ cov @ second.slopes, scales, out=np.ones_like(scales), where=scales > 0
    )
    # The correlation changes with the stress, so both its extremes get an ellipse.
    lags = np.arccos(np.clip([correlations.min(), correlations.max()], -1, 1)).repeat(ANGLES // 2)
    # Begin where the extreme lies if both lives follow their shifts in a straight line.
    angles = np.angle(errors[0].max() - errors[1].max() * np.exp(1j * lags))
    angles += np.linspace(0, 4 * np.pi, ANGLES, endpoint=False)
    longer = _limit(above, theta, cov, radius * np.cos(angles))
    shorter = _limit(below, theta, cov, radius * np.cos(angles - lags))
    with np.errstate(invalid="ignore"):
        ratios = np.append(longer - shorter, first.estimate - second.estimate)
    # Two infinite lives leave their ratio open.
    ends = (-np.inf, np.inf) if np.isnan(ratios).any() else (ratios.min(), ratios.max())
    return np.reshape(ends, (2, 1))


def corner_radius(z: float, turn: float) -> float:
    """The distance from a corner of this angle that a normal pair exceeds as rarely as z on a line.

    Near a corner a ratio can be missed in either of two directions, so z itself is too small.
    """
    from scipy.optimize import brentq

    def excess(radius: float) -> float:
        return float(ndtr(-radius) + turn / (2 * np.pi) * np.exp(-(radius**2) / 2) - ndtr(-z))

    return float(brentq(excess, 0, z + 2, xtol=1e-13))


def steps_to_edge(model: LifetimeModel, cov: np.ndarray, z: float) -> np.ndarray:
    """[row, step, parameter]: z standard errors from each estimate, where a mean may be infinite.

    Each parameter goes to both its limits. Several shapes can make a tail heavy together, so they
    also move in many directions at once. `cov` is [row, parameter, parameter].
    """
    size, names = cov.shape[-1], list(model.parameters)
    linked = model.link.parameters if isinstance(model, Model) else ()
    # By name, so that the directions are the same in any order of the parameters.
    shapes = [names.index(name) for name in sorted(names) if name not in linked]
    contrasts = np.tile(np.vstack([np.eye(size), -np.eye(size)]), (len(cov), 1, 1))
    if len(shapes) > 1:
        variances, axes = np.linalg.eigh(np.nan_to_num(cov[:, shapes][:, :, shapes]))
        varying = variances > 1e-14 * variances.max(1, keepdims=True)
        whitened = axes / np.sqrt(np.where(varying, variances, np.inf))[:, None]
        count = _DIRECTIONS_PER_SHAPE * (len(shapes) - 1)
        directions = np.random.default_rng(0).normal(size=(count, len(shapes)))
        contrasts = np.hstack(
            [contrasts, directions @ whitened.swapaxes(1, 2) @ np.eye(size)[shapes]]
        )
    steps = contrasts @ cov
    variance = np.sum(steps * contrasts, 2, keepdims=True)
    return z * steps / np.sqrt(np.where(variance > 0, variance, np.inf))


def diverges_at(
    model: LifetimeModel, region: Region, quantity: Partial, theta: Theta, steps: Array
) -> Array:
    """Whether any of these steps from `theta` makes the quantity infinite."""

    def at(step: Array) -> Array:
        return quantity(jnp.clip(moved(model, theta, step), region.lower, region.upper))

    return ~jnp.all(jax.vmap(at)(steps) < jnp.inf)


class _Stretch(NamedTuple):
    """A log life between its limits. `straightness` is its least slope over its greatest."""

    estimate: float
    slopes: Float[np.ndarray, "parameter shift"]
    straightness: float


def _between_limits(log_life: Partial, theta: Estimates, cov: Covariance, z: float) -> _Stretch:
    ends = _farthest_shift(log_life, theta, cov, np.resize([-z, z], ANGLES))[:2]
    low, high = np.where(np.isinf(ends), 0.0, ends)
    lives, slopes = _at_shift(log_life, theta, np.append(0, np.linspace(low, high, ANGLES - 1)))
    # Differences, as derivatives would follow every short cycle of the stress.
    rises = np.diff(lives[1:])
    straightness = rises.min() / rises.max() if rises.min() > 0 else 1.0
    return _Stretch(lives[0], slopes, 0.0 if np.isinf(ends).any() else straightness)


def _limit(log_life: Partial, theta: Estimates, cov: Covariance, z: Values) -> Values:
    shift = _farthest_shift(log_life, theta, cov, z)
    endless = np.isinf(shift)
    return np.where(endless, shift, _at_shift(log_life, theta, np.where(endless, 0.0, shift))[0])


def _farthest_shift(log_life: Partial, theta: Estimates, cov: Covariance, z: Values) -> Values:
    """Each life's farthest shift, on the side of z, that is within z standard errors."""
    side, columns = np.where(z < 0, -1.0, 1.0), np.arange(len(z))

    def allowed(distance: Values) -> Values:
        """z standard errors of the shift; NaN where life is infinite."""
        slopes = _at_shift(log_life, theta, side * distance)[1]
        return np.abs(z) * np.sqrt(np.maximum(np.einsum("iv,ij,jv->v", slopes, cov, slopes), 0))

    # The standard error changes with the stress, so the lives that pass can lie in several
    # stretches. Trying the distance that each first trial allows finds even a narrow one.
    trials = np.outer([0, *_TRIAL_SHIFTS], np.ones(len(z)))
    allowances = np.array([allowed(trial) for trial in trials])
    further = np.nan_to_num(allowances, posinf=0) * (1 - 1e-9)
    further = np.vstack([further, 2 * np.maximum(further.max(0), trials[-1])])
    trials = np.vstack([trials, further])
    spare = np.vstack([allowances, *map(allowed, further)]) - trials

    passed = np.where(spare >= 0, trials, -1).argmax(0)
    failed = np.where(trials > trials[passed, columns], trials, np.inf).argmin(0)
    inner, outer = (np.array([trials[i, columns], spare[i, columns]]) for i in (passed, failed))
    for _ in range(_HALVINGS):
        distance = (inner[0] + outer[0]) / 2
        middle = np.array([distance, allowed(distance) - distance])
        inner, outer = np.where(middle[1] >= 0, [middle, outer], [inner, middle])
    # Lives that pass right up to an infinite one, or as far as we look, have no limit.
    endless = np.isnan(outer[1]) | (spare[-1] >= 0)
    share = inner[1] / np.where(endless, np.inf, inner[1] - outer[1])
    distance = inner[0] + share * (outer[0] - inner[0])
    return side * np.where(endless, np.inf, distance)


def _at_shift(
    log_life: Partial, theta: Estimates, shift: Values
) -> tuple[Values, Float[np.ndarray, "parameter value"]]:
    """Log life, and the shift that each parameter is worth."""
    return jax.device_get(_with_shift_slopes(log_life, theta, shift))


@compiled
def _with_shift_slopes(log_life: Partial, theta: Theta, shift: Array) -> tuple[Array, Array]:
    value, slopes = value_and_slopes(
        lambda x: log_life(x[:-1], shift + x[-1]), jnp.append(theta, 0)
    )
    return value, jnp.where(jnp.isfinite(value), slopes[:-1] / slopes[-1], jnp.nan)
