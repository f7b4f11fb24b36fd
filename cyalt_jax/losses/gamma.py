"""The γ-divergence, with γ = beta. At 0 it is the likelihood."""

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.losses.density_loss import Formula, OnDensities, Total


def gamma(mean: Total, integral: Total, beta: Array) -> Array:
    # The loss tends to a limit, so a vanishing beta stands in for 0.
    beta = jnp.maximum(beta, 1e-100)
    power = mean(lambda f: f**beta)
    # Near 1, the power has lost the digits that its excess over 1 keeps.
    excess = mean(lambda f: jnp.expm1(beta * jnp.log(f)))
    log_power = jnp.where(power > 0.5, jnp.log1p(jnp.maximum(excess, -0.6)), jnp.log(power))
    return jnp.log(integral(lambda f: f ** (1 + beta))) / (1 + beta) - log_power / beta


GAMMA = OnDensities(Formula(gamma), is_likelihood_at_zero=True)
