"""The paper's own simulation study, against an independent implementation."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from verdicts import report

import cyalt_jax as cy

PAPER = cy.datasets.paper_study()
REFERENCE = Path(__file__).parents[2] / "tests" / "reference" / "rejection_rates.csv"
MANY = 20_000


def early(epsilon: Any, cells: Any = (0, 1, 2)) -> cy.Contamination:
    return cy.Contamination(epsilon, group=0, cells=cells)


def study(truth: Any = PAPER.truth, replications: int = MANY, **options: Any) -> cy.Study:
    return cy.simulate(PAPER.design, truth, replications=replications, **options)


def against_reference(rates: pd.DataFrame, replications: int) -> pd.Series:
    """Each rate's distance from the reference, in standard errors of their difference."""
    keys = ["hypothesis", "quantity", "epsilon", "beta"]
    reference = pd.read_csv(REFERENCE).melt([*keys, "replications"], var_name="test")
    both = reference.astype({"beta": float}).merge(rates, on=[*keys, "test"], validate="1:1")
    if len(both) != len(reference):
        raise ValueError("Some reference rates were not simulated.")
    variance = both["value"] * (1 - both["value"]) * (1 / both["replications"] + 1 / replications)
    return (both["rate"] - both["value"]).abs() / np.sqrt(variance)


def paper_rates(replications: int) -> pd.DataFrame:
    options = {"replications": replications, "betas": [0, 1], "contamination": early([0, 0.1])}
    tables = [study(hypotheses=PAPER.hypotheses, **options).rates.assign(quantity="level")]
    for name, null in PAPER.hypotheses.items():
        rates = study(PAPER.alternatives[name], hypotheses={name: null}, **options).rates
        tables.append(rates.assign(quantity="power"))
    return pd.concat(tables)


def paper() -> None:
    rates = paper_rates(MANY)
    report("standard errors from the reference rates", against_reference(rates, MANY).max(), most=4)
    report("share of failed replications", rates["failed"].max() / MANY, most=0.001)
    same = []
    for units, epsilon in ((100, 0), (200, 0), (200, 0.1)):
        options = {"units": units, "contamination": early(epsilon), "raw": True}
        raw = study(replications=2000, betas=[0, 0.4, 1], **options).raw
        datasets = [cy.Data(PAPER.design.with_total(units), counts) for counts in raw.counts[0, 0]]
        for beta, rows in raw.estimates.groupby("beta"):
            single = np.array([list(cy.fit(data, beta=beta).params.values()) for data in datasets])
            same += list(
                np.abs(rows["estimate"].to_numpy().reshape(3, -1).T - single).max(1) < 1e-6
            )
    report("share of a study's estimates equal to fit's", np.mean(same), least=0.999)
