"""Clean tests seldom raise a warning about their groups, and a wrong oven is found."""

import warnings
from collections.abc import Iterable

import numpy as np
from panel import CELSIUS, PANEL, READOUTS, Case, ovens
from verdicts import report

import cyalt_jax as cy

_BETAS, _SAMPLES = (0.0, 0.4), 500
_OVENS = ovens(cy.Design(CELSIUS, READOUTS, [50] * 4), failed=0.99, energy=0.5)


def group_warnings() -> None:
    """The step-stress case has one group, and so nothing to check."""
    cases = {name: case for name, case in PANEL.items() if len(case.design.units) > 1}
    for name, case in (cases | {"ovens of 50": _OVENS}).items():
        samples = (cy.Data(case.design, counts) for counts in case.draw(_SAMPLES, seed=1))
        _report_warnings(name, _checks(case, samples, _BETAS))


def group_warnings_of_lifetimes() -> None:
    for name, units, until in (("complete, 5 an oven", 5, None), ("censored, 20 an oven", 20, 1e3)):
        plan = cy.Monitoring(CELSIUS, [units] * 4, until=until)
        options = {"model": _OVENS.model, "replications": _SAMPLES, "seed": 1}
        samples = cy.draw_lifetimes(plan, _OVENS.truth, **options)
        _report_warnings(name, _checks(_OVENS, samples, [0.0]))


def wrong_oven() -> None:
    """The 120 °C group really ran hotter."""
    for hot in (135, 150):
        real = _OVENS._replace(design=_OVENS.design.replace(stresses=[*CELSIUS[:3], hot]))
        samples = (cy.Data(_OVENS.design, counts) for counts in real.draw(400, seed=1))
        checks = _checks(_OVENS, samples, _BETAS)
        for beta, column in zip(_BETAS, zip(*checks, strict=True), strict=True):
            name = f"at {hot}, beta {beta}"
            report(f"{name}: warned", np.mean([check.flagged for check in column]))
            report(f"{name}: among the suspects", np.mean(["4" in c.suspects for c in column]))
            flags = np.array([check.groups["flag"] for check in column])
            alone = flags & (flags.sum(1, keepdims=True) == 1)
            report(f"{name}: named alone", alone[:, 3].mean())
            report(f"{name}: another named alone", alone[:, :3].any(1).mean())


def _checks(case: Case, samples: Iterable, betas: Iterable[float]) -> list[list[cy.GroupCheck]]:
    checks, refused = [], 0
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        for data in samples:
            try:
                checks.append(
                    [cy.fit(data, beta=b, model=case.model).check_groups() for b in betas]
                )
            except cy.EstimationError:
                refused += 1
    if refused:
        report("samples with no estimate or no check, left out", refused)
    return checks


def _report_warnings(name: str, checks: list[list[cy.GroupCheck]]) -> None:
    flagged = np.array([[check.flagged for check in row] for row in checks])
    for check, rate in zip(checks[0], flagged.mean(0), strict=True):
        report(f"{name}, beta {check.beta}", rate, most=0.06)
    if flagged.shape[1] > 1:
        report(f"{name}, at either beta, as in a report", flagged.any(1).mean(), most=0.06)
