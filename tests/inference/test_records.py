"""Fits of `cy.Lifetimes`, against survreg and against the formulas written out with SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import PUBLISHED, REFERENCE, needs_published_data, vector

import cyalt_jax as cy
from cyalt_jax.data.schedules import on_schedule

FITS = json.loads((REFERENCE / "published_fits.json").read_text())
MODEL = cy.Model(cy.LogNormal(), cy.Arrhenius(unit="celsius"))
# Four groups of ten, as in the motor insulation test, so that the two share compiled code.
CELSIUS = np.repeat([150.0, 170, 190, 220], 10)
INVERSE_KT = 11604.518 / (CELSIUS + 273.15)
LIVES = np.exp(-12 + 0.8 * INVERSE_KT + 0.7 * np.random.default_rng(3).normal(size=40))
END = 15000.0


def censored(lives, end=END, stresses=CELSIUS):
    return cy.Lifetimes(
        np.minimum(lives, end), np.where(lives > end, np.inf, lives), stresses=stresses
    )


def log_likelihood(theta, lives=LIVES):
    life = stats.lognorm(theta[2], scale=np.exp(theta[0] + theta[1] * INVERSE_KT))
    return np.where(lives > END, life.logsf(END), life.logpdf(lives)).sum()


DATA = censored(LIVES)


@needs_published_data
@pytest.mark.slow
def test_motor_insulation_matches_survreg_and_the_reference_divergence_fit():
    table = pd.read_csv(PUBLISHED / "as_published" / "imotor.csv")
    upper = table.time.where(table.status == 1, np.inf)
    data = cy.Lifetimes(table.time, upper, stresses=table.temp)
    likelihood, reference = cy.fit(data, beta=0, model=MODEL), FITS["maximum_likelihood"]["imotor"]
    assert_allclose(vector(likelihood.params), reference["estimates"], rtol=1e-6)
    assert_allclose(vector(likelihood.stderr), reference["stderr"], rtol=1e-5)
    assert likelihood.loglik == pytest.approx(reference["loglik"], abs=1e-6)
    robust = cy.fit(data, beta=0.4, model=MODEL)
    assert_allclose(vector(robust.params), FITS["log_time_dpd"]["imotor"]["estimates"], rtol=1e-5)


@pytest.mark.parametrize("beta", [0, 0.4, 1])
def test_the_time_unit_shifts_the_intercept_alone(beta):
    hours, seconds = (
        cy.fit(censored(k * LIVES, k * END), beta=beta, model=MODEL) for k in (1, 3600)
    )
    assert_allclose(vector(seconds.params) - vector(hours.params), [np.log(3600), 0, 0], atol=1e-6)
    assert_allclose(seconds.cov, hours.cov, rtol=1e-5)


def test_the_divergence_meets_the_likelihood_at_zero():
    nearly, exactly = (cy.fit(DATA, beta=beta, model=MODEL) for beta in (1e-9, 0))
    assert_allclose(vector(nearly.params), vector(exactly.params), rtol=1e-6)
    assert (nearly.covariance, exactly.covariance) == ("expected", "observed")


def test_complete_normal_samples_have_the_variances_of_basu_and_others():
    beta = 0.5
    fit = cy.fit(censored(LIVES, np.inf), beta=beta, model=MODEL)
    terms, variance = np.column_stack([np.ones(40), INVERSE_KT]), fit.params["sigma"] ** 2
    inflation = (1 + beta**2 / (1 + 2 * beta)) ** 1.5
    assert_allclose(
        fit.cov[:2, :2], inflation * variance * np.linalg.inv(terms.T @ terms), rtol=1e-6
    )
    spread = 2 * (1 + 2 * beta**2) * (1 + beta) ** 3 / (1 + 2 * beta) ** 2.5 - beta**2
    assert fit.cov[2, 2] == pytest.approx(
        variance * spread * ((1 + beta) / (2 + beta**2)) ** 2 / 40
    )


@pytest.mark.slow
def test_counts_on_ever_finer_grids_converge_to_the_exact_times():
    # In the middle of a cell of either grid, so that rounding adds no noise.
    lives = 4e5 * np.exp(0.09 * (np.floor(np.log(LIVES / 4e5) / 0.09) + 0.5))
    exact = cy.fit(censored(lives, np.inf), beta=0.4, model=MODEL)
    errors = []
    for step in (0.09, 0.01):
        # The grids are equally long, and the coarser one reaches further back.
        times = 4e5 * np.exp(-step * np.arange(1000)[::-1])
        counts = [np.histogram(own, [0, *times, np.inf])[0] for own in lives.reshape(4, 10)]
        data = cy.Data(cy.Design(CELSIUS[::10], times, [10] * 4), counts)
        fit = cy.fit(data, beta=0.4, model=MODEL, loss="log-time")
        errors.append(
            np.abs((vector(fit.params) - vector(exact.params)) / vector(exact.stderr)).max()
        )
    assert errors[1] < 0.001 and errors[1] < errors[0] / 10
    assert_allclose(vector(fit.stderr), vector(exact.stderr), rtol=0.005)


def test_the_three_tests_and_the_restricted_fit_agree_with_scipy():
    null = cy.Hypothesis({"activation_energy": 0.7})
    free, restricted = (cy.fit(DATA, beta=0, model=MODEL, restrict=h) for h in (None, null))
    best = optimize.minimize(
        lambda v: -log_likelihood([v[0], 0.7, v[1]]), [-9, 1], method="Nelder-Mead", tol=1e-10
    )
    assert_allclose(vector(restricted.params)[[0, 2]], best.x, rtol=1e-6)
    ratio = 2 * (log_likelihood(vector(free.params)) + best.fun)
    options = {"beta": 0, "model": MODEL}
    assert cy.divergence_test(DATA, null, bootstrap=None, **options).statistic == pytest.approx(
        ratio, rel=1e-7
    )
    distance = (free.params["activation_energy"] - 0.7) / free.stderr["activation_energy"]
    assert cy.wald_test(DATA, null, bootstrap=None, **options).statistic == pytest.approx(
        distance**2
    )
    assert cy.rao_test(DATA, null, **options).statistic == pytest.approx(ratio, rel=0.3)


@pytest.mark.slow
def test_early_failures_are_discounted_and_named():
    spoiled = censored(np.where(np.isin(np.arange(40), [31, 35]), [[0.5]], LIVES)[0])
    clean, robust, likelihood = (
        cy.fit(data, beta=beta, model=MODEL)
        for data, beta in ((DATA, 0.4), (spoiled, 0.4), (spoiled, 0))
    )
    assert robust.params["sigma"] == pytest.approx(clean.params["sigma"], rel=0.1)
    assert likelihood.params["sigma"] > 2 * clean.params["sigma"]
    assert np.flatnonzero(likelihood.diagnose().flags).tolist() == [31, 35]
    assert robust.diagnose().weights[31] < 1e-3
    assert "Outlying units: group 4, 1 failed at 0.5 (early)" in str(robust)
    assert clean.diagnose().verdict == "none"
    assert cy.select_beta(spoiled, model=MODEL).beta > 0


@pytest.mark.slow
def test_the_bootstrap_matches_the_exact_law_of_a_normal_sample_and_finds_a_wrong_model():
    fit = cy.fit(censored(LIVES, np.inf), beta=0, model=MODEL)
    limits = fit.interval("sigma", method="percentile", replications=1999)
    exact = fit.params["sigma"] * np.sqrt(stats.chi2.ppf([0.025, 0.975], 38) / 40)
    assert_allclose([limits.lower, limits.upper], exact, rtol=0.025)
    ideal = np.exp(-12 + 0.8 * INVERSE_KT + np.tile(stats.norm.ppf(np.arange(1, 11) / 11), 4))
    fit = cy.fit(censored(ideal, np.inf), beta=0, model=MODEL)
    assert fit.goodness_of_fit(replications=199).pvalue > 0.5
    wrong_oven = censored(LIVES * np.where(CELSIUS == 170, 0.1, 1), np.inf)
    assert cy.fit(wrong_oven, beta=0, model=MODEL).goodness_of_fit(replications=199).pvalue < 0.02


def test_the_empirical_covariance_is_whites():
    fit = cy.fit(censored(LIVES, np.inf), beta=0, model=MODEL, covariance="empirical")
    terms = np.column_stack([np.ones(40), INVERSE_KT])
    pulls = np.linalg.pinv(terms) * (np.log(LIVES) - terms @ vector(fit.params)[:2])
    assert_allclose(fit.cov[:2, :2], pulls @ pulls.T, rtol=1e-6)


@pytest.mark.slow
def test_overlapping_intervals_are_bootstrapped_by_random_weights():
    rng, model = np.random.default_rng(0), cy.Model(cy.Exponential(), cy.NoStress())
    lower = rng.exponential(50, 100)
    fit = cy.fit(cy.Lifetimes(lower, lower + 2), beta=0, model=model)
    assert fit.params["alpha0"] == pytest.approx(np.log(2 / np.log1p(2 / lower.mean())))
    limits = fit.interval("alpha0", method="percentile")
    means = rng.dirichlet(np.ones(100), 20000) @ lower + 1
    assert_allclose(
        [limits.lower, limits.upper], np.log(np.quantile(means, [0.025, 0.975])), atol=0.02
    )


def test_many_records_give_the_closed_form_of_an_exponential_sample():
    lives = np.random.default_rng(0).exponential(50, 3000)
    fit = cy.fit(
        censored(lives, 2.0, None), beta=0, model=cy.Model(cy.Exponential(), cy.NoStress())
    )
    failures = (lives <= 2).sum()
    assert fit.params["alpha0"] == pytest.approx(np.log(np.minimum(lives, 2).sum() / failures))
    assert fit.stderr["alpha0"] == pytest.approx(failures**-0.5)


def test_intervals_on_a_schedule_are_counts():
    records = cy.Lifetimes(
        [0, 2, 2, 5, 0, 2],
        [2, 5, None, None, 2, 5],
        stresses=[0] * 4 + [1] * 2,
        counts=[1, 2, 3, 4, 5, 6],
    )
    design = cy.Design([0, 1], [2, 5], [10, 11])
    assert on_schedule(records) == cy.Data(
        design, [[1, 2, 4], [5, 6, 0]], withdrawn=[[3, 0], [0, 0]]
    )
    once = on_schedule(cy.Lifetimes([0, 2, 0, 5], [2, None, 5, None], counts=[1, 2, 3, 4]))
    assert once.design.inspections == ((2,), (5,)) and once.counts.tolist() == [[1, 2], [3, 4]]
    assert on_schedule(cy.Lifetimes([1, 3, 4], [2, 4, 5], stresses=[0, 1, 2])).counts.shape == (
        3,
        6,
    )
    assert on_schedule(cy.Lifetimes([1, 3, 2], [2, 4, None], stresses=[0, 1, 2])) is None


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (cy.Lifetimes([1, 2], [3, 4]), "intervals overlap"),
        (cy.Lifetimes([0, 2], [1, 2]), "mixed with exact times"),
        (cy.Lifetimes([2, 3], entry=[0, 1]), "late entry"),
        (cy.Lifetimes([2, 3], stresses=cy.Cyclic(0, 1, 0.5, period=1e-3)), "no period"),
    ],
)
def test_a_robust_fit_is_refused_where_it_is_unsound(data, reason):
    for beta in (0.4, "auto"):
        with pytest.raises(cy.EstimationError, match=f"only beta = 0.*{reason}"):
            cy.fit(data, beta=beta)


def test_what_needs_cells_says_so():
    null = cy.Hypothesis({"sigma": 1})
    with pytest.raises(cy.CyaltError, match="tolerate works on the cells"):
        cy.rao_test(DATA, null, beta=0.4, model=MODEL, tolerate=cy.Contamination(0.05))
    with pytest.raises(cy.CyaltError, match="loss of your own"):
        cy.fit(DATA, beta=0.4, loss=lambda observed, p, beta: 0)
    with pytest.raises(cy.CyaltError, match="bootstrap test draws new data"):
        cy.rao_test(cy.Lifetimes([1, 2], [3, 4]), null, beta=0, bootstrap=99)


def test_lifetimes_with_no_estimate_say_why():
    with pytest.raises(cy.EstimationError, match="no failures"):
        cy.fit(censored(LIVES, 1.0), beta=0.4, model=MODEL)
    for beta in (0, 0.4):
        with pytest.raises(cy.EstimationError, match="tie because they were rounded"):
            cy.fit(censored(np.exp(-12 + 0.8 * INVERSE_KT), np.inf), beta=beta, model=MODEL)


def test_a_named_loss_is_the_one_that_is_used():
    lower = np.minimum(LIVES // 3000 * 3000, END)
    data = cy.Lifetimes(lower, np.where(LIVES > END, np.inf, lower + 3000), stresses=CELSIUS)
    options = {"beta": 0.5, "model": MODEL}
    for named, used in (("dpd", "dpd"), ("log-time", "log-time"), (None, "dpd")):
        fit = cy.fit(data, loss=named, **options)
        assert fit.loss == used
        assert fit.params == pytest.approx(cy.fit(on_schedule(data), loss=used, **options).params)
    assert cy.fit(DATA, loss="dpd", **options).params == cy.fit(DATA, **options).params
