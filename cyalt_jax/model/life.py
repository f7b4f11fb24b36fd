"""Quantiles, mean and reliability under any stress profile, differentiable in theta.

A `shift` lengthens life on the scale where its estimate is nearly normal: see the models'
`_shifted_tails`.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.model.values import Named, Parametrised, Theta, named
from cyalt_jax.stress.profile_base import Profile

Vector = Float[Array, " value"]

_MEAN_NODES = 4001
# The power of a tail is read over this many nodes. Within rounding of 1, it leaves no mean.
_TAIL_NODES, _LEAST_POWER = 10, 1.001


class Lives(Parametrised, Protocol):
    """What is read here of a `LifetimeModel`, whose own methods are built on this file."""

    def _hazards(self, p: Named, profile: Profile, times: Vector) -> Vector: ...
    def _closed_log_mean(self, p: Named, profile: Profile) -> Array | None: ...
    def _shifted_tails(
        self, p: Named, profile: Profile, times: Vector, shift: ArrayLike
    ) -> tuple[Vector, Vector]: ...


class Family(Parametrised, Protocol):
    """What is read of a `Model`, which has one distribution of log exposure."""

    def _tails_of(self, shapes: Named, z: Array) -> tuple[Array, Array]: ...


def bisect(rising: Callable[[Array], Array], like: Array, reach: float, steps: int) -> Array:
    """The root within ±`reach` of each entry of a rising function, halving on an asinh scale."""

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = carry
        return middle + jnp.where(rising(jnp.sinh(middle)) < 0, width, -width), width / 2

    first = np.arcsinh(reach) / 2
    start = jnp.zeros_like(jax.lax.stop_gradient(like)), jnp.asarray(first)
    return jnp.sinh(jax.lax.while_loop(lambda at: at[1] > first / 2**steps, halve, start)[0])


def log_exposure_quantile(model: Family, theta: Theta, shares: Vector, steps: int = 60) -> Vector:
    """The z by which each share of the units has failed. It has no derivative."""
    p = named(model, theta)
    return bisect(lambda z: _excess(*model._tails_of(p, z), shares), shares, 1e4, steps)


def log_quantile(
    model: Lives, theta: Theta, profile: Profile, shares: Vector, shift: ArrayLike = 0.0
) -> Vector:
    """The log time by which each share has failed; infinite if exposure never gets that far."""

    def excess(log_times: Vector) -> Vector:
        return _excess(*_shifted_tails(model, theta, profile, log_times, shift), shares)

    ones, is_smooth = jnp.ones(shares.shape), profile._is_steady()

    def solve(function: Callable[[Vector], Vector], _: Vector) -> Vector:
        root = bisect(function, shares, 200.0, 32 if is_smooth else 60)
        gap, slope = jax.jvp(function, (root,), (ones,))
        if is_smooth:
            # Where there are no corners, one Newton step doubles the digits.
            root -= jnp.where(jnp.abs(gap / slope) < 1e-4, gap / slope, 0.0)
        return jnp.where(jnp.isnan(gap), jnp.nan, root)

    def undo(linear: Callable[[Vector], Vector], change: Vector) -> Vector:
        slope = linear(ones)
        return change / jnp.where(slope == 0, 1.0, slope)

    root = jax.lax.custom_root(excess, ones, solve, undo)
    return jnp.where(jnp.abs(root) < 199, root, jax.lax.stop_gradient(root) * jnp.inf)


def failure_logit(model: Lives, theta: Theta, profile: Profile, times: Vector) -> Vector:
    """log(F / S) at positive times, which keeps its digits in both tails."""
    failed, surviving = _shifted_tails(model, theta, profile, jnp.log(times), 0.0)
    # XLA cancels log against exp, which would give a finite value whose slope is 0 / 0.
    return jnp.where(surviving == 0, jnp.inf, jnp.log(failed) - jnp.log(surviving))


def log_mean(model: Lives, theta: Theta, profile: Profile, shift: ArrayLike = 0.0) -> Array:
    """The log of the mean life; infinite unless survival falls faster than 1 / t."""
    if (closed := model._closed_log_mean(named(model, theta), profile)) is not None:
        return closed + shift
    # The integral of S(t) dt, on a grid in log time that is finest around the median.
    quartiles = log_quantile(model, theta, profile, jnp.array([0.25, 0.5, 0.75]), shift)
    low, median, high = jax.lax.stop_gradient(quartiles)
    reach = jnp.arcsinh(100 / (high - low))
    grid = reach * np.linspace(-1, 1, _MEAN_NODES)
    offsets = (high - low) * jnp.sinh(grid)
    surviving = _shifted_tails(model, theta, profile, median + offsets, shift)[1]
    # Where a tail has underflowed, its gradient can be NaN.
    surviving = jnp.where(surviving == 1, 1.0, jnp.where(surviving > 0, surviving, 0.0))
    terms = surviving * jnp.exp(offsets) * (high - low) * jnp.cosh(grid) * (grid[1] - grid[0])
    # Beyond the node `last`, the tail is taken to go on as a power of time, if it goes on at all.
    last, power = _far_tail(offsets, surviving)
    near = jnp.sum(jnp.where(np.arange(_MEAN_NODES) < last, terms, 0.0)) + terms[last] / 2
    far = surviving[last] * jnp.exp(offsets[last]) / (power - 1)
    total = jnp.where(jnp.isinf(power), terms.sum(), near + far)
    return jnp.where((power > _LEAST_POWER) & (total > 0), median + jnp.log(total), jnp.inf)


def _shifted_tails(
    model: Lives, theta: Theta, profile: Profile, log_times: Vector, shift: ArrayLike
) -> tuple[Vector, Vector]:
    p, times = named(model, theta), jnp.exp(log_times)
    return model._shifted_tails(p, profile._for_all_time(), times, shift)


def has_mean(log_times: Vector, surviving: Vector) -> Array:
    """Whether survival falls faster than 1 / t in the far tail."""
    return _far_tail(log_times, surviving)[1] > _LEAST_POWER


def _far_tail(log_times: Vector, surviving: Vector) -> tuple[Array, Array]:
    """The last node at which survival has digits to spare, and the power of 1 / t it falls by."""
    # A survival written as 1 - cdf runs out of digits at 1e-16, the others at 1e-308.
    smallest = jnp.min(jnp.where(surviving > 0, surviving, 1.0))
    sound = surviving[:-_TAIL_NODES] > jnp.minimum(1e5 * smallest, 1e-10)
    last = jnp.max(jnp.where(sound, np.arange(len(sound)), 0))
    beyond = last + _TAIL_NODES
    fall = jnp.log(surviving[last]) - jnp.log(surviving[beyond])
    power = fall / (log_times[beyond] - log_times[last])
    return last, jnp.where(surviving[beyond] > 0, power, jnp.inf)


def _excess(failed: Array, surviving: Array, shares: Array) -> Array:
    return jnp.where(shares < 0.5, failed - shares, (1 - shares) - surviving)
