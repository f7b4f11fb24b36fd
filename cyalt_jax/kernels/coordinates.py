"""The solver's coordinates, in which open bounds such as sigma > 0 are infinitely far away."""

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.model.model import Model, Theta
from cyalt_jax.model.parameters import stretch, unstretch


def to_point(model: Model, theta: Theta) -> Array:
    return jnp.stack([stretch(d, theta[i]) for i, d in enumerate(model.parameters.values())])


def to_theta(model: Model, x: Array) -> Theta:
    return jnp.stack([unstretch(d, x[i]) for i, d in enumerate(model.parameters.values())])
