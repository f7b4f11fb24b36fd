"""Lower limits on life from tests in which nothing failed."""

import numpy as np
import pytest
from scipy import stats

import cyalt_jax as cy

WEIBULL = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
OVENS = cy.Data(cy.Design([100, 125], [500, 1000], [40, 20]), [[0, 0, 40], [0, 0, 20]])


def factor(celsius, energy, use=55):
    return np.exp(energy * 11604.518 * (1 / (use + 273.15) - 1 / (celsius + 273.15)))


def weibayes(times, units, shape, confidence):
    return (np.dot(units, np.power(times, shape)) / -np.log(1 - confidence)) ** (1 / shape)


@pytest.mark.parametrize("energy", [0.7, None])
def test_the_limit_is_the_weibayes_one(energy):
    known = {"sigma": 0.5} | ({"activation_energy": energy} if energy else {})
    options = {"model": WEIBULL, "known": known, "at": 55, "confidence": 0.9}
    scale = weibayes(1000 * factor(np.array([100, 125]), energy or 0), [40, 20], 2, 0.9)
    life = cy.life_bound(OVENS, probability=[0.1, 0.5], **options)
    assert life.lower == pytest.approx(scale * np.sqrt(-np.log([0.9, 0.5])), rel=1e-6)
    assert np.isinf(life.upper).all() and "No unit failed" in life.notes[0]
    assert ("No acceleration" in life.notes[-1]) == (energy is None)
    survival = cy.life_bound(OVENS, time=800, **options)
    assert survival.lower == pytest.approx(np.exp(-((800 / scale) ** 2)), rel=1e-6)


def test_at_the_end_of_the_test_it_is_the_success_run_limit_for_any_shape():
    data, model = cy.Lifetimes([1000], [None], counts=[59]), cy.Model(link=cy.NoStress())
    found = cy.life_bound(data, model=model, known={"sigma": 1.3}, time=1000)
    assert found.lower == pytest.approx(stats.beta.ppf(0.05, 59, 1))


@pytest.mark.parametrize(
    "data, known, at, cause",
    [
        (OVENS, {}, 55, "State sigma"),
        (OVENS, {"sigma": 0.5}, 110, "depends on activation_energy"),
        (OVENS, {"sigma": 0.5, "alpha0": 1}, 55, "Leave it out"),
        (cy.Data(OVENS.design, [[0, 0, 40], [0, 1, 19]]), {"sigma": 0.5}, 55, "Some units failed"),
    ],
)
def test_what_the_data_cannot_show_is_refused(data, known, at, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        cy.life_bound(data, model=WEIBULL, known=known, at=at)


def test_the_scale_is_found_wherever_it_is_listed():
    class ShapeFirst(cy.LifetimeModel):
        parameters = {"shape": cy.POSITIVE, "life": cy.POSITIVE}

        def cumulative_hazard(self, t, profile, p):
            return (t / p["life"]) ** p["shape"]

    data = cy.Lifetimes([1000], [None], counts=[30])
    found = cy.life_bound(data, model=ShapeFirst(), known={"shape": 2}, probability=1 - np.exp(-1))
    assert found.lower == pytest.approx(weibayes([1000], [30], 2, 0.95))
    with pytest.raises(cy.EstimationError, match="only life.*State shape"):
        cy.life_bound(data, model=ShapeFirst(), known={"life": 5000})
