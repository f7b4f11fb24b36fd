"""A plan for a small test delivers what it reports, and never does worse than its start."""

import numpy as np
import pytest
from posterior_support import OVENS, TRUTH, WEIBULL

import cyalt_jax as cy
from cyalt_jax.planning import trials
from cyalt_jax.planning.choice import chosen

pytestmark = pytest.mark.filterwarnings("ignore:.*fits failed")
B10 = np.log(-np.log(0.9))


def fits_of(design, truth, replications, seed=0, model=WEIBULL):
    draw = cy.draw_lifetimes if isinstance(design, cy.Monitoring) else cy.draw_counts
    samples = draw(design, truth, model=model, replications=replications, seed=seed)
    return cy.fit_many(design, samples, beta=0.4, model=model)


@pytest.mark.slow
def test_a_fragile_optimum_gives_way_to_a_plan_that_delivers():
    model, truth = cy.Model(cy.Weibull()), {"alpha0": 5.5, "alpha1": -2.5, "sigma": 0.5}
    start = cy.Design([0.3, 0.65, 1.0], [20, 40, 60], [10] * 3)
    options = {"beta": 0.4, "model": model, "at": 0, "probability": 0.1, "inspections": (1, 60)}
    options |= {"stresses": [(0.1, 1)] * 3, "same_inspections": False}

    def delivered(design):
        p = fits_of(design, truth, 4000, model=model).params
        return np.nanvar(p["alpha0"] + B10 * p["sigma"]), np.isnan(p["sigma"]).mean()

    best = cy.optimize_design(start, truth, **options)
    variance, failed = delivered(best.design)
    assert failed <= 0.02 and variance < 0.8 * delivered(start)[0]
    assert best.simulated_value == pytest.approx(variance, rel=0.15)
    assert f"{best.simulated_value:.3g} ±" in str(best) and f"{best.no_estimate:.1%}" in str(best)
    untried = cy.optimize_design(start, truth, method="large-sample", **options)
    assert untried.value < best.value and delivered(untried.design)[1] > 0.1
    assert untried.no_estimate is None and "not simulated" in str(untried)


@pytest.mark.parametrize(
    "design",
    [OVENS, pytest.param(cy.Monitoring([80, 120], [30, 30], until=3000), marks=pytest.mark.slow)],
)
def test_the_reported_figures_are_those_of_a_batch_of_fits(design):
    values = [TRUTH, {**TRUTH, "sigma": 0.8}]
    best = cy.optimize_design(design, values, beta=0.4, model=WEIBULL, criterion="a")
    for plan, value, failed in [
        (best.design, best.simulated_value, best.no_estimate),
        (design, best.simulated_start_value, best.start_no_estimate),
    ]:
        each = [
            fits_of(plan, truth, best.replications // 2, seed)
            for seed, truth in enumerate(values, trials._SEED)
        ]
        traces = [np.nanvar(list(fits.params.values()), 1, ddof=1).sum() for fits in each]
        usable = [fits.converged.mean() for fits in each]
        assert value == pytest.approx(np.average(traces, weights=usable), rel=1e-3)
        assert failed == pytest.approx(1 - np.mean(usable))


class Known(dict):
    """Stands in for the simulation: each design's variance and share with no estimate."""

    def work_in(self, design):
        return 1

    def tried(self, design, replications):
        value, failed = (np.full(17, figure) for figure in self[design])
        return trials.Trial(replications, failed, value, value)


START, OPTIMUM, OTHER = (OVENS.replace(units=[n, 100 - n]) for n in (50, 90, 70))


@pytest.mark.parametrize(
    ("start", "optimum", "other", "is_allowed", "wanted"),
    [
        ((2, 0), (1.1, 0), (0.5, 0), True, OPTIMUM),
        ((2, 0), (1.1, 0.03), (1.8, 0), True, OTHER),
        ((2, 0), (1.9, 0), (1.4, 0), True, OTHER),
        ((2, 0), (1.1, 0.03), (2.1, 0), True, START),
        ((2, 0.2), (1.1, 0.1), (1.8, 0), True, OPTIMUM),
        ((1, 0), (1.1, 0), (1.05, 0), True, START),
        ((1, 0), (1.1, 0.03), (1.5, 0), False, OTHER),
    ],
)
def test_the_choice_among_plans(start, optimum, other, is_allowed, wanted):
    known = Known({START: start, OPTIMUM: optimum, OTHER: other})
    assert chosen(known, START, is_allowed, OPTIMUM, 1.0, lambda: [OTHER]).design == wanted


def test_limits_that_leave_no_safe_plan_draw_a_warning():
    known = Known({START: (1, 0), OPTIMUM: (1, 0.3), OTHER: (2, 0.1)})
    with pytest.warns(cy.CyaltWarning, match="no estimate in 10.0%"):
        assert chosen(known, START, False, OPTIMUM, 1.0, lambda: [OTHER]).design == OTHER


@pytest.mark.slow
def test_a_start_beyond_the_limits_or_with_no_estimate_is_never_returned():
    options = {"beta": 0.4, "model": WEIBULL, "criterion": "a", "stresses": [(80, 100), None]}
    best = cy.optimize_design(OVENS.replace(stresses=[120, 120]), TRUTH, **options)
    assert best.start_no_estimate == 1 and best.no_estimate <= 0.02 and "100.0%" in str(best)
    options |= {"cost": lambda units, times: units.sum(), "budget": 30}
    best = cy.optimize_design(OVENS, TRUTH, **options)
    assert best.cost == 30 and best.simulated_value > best.simulated_start_value
