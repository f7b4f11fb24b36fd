"""The real level of each test."""

import itertools
import warnings
from unittest.mock import patch

import catalogue
import pandas as pd
from own_models import RECIPES
from panel import OUTLIER_SHARES, PANEL
from verdicts import report, report_range

import cyalt_jax as cy
from claims.intervals import with_failures

TESTS = ["wald", "rao", "divergence"]
# An exact test beats all of 19 draws with chance 0.05. If a draw fails, the least p-value is 1/19
# or more, so a cut-off of 0.05 itself would never reject that sample.
FEW_DRAWS, BEATS_EVERY_DRAW = 19, 0.07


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


def levels() -> None:
    """Large-sample p-values, of every null of the panel."""
    for name, case in PANEL.items():
        options = {"hypotheses": case.nulls(), "tests": TESTS}
        rates = case.simulate(betas=[0, 0.4, 1], replications=2000, **options).rates
        for test, rows in rates.groupby("test", sort=False):
            report_range(f"{name}: level, {test}", rows["rate"])
        report(f"{name}: share of failed replications", rates["failed"].max() / 2000)
        outliers = case.outliers(list(OUTLIER_SHARES), "early")
        rates = case.simulate(betas=1, contamination=outliers, replications=100, **options).rates
        report_range(f"{name}: level at beta = 1, 20 to 40% early outliers", rates["rate"])


def default_levels() -> None:
    """Each test as it runs with no options, but for having 99 draws where it would have 999.

    At three times their size, most cases are about where the bootstrap ends.
    """
    for name, whole in PANEL.items():
        larger = whole.with_total(3 * sum(whole.design.units))
        sizes = {"15 failures": with_failures(whole, 15), "whole": whole, "threefold": larger}
        for size, case in sizes.items():
            nulls = case.nulls()
            runs = {
                "wald": {"tests": "wald", "hypotheses": nulls, "betas": [0, 0.4, 1]},
                "rao": {"tests": "rao", "hypotheses": nulls, "betas": [0, 0.4, 1, "auto"]},
                "divergence": {"tests": "divergence", "hypotheses": nulls["sigma"], "betas": 1},
                "wald, auto": {"tests": "wald", "hypotheses": nulls["sigma"], "betas": "auto"},
            }
            for label, options in runs.items():
                with (
                    patch("cyalt_jax.simulation.chunks.USUAL_DRAWS", 99),
                    warnings.catch_warnings(action="ignore", category=cy.CyaltWarning),
                ):
                    rates = case.simulate(bootstrap="auto", replications=2000, **options).rates
                report_range(f"{name}, {size}: level, {label}", rates["rate"], 0, 0.07)


def bootstrap() -> None:
    """Few draws a sample keep this short."""
    for name, case in PANEL.items():
        options = {
            "hypotheses": case.nulls(),
            "tests": TESTS,
            "betas": 0.4,
            "level": BEATS_EVERY_DRAW,
        }
        rates = case.simulate(replications=1000, bootstrap=FEW_DRAWS, **options).rates
        # Three standard errors either side.
        report_range(f"{name}: level, bootstrap p-values", rates["rate"], 0.029, 0.071)
        report(f"{name}: share of failed replications", rates["failed"].max() / 1000)


def own_models() -> None:
    """The Wald and Rao tests of each recipe's second parameter, at beta = 0.4 and 50,000 units."""
    for name, recipe in RECIPES.items():
        tested = list(recipe.truth)[1]
        study = cy.simulate(
            recipe.design.with_total(50_000),
            recipe.truth,
            betas=0.4,
            hypotheses=cy.Hypothesis({tested: recipe.truth[tested]}),
            model=recipe.model,
            loss=recipe.loss,
            replications=6000,
            progress=False,
        )
        report_range(f"{name}: level", study.rates["rate"], 0.04, 0.06)
