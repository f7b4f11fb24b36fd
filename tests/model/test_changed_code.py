"""Code that has changed never meets what was compiled before the change."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EVAPORATOR

import cyalt_jax as cy
from cyalt_jax.runtime.frozen import freeze

ONE_LOOK = cy.Design([0], [1], [100])
CYCLING = cy.Cyclic(0, 1, 0.5, period=0.5)


def exp_with_rule(first, second=1.0):
    """exp, with its first and second derivatives multiplied by these factors."""
    outer, inner = jax.custom_jvp(lambda x: jnp.exp(x)), jax.custom_jvp(lambda x: jnp.exp(x))
    outer.defjvps(lambda dx, _, x: first * inner(x) * dx)
    inner.defjvps(lambda dx, value, _: second * value * dx)
    return outer


def test_a_variable_that_is_read_only_under_some_stresses(compilations):
    setting = {}

    class Cycled(cy.LifetimeModel):
        parameters = {"rate": cy.POSITIVE}

        def cumulative_hazard(self, t, profile, p):
            return p["rate"] * t * (1.0 if profile.period is None else setting["penalty"])

    for setting["penalty"] in (1.0, 2.0, 1.0):
        compilations.clear()
        fit = cy.fit(cy.Data(ONE_LOOK, [[30, 70]]), beta=0, model=Cycled())
        surviving = 0.7 ** setting["penalty"]
        assert fit.reliability(1, at=CYCLING, method="direct").value == pytest.approx(surviving)
        cells = Cycled().cell_probabilities(fit.params, ONE_LOOK.replace(stresses=[CYCLING]))
        assert np.asarray(cells)[0, 1] == pytest.approx(surviving)
    assert not compilations, "The first edition of the code is compiled already."

    setting["penalty"] = 3.0
    with pytest.raises(cy.CyaltError, match="has changed since"):
        fit.reliability(1, at=CYCLING)
    setting["penalty"] = 1.0
    restored = cloudpickle.loads(cloudpickle.dumps(fit))
    assert restored.loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize("part", ["model", "link"])
def test_a_mended_derivative_rule_of_any_order(part):
    class Rate(cy.LifetimeModel):
        parameters = {"alpha0": cy.REAL}

        def cumulative_hazard(self, t, profile, p):
            return t / own_exp(p["alpha0"])

    class Scale(cy.NoStress):
        def log_scale(self, stress, p):
            return jnp.log(own_exp(p["alpha0"]))

    model = Rate() if part == "model" else cy.Model(cy.Exponential(), Scale())

    def failed(alpha0):
        return model.cell_probabilities({"alpha0": alpha0}, ONE_LOOK)[0, 0]

    for first, second in [(2, 1), (1, 2), (1, 1)]:
        own_exp = exp_with_rule(first, second)
        # F = 1 - exp(-1 / s), at s = 1, with s' = first and s'' = first * second.
        assert jax.grad(failed)(0.0) == pytest.approx(-first / np.e)
        assert jax.hessian(failed)(0.0) == pytest.approx((first**2 - first * second) / np.e)


def test_a_mended_derivative_rule_in_a_hypothesis():
    fit = cy.fit(EVAPORATOR, beta=0.4)
    slope, error = fit.params["alpha1"], fit.stderr["alpha1"]
    for factor in (2, 1):
        exp = exp_with_rule(factor)
        null = cy.Hypothesis(lambda p, exp=exp: exp(p["alpha1"]), equals=1)
        wanted = (np.expm1(slope) / (factor * np.exp(slope) * error)) ** 2
        assert cy.wald_test(EVAPORATOR, null, beta=0.4).statistic == pytest.approx(wanted)


def test_a_variable_in_a_function_that_only_exact_times_call():
    setting = {}

    class Both(cy.Exponential):
        def cdf(self, z, p):
            return -jnp.expm1(-jnp.exp(z))

        def cumulative_hazard(self, z, p):
            return setting["factor"] * jnp.exp(z)

    model, data = cy.Model(Both(), cy.NoStress()), cy.Lifetimes([1.0, 2.0, 6.0])
    for setting["factor"] in (2.0, 1.0):
        scale = np.exp(cy.fit(data, beta=0, model=model).params["alpha0"])
        assert scale == pytest.approx(3 * setting["factor"])


def test_a_design_keeps_its_own_profile_as_it_was():
    setting = {"level": 0.5}

    class Level(cy.Profile):
        def stress(self, t):
            return setting["level"] + 0 * t

    class Rate(cy.LifetimeModel):
        parameters = {"rate": cy.POSITIVE}

        def hazard(self, t, stress, p):
            return p["rate"] * stress

    early = ONE_LOOK.replace(stresses=[Level()])
    setting["level"] = 2.0
    for design, level in [(early, 0.5), (ONE_LOOK.replace(stresses=[Level()]), 2.0)]:
        cells = Rate().cell_probabilities({"rate": 1.0}, design)
        assert cells[0, 1] == pytest.approx(np.exp(-level))


def test_a_model_can_close_over_a_tracer():
    def surviving(rate):
        class Fixed(cy.LifetimeModel):
            parameters = {"shape": cy.POSITIVE}

            def cumulative_hazard(self, t, profile, p):
                return rate * t ** p["shape"]

        return Fixed().cell_probabilities({"shape": 1.0}, ONE_LOOK)[0, 1]

    assert jax.grad(surviving)(2.0) == pytest.approx(-np.exp(-2))


def test_code_is_the_same_however_long_an_unread_constant_lives():
    alive = []

    def frozen(keep):
        def function(x):
            keep(jnp.asarray(np.array([[True, False]])))
            return x * np.array([2.0, 3.0])

        return freeze(function, np.ones(2))

    held, freed = frozen(alive.append), frozen(id)
    assert held == freed and held.digest == freed.digest
    assert held(np.ones(2)).tolist() == [2, 3]
