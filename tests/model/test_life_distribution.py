"""The life distribution at given parameters, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, EVAPORATOR_USE

import cyalt_jax as cy

WEIBULL, TRUTH = cy.Model(cy.Weibull()), {"alpha0": 4.0, "alpha1": -1.0, "sigma": 0.5}
RISING = cy.Model(cy.Weibull(), cy.LogLinear(slopes=cy.REAL))
POWER, POWERS = cy.Model(cy.Exponential(), cy.InversePower()), {"alpha0": 4, "exponent": 1.5}
SCALE = np.exp(3.5)
TIMES = np.array([[-1, 0, 1e-3, 5], [30, 90, 400, np.inf]])
SHARES = np.array([[0, 1e-30, 0.01, 0.3], [0.5, 0.9, 1 - 1e-9, 1]])


class Gompertz(cy.LifetimeModel):
    parameters = {"level": cy.POSITIVE, "ageing": cy.POSITIVE}

    def hazard(self, t, stress, p):
        return p["level"] * jnp.exp(stress + p["ageing"] * t)


@pytest.mark.parametrize(
    ("model", "params", "law"),
    [
        (WEIBULL, TRUTH, stats.weibull_min(2, scale=SCALE)),
        (WEIBULL, TRUTH | {"sigma": 1.0}, stats.expon(scale=SCALE)),
        (WEIBULL, TRUTH | {"sigma": 2.0}, stats.weibull_min(0.5, scale=SCALE)),
        (cy.Model(), TRUTH, stats.lognorm(0.5, scale=SCALE)),
        (Gompertz(), {"level": 1e-3, "ageing": 0.01}, stats.gompertz(np.exp(0.5) / 10, scale=100)),
    ],
)
def test_it_is_scipys_distribution(model, params, law):
    life = model.life(params, at=0.5)
    with np.errstate(all="ignore"):
        for name, at_infinity in {"pdf": 0, "logpdf": -np.inf, "cdf": 1, "sf": 0}.items():
            wanted = np.where(np.isinf(TIMES), at_infinity, getattr(law, name)(TIMES))
            assert_allclose(getattr(life, name)(TIMES), wanted, rtol=1e-7, err_msg=name)
        with pytest.warns(cy.CyaltWarning, match="No unit survives"):
            assert_allclose(life.hazard(TIMES), law.pdf(TIMES) / law.sf(TIMES), rtol=1e-7)
    assert_allclose(life.ppf(SHARES), law.ppf(SHARES), rtol=1e-7)
    assert life.mean() == pytest.approx(law.mean(), rel=1e-7)


def test_a_step_in_stress_follows_cumulative_exposure():
    life, times = WEIBULL.life(TRUTH, at=cy.Steps([0, 1], [30])), np.array([0, 10, 30, 50])
    exposure = np.minimum(times, 30) / np.exp(4) + np.maximum(times - 30, 0) / np.exp(3)
    assert_allclose(life.logsf(times), -(exposure**2), rtol=1e-10)
    assert_allclose(life.hazard(times), 2 * exposure / np.exp([4, 4, 4, 3]), rtol=1e-10)
    assert life.cdf([0, 1, 1e300, np.inf])[2:].tolist() == [1, 1]


@pytest.mark.parametrize("rate", [-0.05, -2e-5])
def test_a_stress_that_falls_for_ever_leaves_some_units_alive(rate):
    life = WEIBULL.life(TRUTH | {"alpha0": 1 - np.log(-rate)}, at=cy.Ramp(1, rate))
    times = np.array([0.5, 5, 500, 1e5, 1e12, np.inf]) / -rate
    assert_allclose(life.cdf(times), -np.expm1(-(np.expm1(rate * times) ** 2)), rtol=1e-9)
    wanted = np.log1p(-np.sqrt(-np.log(0.4))) / rate
    assert_allclose(life.ppf(np.array([0.6, 0.7])), [wanted, np.inf], rtol=1e-9)


def test_a_rising_stress_that_lengthens_life_is_the_mirror_of_that():
    life = RISING.life({"alpha0": np.log(20), "alpha1": 1, "sigma": 0.5}, at=cy.Ramp(0, 0.05))
    assert_allclose(life.cdf(np.array([1e6, 1e40, np.inf])), -np.expm1(-1), rtol=1e-9)
    wanted = -20 * np.log1p(-np.sqrt(-np.log(0.4)))
    assert_allclose(life.ppf(np.array([0.6, 0.7])), [wanted, np.inf], rtol=1e-9)


class BurnIn(cy.Profile):
    def stress(self, t):
        return jnp.log1p(1e3 * jnp.exp(-t / 2))


def test_an_early_burst_of_stress_counts_however_long_the_life():
    """The exposure is (t + 2000) / exp(alpha0), once the burst is over."""
    life = WEIBULL.life(TRUTH | {"alpha0": 12.0}, at=BurnIn())
    assert_allclose(life.ppf(0.5), np.exp(12) * np.sqrt(np.log(2)) - 2000, rtol=1e-9)
    assert_allclose(life.logsf(1e5), -(((1e5 + 2000) / np.exp(12)) ** 2), rtol=1e-9)


class Dying(cy.LifetimeModel):
    parameters = {"time": cy.POSITIVE}

    def hazard(self, t, stress, p):
        return stress * jnp.exp(-t / p["time"]) / p["time"]


@pytest.mark.parametrize("at", [1.0, cy.Steps([1, 1], [3]), cy.Cyclic(1, 1, 0.5, period=7)])
def test_a_hazard_that_dies_away_leaves_some_units_alive(at):
    for time in (50.0, 1e5):
        life = Dying().life({"time": time}, at=at)
        assert_allclose(life.logsf(np.array([1e8, 1e20, np.inf])), -1, rtol=1e-6)
        wanted = -time * np.log1p(np.log(0.4))
        assert_allclose(life.ppf(np.array([0.6, 0.7])), [wanted, np.inf], rtol=1e-5)


def test_a_fit_has_the_same_quantile_under_such_a_stress():
    fit, use = cy.fit(EVAPORATOR, beta=0), cy.Ramp(1, -2e-5)
    a0, a1, sigma = fit.params.values()
    exposure = np.exp(sigma * stats.norm.ppf(0.9))
    wanted = np.log1p(exposure * np.exp(a0 + a1) * a1 * 2e-5) / (a1 * 2e-5)
    assert fit.quantile(0.9, at=use, method="transformed").value == pytest.approx(wanted, rel=1e-9)


def test_a_cause_gives_its_life_alone_and_some_units_may_never_fail():
    risks = cy.CompetingRisks({"wear": WEIBULL, "flaw": cy.Model(cy.LimitedFailure(cy.Weibull()))})
    params = {f"{cause}_{name}": TRUTH[name] for cause in risks.causes for name in TRUTH}
    params["flaw_fraction"] = 0.2
    law = stats.weibull_min(2, scale=SCALE)
    together = law.sf(TIMES) * (1 - 0.2 * law.cdf(TIMES))
    assert_allclose(risks.life(params, at=0.5).sf(TIMES), together, rtol=1e-10)
    flaw = risks.life(params, at=0.5, cause="flaw")
    assert_allclose(flaw.cdf(TIMES), 0.2 * law.cdf(TIMES), rtol=1e-10)
    assert flaw.hazard(TIMES)[-1, -1] == 0
    assert_allclose(flaw.ppf([0.1, 0.3]), [law.median(), np.inf])


def test_draws_follow_the_distribution_and_their_seed():
    life = WEIBULL.life(TRUTH, at=0.5)
    lives = life.rvs((50, 40), seed=3)
    assert stats.kstest(lives.ravel(), stats.weibull_min(2, scale=SCALE).cdf).pvalue > 0.01
    by_key = jax.jit(lambda life, key: life.rvs((50, 40), seed=key))(life, jax.random.key(3))
    assert_allclose(by_key, lives, rtol=1e-12)
    assert not np.isin(life.rvs((50, 40), seed=4), lives).any()


def test_jit_vmap_and_grad_reach_the_parameters_and_the_stress():
    def total(params, level):
        life = WEIBULL.life(params, at=level)
        return life.sf(TIMES).sum() + life.pdf(TIMES).sum() + life.ppf(0.1)

    def by_scipy(alpha0, alpha1, sigma, level):
        law = stats.weibull_min(1 / sigma, scale=np.exp(alpha0 + alpha1 * level))
        return law.sf(TIMES).sum() + law.pdf(TIMES.ravel()[:-1]).sum() + law.ppf(0.1)

    levels = np.array([0.5, 1.0])
    slopes, in_level = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, 0)))(TRUTH, levels)
    for row, level in enumerate(levels):
        x = np.array([*TRUTH.values(), level])
        wanted = [(by_scipy(*x + step) - by_scipy(*x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
        assert_allclose([*(slopes[name][row] for name in TRUTH), in_level[row]], wanted, rtol=1e-6)


def test_a_time_at_which_a_model_overflows_leaves_the_gradient_finite():
    def surviving(level):
        life = Gompertz().life({"level": level, "ageing": 0.01}, at=0.0)
        return life.sf([0, 100, 1e6, np.inf]).sum()

    rise = 100 * np.expm1(1)
    assert jax.jit(jax.grad(surviving))(1e-3) == pytest.approx(-rise * np.exp(-1e-3 * rise))


def test_a_fit_gives_it_at_the_estimates():
    fit = cy.fit(EVAPORATOR, beta=0.4)
    alpha0, alpha1, sigma = fit.params.values()
    scale = 2 / (np.exp(-alpha0) + np.exp(-alpha0 - 0.27 * alpha1))
    found = fit.life(at=EVAPORATOR_USE).ppf(0.1)
    assert found == pytest.approx(stats.lognorm(sigma, scale=scale).ppf(0.1))


def test_a_fit_warns_of_a_stress_far_from_any_tested():
    with pytest.warns(cy.CyaltWarning, match="in the data's unit"):
        cy.fit(EVAPORATOR, beta=0.4).life(at=80)


def test_stress_variables_go_by_name():
    model = cy.Model(cy.Weibull(), cy.Formula("log(volts) + vendor"))
    names = {"stress_names": ["vendor", "volts"], "categories": {"vendor": ["A", "B"]}}
    design = cy.Design([[0, 5], [1, 9]], [100], [1, 1], **names)
    params, at = {"alpha0": 4, "log_volts": -1, "vendor_B": 2, "sigma": 1}, {"vendor": "B"}
    life = model.life(params, at={"volts": 3} | at, design=design)
    assert life.mean() == pytest.approx(np.exp(6) / 3)
    slope = jax.grad(lambda volts: life.model.life(params, at={"volts": volts} | at).mean())(3.0)
    assert slope == pytest.approx(-np.exp(6) / 9)
    with pytest.raises(cy.CyaltError, match="give a design"):
        model.life(params, at={"volts": 3} | at)


def test_the_functions_that_a_model_does_not_define_follow_and_take_arrays():
    law, times = stats.weibull_min(2, scale=SCALE), np.array([0, 10, 30, 50])
    assert_allclose(WEIBULL.cdf(times, cy.Constant(0.5), TRUTH), law.cdf(times))
    assert_allclose(WEIBULL.cumulative_hazard(times, 0.5, TRUTH), -law.logsf(times))
    assert_allclose(WEIBULL.hazard(times, 0.5, TRUTH), law.pdf(times) / law.sf(times))
    within = jax.jit(lambda t: WEIBULL.cdf(t, cy.Constant(0.5), TRUTH))
    assert within(10.0) == pytest.approx(law.cdf(10))
    found = Gompertz().cdf(TIMES, cy.Constant(0.0), {"level": 1e-3, "ageing": 0.01})
    assert_allclose(found, stats.gompertz(0.1, scale=100).cdf(TIMES), rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: WEIBULL.life(TRUTH), "Give the use condition"),
        (lambda: WEIBULL.life(TRUTH, at=[1, 2]), "takes 1 stress"),
        (lambda: WEIBULL.life(TRUTH, at={"a": 1, "b": 2}), "by position"),
        (lambda: WEIBULL.life(TRUTH, at=1, cause="wear"), "has no causes"),
        (lambda: WEIBULL.life(TRUTH | {"sigma": -1}, at=1), "outside the parameter space"),
        (lambda: WEIBULL.life(TRUTH, at=1).cdf([1, np.nan]), "the time"),
        (lambda: POWER.life(POWERS, at=cy.Ramp(1, -0.05)).cdf(100), "End a ramp"),
        (lambda: WEIBULL.life(TRUTH, at=1).ppf(10), "from 0 to 1"),
        (lambda: WEIBULL.life(TRUTH, at=1).rvs(2.5), "whole number"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        call()


def test_a_quantile_has_its_second_derivatives():
    def quantile(sigma):
        return WEIBULL.life(TRUTH | {"sigma": sigma}, at=0.5).ppf(0.1)

    z = np.log(-np.log(0.9))
    assert_allclose(jax.hessian(quantile)(0.5), SCALE * np.exp(0.5 * z) * z**2, rtol=1e-8)
