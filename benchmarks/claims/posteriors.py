"""Credible limits are calibrated and resist outliers, and a hedged plan does better on average."""

import itertools
import warnings
from typing import Any

import numpy as np
from panel import CELSIUS, PANEL, READOUTS, Case, ovens
from verdicts import report, report_range

import cyalt_jax as cy
from claims.intervals import lives_of

BETAS = [0, 0.5, 1]
# The four ovens have the fewest failures. A posterior of 300 cells costs fifteen of the others.
REPLICATIONS = dict.fromkeys(PANEL, 500) | {
    "paper": 1000,
    "four ovens": 1000,
    "100 inspections": 96,
}


def _study(case: Case, **options: Any) -> cy.Study:
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        b10 = {"B10": lives_of(case)["B10"]}
        return case.simulate(quantities=b10, seed=1, **{"prior": "default"} | options)


def posterior_tails() -> None:
    for name, case in PANEL.items():
        study = _study(case, betas=BETAS, replications=REPLICATIONS[name])
        _report_tails(name, study)


def posterior_tails_of_lifetimes() -> None:
    """The four ovens with exact times, and a test in which only 2% of the units fail."""
    plans = {
        "four ovens, exact": ovens(cy.Monitoring(CELSIUS, [10] * 4, until=1000), failed=0.9),
        "few of many fail": ovens(cy.Design([100, 120], READOUTS, [700, 300]), failed=0.05),
    }
    for name, case in plans.items():
        _report_tails(name, _study(case, betas=[0], replications=400))


def _report_tails(name: str, study: cy.Study) -> None:
    checks = study.posteriors.set_index("beta")
    for beta, rows in study.intervals.groupby("beta"):
        label, tails = f"{name}, beta = {beta}", rows.set_index("parameter")[["above", "below"]]
        report_range(f"{label}: tails", tails.drop("sigma").to_numpy(), most=0.07)
        report_range(f"{label}: tails of sigma", tails.loc["sigma"].to_numpy(), most=0.08)
        sampled = checks.loc[beta, "sampled"]
        report(f"{label}: share with no posterior", 1 - sampled / study.settings["replications"])
        for check in ("unmixed", "leaning"):
            report(f"{label}: share {check}", checks.loc[beta, check] / sampled)


def posterior_outliers() -> None:
    """10% of every group are outliers. The fit shows how much of the error is the loss's own."""
    priors = {"posterior": "default", "fit": None}
    for (name, case), when in itertools.product(PANEL.items(), ("early", "late")):
        options = {"contamination": case.outliers(0.1, when), "raw": True}
        options["replications"] = 32 if "100" in name else 128
        study = _study(case, betas=[0, 1], prior=priors, **options)
        rows = study.raw.estimates.query("parameter == 'B10'").groupby(["prior", "beta"])
        ratios = rows["estimate"].median() / study.settings["targets"]["B10"]
        for (prior, beta), ratio in ratios.items():
            report(f"{name}, {when}: {prior} at beta = {beta}, median B10 / the truth", ratio)
        ratio = ratios["posterior", 1] / ratios["fit", 1]
        report(f"{name}, {when}: posterior / fit at beta = 1", ratio, least=0.5, most=2)


def posterior_gross_outliers() -> None:
    """90 exact times, of which a tenth are of units with a fiftieth of the usual life."""
    case = ovens(cy.Monitoring([80, 100, 120], [30] * 3, until=3000), failed=0.99)
    defective = {**case.truth, "alpha0": case.truth["alpha0"] - np.log(50)}
    outliers = cy.Contamination(0.1, params=defective)
    study = _study(case, betas=BETAS, contamination=outliers, replications=64)
    for beta, row in study.estimates.query("parameter == 'sigma'").set_index("beta").iterrows():
        report(f"beta = {beta}: mean of sigma, which is 0.6", row["mean"])
        report(f"beta = {beta}: coverage of sigma", row["coverage"])


def hedging() -> None:
    """Two ovens, for an activation energy of 0.7 eV that could as well be 0.4 or 1.2."""
    start = cy.Design([90, 120], [200, 400, 600, 800, 1000], [200, 200])
    cases = [ovens(start, failed=0.9, energy=energy) for energy in (0.4, 0.7, 1.2)]
    values, model = [case.truth for case in cases], cases[0].model
    options: dict[str, Any] = {"beta": 0.4, "model": model, "at": 30, "probability": 0.1}
    options |= {"stresses": [(50, 120), None], "method": "large-sample"}
    errors = {}
    for name, planned_for in (("likeliest", values[1]), ("hedged", values)):
        best = cy.optimize_design(start, planned_for, **options)
        report(f"{name}: the cooler oven", best.design.stresses[0].level)
        fixed = options | {"stresses": None}
        report(
            f"{name}: promised mean variance",
            cy.optimize_design(best.design, values, **fixed).start_value,
        )
        squares = []
        for truth in values:
            counts = cy.draw_counts(best.design, truth, model=model, replications=10_000)
            with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
                found = cy.fit_many(best.design, counts, beta=0.4, model=model).params
            squares.append((_log_b10(found) - _log_b10(truth)) ** 2)
        errors[name] = np.nanmean(squares)
        report(f"{name}: simulated mean squared error", errors[name])
        report(f"{name}: share with no estimate", np.isnan(squares).mean())
    report("hedged / likeliest", errors["hedged"] / errors["likeliest"], most=1)


def _log_b10(p: Any) -> Any:
    at_use = p["alpha0"] + p["activation_energy"] * 11604.518 / 303.15
    return at_use + p["sigma"] * np.log(-np.log(0.9))
