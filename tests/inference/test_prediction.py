"""Prediction limits for a fleet's failures and for one new unit."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import EVAPORATOR, EVAPORATOR_USE, PAPER, PUBLISHED, ROOT, needs_published_data

import cyalt_jax as cy
from cyalt_jax.inference.limits.forecasts import Fleet, _count_quantile
from cyalt_jax.reports.figures import forecast_figures

WEIBULL = cy.Model(cy.Weibull(), cy.NoStress())


@pytest.fixture(scope="module")
def fit():
    return cy.fit(EVAPORATOR, beta=0.4)


def life_at(fit, stress):
    p = fit.params
    return stats.lognorm(p["sigma"], scale=np.exp(p["alpha0"] + p["alpha1"] * stress))


@pytest.mark.parametrize("units", [1, 50, 100_000])
def test_plug_in_limits_are_binomial_quantiles(fit, units):
    life, periods = life_at(fit, 0.3), np.array([0, 5e3, 2e4, 1e9])
    chances = 1 - life.sf(5e4 + periods) / life.sf(5e4)
    found = fit.predict_failures(periods, at=0.3, units=units, ages=5e4, method="plug-in")
    assert found.label == f"Failures among {units:,} units at stress 0.3"
    assert_allclose(found.value, units * chances, rtol=1e-9)
    assert_array_equal(
        [found.lower, found.upper], stats.binom.ppf([[0.025], [0.975]], units, chances)
    )


def test_a_fleet_of_many_ages_is_near_the_exact_sum_of_its_units(fit):
    life, ages = life_at(fit, 0.3), np.random.default_rng(0).uniform(0, 8e4, 3000)
    chances, pmf = 1 - life.sf(ages + 1e4) / life.sf(ages), np.ones(1)
    for chance in chances:
        pmf = np.convolve(pmf, [1 - chance, chance])
    found = fit.predict_failures(1e4, at=0.3, units=1, ages=ages, method="plug-in")
    assert found.value == pytest.approx(chances.sum(), rel=2e-4)
    # The binomial with the same mean and variance can part from the exact sum by one count.
    exact = np.searchsorted(pmf.cumsum(), [0.025, 0.975])
    assert np.abs([found.lower, found.upper] - exact).max() <= 1
    assert pmf[int(found.lower) : int(found.upper) + 1].sum() == pytest.approx(0.95, abs=0.005)


def test_the_survivors_go_on_under_their_own_stress(fit):
    design, end = EVAPORATOR.design, EVAPORATOR.design.inspections[0][-1]
    alone = fit.predict_failures(9000, at=design.stresses[0], units=18, ages=end)
    found = fit.predict_failures(9000)
    assert (found.value, found.lower, found.upper) == pytest.approx(
        (alone.value, alone.lower, alone.upper)
    )
    assert "18 survivors" in found.label


def test_the_limits_of_a_large_fleet_are_those_of_its_share(fit):
    found = fit.predict_failures(7e4, at=EVAPORATOR_USE, units=10**8)
    plain = fit.predict_failures(7e4, at=EVAPORATOR_USE, units=10**8, method="plug-in")
    share = fit.reliability(7e4, at=EVAPORATOR_USE)
    assert_allclose(
        [found.lower, found.upper], 1e8 * (1 - np.array([share.upper, share.lower])), rtol=0.2
    )
    assert plain.upper - plain.lower < (found.upper - found.lower) / 100


def test_a_new_life_has_the_exact_t_limits():
    logs = np.random.default_rng(0).normal(3, 0.5, 8)
    fit = cy.fit(cy.Lifetimes(np.exp(logs)), beta=0, model=cy.Model(link=cy.NoStress()))
    found = fit.predict_life(replications=9999)
    halves = np.abs(np.log([found.lower, found.upper]) - logs.mean()) / logs.std(ddof=1)
    assert_allclose(halves, stats.t.ppf(0.975, 7) * np.sqrt(1 + 1 / 8), rtol=0.015)


def test_a_posterior_averages_over_its_draws():
    post = cy.posterior(EVAPORATOR, beta=0.4)
    p = {name: draws.ravel() for name, draws in post.draws.items()}
    life = stats.lognorm(p["sigma"], scale=np.exp(p["alpha0"] + p["alpha1"] * 0.3))
    unit = post.predict_life(at=0.3)
    assert_allclose([life.cdf(unit.lower).mean(), life.sf(unit.upper).mean()], 0.025, rtol=1e-3)
    fleet, chances = post.predict_failures(5e4, at=0.3, units=500), life.cdf(5e4)
    mixture = stats.binom.cdf(np.arange(501)[:, None], 500, chances).mean(1)
    assert [fleet.lower, fleet.upper] == np.searchsorted(mixture, [0.025, 0.975]).tolist()
    assert fleet.value == pytest.approx(500 * chances.mean())


@needs_published_data
@pytest.mark.slow
def test_the_bearing_cages_next_300_hours():
    """Tian, Meng, Nordman and Meeker expect 5.06 failures."""
    data = cy.read(PUBLISHED / "as_published" / "bearingcage.csv")
    found = cy.fit(data, beta=0, model=WEIBULL).predict_failures(300, confidence=0.9)
    assert found.value == pytest.approx(5.06, abs=0.005)
    assert found.lower in (1, 2) and 10 <= found.upper <= 20


def test_a_study_judges_the_limits_against_drawn_counts():
    fleet = {"returns": cy.Failures(60, at=PAPER.use, units=20_000)}
    options = {"betas": 0.4, "resamples": 99, "replications": 100, "raw": True}
    study = cy.simulate(PAPER.design, PAPER.truth, quantities=fleet, intervals="plug-in", **options)
    coverage = study.intervals.set_index("method")["coverage"]
    assert list(coverage.index) == ["plug-in", "prediction"]
    assert coverage["plug-in"] < 0.4 and coverage["prediction"] >= 0.9
    rows = study.raw.to_frame().query("method == 'prediction'")
    assert rows["true_value"].between(rows["lower"], rows["upper"]).mean() == coverage["prediction"]
    chance = float(cy.Model().life(PAPER.truth, at=PAPER.use).cdf(60))
    assert stats.kstest(rows["true_value"], stats.binom(20_000, chance).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "options, message",
    [
        ({"period": -1}, "period must be at least 0"),
        ({"period": 1, "at": 0.3}, "size of the fleet"),
        ({"period": 1, "units": 5}, "use condition"),
        ({"period": 1, "at": {"volts": 3}, "units": 5}, "volts|name"),
        ({"period": 1, "at": 0.3, "units": 2.5}, "whole numbers"),
        ({"period": 1, "at": 0.3, "units": [1, 2], "ages": [1, 2, 3]}, "one for each"),
        ({"period": 1, "cause": "wear"}, "no causes"),
        ({"period": 1, "method": "bca"}, "prediction method"),
    ],
)
def test_a_bad_request_is_explained(fit, options, message):
    with pytest.raises(cy.CyaltError, match=message):
        fit.predict_failures(**options)


def test_a_report_leads_with_the_forecast(fit):
    options = {"model": cy.Model(), "beta": 0.4, "goodness": 0, "limits": "large-sample"}
    report = cy.analyze(EVAPORATOR, at=EVAPORATOR_USE, fleet=5000, period=6e4, **options)
    found = fit.predict_failures(6e4, at=EVAPORATOR_USE, units=5000)
    assert report.findings[0].startswith("Of 5,000 units in use")
    assert f"limits {found.lower:,.0f} to {found.upper:,.0f}" in report.findings[0]
    with pytest.raises(cy.CyaltError, match="`period`"):
        cy.analyze(EVAPORATOR, at=EVAPORATOR_USE, fleet=5000, **options)


@pytest.mark.slow
def test_a_reports_figure_spans_the_distributions_as_its_table_does():
    options = {"at": 55, "period": 8760, "fleet": 5000, "goodness": 0, "limits": "large-sample"}
    report = cy.analyze(ROOT / "examples" / "temperature.csv", **options)
    (drawn,) = forecast_figures(report._analysis)
    top = drawn.figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    alone = report.fits[0.4].predict_failures(8760, at=55, units=5000).upper
    assert alone < top == report.tables["forecast"]["upper"].iloc[-1]


def test_the_plot_draws_the_curve(fit):
    found = fit.predict_failures([3000, 1000, 2000])
    assert_allclose(cy.plots.forecast(found).lines[0].get_ydata(), np.sort(found.value))
    with pytest.raises(cy.CyaltError, match="predict_failures"):
        cy.plots.forecast(fit.interval("sigma", method="direct"))


@pytest.mark.parametrize("share", [0.025, 0.5, 0.975])
def test_a_mixture_of_far_apart_and_certain_counts_has_its_exact_quantile(share):
    chances = np.array([[0, 1e-300, 1e-4, 0.2, 0.9, 1, 1], [1, 1, 1, 1, 1, 1, 1]])
    cdfs = stats.binom.cdf(np.arange(100_001)[:, None, None], 100_000, chances).mean(2)
    found = _count_quantile(
        np.full(chances.shape, 1e5), chances, np.full(chances.shape, 1 / 7), share
    )
    assert_array_equal(found, (cdfs < share).sum(0))


@pytest.mark.parametrize("age", [0, 2, 1e4])
def test_a_cause_takes_its_share_of_the_failures(age):
    """Two exponential causes, whose rates are estimated as failures over exposure."""
    times, causes = np.arange(1.0, 13), ["wear"] * 9 + ["shock"] * 3
    part = cy.Model(cy.Exponential(), cy.NoStress())
    model = cy.CompetingRisks({"wear": part, "shock": part})
    fit = cy.fit(cy.Lifetimes(times, times, causes=causes), beta=0, model=model)
    with pytest.warns(cy.CyaltWarning, match="the age of 10000") if age > 2 else nullcontext():
        found = fit.predict_failures(5, units=1000, ages=age, cause="wear", method="plug-in")
    chance = 0.75 * -np.expm1(-5 * 12 / times.sum())
    assert found.value == pytest.approx(1000 * chance, rel=1e-6)
    assert_array_equal([found.lower, found.upper], stats.binom.ppf([0.025, 0.975], 1000, chance))


def test_biased_draws_widen_one_limit_to_the_bias_corrected_percentile():
    """Log scales are normal about a point 0.4 deviations above the estimate. The fleet is vast."""
    model, design = cy.Model(cy.Exponential(), cy.NoStress()), cy.Design([0], [1], [1])
    fleet = Fleet(model, design.layout, np.zeros(1), np.array([1e12]), np.ones(1), None)
    draws = 0.1 * (0.4 + stats.norm.ppf(np.arange(0.5, 20_000) / 20_000))[:, None]
    found = fleet.ends(np.zeros(1), draws, 0.025, True)[:, 0]
    scales = np.exp(0.1 * np.array([0.4 + 1.96, -0.4 - 1.96]))
    assert found == pytest.approx(1e12 * stats.expon.cdf(1, scale=scales), rel=1e-3)
