"""Tests hold their level on clean data."""

import itertools

import catalogue
import pandas as pd
from verdicts import report, report_range

import cyalt_jax as cy
from claims.paper_study import PAPER, study


def levels_of(case: catalogue.Case, replications: int) -> pd.DataFrame:
    """Both tests, of a simple and of a composite null, at two betas."""
    model, design, truth = case
    tested = list(model.link.parameters)[-1]
    nulls = {"simple": cy.Hypothesis(truth), "composite": cy.Hypothesis({tested: truth[tested]})}
    options = {"hypotheses": nulls, "betas": [0, 0.5], "replications": replications}
    return cy.simulate(design, truth, model=model, **options).rates


def models() -> None:
    shapes, units = catalogue.SHAPES, 20_000
    families = {
        "distribution x profile": [
            catalogue.case(*pair, units=units)
            for pair in itertools.product(shapes, catalogue.PROFILES)
        ],
        "links": [catalogue.link_case(name, units=units) for name in catalogue.LINKS],
        "withdrawals": [catalogue.case(s, "steps", units=units, withdrawals=True) for s in shapes],
    }
    for name, cases in families.items():
        rates = pd.concat(levels_of(case, 10_000) for case in cases)
        report_range(f"level, {name}", rates["rate"], 0.04, 0.06)
        report(f"failed replications, {name}", rates["failed"].max())


def bootstrap() -> None:
    nulls = {name: PAPER.hypotheses[name] for name in ("H1", "H4b")}
    options = {"hypotheses": nulls, "tests": ["wald", "rao", "divergence"], "betas": [0, 0.4]}
    plain = study(units=30, replications=6000, **options).rates
    report_range("level at K = 30, large-sample p-values", plain["rate"])
    drawn = study(units=30, replications=6000, bootstrap=99, **options).rates
    report_range("level at K = 30, bootstrap p-values", drawn["rate"], 0.04, 0.06)
    report("failed replications", drawn["failed"].max())
