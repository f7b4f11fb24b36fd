"""Quantiles, mean and reliability under any stress profile, differentiable in theta."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.model.layout import build_layout
from cyalt_jax.model.model import Model, Theta, log_exposure, named, tails
from cyalt_jax.model.profiles import Profile

Vector = Float[Array, " value"]

_MEAN_NODES = 4001


def bisect(rising: Callable[[Array], Array], like: Array, reach: float, steps: int) -> Array:
    """The root within ±`reach` of each entry of a rising function, halving on an asinh scale."""

    def halve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = carry
        return middle + jnp.where(rising(jnp.sinh(middle)) < 0, width, -width), width / 2

    start = jnp.zeros_like(like), jnp.asarray(np.arcsinh(reach) / 2)
    return jnp.sinh(jax.lax.fori_loop(0, steps, halve, start)[0])


def log_exposure_quantile(model: Model, theta: Theta, shares: Vector, steps: int = 60) -> Vector:
    """The z by which each share of the units has failed. It has no derivative."""
    return bisect(lambda z: _excess(model, theta, z, shares), shares, 1e4, steps)


def log_quantile(model: Model, theta: Theta, profile: Profile, shares: Vector) -> Vector:
    """The log time by which each share has failed; infinite if exposure never gets that far."""

    def excess(theta: Theta, log_times: Vector) -> Vector:
        return _excess(model, theta, exposure_under(model, theta, profile, log_times), shares)

    fixed = jax.lax.stop_gradient(theta)
    root = jax.lax.stop_gradient(bisect(lambda y: excess(fixed, y), shares, 200.0, 60))
    # One Newton step from the root carries the implicit derivative.
    slope = jax.jvp(lambda y: excess(fixed, y), (root,), (jnp.ones_like(root),))[1]
    return jnp.where(jnp.abs(root) < 199, root - excess(theta, root) / slope, root * jnp.inf)


def failure_logit(model: Model, theta: Theta, profile: Profile, times: Vector) -> Vector:
    """log(F / S) at positive times, which keeps its digits in both tails."""
    failed, surviving = tails(model, theta, exposure_under(model, theta, profile, jnp.log(times)))
    return jnp.log(failed) - jnp.log(surviving)


def log_mean(model: Model, theta: Theta, profile: Profile) -> Array:
    """The log of the mean life; infinite if the upper tail is too heavy to sum."""
    at_unit_scale = model.distribution.mean(named(model, theta))
    levels, shares = profile._mix(jnp.ones(2))
    if at_unit_scale is not None and len(levels) == len(shares) == 1:
        return jnp.log(at_unit_scale) - exposure_under(model, theta, profile, jnp.zeros(1))[0]
    # The integral of S(t) dt, on a grid in log time that is finest around the median.
    quartiles = log_quantile(model, theta, profile, jnp.array([0.25, 0.5, 0.75]))
    low, median, high = jax.lax.stop_gradient(quartiles)
    reach = jnp.arcsinh(100 / (high - low))
    grid = reach * np.linspace(-1, 1, _MEAN_NODES)
    offsets = (high - low) * jnp.sinh(grid)
    surviving = tails(model, theta, exposure_under(model, theta, profile, median + offsets))[1]
    # Where a tail has underflowed, its gradient can be NaN.
    surviving = jnp.where(surviving == 1, 1.0, jnp.where(surviving > 0, surviving, 0.0))
    terms = surviving * jnp.exp(offsets) * (high - low) * jnp.cosh(grid) * (grid[1] - grid[0])
    # Judge the tail at its last point that is not zero, as 1 - cdf reaches zero early.
    last = jnp.argmax(jnp.where(surviving > 0, grid, -jnp.inf))
    remainder = surviving[last] * jnp.exp(offsets[last])
    return jnp.where(remainder < 1e-6 * terms.sum(), median + jnp.log(terms.sum()), jnp.inf)


def exposure_under(model: Model, theta: Theta, profile: Profile, log_times: Vector) -> Vector:
    times = jnp.exp(log_times)
    return log_exposure(model, theta, build_layout([profile._mix(times)], [times], None))[0]


def _excess(model: Model, theta: Theta, z: Array, shares: Array) -> Array:
    failed, surviving = tails(model, theta, z)
    return jnp.where(shares < 0.5, failed - shares, (1 - shares) - surviving)
