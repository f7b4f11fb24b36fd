"""The gamma distribution's tails, differentiable to any order in the shape.

`jax.scipy.special.gammainc` has no second derivative in its shape, which the observed Hessian
needs. Substituting x·exp(∓s) for the variable of integration turns the nearer tail into the
integral of a smooth, falling function over s > 0, which a fixed double-exponential rule takes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

_SPACING = 0.1
_GRID = np.arange(-3.5, 4.1, _SPACING)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _SPACING * _NODES * (1 + np.exp(-_GRID))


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
