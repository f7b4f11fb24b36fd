"""Forward-mode Jacobians, laid out as the kernels and the solver take them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

T = TypeVar("T")


def value_and_slopes(function: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """`function(x)` and its forward-mode Jacobian, with the axis of `x` first."""
    return chained(function, x, jnp.asarray(np.eye(len(x))))


def chained(function: Callable[[Any], T], value: Any, slopes: Any) -> tuple[T, T]:
    """The chain rule: `value_and_slopes` of `function`, given those of its argument."""
    return jax.vmap(lambda v: jax.jvp(function, (value,), (v,)), out_axes=(None, 0))(slopes)


def with_partials_first(
    function: Callable[[Array, Array], Array],
) -> Callable[[Array, Array], Array]:
    """A costly function of two numbers, differentiated once by each and not in every direction."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def chain_rule(inputs: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        (a, b), (change_of_a, change_of_b) = inputs, changes
        value, by_a = jax.jvp(lambda a: function(a, b), (a,), (jnp.ones_like(a),))
        _, by_b = jax.jvp(lambda b: function(a, b), (b,), (jnp.ones_like(b),))
        return value, by_a * change_of_a + by_b * change_of_b

    return wrapped


@jax.custom_jvp
def reciprocal(p: Array) -> Array:
    """1 / p, whose derivative avoids p², which underflows for the smallest probabilities."""
    return 1 / p


@jax.custom_jvp
def log_of_small(p: Array) -> Array:
    """log(p), whose second derivative avoids p² likewise."""
    return jnp.log(p)


reciprocal.defjvps(lambda change, result, _: -(change * result) * result)
log_of_small.defjvp(lambda p, change: (log_of_small(p[0]), _relative(change[0], p[0])))


def _relative(change: Array, p: Array) -> Array:
    """change / p, with both scaled up first."""
    scale = jax.lax.stop_gradient(1 / p)
    return (change * scale) / (p * scale)
