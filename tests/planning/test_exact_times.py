"""Kernels, influence, power formulas and optimal designs, for exact times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import monte_carlo_error, vector

import cyalt_jax as cy

EXPONENTIAL, MEAN = cy.Model(cy.Exponential(), cy.NoStress()), {"alpha0": np.log(50.0)}
WEIBULL, TRUTH = cy.Model(cy.Weibull()), {"alpha0": 4.0, "alpha1": -1.0, "sigma": 0.5}
PLAN = cy.Monitoring([0, 1], [20, 20], until=60)
EARLY = {**TRUTH, "alpha0": 2.5}
NULL = cy.Hypothesis({"alpha1": -0.8})


@pytest.fixture(scope="module")
def data():
    return cy.draw_lifetimes(PLAN, TRUTH, replications=1, model=WEIBULL)[0]


@pytest.fixture(autouse=True)
def two_starts(monkeypatch):
    """These criteria have one minimum."""
    monkeypatch.setattr("cyalt_jax.planning.optimization._MOST_STARTS", 2)


@pytest.mark.parametrize("beta", [0, 0.5])
@pytest.mark.slow
def test_the_kernels_give_what_the_entry_points_do(data, beta):
    fit, given = cy.fit(data, beta=beta, model=WEIBULL), (WEIBULL, data.design, data, beta)
    assert_allclose(cy.kernels.estimate(*given).theta, vector(fit.params), rtol=1e-7)
    cov = jax.jit(lambda theta: cy.kernels.covariance(*given, theta))(vector(fit.params))
    assert_allclose(cov, fit.cov, rtol=1e-7)
    for kernel, test in (cy.kernels.wald, cy.wald_test), (cy.kernels.rao, cy.rao_test):
        wanted = test(data, NULL, beta=beta, model=WEIBULL, bootstrap=None).statistic
        assert kernel(*given, NULL).statistic == pytest.approx(wanted, rel=1e-6)


def test_the_kernels_of_lifetimes_have_derivatives(data):
    @jax.jit
    def divergence(theta, level):
        plan = cy.Monitoring([0, level], [20, 20], until=60)
        return cy.kernels.divergence(WEIBULL, plan, data, 0.5, theta)

    theta = vector(TRUTH)
    by_theta, by_level = jax.jit(jax.grad(divergence, (0, 1)))(theta, 1.0)
    score = jax.jit(cy.kernels.score)(WEIBULL, data.design, data, 0.5, theta)
    assert_allclose(by_theta, 1.5 * score, rtol=1e-7)
    difference = (divergence(theta, 1.0001) - divergence(theta, 0.9999)) / 2e-4
    assert by_level == pytest.approx(float(difference), rel=1e-5)


def test_the_influence_of_an_exponential_life_has_its_closed_form():
    """The estimate is the log of the time on test for each failure."""
    times, failing = np.array([5, 30, 80]), -np.expm1(-60 / 50)
    plan = cy.Monitoring([0], [10], until=60)
    found = cy.influence(plan, MEAN, beta=0, model=EXPONENTIAL, times=times)
    lives = np.append(times, np.inf)
    assert_allclose(
        found[0, :, 0], (np.minimum(lives, 60) / 50 - (lives < 60)) / failing, rtol=1e-6
    )


@pytest.mark.slow
def test_robust_influence_is_the_change_in_a_large_fit():
    """One unit is added at each time in turn, to a large sample with no noise."""
    lives = np.exp(4 - np.array([[0], [1]]) + 0.5 * stats.gumbel_l.ppf(np.arange(0.5, 250) / 250))

    def lifetimes(extra):
        times, counts = np.append(lives, extra), [4000] * 500 + [1] * len(extra)
        upper, stresses = (
            np.where(times > 60, np.inf, times),
            [0] * 250 + [1] * 250 + [0] * len(extra),
        )
        return cy.Lifetimes(
            np.minimum(times, 60), upper, stresses=stresses, counts=counts, until=60
        )

    def estimate(*extra):
        return vector(cy.fit(lifetimes(extra), beta=0.5, model=WEIBULL).params)

    options = {"beta": 0.5, "model": WEIBULL, "times": [0.5, 40]}
    found = cy.influence(PLAN, TRUTH, **options)[0]
    changes = np.array([estimate(time) - estimate(20) for time in (0.5, 40, 99)]) * 1e6
    at_twenty = cy.influence(PLAN, TRUTH, **options | {"times": [20]})[0, 0]
    assert_allclose(changes, found - at_twenty, atol=0.02)
    assert_allclose(cy.influence(lifetimes([]), TRUTH, **options)[0], found, atol=1e-6)
    assert cy.second_order_influence(PLAN, TRUTH, NULL, beta=0.5, model=WEIBULL).shape == (2, 100)


@pytest.mark.parametrize(
    ("ending", "failures", "accuracy"),
    [
        ({}, 38, 1e-5),
        ({"until": 60}, 38 * -np.expm1(-1.2), 1e-5),
        ({"until": 60, "staggered": 0.5}, 38 * (1 - (np.exp(-0.6) - np.exp(-1.2)) / 0.6), 1e-4),
        ({"failures": [5, 11]}, 16, 0.01),
        ({"removals": [0, 0, 3, 0, 3, 0, 0, 5]}, 16, 0.01),
    ],
)
def test_the_noncentrality_of_an_exponential_test_follows_its_failures(ending, failures, accuracy):
    plan, null = cy.Monitoring([0, 1], [19, 19], **ending), cy.Hypothesis({"alpha0": np.log(75)})
    found = cy.power(plan, MEAN, null, beta=0, model=EXPONENTIAL, method="noncentral")
    wanted = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, failures * np.log(1.5) ** 2)
    assert found == pytest.approx(wanted, abs=accuracy)


@pytest.mark.parametrize(
    ("function", "slope", "options"),
    [
        (cy.power, -0.8, {"test": "rao"}),
        (cy.predicted_level, -1, {"contamination": cy.Contamination(0.1, group=0, params=EARLY)}),
    ],
)
@pytest.mark.slow
def test_the_formulas_agree_with_a_simulated_robust_test(function, slope, options):
    given = PLAN.with_total(200), TRUTH, cy.Hypothesis({"alpha1": slope})
    options = options | {"beta": 0.5, "model": WEIBULL}
    simulated = function(*given, replications=1000, **options)
    formula = function(*given, method="noncentral", **options)
    assert abs(formula - simulated) < 3 * monte_carlo_error(simulated, 1000)


@pytest.mark.parametrize(("ending", "accuracy"), [({}, 1e-5), ({"failures": [25, 25]}, 0.04)])
@pytest.mark.slow
def test_the_best_allocation_of_exponential_lives_is_elfvings(ending, accuracy):
    """To extrapolate from the stresses 1 and 2 to 0, the failures go 2 : 1."""
    best = cy.optimize_design(
        cy.Monitoring([1, 2], [45, 45], **ending),
        {"alpha0": 5, "alpha1": -1},
        beta=0,
        model=cy.Model(cy.Exponential()),
        at=0,
    )
    assert isinstance(best.design, cy.Monitoring) and best.design.units == pytest.approx(
        (60, 30), abs=1
    )
    assert best.value == pytest.approx(9 / (50 if ending else 90), rel=accuracy)


@pytest.mark.slow
def test_the_best_stress_of_a_robust_test_beats_its_neighbours():
    options = {"beta": 0.5, "model": WEIBULL, "at": -1}
    truth, plan = {**TRUTH, "alpha0": 6, "alpha1": -3}, PLAN.with_total(1000)
    best = cy.optimize_design(plan, truth, stresses=[(0, 1), None], **options)
    level = best.design.stresses[0].level
    assert 0.05 < level < 0.95 and best.efficiency > 1.2
    for other in (level - 0.03, level + 0.03):
        nearby = best.design.replace(stresses=[other, 1])
        assert (
            cy.optimize_design(nearby, truth, stresses=[(0, 1), None], **options).efficiency > 1.001
        )


@pytest.mark.slow
def test_a_statistic_of_ones_own_reads_the_records():
    def exact(sample):
        """The time on test until r failures is gamma with shape r."""
        total, failures = sample.records.time.sum() / 50, sample.records.failed.sum()
        return total, jax.scipy.special.gammaincc(failures, total)

    def balance(sample):
        return (sample.counts[:, 0].sum() - sample.full.expected_counts[:, 0].sum()) ** 2

    plan = cy.Monitoring([0, 1], [12, 20], failures=[5, 11])
    options = {"hypotheses": cy.Hypothesis(MEAN), "betas": 0, "model": EXPONENTIAL, "raw": True}
    tests = cy.simulate(plan, MEAN, tests=[exact, balance], units=[16, 32], **options).raw.tests
    assert (
        stats.kstest(tests.query("test == 'exact' and units == 32")["pvalue"], "uniform").pvalue
        > 0.01
    )
    assert tests.query("test == 'balance'")["statistic"].max() < 1e-9


@pytest.mark.slow
def test_a_cycle_with_a_period_is_fitted_as_the_same_steps_are():
    cycle = cy.Cyclic(0, 1, 0.25, period=8)
    steps = cy.Steps([1, 0] * 8, np.cumsum([2, 6] * 8)[:-1])
    plan = cy.Monitoring([cycle], [60], until=60)
    drawn = cy.draw_lifetimes(plan, TRUTH, replications=1, model=WEIBULL)
    written_out = cy.Lifetimes(drawn[0].lower, drawn[0].upper, stresses=steps)
    fits = [cy.fit(data, beta=0.5, model=WEIBULL) for data in (drawn[0], written_out)]
    assert_allclose(*(vector(fit.params) for fit in fits), rtol=1e-7)
    assert_allclose(*(fit.cov for fit in fits), rtol=1e-6)
    assert fits[0].notes == fits[1].notes and "costs precision: standard errors" in fits[0].notes[0]
    with pytest.raises(cy.EstimationError, match="no period"):
        cy.fit(cy.Lifetimes([1e3, 2e4, 3e4], stresses=cycle), beta=0.5, model=WEIBULL)


def test_a_varying_shape_under_steps_is_shown_the_hazard_to_write():
    varying = cy.Model(cy.Weibull(), varying={"sigma": cy.LogLinear()})
    design = cy.Design([cy.Steps([0, 1], [10])], [5, 20], [10])
    with pytest.raises(cy.CyaltError) as caught:
        varying.cell_probabilities(dict.fromkeys(varying.parameters, -0.1), design)
    names = {"cy": cy, "jnp": jnp}
    exec(str(caught.value).partition("\n")[2], names)
    cells = names["VaryingWeibull"]().cell_probabilities(
        {"a0": 3, "a1": -1, "b0": 0, "b1": 1}, design
    )
    hazard = 10 / np.exp(3) + (20 / np.exp(2)) ** np.e - (10 / np.exp(2)) ** np.e
    assert cells[0, -1] == pytest.approx(np.exp(-hazard), rel=1e-6)
