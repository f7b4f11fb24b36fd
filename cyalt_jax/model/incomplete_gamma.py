"""The tails of the gamma and its normal limit, differentiable to any order in the shape.

`jax.scipy.special.gammainc` has no second derivative in its shape, which the observed Hessian
needs. Substituting x·exp(∓s) for the variable of integration turns the nearer tail into the
integral of a smooth, falling function over s > 0, which a fixed Gauss-Legendre rule takes. For a
small x it falls too slowly, and a series serves. Both tails are good to about 1e-12.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from cyalt_jax.runtime.autodiff import with_partials_first
from cyalt_jax.runtime.elementary import polynomial

# The rule is on (0, 1), with its nodes drawn towards 0, where the integrand bends most. Sums are
# quickest along short axes.
_ROOTS, _ROOT_WEIGHTS = (part.reshape(2, 10) for part in np.polynomial.legendre.leggauss(20))
_NODES = (1 + _ROOTS) / (2.8 - 0.8 * _ROOTS)
_WEIGHTS = _ROOT_WEIGHTS * 3.6 / (2.8 - 0.8 * _ROOTS) ** 2
# The rule ends where the log of the integrand has fallen by this much.
_FALL = 29.0
# Below this x, the integral of t^(shape - 1)·exp(-t) is taken term by term.
_SERIES_END, _POWERS = 1.5, np.arange(19, -1, -1)
_FACTORIALS = np.array([math.factorial(power) for power in _POWERS], float)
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
    shape, x = jnp.asarray(shape, float), jnp.exp(jnp.minimum(log_x, 100.0))
    is_small, upper = x < _SERIES_END, x >= jnp.maximum(shape, _SERIES_END)
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, _SERIES_END, x)
    ratio = jnp.where(is_small, _series(shape, small) * jnp.exp(small), _integral(shape, large))
    tail = jnp.exp(shape * log_x - x - gammaln(shape)) * ratio
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)


@with_partials_first
def _series(shape: Array, x: Array) -> Array:
    return polynomial(1 / (_FACTORIALS * (shape + _POWERS)), -x)


@with_partials_first
def _integral(shape: Array, x: Array) -> Array:
    """The nearer tail, over the density of log x."""
    # The integral does not depend on where it is cut off.
    end = jax.lax.stop_gradient(_end_of_rule(shape, x, x >= shape))
    s = end * _NODES
    return jnp.abs(end) * jnp.sum(_WEIGHTS * jnp.exp(shape * s - x * (jnp.exp(s) - 1)))


def _end_of_rule(shape: Array, x: Array, upper: Array) -> Array:
    """Solves |x - shape|·s + x·s² / (2 + bend·s) = `_FALL`, whose left is near the true fall."""
    rate, bend = jnp.abs(x - shape), jnp.where(upper, -0.5, 1.0)
    linear = 2 * rate - _FALL * bend
    length = 4 * _FALL / (linear + jnp.sqrt(linear**2 + 8 * _FALL * (rate * bend + x)))
    return jnp.where(upper, length, -length)


def log_gamma_tails(q: Array, w: Array) -> tuple[Array, Array]:
    """The tails of W = log(q²·G) / q, with G gamma of shape 1 / q². At q = 0, W is normal."""
    near = jnp.abs(q) < _NEARLY_NORMAL
    far_q = jnp.where(near, 1.0, q)
    lower, upper = gamma_tails(far_q**-2, far_q * w - jnp.log(far_q**2))

    near_q, near_w = jnp.where(near, q, 0.0), jnp.clip(w, -50, 50)
    root = near_w * jnp.sqrt(polynomial(_EXP_REMAINDER, near_q * near_w))
    series = polynomial(_TEMME_0, near_q * root) + near_q**2 * polynomial(_TEMME_1, near_q * root)
    correction = near_q * series * jnp.exp(-(root**2) / 2) / math.sqrt(2 * math.pi)
    failed, surviving = normal_tails(root)
    return (
        jnp.where(near, failed - correction, jnp.where(q > 0, lower, upper)),
        jnp.where(near, surviving + correction, jnp.where(q > 0, upper, lower)),
    )
