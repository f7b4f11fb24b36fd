"""Sample sizes, predicted levels and optimal designs deliver what they promise."""

import itertools
from typing import Any

import numpy as np
from verdicts import report, report_range

import cyalt_jax as cy
from claims.paper_study import MANY, PAPER, early, study


def planning() -> None:
    powers = []
    for name, beta in itertools.product(("H1", "H3", "H4a"), (0, 0.4, 1)):
        truth, null = PAPER.alternatives[name], PAPER.hypotheses[name]
        units = cy.sample_size(PAPER.design, truth, null, beta=beta)
        powers += list(
            study(truth, hypotheses=null, tests="wald", betas=beta, units=units).rates["rate"]
        )
    report_range("Wald power at the sample size for 0.8", powers, 0.77, 0.84)
    rates = study(hypotheses=PAPER.hypotheses, betas=[0, 1], contamination=early(0.1)).rates
    errors = [
        row.rate
        - cy.predicted_level(
            PAPER.design,
            PAPER.truth,
            PAPER.hypotheses[row.hypothesis],
            beta=row.beta,
            test=row.test,
            contamination=early(0.1),
        )
        for row in rates.itertuples()
    ]
    report("largest error of the predicted level at epsilon = 0.1", np.abs(errors).max())


def log_median_variance(design: cy.Design, truth: Any, beta: float, replications: int) -> float:
    """By simulation, at the evaporator's use condition."""
    counts = cy.draw_counts(design, truth, replications=replications)
    found = cy.fit_many(design, counts, beta=beta).params
    return np.var(found["alpha0"] - np.log(0.5 * np.exp(-0.27 * found["alpha1"]) + 0.5))


def design() -> None:
    start, truth = cy.datasets.evaporator().design, cy.datasets.evaporator_hypotheses()["A"].null
    limits: dict[str, Any] = {"at": cy.Cyclic(0, 0.27, 0.5), "least_units": 20, "beta": 0.4}
    report("efficiency, allocation alone", cy.optimize_design(start, truth, **limits).efficiency)
    limits |= {"stresses": [(0.4, 1), (0.4, 1)], "inspections": (10e3, 65e3), "least_gap": 2e3}
    best = cy.optimize_design(start, truth, **limits)
    report("efficiency, allocation, ceilings and inspections", best.efficiency)
    simulated = log_median_variance(best.design, truth, 0.4, MANY)
    report("simulated / predicted variance", simulated / best.value, 0.9, 1.1)
