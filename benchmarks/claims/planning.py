"""Sample sizes, predicted levels and optimal designs deliver what they promise."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from panel import OUTLIER_SHARES, PANEL, Case, ovens
from verdicts import report, report_range

import cyalt_jax as cy
from claims.intervals import with_failures

TESTS = ("wald", "rao")
BETAS_AND_TARGETS = ((0, 0.6), (0.4, 0.9), (1, 0.8), (0.4, 0.8), (0, 0.95))


def false_nulls(case: Case) -> list[cy.Hypothesis]:
    """Composite and simple, near the truth and far from it."""
    slope, sigma = case.truth[case.slope], case.truth["sigma"]
    composite = [{case.slope: slope * factor} for factor in (0.8, 0.5)]
    composite += [{"sigma": sigma * factor} for factor in (0.85, 0.6, 1.4)]
    simple = [{**case.truth, "sigma": sigma * factor} for factor in (0.85, 0.65)]
    return [cy.Hypothesis(values) for values in composite + simple]


def real_power(case: Case, null: cy.Hypothesis, test: str, beta: float, units: int) -> float:
    """From other draws than the plan's. A replication that fails has not rejected."""
    options = {"hypotheses": null, "tests": test, "betas": beta, "units": units}
    row = case.simulate(replications=4000, seed=1, **options).rates.iloc[0]
    return np.nan_to_num(row["rate"]) * (1 - row["failed"] / 4000)


def _planned_powers(
    case: Case, settings: Iterator[tuple[str, tuple[float, float]]]
) -> pd.DataFrame:
    rows = []
    for null, (test, (beta, target)) in zip(false_nulls(case), settings, strict=False):
        options = {"beta": beta, "test": test, "model": case.model, "bootstrap": None}
        units = cy.sample_size(case.design, case.truth, null, power=target, **options)
        plan = case.design.with_total(units), case.truth, null
        real = real_power(case, null, test, beta, units)
        rows.append(
            {
                "units": units,
                "surplus": real - target,
                "simulation": cy.power(*plan, **options) - real,
                "noncentral": cy.power(*plan, method="noncentral", **options) - real,
            }
        )
    return pd.DataFrame(rows)


def planning() -> None:
    """Tests, betas and targets take turns, so that each case meets them with different nulls."""
    settings = zip(itertools.cycle(TESTS), itertools.cycle(BETAS_AND_TARGETS))
    for name, case in PANEL.items():
        found = _planned_powers(case, settings)
        report_range(f"{name}: sample size", found["units"])
        report_range(f"{name}: real power - target", found["surplus"], -0.03, 0.03)
        report(f"{name}: largest error of power", found["simulation"].abs().max(), most=0.03)
        report_range(f"{name}: non-central formula - real power", found["noncentral"])


def bootstrap_power() -> None:
    """`power` with 15 failures, against the Wald test with all of its 999 draws."""
    for name, whole in PANEL.items():
        case = with_failures(whole, 15)
        null = cy.Hypothesis({"sigma": 1.6 * case.truth["sigma"]})
        with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
            planned = cy.power(case.design, case.truth, null, beta=0, model=case.model)
            options = {"hypotheses": null, "tests": "wald", "betas": 0, "bootstrap": "auto"}
            row = case.simulate(replications=1000, seed=1, **options).rates.iloc[0]
        real = row["rate"] * (1 - row["failed"] / 1000)
        report(f"{name}: real power", real)
        report(f"{name}: planned - real", planned - real, -0.04, 0.04)


def prediction() -> None:
    """The large-sample `predicted_level` of the slope's test, with early outliers in every group.

    It is measured against the simulated one, which the tests hold equal to a study's.
    """
    for name, case in PANEL.items():
        settings = zip((0, 0.05, *OUTLIER_SHARES), TESTS * 2, strict=True)
        errors = [_formula_error(case, test, epsilon) for epsilon, test in settings]
        report(f"{name}: largest error, epsilon up to 0.05", np.max(errors[:2]))
        report(f"{name}: largest error, epsilon from 0.2", np.max(errors[2:]))


def _formula_error(case: Case, test: str, epsilon: float) -> float:
    """NaN where the formula has no answer."""
    plan = case.design, case.truth, case.nulls()["slope"]
    outliers = case.outliers(epsilon, "early")
    options = {"beta": 0.4, "test": test, "model": case.model, "contamination": outliers}
    real = cy.predicted_level(*plan, replications=1000, bootstrap=None, **options)
    try:
        return abs(cy.predicted_level(*plan, method="noncentral", **options) - real)
    except cy.EstimationError:
        return np.nan


def log_median_variance(design: cy.Design, truth: Any, beta: float, replications: int) -> float:
    """By simulation, at the evaporator's use condition."""
    counts = cy.draw_counts(design, truth, replications=replications)
    found = cy.fit_many(design, counts, beta=beta).params
    return np.var(found["alpha0"] - np.log(0.5 * np.exp(-0.27 * found["alpha1"]) + 0.5))


def _log_median(case: Case, params: Any) -> np.ndarray:
    """Of life in use, by hand."""
    alpha0, slope, sigma = params.values()
    if isinstance(use := case.use, cy.Cyclic):
        rate = use.tau * np.exp(-slope * use.ceiling) + (1 - use.tau) * np.exp(-slope * use.floor)
        return alpha0 - np.log(rate)
    return alpha0 + slope * 11604.518 / (use.level + 273.15) + sigma * np.log(np.log(2))


def delivered(
    case: Case, design: cy.Design, criterion: Any = "quantile", replications: int = 4000
) -> np.ndarray:
    """The criterion at beta = 0.4 on fresh samples, its error, and the share with no estimate.

    A `criterion` that is a number is a slope under the null, and gives the share not rejecting it.
    """
    draw = cy.draw_lifetimes if isinstance(design, cy.Monitoring) else cy.draw_counts
    samples = draw(design, case.truth, replications=replications, model=case.model)
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        fits = cy.fit_many(design, samples, beta=0.4, model=case.model)

    def figure(rows: np.ndarray) -> float:
        if not isinstance(criterion, str):
            z = (fits.params[case.slope] - criterion) / fits.stderr[case.slope]
            return 1 - np.mean(np.abs(z[rows]) > 1.96)
        found = {name: x[rows[fits.converged[rows]]] for name, x in fits.params.items()}
        if criterion == "quantile":
            return np.var(_log_median(case, found))
        cov = np.cov(list(found.values()))
        return np.trace(cov) if criterion == "a" else np.linalg.det(cov) ** (1 / len(cov))

    resamples = np.random.default_rng(0).integers(replications, size=(50, replications))
    stderr = np.std(list(map(figure, resamples)))
    return np.array([figure(np.arange(replications)), stderr, 1 - fits.converged.mean()])


def design() -> None:
    start, truth = cy.datasets.evaporator().design, cy.datasets.evaporator_hypotheses()["A"].null
    limits: dict[str, Any] = {"at": cy.Cyclic(0, 0.27, 0.5), "least_units": 20, "beta": 0.4}
    report("efficiency, allocation alone", cy.optimize_design(start, truth, **limits).efficiency)
    limits |= {"stresses": [(0.4, 1), (0.4, 1)], "inspections": (10e3, 65e3), "least_gap": 2e3}
    best = cy.optimize_design(start, truth, **limits)
    report("efficiency, allocation, ceilings and inspections", best.efficiency)
    simulated = log_median_variance(best.design, truth, 0.4, 20_000)
    report("simulated / predicted variance", simulated / best.value, 0.9, 1.1)
    for name, case in PANEL.items():
        _optimised(name, [case])
        _optimised(f"{name}, 15 failures", [_with_few_failures(case)])
    _other_goals(_with_few_failures(PANEL["four ovens"]))


def _with_few_failures(case: Case) -> Case:
    failures = case.draw(200)[..., : len(case.design.inspections[0])].sum((1, 2)).mean()
    return case.with_total(round(15 * sum(case.design.units) / failures))


def _other_goals(case: Case) -> None:
    for criterion in ("d", "a"):
        _optimised(f"criterion {criterion}", [case], criterion, criterion=criterion)
    null = cy.Hypothesis({case.slope: 0.4})
    _optimised("power", [case], 0.4, criterion="power", null=null)
    budget = 40 * sum(case.design.units) + 1000
    _optimised("budget", [case], cost=lambda n, t: 40 * n.sum() + t.max(), budget=budget)
    _optimised("hedged", [ovens(case.design, 0.9, energy) for energy in (0.5, 0.7, 0.9)])
    watched = cy.Monitoring(case.design.stresses, case.design.units, until=1000)
    _optimised("monitored", [case._replace(design=watched)], inspections=None)


def _optimised(name: str, cases: list[Case], judged: Any = "quantile", **options: Any) -> None:
    """Units move between the groups, and so do inspections if there are two to ten of them."""
    case, times = cases[0], cases[0].design.inspections[0]
    if 1 < len(times) <= 10:
        options = {"inspections": (times[0], times[-1]), "least_gap": times[0] / 2} | options
    options |= {"beta": 0.4, "at": case.use, "model": case.model}
    given = case.design, [each.truth for each in cases]
    best = cy.optimize_design(*given, **options)
    untried = cy.optimize_design(*given, method="large-sample", **options)
    found = {
        plan: np.mean([delivered(each, plan, judged, 4000 // len(cases)) for each in cases], 0)
        for plan in {case.design, best.design, untried.design}
    }
    before, after, formula = (found[plan] for plan in (case.design, best.design, untried.design))
    noise = 2 * np.hypot(before[1], after[1]) / np.sqrt(len(cases)) / before[0]
    report(f"{name}: simulated, plan / start", after[0] / before[0], most=1 + noise)
    report(f"{name}: the same for the large-sample optimum", formula[0] / before[0])
    if isinstance(judged, str):
        report(f"{name}: simulated / reported", after[0] / best.simulated_value)
    report(f"{name}: no estimate, start", before[2])
    report(f"{name}: no estimate, plan", after[2], most=max(0.02, before[2]))
    report(f"{name}: no estimate, large-sample optimum", formula[2])
