"""Exact and right-censored times: bias, coverage, levels, robustness and the lowest minimum."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from verdicts import report, report_range

import cyalt_jax as cy

# About half of the units fail by the time 100.
TRUTH = {"alpha0": 5.8, "alpha1": -2.0, "sigma": 0.5}
THETA = np.array(list(TRUTH.values()))
MODELS = {"Weibull": cy.Model(cy.Weibull()), "log-normal": cy.Model(cy.LogNormal())}
LEVELS = [0.2, 0.45, 0.7, 1.0]


def schemes(units: int) -> dict[str, cy.Monitoring]:
    sizes, each = [units // 4] * 4, np.linspace(0.2, 1, units)
    return {
        "fixed end": cy.Monitoring(LEVELS, sizes, until=100),
        "fixed failures": cy.Monitoring(LEVELS, sizes, failures=units // 8),
        "staggered": cy.Monitoring(LEVELS, sizes, until=200, staggered=0.9),
        "a unit to each stress": cy.Monitoring(each, [1] * units, until=100),
        "that, staggered": cy.Monitoring(each, [1] * units, until=200, staggered=0.9),
    }


def estimates_of(fits: cy.Fits) -> np.ndarray:
    return np.column_stack(list(fits.params.values()))


def censoring() -> None:
    """Large samples. A unit to each stress costs most, so each such scheme has one family."""
    cases = list(itertools.product(list(schemes(2000).items())[:3], MODELS.items()))
    cases += zip(list(schemes(1000).items())[3:], reversed(MODELS.items()), strict=True)
    for (name, plan), (family, model) in cases:
        replications = 2500
        drawn = cy.draw_lifetimes(plan, TRUTH, replications=replications, model=model)
        biases, coverages = [], []
        for beta in (0.4, 1):
            fits = cy.fit_many(plan, drawn, beta=beta, model=model, start=TRUTH)
            errors = estimates_of(fits) - THETA
            biases.append(errors.mean(0) / errors.std(0) * np.sqrt(replications))
            stderr = np.column_stack(list(fits.stderr.values()))
            coverages.append((np.abs(errors) < 1.96 * stderr).mean(0))
        report(
            f"{name}, {family}: largest bias in Monte Carlo errors", np.abs(biases).max(), most=3
        )
        report_range(f"{name}, {family}: coverage", coverages, least=0.935, most=0.965)


def fixed_failures() -> None:
    """An end that is itself a failure leaves a bias of order 1 / n in each group."""
    model = MODELS["Weibull"]
    for units in (200, 20_000):
        plan = schemes(units)["fixed failures"]
        drawn = cy.draw_lifetimes(plan, TRUTH, replications=1000, model=model)
        for beta in (0, 0.4, 1):
            fits = cy.fit_many(plan, drawn, beta=beta, model=model, start=TRUTH)
            errors = estimates_of(fits) - THETA
            bias = np.abs(errors.mean(0) / errors.std(0)).max()
            most = 3 / np.sqrt(len(errors)) if units > 200 else None
            report(
                f"{units} units, beta = {beta}: largest bias in standard errors", bias, most=most
            )


def fine_grid() -> None:
    """Half of the hottest group survives, and 5% of it fails within the first 1% of the test."""
    model = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
    celsius, times = np.array([80, 100, 120]), np.arange(10, 1001, 10)
    inverse_kt = 11604.518 / (np.array([*celsius, 40]) + 273.15)
    theta = np.array([np.log(1000) - 0.6 * np.log(np.log(2)) - 0.7 * inverse_kt[2], 0.7, 0.6])
    to_log_b10, rng = np.array([1, inverse_kt[3], np.log(-np.log(0.9))]), np.random.default_rng(0)
    lives = np.exp(theta[0] + theta[1] * inverse_kt[:3, None]) * rng.weibull(1 / 0.6, (300, 3, 100))
    lives[:, 2, :5] = rng.uniform(0, 10, (300, 5))

    def ratio(fits: cy.Fits) -> float:
        return np.exp(np.nanmedian((estimates_of(fits) - theta) @ to_log_b10))

    counts = [[np.histogram(own, [0, *times, np.inf])[0] for own in each] for each in lives]
    design, plan = (
        cy.Design(celsius, times, [100] * 3),
        cy.Monitoring(celsius, [100] * 3, until=1000),
    )
    exact = [
        cy.Lifetimes(
            np.minimum(t, 1000), np.where(t > 1000, np.inf, t), stresses=celsius.repeat(100)
        )
        for t in lives.reshape(300, -1)
    ]
    for beta in (0, 0.4, 1):
        limits = {"least": 0.5, "most": 2} if beta else {}
        options = {"beta": beta, "model": model}
        name = f"median B10 / truth at beta = {beta}"
        by_the_paper = cy.fit_many(design, counts, loss="dpd", **options)
        report(f"{name}, the paper's loss", ratio(by_the_paper))
        report(f"{name}, the default", ratio(cy.fit_many(design, counts, **options)), **limits)
        report(f"{name}, exact times", ratio(cy.fit_many(plan, exact, **options)), **limits)


def hard_samples() -> Iterator[tuple[cy.LifetimeModel, cy.Monitoring, list[cy.Lifetimes]]]:
    """Small samples, clean or with up to 35% of early or late outliers."""
    for units, model in itertools.product((32, 120), MODELS.values()):
        plan, drawn = cy.Monitoring(LEVELS, [units // 4] * 4, until=400), []
        for epsilon, shift, group in [
            *((0, 0, None), (0.15, -3, None), (0.35, -3, None)),
            *((0.3, 1.5, None), (0.6, -2, 0), (0.6, 2, 3)),
        ]:
            params = TRUTH | {"alpha0": TRUTH["alpha0"] + shift, "sigma": 0.2}
            outliers = cy.Contamination(epsilon, group=group, params=params)
            drawn += cy.draw_lifetimes(
                plan, TRUTH, replications=40, model=model, contamination=outliers
            )
        yield model, plan, drawn


def batches_of_lifetimes() -> None:
    """How often a batch stays in a higher minimum than a single fit finds."""
    missed, compared = 0, 0
    for (model, plan, drawn), beta in itertools.product(hard_samples(), (0.4, 1)):
        with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
            batch = cy.fit_many(plan, drawn, beta=beta, model=model, start=TRUTH)
            for data, divergence in zip(drawn, batch.divergence, strict=True):
                try:
                    missed += (
                        not divergence < cy.fit(data, beta=beta, model=model).divergence + 1e-7
                    )
                    compared += 1
                except cy.EstimationError:
                    continue
    report("samples with an estimate", compared)
    report("share in which the batch missed the lowest minimum", missed / compared, most=0.01)


def checks_of_lifetimes() -> None:
    """Clean samples of 100 units: how often each check or test cries wolf at the 5% level."""
    model, null = MODELS["Weibull"], cy.Hypothesis({"alpha1": TRUTH["alpha1"]})
    for name, plan in list(schemes(100).items())[:4]:
        study = cy.simulate(
            plan,
            TRUTH,
            model=model,
            betas=[0, 0.4],
            hypotheses=null,
            tests=["wald", "rao", "divergence"],
            replications=4000,
        )
        report_range(f"{name}: level of the tests", study.rates["rate"], least=0.03, most=0.08)
        drawn = cy.draw_lifetimes(plan, TRUTH, replications=300, model=model)
        fits = [cy.fit(data, beta=0, model=model) for data in drawn]
        report(
            f"{name}: any unit flagged",
            np.mean([f.diagnose().flags.any() for f in fits]),
            most=0.07,
        )
        pvalues = [
            fit.goodness_of_fit(replications=99, seed=i).pvalue for i, fit in enumerate(fits)
        ]
        report(
            f"{name}: goodness of fit rejects", np.mean(np.less_equal(pvalues, 0.05)), 0.02, 0.08
        )
