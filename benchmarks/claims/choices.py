"""Choosing beta, flagging cells and judging a fit."""

from typing import Any

import numpy as np
from verdicts import report, report_range

import cyalt_jax as cy
from claims.paper_study import MANY, PAPER, early, study


def fisher_errors(epsilon: float, betas: Any, replications: int) -> dict[Any, float]:
    """The mean squared error at each beta, in the metric of the Fisher information."""
    theta = np.array(list(PAPER.truth.values()))
    counts = cy.draw_counts(
        PAPER.design, PAPER.truth, replications=replications, contamination=early(epsilon)
    )
    information = 200 * cy.kernels.sensitivity(cy.Model(), PAPER.design, counts[0], 0.0, theta)
    errors = {}
    for beta in betas:
        error = np.column_stack(list(cy.fit_many(PAPER.design, counts, beta=beta).params.values()))
        errors[beta] = np.einsum("ri,ij,rj->r", error - theta, information, error - theta).mean()
    return errors


def selection() -> None:
    clean = fisher_errors(0, [0, "auto"], MANY)
    report("error of auto / maximum likelihood, clean", clean["auto"] / clean[0], most=1.15)
    dirty = fisher_errors(0.1, [*np.arange(11) / 10, "auto"], MANY)
    report(
        "error of auto / best fixed, epsilon = 0.1",
        dirty.pop("auto") / min(dirty.values()),
        most=1.15,
    )
    rates = study(hypotheses=PAPER.hypotheses, betas="auto", contamination=early([0, 0.1])).rates
    for epsilon, rows in rates.groupby("epsilon"):
        report_range(f"level after selection, epsilon = {epsilon:g}", rows["rate"])


def diagnostics() -> None:
    evaporator = cy.datasets.evaporator().design, cy.datasets.evaporator_hypotheses()["A"].null
    for name, (design, truth) in {
        "paper": (PAPER.design, PAPER.truth),
        "evaporator": evaporator,
    }.items():
        datasets = [cy.Data(design, c) for c in cy.draw_counts(design, truth, replications=4000)]
        for beta in (0.4, 1):
            flagged = np.mean([cy.fit(data, beta=beta).diagnose().flags.any() for data in datasets])
            report(f"clean data sets with a flag, {name}, beta = {beta}", flagged, most=0.06)
        pvalues = [
            cy.fit(data, beta=0.4).goodness_of_fit(replications=99, seed=i).pvalue
            for i, data in enumerate(datasets)
        ]
        report(
            f"level of goodness of fit, {name}", np.mean(np.less_equal(pvalues, 0.05)), 0.04, 0.06
        )
