"""Profile limits against SciPy's profile likelihood, and against the test that they invert."""

import dataclasses
import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from claims.intervals import log_b10_of
from panel import PANEL
from scipy import optimize, special, stats
from support import EVAPORATOR, PAPER, SPOILED, THETA, expected_counts

import cyalt_jax as cy
from cyalt_jax.inference.limits.median_bias import influence_at, median_bias
from cyalt_jax.inference.limits.quantities import derived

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
    assert factor.lower == pytest.approx(1, abs=1e-6) and not factor.notes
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


def test_the_default_limits_of_sigma_are_near_the_exact_ones_of_a_normal_sample():
    logs = np.random.default_rng(0).normal(5, 0.7, 12)
    fit = cy.fit(cy.Lifetimes(np.exp(logs)), beta=0, model=cy.Model(link=cy.NoStress()))

    def tails(found):
        below, above = stats.chi2.cdf(
            12 * logs.var() / np.array([found.upper, found.lower]) ** 2, 11
        )
        return [below, 1 - above]

    assert tails(usual := fit.interval("sigma")) == pytest.approx([0.025, 0.025], abs=0.01)
    assert tails(fit.interval("sigma", method="profile"))[0] > 0.05
    assert fit.to_frame().iloc[1][["lower", "upper"]].tolist() == [usual.lower, usual.upper]
    assert f"{usual.upper:.5g}" in str(fit) and not fit.notes and not usual.notes


@pytest.mark.parametrize("beta", [0, 0.4])
def test_the_median_bias_is_that_of_simulated_estimates(beta):
    design, truth = PAPER.design.with_total(30), PAPER.truth
    estimates = cy.fit_many(design, cy.draw_counts(design, truth, replications=8000), beta=beta)
    expected = {"data": expected_counts(design, truth)[None], "theta": THETA[None]}
    rows = dataclasses.replace(estimates._rows(0).picked(slice(1)), **expected)
    for name, value in truth.items():
        quantity = derived(cy.Model(), rows.region, name)
        found = median_bias(rows, influence_at(rows), quantity, 0)[0]
        simulated = stats.norm.ppf(np.mean(estimates.params[name] > value))
        assert found == pytest.approx(simulated, abs=0.045)
        assert name != "sigma" or found < -0.2


@pytest.mark.filterwarnings("ignore::cyalt_jax.CyaltWarning")
def test_a_slope_of_zero_under_a_cyclic_stress_narrows_no_limit():
    # The model is all but singular there, and the expansion of the bias explodes.
    counts = [[0, 0, 3, 2, 3, 1, 1], [0, 0, 1, 1, 2, 1, 1]]
    fit = cy.fit(cy.Data(EVAPORATOR.design.replace(units=[10, 6]), counts), beta=0)
    assert fit.status == cy.Status.ON_BOUND
    assert fit.interval("sigma").upper >= fit.interval("sigma", method="profile").upper


def test_a_reliability_that_rounds_to_zero_keeps_its_upper_limit(fit):
    found = fit.reliability(3e7, at=30, method="profile")
    assert found.value == found.lower == 0 and found.upper > 0.1
    log_scale = QUANTITIES["reliability"][1]
    held = least(lambda w: minus_loglik(log_scale(found.upper, *w) + np.log(600), *w), [1.2, 0.9])
    assert 2 * (held + fit.loglik) == pytest.approx(CRITICAL, abs=1e-5)
    assert fit.reliability(3e7, at=30).upper > 0.1


def test_a_factor_near_a_step_has_the_limit_of_the_profile_likelihood(fit):
    step = 1.1 * fit.quantile(0.1, at=30).value
    asked = {"at": cy.Steps([30, 100], [step]), "probability": 0.1}
    limit = fit.acceleration_factor(100, method="profile", **asked).upper

    def held(w):
        """With the life at 100 degrees at which the factor is that limit."""
        steady = np.exp(w[0] * (inverse_kt(30) - inverse_kt(100)))
        hot_life = step * (1 - 1 / steady) / (limit - 1) if steady > limit else np.nan
        return minus_loglik(np.log(hot_life * steady) - w[1] * np.log(-np.log(0.9)), *w)

    def on_corner(w):
        steady = np.log(limit) / (inverse_kt(30) - inverse_kt(100))
        return minus_loglik(np.log(step) - w[0] * np.log(-np.log(0.9)), steady, w[0])

    lowest = min(
        least(lambda w: np.nan_to_num(held(w), nan=1e9), [1, 0.7]), least(on_corner, [0.7])
    )
    assert 2 * (lowest + fit.loglik) == pytest.approx(CRITICAL, abs=1e-4)


def test_a_robust_limit_on_a_corner_does_not_depend_on_the_side_it_is_reached_from():
    fit = cy.fit(cy.Data(DESIGN, COUNTS), beta=0.4, model=WEIBULL)
    asked = {"at": cy.Steps([30, 100], [1.1 * fit.quantile(0.1, at=30).value]), "probability": 0.1}
    levels = np.linspace(0.94, 0.96, 5)
    limits = [
        fit.acceleration_factor(100, method="profile", side="upper", confidence=each, **asked).upper
        for each in levels
    ]
    rises = np.diff(np.log(limits)) / np.diff(stats.norm.ppf(levels))
    np.testing.assert_allclose(rises, rises.mean(), rtol=0.03)


@pytest.mark.parametrize(
    ("name", "units", "beta", "seed"), [("paper", 30, 1.0, 8), ("step stress", 200, 0.4, 16)]
)
def test_a_robust_limit_whose_fit_is_on_a_bound_inverts_the_test(name, units, beta, seed):
    case = PANEL[name].with_total(units)
    counts = case.draw(2, contamination=case.outliers(0.2, "late"), seed=seed)[1]
    data, options = cy.Data(case.design, counts), {"beta": beta, "model": case.model}
    lower = cy.fit(data, **options).interval(log_b10_of(case), method="profile").lower
    null = cy.Hypothesis(log_b10_of(case), equals=lower)
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        assert cy.fit(data, restrict=null, **options).status == cy.Status.ON_BOUND
        test = cy.divergence_test(data, null, bootstrap=None, **options)
    assert test.pvalue == pytest.approx(0.05, abs=1e-5)


def test_a_profile_that_levels_off_is_open():
    # Hardly any failure comes after the first inspection, so lives could be spread without end.
    design = cy.Design([80, 120] * 2, [[300], [300], [1500], [1500]], [10] * 4)
    counts = np.array([[1, 9], [4, 6], [2, 8], [6, 4]])
    fit = cy.fit(cy.Data(design, counts), beta=0, model=WEIBULL)
    by_oven = counts[:2] + counts[2:]
    timeless = special.xlogy(by_oven, by_oven / 20).sum()
    assert 2 * (fit.loglik - timeless) < CRITICAL
    for method in ("profile", "adjusted-profile"):
        sigma = fit.interval("sigma", method=method)
        assert 0 < sigma.lower < sigma.value < sigma.upper == np.inf


def test_an_infinite_mean_has_its_lower_limit():
    model = cy.Model(cy.LogLogistic(), WEIBULL.link)
    wide = [[0, 0, 1, 0, 0, 9], [1, 0, 0, 1, 0, 8], [1, 1, 1, 1, 1, 5], [2, 2, 1, 1, 2, 2]]
    fit = cy.fit(cy.Data(DESIGN, wide), beta=0, model=model)
    assert fit.interval("sigma", method="profile").lower < 1 < fit.params["sigma"]
    mean = fit.mean(at=30, method="profile")
    assert mean.value == mean.upper == np.inf

    def held(w):
        energy, sigma = w[0], special.expit(w[1])
        log_scales = np.log(mean.lower * np.sinc(sigma)) + energy * (
            inverse_kt(CELSIUS) - inverse_kt(30)
        )
        failed = special.expit((np.log(TIMES) - log_scales[:, None]) / sigma)
        return -special.xlogy(wide, np.diff(failed, prepend=0, append=1)).sum()

    assert 2 * (least(held, [0.4, 2]) + fit.loglik) == pytest.approx(CRITICAL, abs=1e-4)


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
