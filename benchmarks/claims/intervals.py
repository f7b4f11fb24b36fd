"""Intervals cover, and miss as often on one side as on the other."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from panel import CELSIUS, PANEL, READOUTS, Case, ovens
from scipy import integrate, stats
from verdicts import report, report_range

import cyalt_jax as cy
from claims.paper_study import PAPER, study

Z = stats.norm.ppf(0.975)


def coverage() -> None:
    report_range("parameters", study(betas=PAPER.betas).estimates["coverage"], 0.935, 0.965)
    covered = life_covered(4000)
    report_range("median, B10, mean, reliability and acceleration factor", covered, 0.935, 0.965)


def life_covered(replications: int) -> np.ndarray:
    """The coverage of each default interval at the use condition, against formulas by hand."""
    alpha0, alpha1, sigma = PAPER.truth.values()
    median = np.exp(alpha0) / (0.4 * np.exp(-alpha1 * 0.2) + 0.6)
    truths = [median, median * np.exp(sigma * stats.norm.ppf(0.1)), median * np.exp(sigma**2 / 2)]
    truths += [stats.norm.sf(np.log(80 / median) / sigma), median / np.exp(alpha0 + alpha1)]
    hits = []
    for counts in cy.draw_counts(PAPER.design, PAPER.truth, replications=replications, seed=1):
        fit, use = cy.fit(cy.Data(PAPER.design, counts), beta=0.4), PAPER.use
        intervals = [fit.quantile(0.5, at=use), fit.quantile(0.1, at=use), fit.mean(at=use)]
        intervals += [fit.reliability(80, at=use), fit.acceleration_factor(1, at=use)]
        hits.append(
            [i.lower <= truth <= i.upper for i, truth in zip(intervals, truths, strict=True)]
        )
    return np.mean(hits, axis=0)


def tails() -> None:
    """Each tail of the default limits at a steady stress."""
    for name, case in PANEL.items():
        level, hot = levels_of(case)
        life = Life(case, level, level, 1.0)
        factor = _scale(case, level) / _scale(case, hot)
        truths = [case.truth[case.slope], case.truth["sigma"], life.quantile(0.1), life.mean()]
        truths += [0.9, factor]

        def limits(fit: cy.Fit, case=case, level=level, hot=hot, life=life) -> list[cy.Interval]:
            found = [fit.interval(case.slope), fit.interval("sigma"), fit.quantile(0.1, at=level)]
            found += [fit.mean(at=level), fit.reliability(life.quantile(0.1), at=level)]
            return [*found, fit.acceleration_factor(hot, at=level)]

        labels = ["slope", "sigma", "B10", "mean", "reliability", "acceleration factor"]
        rates = misses(fits_of(case, 1000, 0.4), limits, truths)
        report_tails(name, labels, rates, most=0.1)


def tails_with_outliers() -> None:
    """The slope, sigma and B10 at beta = 1, with 20% outliers in every group."""
    for name, case in PANEL.items():
        for when in ("early", "late"):
            rates = _parameter_misses(case, 200, 1.0, contamination=case.outliers(0.2, when))
            report(f"{name}, 20% {when}: least coverage", 1 - rates.sum(1).max())


def changing_stress() -> None:
    """Each tail under a step, against the worse tail at a constant stress in the same samples."""
    for name, case in PANEL.items():
        level = levels_of(case)[0]
        step, life, steady = _step(case)

        def limits(fit: cy.Fit, level=level, step=step) -> list[cy.Interval]:
            return [*(fit.quantile([0.1, 0.2], at=at) for at in (level, step)), fit.mean(at=step)]

        truths = [each.quantile(share) for each in (steady, life) for share in (0.1, 0.2)]
        rates = misses(fits_of(case, 200, 0.4), limits, [*truths, life.mean()])
        report_tails(f"{name}, constant", ["B10", "B20"], rates[:2])
        most = max(rates[:2].max(), 0.025) + 0.025
        report_tails(f"{name}, step", ["B10", "B20", "mean"], rates[2:], most=most)


def changing_factor() -> None:
    """The same for the acceleration factor at B10."""
    for name, case in PANEL.items():
        (level, hot), step = levels_of(case), _step(case)[0]

        def limits(fit: cy.Fit, uses=(level, step), hot=hot) -> list[cy.Interval]:
            return [fit.acceleration_factor(hot, at=use, probability=0.1) for use in uses]

        truth = _scale(case, level) / _scale(case, hot)
        rates = misses(fits_of(case, 200, 0.4), limits, [truth] * 2)
        report_tails(name, ["constant"], rates[:1])
        report_tails(name, ["step"], rates[1:], most=max(rates[0].max(), 0.025) + 0.025)


def few_failures() -> None:
    """The threshold of the note on few failures, and the tests that it recommends."""
    for name, case in PANEL.items():
        for failures, most in ((15, None), (100, 0.06)):
            sized = with_failures(case, failures)
            rates = _parameter_misses(sized, 2000, 0.4)
            report(f"{name}, {failures} failures: worst tail", rates.max(), most=most)
        small, options = with_failures(case, 15), {"betas": [0, 0.4], "seed": 1}
        tests = ["wald", "rao", "divergence"]
        rates = small.simulate(
            hypotheses=small.nulls()["sigma"], tests=tests, replications=2000, **options
        ).rates
        for test, rows in rates.groupby("test", sort=False):
            most = 0.065 if test == "rao" else None
            report(f"{name}, 15 failures: level of {test} for sigma", rows["rate"].max(), most=most)


def bootstrap_limits() -> None:
    """The remedy that the note names for limits, at 15 failures."""
    for name, whole in PANEL.items():
        case = with_failures(whole, 15)
        log_b10 = log_b10_of(case)

        def all_three(p: dict, case=case, log_b10=log_b10) -> jnp.ndarray:
            return jnp.stack([p[case.slope], jnp.log(p["sigma"]), log_b10(p)])

        fits, truths = list(fits_of(case, 300, 0.0)), np.asarray(all_three(case.truth))
        for method in ("transformed", "bca"):
            seeds = iter(range(len(fits)))

            def limits(fit: cy.Fit, method=method, seeds=seeds, of=all_three) -> list[cy.Interval]:
                return [fit.interval(of, method=method, replications=199, seed=next(seeds))]

            report_tails(
                f"{name}, {method}", ["slope", "sigma", "B10"], misses(fits, limits, truths)
            )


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


class Life:
    """The true life, by hand, at the stress `first` until the time `change` and then `second`."""

    def __init__(self, case: Case, first: float, second: float, change: float) -> None:
        self.change, self.scales = change, (_scale(case, first), _scale(case, second))
        sigma, weibull = case.truth["sigma"], isinstance(case.model.distribution, cy.Weibull)
        self.exposure = stats.weibull_min(1 / sigma) if weibull else stats.lognorm(sigma)

    def quantile(self, share: float) -> float:
        needed, at_change = self.exposure.ppf(share), self.change / self.scales[0]
        return min(needed, at_change) * self.scales[0] + max(needed - at_change, 0) * self.scales[1]

    def mean(self) -> float:
        before = integrate.quad(self.exposure.sf, 0, self.change / self.scales[0])[0]
        return before * self.scales[0] + (self.exposure.mean() - before) * self.scales[1]


def fits_of(case: Case, replications: int, beta: float) -> Iterator[cy.Fit]:
    """A `Fit` for each simulated test that has an estimate, from one batch."""
    counts = case.draw(replications, seed=1)
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        batch = cy.fit_many(case.design, counts, beta=beta, model=case.model)
        rows = np.flatnonzero(batch.converged)
        first = cy.fit(cy.Data(case.design, counts[rows[0]]), beta=beta, model=case.model)
    if len(rows) < replications:
        report("samples with no estimate, left out", replications - len(rows))
    for row in rows:
        yield dataclasses.replace(
            first,
            data=cy.Data(case.design, counts[row]),
            params={name: float(column[row]) for name, column in batch.params.items()},
            stderr={name: float(column[row]) for name, column in batch.stderr.items()},
            cov=batch.cov[row],
            status=cy.Status(batch.status[row]),
        )


def misses(
    fits: Iterable[cy.Fit], limits: Callable[[cy.Fit], list[cy.Interval]], truths: Iterable[float]
) -> np.ndarray:
    """[quantity, side]: how often the lower limit is above the truth, and the upper one below."""
    ends, refused = [], 0
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        for fit in fits:
            try:
                ends.append(np.vstack([np.c_[i.lower, i.upper] for i in limits(fit)]))
            except cy.EstimationError:
                refused += 1
    if refused:
        report("samples with an interval refused, left out", refused)
    lower, upper = np.transpose(ends, (2, 0, 1))
    # Written so that a NaN limit counts as a miss.
    return 1 - np.c_[np.mean(lower <= truths, axis=0), np.mean(upper >= truths, axis=0)]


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


def _step(case: Case) -> tuple[cy.Steps, Life, Life]:
    """A step just after B10 and before B20, and the true life with it and without."""
    level, hot = levels_of(case)
    steady = Life(case, level, level, 1.0)
    change = 1.1 * steady.quantile(0.1)
    return cy.Steps([level, hot], [change]), Life(case, level, hot, change), steady


def _covariate(case: Case, level: float) -> float:
    return level if case.slope == "alpha1" else 11604.518 / (level + 273.15)


def _scale(case: Case, level: float) -> float:
    return np.exp(case.truth["alpha0"] + case.truth[case.slope] * _covariate(case, level))


def log_b10_of(case: Case) -> Callable[[dict], float]:
    weibull = isinstance(case.model.distribution, cy.Weibull)
    z, x = (
        (stats.gumbel_l if weibull else stats.norm).ppf(0.1),
        _covariate(case, levels_of(case)[0]),
    )
    return lambda p: p["alpha0"] + p[case.slope] * x + p["sigma"] * z


def _parameter_misses(
    case: Case, replications: int, beta: float, covariance: str = "expected", **options: object
) -> np.ndarray:
    """As `misses`, for the slope, log sigma and log B10, whose limits need no `Fit`."""
    counts, log_b10 = case.draw(replications, seed=1, **options), log_b10_of(case)
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        fits = cy.fit_many(case.design, counts, beta=beta, model=case.model, covariance=covariance)
    if not fits.converged.all():
        report("samples with no estimate, left out", (~fits.converged).sum())
    found, truth, sigma = fits.params, case.truth, fits.params["sigma"]
    slopes = log_b10(dict(zip(truth, np.eye(3), strict=True)))
    errors = [
        (found[case.slope] - truth[case.slope]) / fits.stderr[case.slope],
        np.log(sigma / truth["sigma"]) * sigma / fits.stderr["sigma"],
        (log_b10(found) - log_b10(truth)) / np.sqrt(slopes @ fits.cov @ slopes),
    ]
    errors = np.array(errors)[:, fits.converged]
    return np.c_[np.mean(errors > Z, axis=1), np.mean(errors < -Z, axis=1)]


def _compare_covariances(name: str, case: Case) -> None:
    expected, found = (
        1 - _parameter_misses(case, 1000, 0.4, kind).sum(1).max()
        for kind in ("expected", "empirical")
    )
    report(f"{name}: least coverage, expected", expected)
    report(f"{name}: least coverage, empirical", found, least=expected - 0.04)


def report_tails(
    name: str, labels: list[str], rates: np.ndarray, most: float | None = None
) -> None:
    for label, (above, below) in zip(labels, rates, strict=True):
        report(f"{name}: {label}, lower > truth", above, most=most)
        report(f"{name}: {label}, upper < truth", below, most=most)
