"""Profile limits against SciPy's profile likelihood, and against the test that they invert."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import EVAPORATOR, SPOILED

import cyalt_jax as cy

CELSIUS, TIMES = [60, 80, 100, 120], np.array([100, 250, 500, 750, 1000])
DESIGN = cy.Design(CELSIUS, TIMES, [10] * 4)
COUNTS = np.array([[0, 0, 0, 0, 0, 10], [0, 0, 0, 1, 0, 9], [0, 1, 1, 1, 1, 6], [1, 1, 4, 2, 1, 1]])
WEIBULL = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
CRITICAL = stats.chi2.ppf(0.95, 1)


def inverse_kt(celsius):
    return 11604.518 / (np.asarray(celsius) + 273.15)


def minus_loglik(log_scale_in_use, energy, sigma):
    log_scales = log_scale_in_use + energy * (inverse_kt(CELSIUS) - inverse_kt(30))
    failed = stats.weibull_min.cdf(TIMES, 1 / sigma, scale=np.exp(log_scales)[:, None])
    return -special.xlogy(COUNTS, np.diff(failed, prepend=0, append=1).clip(1e-300)).sum()


def least(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 5000}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).fun


@pytest.fixture(scope="module")
def fit():
    return cy.fit(cy.Data(DESIGN, COUNTS), beta=0, model=WEIBULL)


# Each quantity, and the log scale in use at which it has the value v.
QUANTITIES = {
    "B10": (
        lambda fit, **options: fit.quantile(0.1, at=30, **options),
        lambda v, energy, sigma: np.log(v) - sigma * np.log(-np.log(0.9)),
    ),
    "mean": (
        lambda fit, **options: fit.mean(at=30, **options),
        lambda v, energy, sigma: np.log(v) - special.gammaln(1 + sigma),
    ),
    "reliability": (
        lambda fit, **options: fit.reliability(5e4, at=30, **options),
        lambda v, energy, sigma: np.log(5e4) - sigma * np.log(-np.log(v)),
    ),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_life_limits_are_those_of_the_profile_likelihood(fit, name):
    interval_of, log_scale = QUANTITIES[name]
    found = interval_of(fit, method="profile")
    assert found.lower < found.value < found.upper and found.method == "profile"
    for v in (found.lower, found.upper):
        held = least(lambda w, v=v: minus_loglik(log_scale(v, *w), *w), [0.7, 0.6])
        assert 2 * (held + fit.loglik) == pytest.approx(CRITICAL, abs=1e-5)


def test_limits_of_parameters_and_their_functions(fit):
    energy = fit.interval("activation_energy", method="profile")
    for v in (energy.lower, energy.upper):
        held = least(lambda w, v=v: minus_loglik(w[0], v, w[1]), [6 + 9 * v, 0.6])
        assert 2 * (held + fit.loglik) == pytest.approx(CRITICAL, abs=1e-5)
    # Unlike the delta method's, profile limits follow any monotone function.
    factor = fit.acceleration_factor(120, at=30, method="profile")
    ends = np.array([energy.lower, energy.upper]) * (inverse_kt(30) - inverse_kt(120))
    np.testing.assert_allclose([factor.lower, factor.upper], np.exp(ends), rtol=1e-6)
    sigma = fit.interval("sigma", method="profile")
    both = fit.interval(lambda p: (1 / p["sigma"], p["activation_energy"]), method="profile")
    np.testing.assert_allclose(both.lower, [1 / sigma.upper, energy.lower], rtol=1e-6)


def test_exact_times_match_the_likelihood_of_a_normal_sample():
    logs = np.random.default_rng(0).normal(5, 0.7, 12)
    fit = cy.fit(cy.Lifetimes(np.exp(logs)), beta=0, model=cy.Model(link=cy.NoStress()))
    median, half = fit.quantile(0.5, method="profile"), logs.std() * np.expm1(CRITICAL / 12) ** 0.5
    np.testing.assert_allclose(np.log([median.lower, median.upper]), logs.mean() + [-half, half])


@pytest.mark.parametrize("beta", [0.4, 1])
def test_the_divergence_test_just_rejects_each_robust_limit(beta):
    fit = cy.fit(SPOILED, beta=beta)
    slope = fit.interval("alpha1", method="profile", confidence=0.9)
    for value in (slope.lower, slope.upper):
        result = cy.divergence_test(SPOILED, cy.Hypothesis({"alpha1": value}), beta=beta)
        assert result.pvalue == pytest.approx(0.1, abs=1e-6)


def test_a_restricted_fit_keeps_its_restriction():
    def limits(**options):
        found = cy.fit(EVAPORATOR, beta=0.4, **options).quantile(0.1, at=0.2, method="profile")
        return found.lower, found.upper

    by_function = limits(restrict=cy.Hypothesis(lambda p: jnp.log(p["sigma"]), equals=np.log(0.17)))
    np.testing.assert_allclose(by_function, limits(known={"sigma": 0.17}), rtol=1e-6)


@pytest.mark.slow
def test_limits_stop_at_a_bound_or_at_the_extreme_of_a_function():
    weak = cy.Data(DESIGN, [[0, 1, 1, 1, 1, 6], [0, 1, 1, 1, 1, 6], *[[1, 1, 1, 1, 1, 5]] * 2])
    fit = cy.fit(weak, beta=0, model=WEIBULL)
    assert fit.interval("activation_energy", method="profile").lower == 0
    factor = fit.acceleration_factor(120, at=30, method="profile")
    assert factor.lower == pytest.approx(1, abs=1e-6) and len(factor.notes) == 1
    square = fit.interval(lambda p: (p["sigma"] - 1) ** 2, method="profile")
    assert square.lower == pytest.approx(0, abs=1e-6)


def test_a_limit_that_the_data_do_not_give_is_open_and_says_so():
    model = cy.Model(cy.LogLogistic(), WEIBULL.link)
    spread = cy.Data(DESIGN, [[0, 0, 0, 1, 0, 9], [1, 0, 0, 1, 0, 8], *COUNTS[2:]])
    fit = cy.fit(spread, beta=0, model=model)
    assert fit.params["sigma"] < 1 < fit.interval("sigma", method="profile").upper
    mean = fit.mean(at=30, method="profile")
    assert 0 < mean.lower < mean.upper == np.inf and "rejects no value" in mean.notes[-1]
    known = cy.fit(spread, beta=0, model=model, known={"sigma": 0.5})
    assert known.interval("sigma", method="profile").upper == 0.5


@pytest.mark.parametrize("method", ["transformed", "direct", "profile", "percentile"])
def test_a_one_sided_limit_is_an_end_of_the_two_sided_ones(method):
    fit, options = cy.fit(EVAPORATOR, beta=0.4), {"at": 0.2, "method": method, "replications": 99}
    both = fit.quantile(0.1, confidence=0.9, **options)
    lower, upper = (fit.quantile(0.1, side=side, **options) for side in ("lower", "upper"))
    assert (lower.lower, lower.upper) == (pytest.approx(both.lower), np.inf)
    assert (upper.lower, upper.upper) == (0, pytest.approx(both.upper))
    assert "one-sided 95% lower limit" in str(lower)


def test_a_side_is_checked(fit):
    with pytest.raises(cy.CyaltError, match="both, lower, upper"):
        fit.interval("sigma", side="left")
    with pytest.raises(cy.CyaltError, match=r"above 0\.5"):
        fit.interval("sigma", side="lower", confidence=0.05)


def test_a_limit_past_a_step_in_stress_is_found_hundreds_of_standard_errors_out():
    # Life after the step is so short that the estimate's standard error says nothing of the rest.
    counts = [[0, 0, 0, 0, 0, 8], [0, 0, 0, 0, 0, 8], [0, 1, 0, 0, 1, 5], [0, 1, 3, 1, 1, 1]]
    fit = cy.fit(cy.Data(DESIGN.with_total(30), counts), beta=0, model=WEIBULL)
    steady = fit.quantile(0.1, at=30, method="profile")
    found = fit.quantile(0.1, at=cy.Steps([30, 100], [79_741]), method="profile")
    assert np.log(found.value / found.lower) > 300 * found.stderr / found.value
    assert found.lower == pytest.approx(steady.lower, rel=1e-6)
    assert pickle.loads(pickle.dumps(fit)).quantile(0.1, at=30).value == steady.value
