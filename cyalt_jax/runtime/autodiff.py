"""Forward-mode Jacobians, laid out as the kernels and the solver take them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

T = TypeVar("T")


def value_and_slopes(function: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """`function(x)` and its forward-mode Jacobian, with the axis of `x` first."""
    directions = jnp.asarray(np.eye(len(x)))
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(directions)
