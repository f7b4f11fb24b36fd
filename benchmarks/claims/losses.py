"""The gamma-divergence against the density power divergence, on the same samples."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from panel import PANEL, Case
from verdicts import report

import cyalt_jax as cy
from claims.intervals import levels_of, log_b10_of
from claims.lifetimes import MODELS, TRUTH, schemes

BETA, EPSILON = 0.4, 0.2


def compare(name: str, case: Case, samples: Mapping[str, Any]) -> None:
    """B10 in use over the true one, and how often its 95% transformed limits hold the truth."""
    truth = np.exp(log_b10_of(case)(case.truth))
    for kind, drawn in samples.items():
        for label, loss in {"DPD": None, "gamma": "gamma"}.items():
            with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
                options = {"beta": BETA, "model": case.model, "start": case.truth, "loss": loss}
                fits = cy.fit_many(case.design, drawn, **options)
                b10 = fits.quantile(0.1, at=levels_of(case)[0], method="transformed")
            found, setting = np.isfinite(b10.value), f"{name}, {kind}, {label}"
            errors = np.log(b10.value[found] / truth)
            report(f"{setting}: median B10 / truth", np.exp(np.median(errors)))
            covers = (b10.lower <= truth) & (truth <= b10.upper)
            least = 0.9 if kind == "clean" else None
            report(f"{setting}: coverage", covers[found].mean(), least=least)
            if kind == "clean":
                report(f"{setting}: root mean square error of log B10", np.sqrt(np.mean(errors**2)))
            if not found.all():
                report(f"{setting}: samples with no estimate", (~found).sum())


def gamma_on_the_panel() -> None:
    for name, case in PANEL.items():
        outliers = {when: case.outliers(EPSILON, when) for when in ("early", "late")}
        samples = {
            kind: case.draw(200, contamination=contamination)
            for kind, contamination in ({"clean": None} | outliers).items()
        }
        compare(name, case, samples)


def gamma_on_exact_times() -> None:
    """Very short lives are a thousandth of the usual ones, and late ones twenty times as long."""
    outliers = {
        kind: cy.Contamination(EPSILON, params=TRUTH | {"alpha0": TRUTH["alpha0"] + np.log(factor)})
        for kind, factor in {"very short": 1e-3, "late": 20}.items()
    }
    plans, model = schemes(200), MODELS["Weibull"]
    # Outliers send every fit through the full search, which is slow on the last two plans.
    for name, spoiled in {
        "fixed end": outliers,
        "staggered": {},
        "a unit to each stress": {},
    }.items():
        options = {"replications": 400, "model": model}
        samples = {
            kind: cy.draw_lifetimes(plans[name], TRUTH, contamination=contamination, **options)
            for kind, contamination in ({"clean": None} | spoiled).items()
        }
        compare(name, Case(model, plans[name], TRUTH, cy.Constant(0.1)), samples)
