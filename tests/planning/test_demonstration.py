"""Demonstration tests, against the binomial and Weibull formulas."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import EVAPORATOR, EVAPORATOR_USE

import cyalt_jax as cy

WEIBULL = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
KNOWN = {"activation_energy": 0.6, "sigma": 0.7}
CLAIM = {"reliability": 0.98, "time": 5e4, "confidence": 0.9, "at": 40}
CLAIM |= {"model": WEIBULL, "known": KNOWN}


def factor(celsius, energy=0.6):
    return np.exp(energy * 11604.518 * (1 / 313.15 - 1 / (celsius + 273.15)))


def failing(equivalent_time, sigma=0.7):
    """Of Weibull units that only just meet the claim."""
    return 1 - 0.98 ** ((equivalent_time / 5e4) ** (1 / sigma))


def test_the_success_run_and_three_exponential_lives():
    claim = {"reliability": 0.999, "time": 1000, "confidence": 0.95}
    plain = cy.demonstration(**claim, duration=1000)
    assert plain.units == 2995 and plain.reliability_shown() == pytest.approx(0.05 ** (1 / 2995))
    assert "2,995 units" in str(plain)
    assert cy.demonstration(**claim, duration=3000, model=cy.Model(cy.Exponential())).units == 999


@pytest.mark.parametrize("failures", [0, 3])
@pytest.mark.parametrize(
    ("stress", "speed"),
    [(110, factor(110)), (cy.Cyclic(60, 125, 0.25), 0.75 * factor(60) + 0.25 * factor(125))],
)
def test_the_plan_is_the_smallest_that_shows_the_claim(stress, speed, failures):
    test = CLAIM | {"stress": stress, "failures": failures}
    units = cy.demonstration(**test, duration=1000).units
    passing = stats.binom.cdf(failures, [units, units - 1], failing(1000 * speed))
    assert passing[0] <= 0.1 < passing[1]
    duration = cy.demonstration(**test, units=30).duration
    assert stats.binom.cdf(failures, 30, failing(duration * speed)) == pytest.approx(0.1)
    assert cy.demonstration(**test, duration=duration).units == 30


@pytest.mark.parametrize("known", [KNOWN, {"sigma": 0.7}])
def test_a_pass_gives_the_claim_as_its_life_bound(known):
    plan = cy.demonstration(**CLAIM | {"known": known}, stress=110, units=40)
    passed = cy.Data(cy.Design([110], [plan.duration], [40]), [[0, 40]])
    bound = cy.life_bound(passed, model=WEIBULL, known=known, at=40, time=5e4, confidence=0.9)
    assert bound.lower == pytest.approx(0.98, rel=1e-9)
    assert ("No acceleration" in plan.notes[-1]) == (known != KNOWN)


def test_a_model_of_ones_own_under_a_step():
    class Ageing(cy.LifetimeModel):
        parameters = {"shape": cy.POSITIVE, "effect": cy.REAL, "rate": cy.POSITIVE}

        def cumulative_hazard(self, t, profile, p):
            age = profile.integrate(lambda _, stress: jnp.exp(p["effect"] * stress), t)
            return (p["rate"] * age) ** p["shape"]

    own = {"model": Ageing(), "known": {"shape": 1 / 0.7, "effect": 4}, "at": 0}
    plan = cy.demonstration(**CLAIM | own, stress=cy.Steps([0.5, 1], [200]), units=30)
    age = 200 * np.exp(2) + (plan.duration - 200) * np.exp(4)
    assert (1 - failing(age)) ** 30 == pytest.approx(0.1)


def test_the_claim_weakens_if_the_shape_or_the_slope_is_wrong():
    plan = pickle.loads(pickle.dumps(cy.demonstration(**CLAIM, stress=110, duration=1000)))
    table = plan.to_frame()
    truths = [(0.6, 0.7), (0.48, 0.7), (0.72, 0.7), (0.6, 0.56), (0.6, 0.84)]
    for row, (energy, sigma) in zip(table.itertuples(), truths, strict=True):
        lives = plan.units * (1000 * factor(110, energy) / 5e4) ** (1 / sigma)
        assert row.reliability == pytest.approx(0.1 ** (1 / lives), rel=1e-7)
        assert row.confidence == pytest.approx(1 - 0.98**lives, rel=1e-6)
    assert "activation_energy = 0.48" in str(plan)
    with pytest.raises(cy.CyaltError, match="bounds alpha0"):
        plan.reliability_shown({"alpha0": 1})


def test_the_chance_to_pass_under_stated_parameters():
    plan = cy.demonstration(**CLAIM, stress=110, duration=1000, failures=1)
    law = stats.weibull_min(2, scale=np.exp(-9 + 0.6 * 11604.518 / 383.15))
    wanted = stats.binom.cdf(1, plan.units, law.cdf(1000))
    assert plan.chance_to_pass({"alpha0": -9, "sigma": 0.5}) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
def test_the_chance_to_pass_is_averaged_over_a_posterior():
    posterior = cy.posterior(EVAPORATOR, beta=0)
    known = {name: posterior.params[name] for name in ("alpha1", "sigma")}
    claim = {"reliability": 0.9, "time": 5.5e4, "at": EVAPORATOR_USE, "known": known}
    plan = cy.demonstration(**claim, stress=1, units=20)
    alpha0, alpha1, sigma = posterior.draws.values()
    surviving = stats.lognorm(sigma, scale=np.exp(alpha0 + alpha1)).sf(plan.duration)
    assert plan.chance_to_pass(posterior) == pytest.approx(np.mean(surviving**20))


CURE = {"model": cy.Model(cy.LimitedFailure(cy.Weibull()), cy.NoStress()), "at": None}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "Give one of"),
        ({"units": 5, "duration": 10}, "Give one of"),
        ({"duration": -1}, "must be positive"),
        ({"units": 2, "failures": 2}, "all units fail"),
        ({"units": 5, "reliability": 1}, "strictly between"),
        ({"units": 5, "known": {"activation_energy": 0.6}}, "State sigma"),
        ({"units": 5, "known": {"sigma": 0.7}, "stress": 20}, "depends on activation_energy"),
        ({"units": 5, "stress": -300}, "above 0 kelvin"),
        ({"duration": 1e-3}, "Test longer"),
        (CURE | {"units": 5, "known": {"sigma": 1, "fraction": 0.1}}, "Test more units"),
        (CURE | {"units": 5, "known": {"sigma": 1, "fraction": 0.01}}, "no test can"),
    ],
)
def test_what_no_test_can_show_is_refused(changes, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        cy.demonstration(**CLAIM | changes)
