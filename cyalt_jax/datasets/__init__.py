"""The paper's evaporator example and simulation study, as data."""

from cyalt_jax.datasets.paper import evaporator

__all__ = ["evaporator"]
