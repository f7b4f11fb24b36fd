"""Pure statistical formulas: losses, covariances, statistics, influence and sampling.

The public names of `cy.kernels` check their arguments and run whole fits, so they are defined in
`inference/public_kernels.py` and load on first use.
"""

import importlib
from collections.abc import Callable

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


def __getattr__(name: str) -> Callable[..., object]:
    if name not in __all__:
        raise AttributeError(f"cy.kernels has no {name!r}. It has {', '.join(__all__)}.")
    return getattr(importlib.import_module("cyalt_jax.inference.public_kernels"), name)


def __dir__() -> list[str]:
    return __all__
