"""The accuracy panel: the life tests on which every statistical claim is checked."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import cyalt_jax as cy

OUTLIER_SHARES = (0.2, 0.4)


class Case(NamedTuple):
    """A test as it would really be run, the true parameters, and a use condition."""

    model: cy.Model
    design: cy.Design
    truth: Mapping[str, float]
    use: cy.Profile

    @property
    def slope(self) -> str:
        """The name of the parameter for the effect of stress."""
        return list(self.truth)[1]

    def with_total(self, units: int) -> "Case":
        return self._replace(design=self.design.with_total(units))

    def outliers(self, epsilon: float | list[float], when: str) -> cy.Contamination:
        """In every group: failures in the first interval ("early"), or survivors ("late")."""
        cell = {"early": 0, "late": len(self.design.inspections[0])}[when]
        return cy.Contamination(epsilon, cells=[cell])

    def draw(self, replications: int, **options: object) -> np.ndarray:
        options |= {"replications": replications, "model": self.model}
        return cy.draw_counts(self.design, self.truth, **options)

    def simulate(self, **options: object) -> cy.Study:
        return cy.simulate(self.design, self.truth, model=self.model, progress=False, **options)

    def nulls(self) -> dict[str, cy.Hypothesis]:
        """True nulls: every parameter, the slope alone, and sigma alone."""
        alone = {name: {name: self.truth[name]} for name in (self.slope, "sigma")}
        named = {"simple": self.truth, "slope": alone[self.slope], "sigma": alone["sigma"]}
        return {name: cy.Hypothesis(values) for name, values in named.items()}


def ovens(design: cy.Design, failed: float, energy: float = 0.7, sigma: float = 0.6) -> Case:
    """Weibull lives under Arrhenius's law: a share `failed` would fail by 1000 h at 120 °C."""
    log_scale = np.log(1000) - sigma * np.log(-np.log1p(-failed))
    alpha0 = float(log_scale - energy * 11604.518 / (120 + 273.15))
    truth = {"alpha0": alpha0, "activation_energy": energy, "sigma": sigma}
    model = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
    return Case(model, design, truth, cy.Constant(30))


_PAPER = cy.datasets.paper_study()
CELSIUS, READOUTS = [60, 80, 100, 120], [100, 250, 500, 750, 1000]
_ONE_SHOT = cy.Design(np.repeat([80, 100, 120], 3), [[300], [700], [1500]] * 3, [20] * 9)
_WITHDRAWALS = cy.Design(CELSIUS, READOUTS, [50] * 4, withdrawals=[0.1, 0.2, 0.2, 0.1, 0])
_STEPS = cy.Design([cy.Steps([90, 110, 130], [400, 700])], np.arange(100, 1001, 100), [150])

PANEL = {
    "paper": Case(cy.Model(), _PAPER.design, _PAPER.truth, _PAPER.use),
    "four ovens": ovens(cy.Design(CELSIUS, READOUTS, [10] * 4), failed=0.9),
    "one-shot": ovens(_ONE_SHOT, failed=0.9, energy=0.5),
    "withdrawals": ovens(_WITHDRAWALS, failed=0.99),
    "100 inspections": ovens(cy.Design(CELSIUS[1:], np.arange(10, 1001, 10), [100] * 3), 0.5),
    "step stress": ovens(_STEPS, failed=0.99, energy=0.5),
}
