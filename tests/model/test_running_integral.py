"""A hazard that is integrated once for many times agrees with its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_models import KhamisHiggins
from scipy import stats

import cyalt_jax as cy

TIMES = np.array([0.01, 5, 20, 40, 40.001, 55, 70, 300])
STEPS = cy.Steps([0, 1, 0.5], [40, 60])


def under_steps(t, shape):
    ends = np.minimum.outer(t, [0, 40, 60, np.inf]) ** shape
    return np.diff(ends) @ np.exp([0, 1, 0.5]) / 50**shape


def params_for(shape):
    return {"a0": -shape * np.log(50), "a1": 1.0, "shape": shape}


@pytest.mark.parametrize("shape", [0.1, 0.5, 2, 8])
def test_cells_under_every_kind_of_stress(shape):
    stresses = [STEPS, 0.5, cy.Cyclic(0, 1, 0.3), cy.Steps([0, 1], [1000])]
    steady = np.outer([np.exp(0.5), 0.7 + 0.3 * np.e, 1], (TIMES / 50) ** shape)
    hazards = np.vstack([under_steps(TIMES, shape), steady])
    cells = KhamisHiggins().cell_probabilities(
        params_for(shape), cy.Design(stresses, TIMES, [1] * 4)
    )
    assert_allclose(np.cumsum(cells, 1)[:, :-1], -np.expm1(-hazards), rtol=1e-7)


@pytest.mark.parametrize(("shape", "outlier"), [(0.3, 1e-9), (2, 90), (8, 4e6)])
def test_the_likelihood_of_exact_times_however_far_they_spread(shape, outlier):
    times = np.append(np.linspace(20, 70, 19), outlier)
    data = cy.Lifetimes(times, times, stresses=[STEPS] * 20)
    rates = shape * times ** (shape - 1) / 50**shape * np.exp(STEPS.stress(times))
    hazards = under_steps(times, shape)
    fit = cy.fit(data, beta=0, model=KhamisHiggins(), known=params_for(shape))
    assert fit.loglik == pytest.approx(np.sum(np.log(rates) - hazards), rel=1e-7)


def test_a_cause_with_a_hazard_competes_with_one_in_closed_form():
    causes = cy.CompetingRisks({"a": KhamisHiggins(), "b": cy.Model(cy.Weibull())})
    params = {f"a_{name}": value for name, value in params_for(2).items()}
    params |= {"b_alpha0": 5, "b_alpha1": 0, "b_sigma": 2}
    cells = causes.cell_probabilities(params, cy.Design([STEPS], TIMES[:-1], [1]))
    wanted = np.exp(-under_steps(70, 2)) * stats.weibull_min.sf(70, 0.5, scale=np.exp(5))
    assert cells[0, len(TIMES) - 1] == pytest.approx(wanted, rel=1e-9)


def test_derivatives_in_an_inspection_time_and_in_a_change_of_stress():
    def hazard(x):
        design = cy.Design([cy.Steps([0, 1], [x[0]])], jnp.array([10, 30, x[1]]), [1])
        return -jnp.log(KhamisHiggins().cell_probabilities(params_for(2), design)[0, -1])

    wanted = np.array([2 * 40 * (1 - np.e), 2 * 55 * np.e]) / 50**2
    assert_allclose(jax.jit(jax.grad(hazard))(jnp.array([40.0, 55])), wanted, rtol=1e-8)


def under_cycles(t, shape, period):
    """The stress is 1 for the first 0.3 of each cycle, and then 0."""
    starts = period * np.arange(np.ceil(np.max(t) / period))
    hot = np.minimum.outer(t, starts + 0.3 * period) ** shape - np.minimum.outer(t, starts) ** shape
    return (t**shape + (np.e - 1) * hot.sum(1)) / 50**shape


@pytest.mark.parametrize("shape", [0.1, 0.5, 2, 8])
def test_cells_under_few_and_many_cycles(shape):
    periods = [1000, 45, 3.3, 2.4, 2.3, 0.7, 0.001]
    design = cy.Design([cy.Cyclic(0, 1, 0.3, period=each) for each in periods], TIMES, [1] * 7)
    cells = KhamisHiggins().cell_probabilities(params_for(shape), design)
    hazards = np.array([under_cycles(TIMES, shape, each) for each in periods])
    assert_allclose(np.cumsum(cells, 1)[:, :-1], -np.expm1(-hazards), rtol=1e-7)


def test_a_hazard_that_grows_exponentially_under_few_and_many_cycles():
    class Gompertz(cy.LifetimeModel):
        parameters = {"ageing": cy.POSITIVE}

        def hazard(self, t, stress, p):
            return 1e-6 * jnp.exp(stress + p["ageing"] * t)

    times, periods = np.array([5, 20, 40.5, 55, 60, 70]), np.array([4.3, 4.1, 0.7, 0.001])
    design = cy.Design([cy.Cyclic(0, 1, 0.3, period=each) for each in periods], times, [1] * 4)
    cells = Gompertz().cell_probabilities({"ageing": 0.2}, design)
    for period, found in zip(periods, np.cumsum(cells, 1)[:, :-1], strict=True):
        starts = np.arange(0, 70, period)
        ends = [np.exp(0.2 * np.minimum.outer(times, starts + x * period)) for x in (0, 0.3)]
        hazards = 5e-6 * (np.expm1(0.2 * times) + (np.e - 1) * (ends[1] - ends[0]).sum(1))
        assert_allclose(found, -np.expm1(-hazards), rtol=1e-6)


@pytest.mark.slow
def test_the_likelihood_of_exact_times_under_cycles():
    times, wave = np.linspace(0.3, 70, 20), cy.Cyclic(0, 1, 0.3, period=1.9)
    data = cy.Lifetimes(times, times, stresses=[wave] * 20)
    rates = 0.5 * times**-0.5 / 50**0.5 * np.exp(times % 1.9 < 0.3 * 1.9, dtype=float)
    fit = cy.fit(data, beta=0, model=KhamisHiggins(), known=params_for(0.5))
    wanted = np.sum(np.log(rates) - under_cycles(times, 0.5, 1.9))
    assert fit.loglik == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("period", [9.0, 2.9, 1.3])
@pytest.mark.slow
def test_derivatives_in_a_period_and_in_an_inspection_time(period):
    def hazard(x):
        wave = cy.Cyclic(0, 1, 0.3, period=x[0])
        design = cy.Design([wave], jnp.array([10, 30, x[1]]), [1])
        return -jnp.log(KhamisHiggins().cell_probabilities(params_for(2), design)[0, -1])

    at = np.array([period, 55.5])
    ends = [[under_cycles(x[1:], 2, x[0])[0] for x in (at - h, at + h)] for h in 1e-6 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(hazard))(at), np.diff(ends)[:, 0] / 2e-6, rtol=1e-6)
