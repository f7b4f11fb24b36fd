"""The solver's coordinates, in which open bounds such as sigma > 0 are infinitely far away."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import is_stretched, stretch, unstretch
from cyalt_jax.model.values import Theta


def to_point(model: LifetimeModel, theta: Theta) -> Array:
    return jnp.stack([stretch(d, theta[i]) for i, d in enumerate(model.parameters.values())])


def to_theta(model: LifetimeModel, x: Array) -> Theta:
    return jnp.stack([unstretch(d, x[i]) for i, d in enumerate(model.parameters.values())])


def stretched_names(model: LifetimeModel) -> list[str]:
    """Each coordinate as a formula, such as "log(sigma)"."""
    domains = model.parameters.items()
    return [each.stretched_name(name) if is_stretched(each) else name for name, each in domains]


def moved(model: LifetimeModel, theta: Theta, step: Theta) -> Theta:
    """theta + step to first order, along a straight line in these coordinates."""
    x, change = jax.jvp(lambda t: to_point(model, t), (theta,), (step,))
    lowest, highest = jnp.array([(d.lower, d.upper) for d in model.parameters.values()]).T
    return jnp.clip(to_theta(model, x + change), lowest, highest)
