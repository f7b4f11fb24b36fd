"""Limits where the delta method is not enough: steps, heavy tails, few failures."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims.intervals import log_b10_of, tails_of
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from panel import CELSIUS, READOUTS, ovens
from scipy import optimize, stats
from support import EVAPORATOR, vector

import cyalt_jax as cy
from cyalt_jax.cli import main
from cyalt_jax.inference.limits.life_limits import corner_radius

Z = stats.norm.ppf(0.975)
ARRHENIUS = cy.Arrhenius(unit="celsius")
CASE = ovens(cy.Design(CELSIUS, READOUTS, [40] * 4), failed=0.99, energy=0.5)
HEAVY = cy.Data(
    CASE.design,
    [[0, 0, 1, 1, 2, 36], [1, 1, 3, 2, 7, 26], [4, 6, 3, 9, 1, 17], [9, 11, 6, 1, 1, 12]],
)
DELTA = {"method": "transformed"}


def inverse_temperature(celsius):
    return 11604.518 / (np.asarray(celsius) + 273.15)


def ends(interval):
    return np.array([interval.lower, interval.upper])


@pytest.fixture(scope="module")
def fit():
    return cy.fit(HEAVY, beta=0, model=CASE.model)


@pytest.mark.slow
def test_a_step_that_comes_too_late_changes_no_limit(fit):
    late = cy.Steps([30, 90], [1e12])
    assert_allclose(
        ends(fit.quantile(0.1, at=late, **DELTA)),
        ends(fit.quantile(0.1, at=30, **DELTA)),
        rtol=1e-9,
    )
    assert_allclose(ends(fit.mean(at=late, **DELTA)), ends(fit.mean(at=30, **DELTA)), rtol=1e-8)
    factors = [fit.acceleration_factor(120, at=use, **DELTA) for use in (late, 30)]
    assert_allclose(ends(factors[0]), ends(factors[1]), rtol=1e-9)


@pytest.mark.parametrize("levels", [(30, 90), (30, 130), (-20, 120), (110, 30)])
@pytest.mark.parametrize("place", [0.2, 0.4, 0.9, 1.5])
def test_quantile_limits_are_the_outermost_crossings_of_the_band(fit, levels, place):
    alpha0, energy, sigma = vector(fit.params)
    x, z10 = inverse_temperature(levels), np.log(-np.log(0.9))
    change = place * fit.quantile(0.1, at=levels[0], **DELTA).value

    def beyond_band(times):
        spent = np.c_[np.minimum(times, change), np.maximum(times - change, 0)]
        parts = spent / np.exp(alpha0 + energy * x)
        exposure = parts.sum(1)
        slopes = np.c_[np.ones_like(exposure), parts @ x / exposure, z10 * np.ones_like(exposure)]
        error = np.sqrt(np.einsum("ti,ij,tj->t", slopes, fit.cov, slopes))
        return np.abs(np.log(exposure) - sigma * z10) - Z * error

    times = np.sort(np.r_[np.geomspace(1, 1e9, 5000), change + np.geomspace(1e-3, 1e9, 5000)])
    first, last = np.flatnonzero(beyond_band(times) < 0)[[0, -1]]
    wanted = [
        optimize.brentq(lambda t: beyond_band(np.array([t]))[0], times[i], times[i + 1])
        for i in (first - 1, last)
    ]
    assert_allclose(
        ends(fit.quantile(0.1, at=cy.Steps(levels, [change]), **DELTA)), wanted, rtol=1e-5
    )


@pytest.mark.slow
def test_each_tail_under_a_step_is_as_good_as_at_constant_stress():
    step = cy.Steps([30, 90], [1.1 * np.exp(log_b10_of(CASE)(CASE.truth))])
    lives = {"constant": cy.Quantile(0.1, at=30), "step": cy.Quantile(0.1, at=step)}
    constant, stepped = tails_of(CASE, lives, betas=0, replications=150).to_numpy()[-2:]
    assert (stepped <= constant).all() and constant.max() < 0.07


@pytest.mark.slow
def test_the_mean_and_the_factor_reach_back_before_a_step(fit):
    """The estimate lies just after the step, where it hardly moves with the parameters."""
    mean, factor = fit.mean(at=30, **DELTA), fit.acceleration_factor(120, at=30, **DELTA)
    step = cy.Steps([30, 120], [0.6 * fit.quantile(0.5, at=30, method="direct").value])
    lower = fit.acceleration_factor(120, at=step, **DELTA).lower
    # No corner calls for a radius above 2.58.
    assert (
        fit.acceleration_factor(120, at=30, confidence=0.99, **DELTA).lower < lower < factor.lower
    )
    assert fit.acceleration_factor(step, at=120, **DELTA).upper == pytest.approx(
        1 / lower, rel=0.01
    )
    found, direct = (fit.mean(at=step, method=method) for method in ("transformed", "direct"))
    assert found.lower < min(mean.lower, direct.lower)
    assert "changing stress" in direct.notes[-1]


def test_the_radius_at_a_right_angle_keeps_the_tail():
    distances = np.hypot(*np.maximum(np.random.default_rng(0).normal(size=(2, 400_000)), 0))
    assert np.mean(distances > corner_radius(Z, np.pi / 2)) == pytest.approx(0.025, abs=0.001)
    assert corner_radius(Z, 0) == pytest.approx(Z, rel=1e-12)


def test_a_stress_that_stops_can_leave_a_quantile_no_upper_limit(fit):
    # At -272 C nothing ages.
    stop = 1.05 * fit.quantile(0.1, at=100, **DELTA).value
    found = fit.quantile(0.1, at=cy.Steps([100, -272], [stop]), **DELTA)
    assert_allclose(ends(found), [fit.quantile(0.1, at=100, **DELTA).lower, np.inf], rtol=1e-9)


class LogLogisticByCdf(cy.Distribution):
    parameters = {"sigma": cy.POSITIVE}

    def cdf(self, z, p):
        return jax.nn.sigmoid(z / p["sigma"])


class LogLogisticWithUnguardedMean(LogLogisticByCdf):
    def mean(self, p):
        return jnp.exp(gammaln(1 + p["sigma"]) + gammaln(1 - p["sigma"]))


@pytest.mark.parametrize(
    "distribution", [cy.LogLogistic(), LogLogisticByCdf(), LogLogisticWithUnguardedMean()]
)
def test_the_mean_has_no_upper_limit_unless_sigma_is_below_one(distribution):
    fit = cy.fit(HEAVY, beta=0, model=cy.Model(distribution, ARRHENIUS))
    alpha0, energy, sigma = vector(fit.params)
    wanted = np.exp(alpha0 + energy * inverse_temperature(30)) / np.sinc(sigma)
    assert fit.mean(at=30, method="direct").value == pytest.approx(wanted, rel=1e-5)
    reaching_one = 2 * stats.norm.cdf(-np.log(sigma) * sigma / fit.stderr["sigma"]) - 1
    for method in ("transformed", "direct"):
        for change, endless in ((-0.01, False), (0.01, True)):
            mean = fit.mean(at=30, confidence=reaching_one + change, method=method)
            assert np.isinf(mean.upper) == ("infinite" in mean.summary()) == endless
            assert np.isfinite(mean.lower)


def test_two_shapes_can_make_the_mean_infinite_together():
    model = cy.Model(cy.Burr(), ARRHENIUS)
    truth = {"alpha0": -12.0, "activation_energy": 0.6, "sigma": 0.5, "shape": 0.8}
    design = CASE.design.with_total(2000)
    counts = cy.draw_counts(design, truth, model=model, replications=1, seed=0)[0]
    fit = cy.fit(cy.Data(design, counts), beta=0, model=model)
    ratio = fit.interval(lambda p: jnp.log(p["shape"] / p["sigma"]), **DELTA)
    for factor, endless in ((0.98, False), (1.02, True)):
        confidence = 2 * stats.norm.cdf(factor * ratio.value / ratio.stderr) - 1
        assert np.isinf(fit.mean(at=30, confidence=confidence, **DELTA).upper) == endless


def test_the_command_reports_an_infinite_limit(tmp_path, capsys):
    cy.write(HEAVY, tmp_path / "heavy.csv")
    options = "--distribution loglogistic --link arrhenius --unit celsius --beta 0 --use 30"
    with pytest.raises(SystemExit, match="0"):
        main(["analyze", str(tmp_path / "heavy.csv"), *options.split(), "--json", "-"])
    found = json.loads(capsys.readouterr().out)
    assert (found["life"][2]["quantity"], found["life"][2]["upper"]) == ("mean life", None)
    assert found["life"][2]["lower"] > 0


@pytest.mark.parametrize("distribution", [cy.LogNormal, cy.Weibull])
def test_limits_that_collapse_by_underflow_are_noted(distribution):
    fit = cy.fit(EVAPORATOR, beta=0, model=cy.Model(distribution()))
    late, start = (fit.reliability(time, at=0.2, **DELTA) for time in (1e12, 0))
    assert late.upper == 0 and "collapse" in late.notes[-1]
    assert start.lower == 1 and start.notes == ()


@pytest.mark.parametrize("place", [0.2, 0.4, 0.9])
@pytest.mark.slow
def test_the_default_lower_limit_reaches_back_before_a_step(fit, place):
    # Life after this step is 10,000 times shorter, and so is the estimate's standard error.
    steady = fit.quantile(0.1, at=-20, method="profile")
    found = fit.quantile(0.1, at=cy.Steps([-20, 120], [place * steady.value]))
    assert 0.5 * steady.lower < found.lower < 1.000001 * steady.lower and not found.notes
