"""`jit`, `vmap` and `grad` reach lifetimes, as they do counts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cyalt_jax as cy

WEIBULL, TRUTH = cy.Model(cy.Weibull()), {"alpha0": 4.0, "alpha1": -1.0, "sigma": 0.5}
EXPONENTIAL = cy.Model(cy.Exponential(), cy.NoStress())


def sample(seed, levels=(0, 1), until=None):
    stress = np.repeat(levels, 20)
    lives = np.exp(4 - stress) * np.random.default_rng(seed).weibull(2, 40)
    lower, upper = np.minimum(lives, 60), np.where(lives > 60, np.inf, lives)
    return cy.Lifetimes(lower, upper, stresses=stress, until=until), stress


def stacked(*data):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *data)


def test_data_sets_of_one_shape_share_a_compiled_function():
    traces = []

    @jax.jit
    def score(design, data):
        traces.append(data)
        return cy.kernels.score(WEIBULL, design, data, 0, TRUTH)

    for seed, levels in enumerate([(0, 1), (0, 1), (0.2, 1.5)]):
        data, stress = sample(seed, levels)
        # The slopes of minus the mean log-likelihood, in the intercept and in the slope.
        residuals = 2 * (np.isfinite(data.upper) - (data.lower / np.exp(4 - stress)) ** 2)
        assert_allclose(score(data.design, data)[:2], [residuals.mean(), residuals @ stress / 40])
    assert len(traces) == 1


@pytest.mark.slow
def test_a_batch_under_a_plan_gives_what_each_data_set_does():
    def loss(data, plan):
        return cy.kernels.divergence(WEIBULL, plan, data, 0.5, TRUTH)

    def of_batch(plan):
        return jax.jit(jax.vmap(lambda data: loss(data, plan)))(stacked(*samples))

    samples = [sample(seed)[0] for seed in range(3)]
    plan = cy.Monitoring([1, 0], [20, 20], until=60)
    wanted = [jax.jit(lambda data=data: loss(data, plan))() for data in samples[:2]]
    assert_allclose(of_batch(plan)[:2], wanted, rtol=1e-9)
    assert np.isnan(of_batch(plan.replace(until=[70, 60]))).all()


def test_the_gradient_reaches_times_counts_and_stresses():
    data, stress = sample(0)
    gradient = jax.grad(lambda data: cy.kernels.divergence(WEIBULL, data.design, data, 0, TRUTH))
    found, failed = jax.jit(gradient)(data), np.isfinite(data.upper)
    scales = np.exp(4 - stress)
    hazards, law = (data.lower / scales) ** 2, stats.weibull_min(2, scale=scales)
    # The loss is minus the mean log-likelihood of the log times.
    terms = -np.where(failed, law.logpdf(data.lower) + np.log(data.lower), -hazards)
    assert_allclose(found.lower + found.upper, 2 * (hazards - failed) / data.lower / 40)
    assert_allclose(found.counts, (terms - terms.mean()) / 40)
    by_level = jax.tree.leaves(found.design)[0]
    assert_allclose(by_level, np.bincount(data.group, 2 * (hazards - failed) / 40))
    assert "counts" in repr(found)


def test_an_estimate_moves_with_the_times():
    def log_mean(data):
        return cy.kernels.estimate(EXPONENTIAL, data.design, data, 0).theta[0]

    data = sample(0)[0]
    value, slopes = jax.jit(jax.value_and_grad(log_mean))(data)
    assert value == pytest.approx(np.log(data.lower.sum() / np.isfinite(data.upper).sum()))
    assert_allclose(slopes.lower + slopes.upper, 1 / data.lower.sum(), rtol=1e-6)


def test_lifetimes_come_back_whole_from_their_leaves():
    stresses = [cy.Steps([0, 1], [3]), cy.Constant(0.5), cy.Steps([0, 2], [4])]
    data = cy.Lifetimes([1, 2, 5], [1, 2, None], stresses=stresses, causes=["a", "b", None])
    assert jax.device_get(jax.device_put(data)) == data


def test_what_traced_lifetimes_do_not_allow_is_refused():
    late = cy.Lifetimes([2, 3], entry=[1, 0])
    with pytest.raises(cy.EstimationError, match="late entry"):
        jax.jit(lambda data: cy.kernels.score(EXPONENTIAL, data.design, data, 0.5, [0.0]))(late)
    with pytest.raises(cy.CyaltError, match=r"cy\.kernels"):
        jax.jit(lambda data: cy.fit(data, beta=0))(late)
