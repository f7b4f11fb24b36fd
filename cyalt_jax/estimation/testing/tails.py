"""Tail probabilities of the tests' reference distributions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.arrays import EitherArray, array_module

# The hyperbola leans π/8 off the vertical: beyond π/4 a non-central term would grow along it.
_STEP = 0.08
_ANGLES = np.pi / 8 + 1j * _STEP * np.arange(0.5, 90)
_PATH = np.sin(_ANGLES) - np.sin(np.pi / 8)
_PATH_SLOPE = np.cos(_ANGLES)


def chi_square_tail(x: Array, df: Array, most: int) -> Array:
    """P(χ² > x) for a whole `df` of at most `most`, by the finite series."""
    half = jnp.clip(x / 2, 1e-300, 1e300)
    total = jnp.where(df % 2 == 1, jax.lax.erfc(jnp.sqrt(half)), 0.0)
    for k in range(2, most + 1):
        term = jnp.exp((k / 2 - 1) * jnp.log(half) - half - math.lgamma(k / 2))
        total += jnp.where((k <= df) & ((df - k) % 2 == 0), term, 0.0)
    return jnp.minimum(total, 1.0)


def quadratic_form_tail(x: ArrayLike, variances: EitherArray, squared_means: EitherArray) -> Array:
    """P(Σ Z² > x) for independent normal Z: the weighted, non-central χ².

    The moment generating function is inverted along a hyperbola through its saddle point, where
    the integrand neither oscillates nor cancels, so tiny p-values keep their digits. Given NumPy
    arrays, it compiles nothing.
    """
    xp = array_module(x, variances, squared_means)
    largest = xp.maximum(variances.max(), 1e-12 * squared_means.sum())
    weights, shifts = xp.maximum(variances, 0) / largest, squared_means / largest
    x = xp.clip(x / largest, 1e-30, 1e30)
    upper = x > weights.sum() + shifts.sum()

    # With u = 1 - 2s the branch point is u = 0 and the pole u = 1, which parts the two tails.
    def position(y: Array) -> tuple[Array, Array]:
        gap = xp.where(upper, 1 / (1 + xp.exp(-y)), -xp.exp(-y))
        return xp.where(upper, 1 / (1 + xp.exp(y)), 1 - gap), gap / 2

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, width = carry
        u, s = position(y)
        factors = 1 - weights + weights * u
        slope = xp.sum(weights / factors + shifts / factors**2) - x - 1 / s
        return y + xp.where(slope < 0, width, -width), width / 2

    loop = _while_on_host if xp is np else jax.lax.while_loop
    y, _ = loop(lambda c: c[1] > 1e-9, halve, (xp.zeros(()), xp.asarray(40.0)))
    u, s = position(y)
    factors = 1 - weights + weights * u
    curvature = xp.sum(2 * (weights / factors) ** 2 + 4 * weights * shifts / factors**3) + 1 / s**2
    width = 1 / xp.sqrt(curvature)
    path_s = s + width * _PATH
    path_factors = factors[:, None] - 2 * weights[:, None] * width * _PATH
    exponent = xp.sum(shifts[:, None] * path_s / path_factors - xp.log(path_factors) / 2, 0)
    integrand = xp.exp(exponent - path_s * x) / path_s * _PATH_SLOPE
    integral = integrand.real.sum() * width * _STEP / np.pi
    return xp.clip(xp.where(upper, integral, 1 + integral), 0.0, 1.0)


def squared_norm_tail(x: Array, mean: Float[Array, " row"], covariance: Array) -> Array:
    """P(|Z|² > x) for a normal vector Z."""
    variances, axes = jnp.linalg.eigh(covariance)
    return quadratic_form_tail(x, variances, (mean @ axes) ** 2)


def _while_on_host(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    while goes_on(state):
        state = step(state)
    return state
