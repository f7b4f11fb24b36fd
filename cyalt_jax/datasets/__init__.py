"""The paper's evaporator example and simulation study, as data."""

from cyalt_jax.datasets.paper import evaporator, evaporator_hypotheses, paper_study

__all__ = ["evaporator", "evaporator_hypotheses", "paper_study"]
