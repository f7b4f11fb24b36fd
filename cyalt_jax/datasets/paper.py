"""Designs, counts and hypotheses from Jaenada, Pardo and Prajapat."""

from collections.abc import Mapping
from typing import NamedTuple

from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import Design
from cyalt_jax.model.contamination import Contamination
from cyalt_jax.model.hypothesis import Hypothesis
from cyalt_jax.stress.profiles import Cyclic


class PaperStudy(NamedTuple):
    """The settings of the paper's simulation study, to pass to `simulate`.

    Attributes:
        design: Two groups under cyclic stress, with 200 units in all.
        truth: Parameters that satisfy every hypothesis.
        hypotheses: The six nulls, by the paper's names.
        alternatives: For each null, the parameters at which its power is studied.
        betas: The values of β.
        units: The total numbers of units.
        contamination: Up to 10% of outliers, in the first three intervals of the first group.
        use: The stress in use.
    """

    design: Design
    truth: Mapping[str, float]
    hypotheses: Mapping[str, Hypothesis]
    alternatives: Mapping[str, Mapping[str, float]]
    betas: tuple[float, ...]
    units: tuple[int, ...]
    contamination: Contamination
    use: Cyclic


def evaporator() -> Data:
    """The paper's air-conditioner evaporator counts, in cycles, as `Data`.

    They are simulated, not measured: the authors drew them from planning values that came from an
    experiment on 18 units.

    Example:
        >>> cy.datasets.evaporator().headline
        '182 failures among 200 units in 2 groups'
    """
    design = Design(
        stresses=[Cyclic(0.3, 0.7, 0.5), Cyclic(0.3, 1.0, 0.5)],
        inspections=[25e3, 35e3, 45e3, 50e3, 60e3, 65e3],
        units=[140, 60],
    )
    return Data(design, [[0, 1, 13, 25, 62, 21, 18], [0, 3, 30, 12, 14, 1, 0]])


def evaporator_hypotheses() -> dict[str, Hypothesis]:
    """The paper's three nulls, by name. "A" is the planning values that `pilot_params` gives."""
    return {
        "A": Hypothesis({"alpha0": 11.456464465457, "alpha1": -1.068465339399, "sigma": 0.156}),
        "B": Hypothesis({"alpha1": 0.0}),
        "C": Hypothesis({"sigma": 0.156}),
    }


def paper_study() -> PaperStudy:
    """The settings of the paper's simulation study, as a `PaperStudy`."""
    truth = {"alpha0": 5.0, "alpha1": -2.0, "sigma": 0.5}
    intercept, slope = {"alpha0": 5.2}, {"alpha1": -2.2}

    def null(*tested: str, others_known: bool = True) -> Hypothesis:
        known = {name: truth[name] for name in truth if others_known and name not in tested}
        return Hypothesis({name: truth[name] for name in tested}, known=known)

    cases = {
        "H1": (null(*truth), intercept | slope | {"sigma": 0.48}),
        "H2a": (null("alpha0"), intercept),
        "H2b": (null("alpha1"), slope),
        "H3": (null("alpha0", "alpha1"), intercept | slope),
        "H4a": (null("alpha0", others_known=False), intercept),
        "H4b": (null("alpha1", others_known=False), slope),
    }
    return PaperStudy(
        design=Design(
            stresses=[Cyclic(0.4, 0.65, 0.4), Cyclic(0.4, 1.0, 0.4)],
            inspections=[15, 25, 35, 50, 65, 80],
            units=[120, 80],
        ),
        truth=truth,
        hypotheses={name: hypothesis for name, (hypothesis, _) in cases.items()},
        alternatives={name: truth | change for name, (_, change) in cases.items()},
        betas=(0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
        units=tuple(range(100, 401, 50)),
        contamination=Contamination([step / 60 for step in range(7)], group=0, cells=[0, 1, 2]),
        use=Cyclic(0.0, 0.2, 0.4),
    )
