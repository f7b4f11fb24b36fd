"""Intervals cover, and miss as often on one side as on the other."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from panel import CELSIUS, PANEL, READOUTS, Case, ovens
from scipy import stats
from verdicts import report, report_range

import cyalt_jax as cy
from claims.paper_study import PAPER, study

DEFAULT = "adjusted-profile"


def tails_of(case: Case, quantities: Mapping[str, Any], **options: Any) -> pd.DataFrame:
    """The shares of intervals `above` and `below` the truth, by method and parameter."""
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        table = case.simulate(
            quantities=quantities, **{"betas": 0.4, "seed": 1} | options
        ).intervals
    if table["failed"].any():
        report("samples with no interval, left out", table["failed"].max())
    table = table[table["parameter"] != "alpha0"].set_index(["method", "parameter"])
    return table[["above", "below"]]


def lives_of(case: Case) -> dict[str, Any]:
    level, hot = levels_of(case)
    return {
        "B10": cy.Quantile(0.1, at=level),
        "mean": cy.Mean(at=level),
        "reliability": cy.Reliability(np.exp(log_b10_of(case)(case.truth)), at=level),
        "acceleration factor": cy.AccelerationFactor(hot, at=level),
    }


def coverage() -> None:
    report_range("parameters", study(betas=PAPER.betas).estimates["coverage"], 0.935, 0.965)
    lives = lives_of(PANEL["paper"]) | {"median": cy.Quantile(0.5, at=PAPER.use)}
    covered = 1 - tails_of(PANEL["paper"], lives, replications=4000).sum(axis=1)
    report_range("with median, B10, mean, reliability and factor", covered, 0.935, 0.965)


def tails() -> None:
    """Each tail of the default limits and of the delta method's, with 15 failures and as planned.

    The acceleration factor has the slope's limits, and the reliability at B10 has that life's.
    """
    for name, whole in PANEL.items():
        lives = {each: lives_of(whole)[each] for each in ("B10", "mean")}
        for size, case in (("15 failures", with_failures(whole, 15)), ("whole", whole)):
            for beta in (0.0, 0.4):
                table = tails_of(case, lives, betas=beta, intervals=[DEFAULT, "transformed"])
                label, usual = f"{name}, {size}, beta {beta}", table.loc[[DEFAULT]]
                report_tails(label, usual, most=0.05)
                report(f"{label}: least sum of both tails", usual.sum(axis=1).min(), least=0.025)
                report(f"{label}: worst tail, transformed", table.loc["transformed"].max(axis=None))


def tails_with_outliers() -> None:
    """The slope, sigma and B10 at beta = 1, with 20% outliers in every group."""
    for name, case in PANEL.items():
        for when in ("early", "late"):
            options = {"betas": 1, "replications": 200, "contamination": case.outliers(0.2, when)}
            report(f"{name}, 20% {when}: least coverage", _least_coverage(case, **options))


def changing_stress() -> None:
    """Each tail of the default limits, with a step up to a tested stress just after B10."""
    for name, case in PANEL.items():
        (level, hot), theta = levels_of(case), case.truth
        b10 = np.exp(log_b10_of(case)(theta))
        factor = np.exp(theta[case.slope] * (_covariate(case, level) - _covariate(case, hot)))
        step = cy.Steps([level, hot], [1.1 * b10])
        with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
            fits = cy.fit_many(case.design, case.draw(300, seed=1), beta=0.4, model=case.model)
            lives = fits.quantile(0.1, at=step)
            factors = fits.acceleration_factor(hot, at=step, probability=0.1)
        for label, found, truth in (("B10", lives, b10), ("factor", factors, factor)):
            ends, label = (
                np.array([found.lower, found.upper])[:, fits.converged],
                f"{name}: {label}",
            )
            report(f"{label}, estimates that lack a limit", np.isnan(ends).any(0).mean())
            report(f"{label}, lower > truth", np.mean(ends[0] > truth), most=0.05)
            report(f"{label}, upper < truth", np.mean(ends[1] < truth), most=0.05)


def bootstrap_limits() -> None:
    """The other limits for small samples, at 15 failures."""
    for name, whole in PANEL.items():
        case = with_failures(whole, 15)
        options = {"betas": 0, "intervals": ["profile", "bca"], "resamples": 199}
        report_tails(name, tails_of(case, _b10(case), replications=300, **options))


def small_groups() -> None:
    """The empirical covariance against the expected one, in groups of one and two units."""
    for size in (1, 2):
        groups = 24 // size
        times = np.tile(np.geomspace(200, 3000, groups), 3)[:, None]
        one_shot = cy.Design(np.repeat([80, 100, 120], groups), times, [size] * 3 * groups)
        readouts = cy.Design(np.repeat(CELSIUS, groups), READOUTS, [size] * 4 * groups)
        for name, design in (("72 one-shot units", one_shot), ("96 units", readouts)):
            _compare_covariances(f"{name} in groups of {size}", ovens(design, failed=0.9))


def empirical() -> None:
    """The same on the panel."""
    for name, case in PANEL.items():
        _compare_covariances(name, case)


def with_failures(case: Case, failures: int) -> Case:
    """The case at the size at which it expects this many failures."""
    cells = np.asarray(case.model.cell_probabilities(case.truth, case.design))
    share = np.average(
        cells[:, : len(case.design.inspections[0])].sum(1), weights=case.design.units
    )
    return case.with_total(round(failures / share))


def levels_of(case: Case) -> tuple[float, float]:
    """A constant use stress, and a tested one."""
    return (0.1, 1.0) if case.slope == "alpha1" else (30.0, 100.0)


def _covariate(case: Case, level: float) -> float:
    return level if case.slope == "alpha1" else 11604.518 / (level + 273.15)


def log_b10_of(case: Case) -> Callable[[dict], float]:
    weibull = isinstance(case.model.distribution, cy.Weibull)
    z, x = (
        (stats.gumbel_l if weibull else stats.norm).ppf(0.1),
        _covariate(case, levels_of(case)[0]),
    )
    return lambda p: p["alpha0"] + p[case.slope] * x + p["sigma"] * z


def _b10(case: Case) -> dict[str, Any]:
    return {"B10": lives_of(case)["B10"]}


def _least_coverage(case: Case, **options: Any) -> float:
    return 1 - tails_of(case, _b10(case), **options).sum(axis=1).max()


def _compare_covariances(name: str, case: Case) -> None:
    expected, found = (_least_coverage(case, covariance=x) for x in ("expected", "empirical"))
    report(f"{name}: least coverage, expected", expected)
    report(f"{name}: least coverage, empirical", found, least=expected - 0.04)


def report_tails(name: str, table: pd.DataFrame, most: float | None = None) -> None:
    for (method, label), (above, below) in table.iterrows():
        report(f"{name}: {label}, {method}, lower > truth", above, most=most)
        report(f"{name}: {label}, {method}, upper < truth", below, most=most)
