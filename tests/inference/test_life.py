"""Life at use conditions, and its intervals."""

import jax.numpy as jnp
import numpy as np
import pytest
from claims.intervals import lives_of, tails_of
from numpy.testing import assert_allclose
from panel import PANEL
from scipy import integrate, stats
from support import EVAPORATOR, EVAPORATOR_USE, monte_carlo_error, vector

import cyalt_jax as cy

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def fit():
    return cy.fit(EVAPORATOR, beta=0.4)


@pytest.mark.parametrize("beta, wanted", [(0, [81765, 73967, 90386]), (0.4, [82197, 74121, 91153])])
def test_the_evaporator_median(beta, wanted):
    life = cy.fit(EVAPORATOR, beta=beta).quantile(0.5, at=EVAPORATOR_USE, method="transformed")
    assert_allclose([life.value, life.lower, life.upper], wanted, atol=0.5)


def test_reliability_at_time_zero_is_one(fit):
    for method in ("adjusted-profile", "transformed", "direct", "percentile", "bca"):
        found = fit.reliability(0, at=EVAPORATOR_USE, method=method, replications=99)
        assert (found.value, found.lower, found.upper, found.stderr) == (1, 1, 1, 0)


def test_values_and_delta_method_limits_at_constant_stress(fit):
    alpha0, alpha1, sigma = vector(fit.params)
    life = stats.lognorm(sigma, scale=np.exp(alpha0 + 0.2 * alpha1))
    assert_allclose(fit.quantile([0.01, 0.9], at=0.2).value, life.ppf([0.01, 0.9]), rtol=1e-10)
    assert fit.acceleration_factor(1, at=0.2).value == pytest.approx(np.exp(-0.8 * alpha1))

    slopes = np.array([1, 0.2, sigma])
    spread = Z * np.sqrt(slopes @ fit.cov @ slopes) * np.array([-1, 1])
    for method, factors in (("transformed", np.exp(spread)), ("direct", 1 + spread)):
        mean = fit.mean(at=0.2, method=method)
        assert_allclose([mean.lower, mean.upper], life.mean() * factors, rtol=1e-10)

    time, surviving = 7e4, life.sf(7e4)
    z = -stats.norm.ppf(surviving)
    slopes = stats.norm.pdf(z) / sigma * np.array([1, 0.2, z]) / (surviving * (1 - surviving))
    odds = surviving / (1 - surviving) * np.exp(Z * np.sqrt(slopes @ fit.cov @ slopes))
    found = fit.reliability(time, at=0.2, method="transformed")
    assert found.upper == pytest.approx(odds / (1 + odds), rel=1e-9)


def test_life_under_a_changing_stress(fit):
    alpha0, alpha1, sigma = vector(fit.params)

    def surviving(t):
        exposure = (min(t, 6e4) + max(t - 6e4, 0) * np.exp(-alpha1)) / np.exp(alpha0)
        return stats.lognorm(sigma).sf(exposure)

    use = cy.Steps([0, 1], [6e4])
    assert surviving(fit.quantile(0.3, at=use).value) == pytest.approx(0.7, rel=1e-9)
    mean = integrate.quad(surviving, 0, 3e5, points=[6e4])[0]
    assert fit.mean(at=use).value == pytest.approx(mean, rel=1e-5)


def test_a_function_of_the_parameters(fit):
    found = fit.interval(lambda p: 1 / p["sigma"], domain=cy.POSITIVE, method="transformed")
    sigma = fit.interval("sigma", method="transformed")
    assert_allclose([found.lower, found.upper], [1 / sigma.upper, 1 / sigma.lower], rtol=1e-12)


def test_an_infinite_mean_is_an_error():
    heavy = cy.fit(
        EVAPORATOR, beta=0, model=cy.Model(cy.LogLogistic()), known={"sigma": 1.5, "alpha1": -1}
    )
    with pytest.raises(cy.EstimationError, match="heavy tail"):
        heavy.mean(at=0)


def test_bootstrap_limits_against_numpy_draws(fit):
    design, rng = EVAPORATOR.design, np.random.default_rng(0)
    cells = fit.expected_counts / np.array(design.units)[:, None]
    refits = cy.fit_many(design, rng.multinomial(design.units, cells, (20_000, 2)), beta=0.4)
    draws, error = refits.params["sigma"], fit.stderr["sigma"]
    percentile, bca = (
        fit.interval("sigma", method=method, replications=20_000)
        for method in ("percentile", "bca")
    )
    wanted = np.quantile(draws, [0.025, 0.975])
    assert_allclose([percentile.lower, percentile.upper], wanted, atol=0.1 * error)

    per_unit = cy.influence(design, fit.params, beta=0.4)[..., 2] / np.array(design.units)[:, None]
    second, third = (np.sum(fit.expected_counts * per_unit**k) for k in (2, 3))
    bias = stats.norm.ppf(np.mean(draws < fit.params["sigma"]))
    z = bias + np.array([-Z, Z])
    wanted = np.quantile(draws, stats.norm.cdf(bias + z / (1 - z * third / (6 * second**1.5))))
    assert_allclose([bca.lower, bca.upper], wanted, atol=0.15 * error)
    assert bca.lower > percentile.lower


def test_coverage():
    missed = tails_of(PANEL["paper"], lives_of(PANEL["paper"]), replications=400).sum(axis=1)
    assert_allclose(1 - missed, 0.95, atol=3 * monte_carlo_error(0.95, 400))


def test_intervals_near_a_bound():
    design = EVAPORATOR.design.replace(units=[60, 60])
    rows = [[0, 1, 6, 10, 26, 9, 8], [0, 1, 7, 11, 25, 9, 7]]
    with pytest.warns(cy.CyaltWarning, match="on a bound"):
        flat = cy.fit(cy.Data(design, rows[::-1]), beta=0.4)
    bca, transformed = (flat.interval("alpha1", method=m) for m in ("bca", "transformed"))
    assert bca.method == "percentile" and bca.lower == pytest.approx(transformed.lower, rel=0.1)

    data = cy.Data(design, rows)
    slope = cy.rao_interval(data, "alpha1", beta=0.4)
    factor = cy.rao_interval(data, lambda p: jnp.exp(-p["alpha1"]), beta=0.4)
    assert_allclose([factor.lower, factor.upper], np.exp([-slope.upper, -slope.lower]), rtol=1e-6)

    bounded = cy.fit(EVAPORATOR, beta=0.4, bounds={"sigma": (0.15, None)})
    assert bounded.interval("sigma").lower == bounded.to_frame()["lower"][2] == 0.15
