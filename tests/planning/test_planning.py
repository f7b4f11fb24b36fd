"""Planning values, power, sample size and design."""

import by_hand
import numpy as np
import pytest
from claims import paper_study
from claims.paper_study import early
from claims.planning import log_median_variance, real_power
from panel import PANEL, ovens
from scipy import optimize, stats
from support import EVAPORATOR, EVAPORATOR_USE, PAPER, PILOT, THETA, vector

import cyalt_jax as cy
from cyalt_jax.planning.rejections import crossing

H1, AGAINST_H1 = PAPER.hypotheses["H1"], PAPER.alternatives["H1"]


def covariance_by_hand(design, theta, beta):
    counts = by_hand.cells_and_gradient(theta, design)[0] * np.array(design.units)[:, None]
    _, j, k = by_hand.score_and_matrices(theta, design, counts, beta)
    return np.linalg.solve(j, np.linalg.solve(j, k).T) / counts.sum()


def test_the_pilot_calculation():
    conditions = [cy.Cyclic(0.5, 1, 0.5), EVAPORATOR_USE]
    found = cy.pilot_params(conditions, time=5e4, failed=[0.9, 0.001], known={"sigma": 0.156})
    assert vector(found) == pytest.approx([11.456464, -1.068465, 0.156], abs=1e-6)
    with pytest.raises(cy.EstimationError, match="harsher"):
        cy.pilot_params(conditions, time=5e4, failed=[0.1, 0.5], known={"sigma": 0.156})


def test_power_is_a_non_central_chi_square():
    gap = vector(AGAINST_H1) - THETA
    shift = gap @ np.linalg.solve(covariance_by_hand(PAPER.design, THETA, 0.4), gap)
    wanted = stats.ncx2.sf(stats.chi2.isf(0.05, 3), 3, shift)
    options = {"beta": 0.4, "method": "noncentral"}
    assert cy.power(PAPER.design, AGAINST_H1, H1, **options) == pytest.approx(wanted, rel=1e-8)
    assert cy.power(PAPER.design, PAPER.truth, H1, test="rao", **options) == pytest.approx(0.05)


@pytest.mark.parametrize("method, units", [("noncentral", 437), ("normal", 557)])
def test_reference_sample_sizes(method, units):
    assert cy.sample_size(PAPER.design, AGAINST_H1, H1, beta=0, method=method) == units


@pytest.mark.parametrize("name", ["H1", "H3", "H4a"])
def test_the_sample_size_gives_the_power(name):
    truth, null = PAPER.alternatives[name], PAPER.hypotheses[name]
    units = cy.sample_size(PAPER.design, truth, null, beta=0.4, power=0.8)
    study = paper_study.study(truth, 6000, hypotheses=null, tests="wald", betas=0.4, units=units)
    assert 0.77 <= study.rates["rate"].item() <= 0.84


OVENS = PANEL["four ovens"]


@pytest.mark.slow
def test_the_sample_size_gives_the_power_far_from_the_null():
    test, null = "wald", cy.Hypothesis({**OVENS.truth, "sigma": 0.4})
    options = {"beta": 0.4, "model": OVENS.model, "test": test, "bootstrap": None}
    units = cy.sample_size(OVENS.design, OVENS.truth, null, power=0.9, **options)
    plan = OVENS.design.with_total(units), OVENS.truth, null
    real = real_power(OVENS, null, test, 0.4, units)
    assert real == pytest.approx(0.9, abs=0.03)
    assert 0.9 <= cy.power(*plan, **options) <= real + 0.03
    assert abs(cy.power(*plan, method="noncentral", **options) - real) > 0.05


@pytest.mark.slow
def test_a_sample_with_no_estimate_lowers_the_power_but_not_the_level():
    case, null = OVENS.with_total(16), cy.Hypothesis({"sigma": 1.5})
    draws = {"replications": 200, "seed": 3}
    options = {"beta": 0.4, "model": case.model, "bootstrap": None, **draws}
    with pytest.warns(cy.CyaltWarning, match="failed"):
        row = case.simulate(hypotheses=null, tests="wald", betas=0.4, **draws).rates.iloc[0]
    with pytest.warns(cy.CyaltWarning, match=f"{row['failed'] / 200:.1%} .* not rejecting"):
        power = cy.power(case.design, case.truth, null, **options)
    with pytest.warns(cy.CyaltWarning, match="left out"):
        rate = cy.predicted_level(
            case.design, case.truth, null, contamination=cy.Contamination(0), **options
        )
    assert power == pytest.approx(row["rate"] * (1 - row["failed"] / 200))
    assert rate == pytest.approx(row["rate"])
    with pytest.warns(cy.CyaltWarning, match="not rejecting"):
        cy.sample_size(case.design, case.truth, null, **options)


def test_a_power_curve_can_start_where_no_sample_has_an_estimate():
    case = ovens(OVENS.design.with_total(4), failed=1e-4)
    plan = case.design, case.truth, cy.Hypothesis({"sigma": 1.5})
    options = {"beta": 0.4, "model": case.model, "replications": 100}
    with pytest.warns(cy.CyaltWarning, match="100.0% of the simulated tests had no estimate"):
        assert cy.power(*plan, **options) == 0
    with pytest.raises(cy.EstimationError, match="No simulated test of 4 units"):
        cy.predicted_level(*plan, contamination=cy.Contamination(0), **options)


def test_the_predicted_level_is_that_of_a_study():
    null, options = PAPER.hypotheses["H4b"], {"contamination": early(0.1), "replications": 500}
    level = cy.predicted_level(PAPER.design, PAPER.truth, null, beta=0.2, bootstrap=None, **options)
    study = paper_study.study(hypotheses=null, tests="wald", betas=0.2, **options)
    assert level == study.rates["rate"].item() > 0.1


def test_a_test_too_large_to_simulate_gets_the_formula():
    plan = PAPER.design, PAPER.truth, cy.Hypothesis({"alpha1": PAPER.truth["alpha1"] + 1e-4})
    with pytest.warns(cy.CyaltWarning, match="too many to simulate"):
        units = cy.sample_size(*plan, beta=0.4)
    assert units == cy.sample_size(*plan, beta=0.4, method="noncentral")


@pytest.mark.parametrize("guess", [4, 90, 10**6])
def test_the_search_for_units_from_any_guess(guess):
    def smooth(units):
        return stats.norm.cdf(np.sqrt(units) / 10 - 2)

    assert 0.8 <= smooth(crossing(smooth, 0.8, guess, fewest=4)) <= 0.806
    assert crossing(lambda units: float(units >= 57), 0.8, guess, fewest=4) == 57
    assert crossing(lambda units: 1.0, 0.8, guess, fewest=4) == 4
    with pytest.raises(cy.EstimationError, match="power of only 0.50"):
        crossing(lambda units: 0.5, 0.8, guess, fewest=4)


@pytest.mark.parametrize("test", ["wald", "rao"])
def test_the_predicted_level_in_a_large_sample(test):
    design, null = PAPER.design.with_total(5000), PAPER.hypotheses["H4b"]
    options = {"contamination": early(0.03)}
    level = cy.predicted_level(
        design, PAPER.truth, null, beta=0.2, test=test, method="noncentral", **options
    )
    study = paper_study.study(hypotheses=null, tests=test, betas=0.2, units=5000, **options)
    assert level > 0.1
    assert level == pytest.approx(study.rates["rate"].item(), abs=4 * study.rates["stderr"].item())


def criteria_by_hand(design):
    covariance = covariance_by_hand(design, THETA, 0.4)
    slopes = np.array([1, 0.2, stats.norm.ppf(0.1)])
    return {
        "quantile": slopes @ covariance @ slopes,
        "d": np.linalg.det(covariance) ** (1 / 3),
        "power": covariance[1, 1] / 0.1**2,
    }


@pytest.fixture(scope="module")
def grid():
    designs = [
        PAPER.design.replace(stresses=[cy.Cyclic(0.1, top, 0.4), HARSH], units=[n, 200 - n])
        for top in np.linspace(0.1, 0.9, 41)
        for n in range(20, 181, 4)
    ]
    return [criteria_by_hand(design) for design in designs]


HARSH = cy.Cyclic(0.4, 1, 0.4)
GOALS = {
    "quantile": {"at": 0.2, "probability": 0.1},
    "d": {},
    "power": {"null": cy.Hypothesis({"alpha1": -1.9})},
}


@pytest.mark.parametrize("criterion", GOALS)
def test_the_optimum_matches_a_grid_over_allocation_and_ceiling(grid, criterion):
    start = PAPER.design.replace(stresses=[cy.Cyclic(0.1, 0.65, 0.4), HARSH])
    limits = {"least_units": 20, "stresses": [(0.1, 0.9), None], "criterion": criterion}
    best = cy.optimize_design(start, PAPER.truth, beta=0.4, **limits | GOALS[criterion])
    lowest = min(point[criterion] for point in grid)
    assert lowest * 0.998 <= best.value <= lowest * (1 + 1e-5)
    assert best.value == pytest.approx(criteria_by_hand(best.design)[criterion], rel=1e-7)
    assert best.efficiency == pytest.approx(criteria_by_hand(start)[criterion] / best.value)


def test_an_optimised_design_keeps_its_limits_and_its_promise():
    limits = {"stresses": [(0.4, 1), None], "inspections": (1e4, 65e3), "least_gap": 2e3}
    best = cy.optimize_design(
        EVAPORATOR.design, PILOT, beta=0.4, at=EVAPORATOR_USE, least_units=50, **limits
    )
    design, times = best.design, np.array(best.design.inspections)
    assert sum(design.units) == 200 and min(design.units) >= 50
    assert times.min() >= 1e4 and times.max() <= 65e3 and np.diff(times).min() >= 2e3 - 1e-6
    assert 0.4 <= design.stresses[0].ceiling <= 1 and design.stresses[1].ceiling == 1
    assert best.efficiency > 2
    simulated = log_median_variance(design, PILOT, 0.4, 4000)
    assert simulated == pytest.approx(best.value, rel=0.1)


def test_a_plan_for_the_log_time_loss():
    def variance(times):
        surviving = np.exp(-np.array(times) / np.exp(3))
        p = -np.diff([1, *surviving, 0])
        scores = np.diff([0, *(surviving * np.log(surviving)), 0]) / p
        effects = scores * np.sqrt(p / [1, *np.minimum(np.diff(np.log(times)), 1), 1])
        return (p @ effects**2 - (p @ effects) ** 2) / (p @ (effects * scores)) ** 2 / 100

    design, model = cy.Design([0], [10, 12, 40], [100]), cy.Model(cy.Exponential(), cy.NoStress())
    options = {"beta": 0.5, "model": model, "loss": "log-time"}
    best = cy.optimize_design(design, {"alpha0": 3}, criterion="d", inspections=(1, 60), **options)
    least = optimize.minimize(variance, [8, 20, 40], method="Nelder-Mead").fun
    np.testing.assert_allclose([best.value, variance(best.design.inspections[0])], least, rtol=1e-4)


@pytest.mark.slow
def test_a_sample_size_under_a_null_whose_fit_cannot_start_from_the_truth():
    case, null = PANEL["one-shot"], cy.Hypothesis({"activation_energy": 0.25})
    options = {"beta": 0, "test": "rao", "model": case.model}
    units = cy.sample_size(case.design, case.truth, null, power=0.6, **options)
    power = cy.power(case.design.with_total(units), case.truth, null, seed=1, **options)
    assert power == pytest.approx(0.6, abs=0.03)
