"""Pure array functions for `jit` and `vmap`. Only the names listed here are public."""

from cyalt_jax.kernels.at_design import (
    covariance,
    divergence,
    draw,
    estimate,
    rao,
    score,
    sensitivity,
    variability,
    wald,
)

__all__ = [
    "covariance",
    "divergence",
    "draw",
    "estimate",
    "rao",
    "score",
    "sensitivity",
    "variability",
    "wald",
]
