"""Distributions, links and profiles of a user's own."""

import math
from dataclasses import dataclass

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, EVAPORATOR_USE, vector

import cyalt_jax as cy


class PowerLaw(cy.Link):
    parameters = {"constant": cy.POSITIVE, "exponent": cy.REAL}

    def log_scale(self, stress, p):
        return jnp.log(p["constant"]) - p["exponent"] * jnp.log(stress)


class Rising(cy.Profile):
    def stress(self, t):
        return 0.4 + 0.01 * t


def distribution(cdf):
    namespace = {"parameters": {"sigma": cy.POSITIVE}, "cdf": lambda _, z, p: cdf(z, p["sigma"])}
    return cy.Model(type("Mine", (cy.Distribution,), namespace)())


def test_a_user_written_log_normal_gives_the_built_in_results():
    def results(model):
        fit = cy.fit(EVAPORATOR, beta=0.4, model=model)
        rao = cy.rao_test(EVAPORATOR, cy.Hypothesis({"alpha1": -1}), beta=0.4, model=model)
        mean = fit.mean(at=EVAPORATOR_USE)
        return [*vector(fit.params), *fit.cov.ravel(), rao.statistic, mean.value, mean.lower]

    assert_allclose(results(cy.Model(catalogue.PlainLogNormal())), results(None), rtol=1e-7)


def test_a_new_link_needs_no_starting_values():
    own, built_in = (
        cy.fit(EVAPORATOR, beta=0.4, model=cy.Model(link=link)).params
        for link in (PowerLaw(), cy.InversePower())
    )
    assert_allclose([math.log(own["constant"]), *vector(own)[1:]], vector(built_in), rtol=1e-7)


def test_a_new_profile_serves_in_designs_and_as_the_use_condition():
    params = {"alpha0": 5, "alpha1": -2, "sigma": 0.5}
    cells = cy.Model().cell_probabilities(params, cy.Design([Rising()], [30], [1]))
    exposure = math.exp(-5 + 0.8) * math.expm1(0.02 * 30) / 0.02
    assert cells[0, 0] == pytest.approx(stats.lognorm(0.5).cdf(exposure), rel=1e-12)
    fit = cy.fit(cy.Data(cy.Design([Rising()], [30], [2]), [[1, 1]]), beta=0, known=params)
    assert fit.quantile(float(cells[0, 0]), at=Rising(), method="direct").value == pytest.approx(
        30, rel=1e-9
    )


def test_a_dataclass_serves_as_a_link():
    @dataclass
    class Scaled(cy.Link):
        factors: list
        parameters = {"alpha0": cy.REAL, "alpha1": cy.REAL}

        def log_scale(self, stress, p):
            return p["alpha0"] + p["alpha1"] * self.factors[0] * stress

    halved = cy.fit(EVAPORATOR, beta=0, model=cy.Model(link=Scaled([2.0]))).params["alpha1"]
    assert 2 * halved == pytest.approx(cy.fit(EVAPORATOR, beta=0).params["alpha1"])
    assert cy.Model(link=Scaled([2.0])) == cy.Model(link=Scaled([2.0]))


def test_a_new_model_or_waveform_sees_a_changed_variable():
    setting, fit = {}, cy.fit(EVAPORATOR, beta=0)

    class Shifted(cy.LogLinear):
        def log_scale(self, stress, p):
            return super().log_scale(stress + setting["stress"], p)

    def flat(t):
        return setting["stress"] + 0 * t

    for setting["stress"] in (0.1, 0.5):
        median = fit.quantile(0.5, at=setting["stress"], method="direct").value
        assert fit.quantile(0.5, at=cy.Waveform(flat, 24), method="direct").value == pytest.approx(
            median
        )
        cells = cy.Model(link=Shifted()).cell_probabilities(fit.params, cy.Design([0], median, 1))
        assert cells[0, 0] == pytest.approx(0.5)


def test_the_numerical_mean_survives_an_underflowing_left_tail():
    frechet = distribution(lambda z, sigma: jnp.exp(-jnp.exp(-z / sigma)))
    fit = cy.fit(EVAPORATOR, beta=0.4, model=frechet)
    wanted = stats.invweibull(1 / fit.params["sigma"], scale=math.exp(fit.params["alpha0"])).mean()
    assert fit.mean(at=0, method="direct").value == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("name", catalogue.SHAPES)
def test_the_checker_passes_the_built_in_distributions(name):
    model, design, _ = catalogue.case(name, "steps")
    assert cy.check_model(model, design) is None


@pytest.mark.parametrize(
    "cdf, fault",
    [
        (lambda z, s: jax.nn.sigmoid(-z / s), "not monotone"),
        (lambda z, s: 0.5 * jax.nn.sigmoid(z / s), "from 0 to 1"),
        (lambda z, s: jax.nn.sigmoid(jnp.log(z) / s), "NaN or infinite"),
        (lambda z, s: jax.nn.sigmoid(z / s + jnp.sqrt(0 * s)), "NaN gradient"),
        (lambda z, s: jax.nn.sigmoid(z), "no gradient in sigma"),
        (lambda z, s: 1 / (1 + np.exp(-z / s)), "not traceable"),
        (lambda z, s: 1.0 if z > s else 0.0, "not traceable"),
    ],
)
def test_the_checker_names_the_fault(cdf, fault):
    with pytest.raises(cy.CyaltError, match=fault):
        cy.check_model(distribution(cdf))
