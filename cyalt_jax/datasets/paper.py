"""Designs, counts and hypotheses from Jaenada, Pardo and Prajapat."""

from cyalt_jax.model.data import Data
from cyalt_jax.model.design import Design
from cyalt_jax.model.profiles import Cyclic


def evaporator() -> Data:
    """The paper's air-conditioner evaporator counts, in cycles.

    They are simulated, not measured: the authors drew them from planning values that came from
    an experiment on 18 units.
    """
    design = Design(
        stresses=[Cyclic(0.3, 0.7, 0.5), Cyclic(0.3, 1.0, 0.5)],
        inspections=[25e3, 35e3, 45e3, 50e3, 60e3, 65e3],
        units=[140, 60],
    )
    return Data(design, [[0, 1, 13, 25, 62, 21, 18], [0, 3, 30, 12, 14, 1, 0]])
