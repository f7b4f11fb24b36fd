"""Tolerant tests hold their level under outliers."""

import itertools
from typing import Any

import pandas as pd
from verdicts import report

import cyalt_jax as cy
from claims.paper_study import PAPER, early, study


def tolerant_evaporator(outliers: cy.Contamination, **options: Any) -> pd.DataFrame:
    """Levels of composite nulls, with all the tolerated outliers in their worst cells."""
    truth = cy.datasets.evaporator_hypotheses()["A"].null
    nulls = [cy.Hypothesis({name: truth[name]}) for name in ("alpha1", "sigma")]
    options |= {"hypotheses": nulls, "contamination": outliers, "tolerate": outliers}
    return cy.simulate(cy.datasets.evaporator().design, truth, **options).rates


def tolerance() -> None:
    options = {"betas": [0, 0.4, 1], "tolerate": early(0.1), "replications": 10_000}
    rates = pd.concat(
        study(hypotheses=PAPER.hypotheses, contamination=early([0, 0.05, 0.1], c), **options).rates
        for c in ([0, 1, 2], [0], [1], [2])
    )
    for test, rows in rates.groupby("test"):
        report(f"highest level, {test}", rows["rate"].max(), most=0.06)
    rates = pd.concat(
        tolerant_evaporator(outliers, betas=[0, 0.4, 1], units=[200, 5000], replications=10_000)
        for outliers in (early(0.1, [0]), early(0.1, [6]), cy.Contamination(0.1, cells=[0]))
    )
    report("highest level, evaporator, 200 and 5,000 units", rates["rate"].max(), most=0.06)
    cases = ("H1", "alpha0", 5.2), ("H4b", "alpha1", -3)
    for (name, moved, value), tolerate in itertools.product(cases, (None, early(0.1))):
        kind, truth = "tolerant" if tolerate else "plain", {**PAPER.truth, moved: value}
        chosen = options | {"hypotheses": PAPER.hypotheses[name], "tolerate": tolerate}
        for row in study(truth, **chosen).rates.itertuples():
            case = f"{name} at {moved} = {value}, {kind} {row.test}, beta = {row.beta:g}"
            report(f"power of {case}", row.rate)
