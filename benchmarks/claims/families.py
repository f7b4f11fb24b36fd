"""With no distribution named, a report raises few false flags and seldom overstates life."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from panel import PANEL, Case
from verdicts import report

import cyalt_jax as cy
from cyalt_jax.errors import collected_warnings
from cyalt_jax.inference.limits.quantities import life_at
from cyalt_jax.reports.comparisons import Ranking, ranked, reconsidered

_SHARES, _BETAS = (0.01, 0.1), (0.0, 0.4)
_COUNTED, _TIMED, _SPOILED = 400, 400, 100
# The median and the standard deviation of log life, where the scale and sigma are 1.
_FAMILIES = {
    cy.LogNormal: (0.0, 1.0),
    cy.Weibull: (np.log(np.log(2)), np.pi / 6**0.5),
    cy.LogLogistic: (0.0, np.pi / 3**0.5),
}
# The README's picture shows one sample of the second.
_EXACT = {
    "complete": Case(
        cy.Model(cy.Weibull()),
        cy.Monitoring([0, 0.5, 1], [30] * 3),
        {"alpha0": 5, "alpha1": -1.5, "sigma": 0.5},
        cy.Constant(0),
    ),
    "censored": Case(
        cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius")),
        cy.Monitoring([80, 100, 120], [30] * 3, until=4000),
        {"alpha0": -14, "activation_energy": 0.7, "sigma": 0.5},
        cy.Constant(50),
    ),
}


def family_of_counts() -> None:
    for name, usual in PANEL.items():
        for case in _in_each_family(usual.with_total(100)):
            _measure(name, case, [cy.Data(case.design, x) for x in case.draw(_COUNTED, seed=1)])


def family_of_lifetimes() -> None:
    for name, usual in _EXACT.items():
        for case in _in_each_family(usual):
            _measure(name, case, _lifetimes(case, _TIMED))


def family_with_defects() -> None:
    """As in the README's picture, three units of 90 fail within 12 hours."""
    for case in _in_each_family(_EXACT["censored"]):
        rows = []
        for clean in _lifetimes(case, _SPOILED):
            lower, upper = (np.repeat(ends, clean.counts) for ends in (clean.lower, clean.upper))
            celsius = np.repeat(np.array([80, 100, 120])[clean.group], clean.counts)
            spoiled = cy.Lifetimes(
                np.append([5, 12, 8], lower),
                np.append([5, 12, 8], upper),
                stresses=np.append([80, 80, 100], celsius),
            )
            before, after = _ranked(case, clean), _ranked(case, spoiled)
            found = _flags(after, after.best)[spoiled.upper <= 12]
            rows.append((found.mean(), after.best == before.best, after.best in before.candidates))
        found, same, plausible = np.mean(rows, 0)
        name = case.model.distribution._name
        report(f"{name}: defects that are flagged", found, least=0.9)
        report(f"{name}: the same choice as without them", same)
        report(f"{name}: a choice that is plausible without them", plausible, least=0.9)


def _in_each_family(case: Case) -> Iterator[Case]:
    """With the case's median life and scatter of log life."""
    centre, spread = case.truth["sigma"] * np.array(_FAMILIES[type(case.model.distribution)])
    for kind, (median, deviation) in _FAMILIES.items():
        sigma = spread / deviation
        own = {"alpha0": case.truth["alpha0"] + centre - median * sigma, "sigma": sigma}
        yield case._replace(model=cy.Model(kind(), case.model.link), truth={**case.truth, **own})


def _lifetimes(case: Case, samples: int) -> list[cy.Lifetimes]:
    return cy.draw_lifetimes(
        case.design, case.truth, model=case.model, replications=samples, seed=1
    )


def _ranked(case: Case, data: cy.Data | cy.Lifetimes) -> Ranking | None:
    return ranked(data, {"model": cy.Model(link=case.model.link), "known": {}})


def _flags(ranking: Ranking, name: str) -> np.ndarray:
    return reconsidered(ranking.fits[name].diagnose(), replace(ranking, own=name))[0].flags


def _measure(name: str, case: Case, samples: list) -> None:
    family, theta = case.model.distribution._name, np.array(list(case.truth.values()))
    truths = {share: life_at(case.model, theta, case.use, share) for share in _SHARES}
    right, flagged, named, above = [], [], [], []
    with collected_warnings():
        for ranking in filter(None, (_ranked(case, data) for data in samples)):
            right.append(ranking.best == family)
            flagged.append(_flags(ranking, ranking.best).any())
            named.append(_flags(ranking, "LogNormal").any())
            above.append([_overstated(ranking, beta, case.use, truths) for beta in _BETAS])
    name = f"{name}, {family}"
    if len(right) < len(samples):
        report(f"{name}: samples with no estimate, left out", len(samples) - len(right))
    report(f"{name}: chosen", np.mean(right))
    report(f"{name}: flagged", np.mean(flagged), most=0.1)
    report(f"{name}: flagged, log-normal named", np.mean(named), most=0.1)
    # [share, (the best fit's own limit, the report's)], at the worse of the betas.
    for share, (alone, spanning) in zip(_SHARES, np.mean(above, 0).max(0), strict=True):
        life = f"{name}: B{100 * share:g} overstated"
        report(f"{life}, best fit alone", alone)
        report(life, spanning, most=0.1)


def _overstated(
    ranking: Ranking, beta: float, use: cy.Profile, truths: dict[float, float]
) -> list[tuple[bool, bool]]:
    """Whether the best fit's lower limit is above the truth, and whether every candidate's is."""

    def is_above(name: str, share: float) -> bool:
        fit = ranking.fits[name]
        fit = fit if beta == fit.beta else cy.fit(fit.data, beta=beta, model=fit.model)
        # A profile is slow, so it is followed only if even 70% large-sample limits miss.
        return all(
            fit.quantile(share, at=use, side="lower", **how).lower > truths[share]
            for how in (
                {"method": "transformed", "confidence": 0.85},
                {"confidence": 0.975},
            )
        )

    return [
        (alone, alone and all(is_above(name, share) for name in ranking.candidates[1:]))
        for share in truths
        for alone in [is_above(ranking.best, share)]
    ]
