"""The tails of the gamma and its normal limit, differentiable to any order in the shape.

`jax.scipy.special.gammainc` has no second derivative in its shape, which the observed Hessian
needs. Substituting x·exp(∓s) for the variable of integration turns the nearer tail into the
integral of a smooth, falling function over s > 0, which a fixed double-exponential rule takes.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

_SPACING = 0.1
_GRID = np.arange(-3.5, 4.1, _SPACING)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _SPACING * _NODES * (1 + np.exp(-_GRID))
# Below this |q| a gamma shape of 1 / q² loses digits, and Temme's expansion is good to 1e-10.
_NEARLY_NORMAL = 0.02
_TEMME_0 = np.array([-139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3])
_TEMME_1 = np.array([1 / 378, -1 / 288, -1 / 540])
# 2·(exp(x) - 1 - x) / x².
_EXP_REMAINDER = np.array([2 / math.factorial(k + 2) for k in range(14, -1, -1)])


def normal_tails(x: Array) -> tuple[Array, Array]:
    upper = x > 0
    tail = 0.5 * jax.lax.erfc(jnp.where(upper, x, -x) * math.sqrt(0.5))
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)


def gamma_tails(shape: Array, log_x: Array) -> tuple[Array, Array]:
    """The regularised incomplete gamma functions P(shape, x) and Q(shape, x)."""
    x = jnp.exp(jnp.minimum(log_x, 100.0))
    upper = x > jnp.maximum(shape, 1.0)
    side = jnp.where(upper, 1.0, -1.0)
    decay = jnp.abs(shape - x) + jnp.sqrt(x)
    # Below x = 1 the integrand falls no faster than exp(-shape·s) in the end.
    width = jax.lax.stop_gradient(1 / jnp.where(upper, 2 * decay, jnp.minimum(decay, shape)))
    s = side * width * _NODES
    integral = width * jnp.sum(_WEIGHTS * jnp.exp(shape * s - x * jnp.expm1(s)))
    tail = jnp.exp(shape * log_x - x - gammaln(shape)) * integral
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)


def log_gamma_tails(q: Array, w: Array) -> tuple[Array, Array]:
    """The tails of W = log(q²·G) / q, with G gamma of shape 1 / q². At q = 0, W is normal."""
    near = jnp.abs(q) < _NEARLY_NORMAL
    far_q = jnp.where(near, 1.0, q)
    lower, upper = gamma_tails(far_q**-2, far_q * w - jnp.log(far_q**2))

    near_q, near_w = jnp.where(near, q, 0.0), jnp.clip(w, -50, 50)
    root = near_w * jnp.sqrt(_polynomial(_EXP_REMAINDER, near_q * near_w))
    series = _polynomial(_TEMME_0, near_q * root) + near_q**2 * _polynomial(_TEMME_1, near_q * root)
    correction = near_q * series * jnp.exp(-(root**2) / 2) / math.sqrt(2 * math.pi)
    failed, surviving = normal_tails(root)
    return (
        jnp.where(near, failed - correction, jnp.where(q > 0, lower, upper)),
        jnp.where(near, surviving + correction, jnp.where(q > 0, upper, lower)),
    )


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total
