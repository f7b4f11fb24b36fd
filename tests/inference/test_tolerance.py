"""P-values that tolerate outliers: their formula, their level and their warning."""

import by_hand
import jax
import numpy as np
import pytest
from claims.paper_study import early, study
from claims.tolerance import Setting
from panel import CELSIUS, PANEL, READOUTS, ovens
from scipy import optimize, stats
from support import EVAPORATOR, PAPER, THETA, monte_carlo_error

import cyalt_jax as cy
from cyalt_jax.estimation.testing import suspects

H1 = PAPER.hypotheses["H1"]
COUNTS = np.array([[22, 12, 19, 24, 16, 10, 17], [17, 19, 18, 15, 7, 3, 1]])
DATA = cy.Data(PAPER.design, COUNTS)


def rao_by_hand(counts, beta):
    u, _, k = by_hand.score_and_matrices(THETA, PAPER.design, counts, beta)
    return counts.sum() * u @ np.linalg.solve(k, u)


@pytest.mark.parametrize("beta", [0, 1])
@pytest.mark.parametrize("groups, cells, discount", [([0], [0, 1, 2], 1), ([0, 1], [0], 1.5)])
def test_the_p_value_is_that_of_the_least_penalised_statistic(beta, groups, cells, discount):
    units, named = COUNTS.sum(1), np.ix_(groups, cells)

    def penalised(values):
        aside = np.zeros(COUNTS.shape)
        aside[named] = values.reshape(len(groups), -1)
        share = np.maximum(aside.sum(1) / units, 0.05)
        deviance = 2 * units @ stats.entropy([share, 1 - share], [[0.05], [0.95]])
        return rao_by_hand(COUNTS - aside, beta) + deviance / discount

    most = COUNTS[named].ravel()
    least = optimize.minimize(penalised, most / 2, bounds=[(0, each) for each in most]).fun
    tolerate = cy.Contamination(0.05, group=groups, cells=cells)
    result = cy.rao_test(DATA, H1, beta=beta, tolerate=tolerate)
    assert result.statistic == pytest.approx(rao_by_hand(COUNTS, beta))
    # The descent takes a fixed number of steps, so it ends a little above the minimum.
    assert least - 1e-6 < stats.chi2.isf(result.pvalue, 3) < 1.01 * least


@pytest.mark.parametrize("test", [cy.wald_test, cy.rao_test])
def test_the_p_value_rises_from_the_plain_one_with_the_tolerated_share(test):
    pvalues = [test(DATA, H1, beta=0.4, tolerate=early(share)).pvalue for share in (0, 0.02, 0.1)]
    assert pvalues[0] == pytest.approx(test(DATA, H1, beta=0.4).pvalue)
    assert pvalues[0] < pvalues[1] < pvalues[2]


@pytest.mark.parametrize("beta", [0, 0.4])
@pytest.mark.parametrize("group, when", [(3, "late"), (None, "early")])
def test_the_level_holds_when_each_unit_is_an_outlier_by_chance(beta, group, when):
    case = ovens(cy.Design(CELSIUS, READOUTS, [500] * 4), failed=0.99)
    outliers = cy.Contamination(0.1, group=group, cells=case.outliers(0.1, when).cells)
    level = Setting(case, case.nulls()["simple"], "rao", beta, outliers, outliers, True).level(4000)
    assert 0.01 < level <= 0.06


def test_outliers_that_cannot_explain_a_departure_cost_no_power():
    truth = {**PAPER.truth, "alpha0": 5.2}
    found = study(truth, 500, hypotheses=H1, tests="rao", betas=[0, 0.4, 1], tolerate=early(0.1))
    assert found.rates["rate"].min() > 0.95


@pytest.mark.parametrize(
    ("change", "null", "tolerated"),
    [
        ({"alpha0": 4.87}, H1, early(0.1)),
        ({"alpha1": -3}, PAPER.hypotheses["H4b"], cy.Contamination(0.1)),
    ],
    ids=["from one start", "from three"],
)
def test_a_study_that_searches_only_rejections_counts_as_one_that_searches_all(
    change, null, tolerated
):
    options = {"truth": {**PAPER.truth, **change}, "hypotheses": null, "tests": "rao"}
    options |= {"replications": 200, "betas": 0.4}
    plain, quick, full = (
        study(**options, **more).rates["rate"].item()
        for more in ({}, {"tolerate": tolerated}, {"tolerate": tolerated, "raw": True})
    )
    assert 0 < quick == full < plain < 1


@pytest.mark.parametrize("looks", [6, 20])
def test_the_tolerated_units_are_taken_from_either_end(looks):
    layout = cy.Design([0], np.arange(1, looks + 1), [3 * looks + 3]).layout
    counts = np.full((1, looks + 1), 3.0)
    tolerance = suspects.Tolerance(7 / counts.sum(), counts > 0)
    earliest, latest = jax.jit(suspects.earliest_and_latest)(layout, tolerance, counts)
    wanted = [3, 3, 1] + [0] * (looks - 2)
    assert earliest[0].tolist() == pytest.approx(wanted) == latest[0, ::-1].tolist()


def test_a_sample_too_small_for_the_promise_warns():
    data = cy.Data(PAPER.design.with_total(40), [[1, 3, 4, 5, 4, 3, 4], [1, 4, 4, 4, 2, 1, 0]])
    with pytest.warns(cy.CyaltWarning, match="too small.*Use the Rao test") as caught:
        result = cy.wald_test(data, H1, beta=1, tolerate=early(0.02))
    assert str(caught[0].message) in result.notes
    assert not cy.rao_test(data, H1, beta=1, tolerate=early(0.02)).notes


def test_a_study_warns_of_just_the_settings_that_break_the_promise():
    options = {"hypotheses": {"H1": H1}, "betas": 1, "units": [40, 200], "tolerate": early(0.01)}
    with pytest.warns(cy.CyaltWarning, match="H1 at beta = 1.0.* 40 units.*Wald") as caught:
        rates = study(replications=1000, **options).rates
    broken = rates[rates["rate"] > 0.06 + 2 * monte_carlo_error(0.06, 1000)]
    assert len(caught) == 1 and broken[["test", "units"]].values.tolist() == [["wald", 40]]


def test_no_warning_is_given_where_only_the_plain_test_is_a_little_off():
    case, outliers = PANEL["paper"], early(0.1, [0])
    setting = Setting(case, case.nulls()["sigma"], "wald", 1, outliers, outliers, True)
    assert not setting.warns() and setting.level(1000) <= 0.06


def test_the_tolerant_wald_test_finds_outliers_that_the_influence_function_misses():
    counts = [[350, 8, 362, 589, 1386, 424, 381], [150, 94, 652, 321, 250, 24, 9]]
    data = cy.Data(EVAPORATOR.design.with_total(5000), counts)
    null = cy.datasets.evaporator_hypotheses()["A"]
    # These are the null's expected counts, with a tenth of each group moved to its first cell.
    assert cy.wald_test(data, null, beta=0.2, tolerate=cy.Contamination(0.1)).pvalue > 0.45


@pytest.mark.parametrize("test", [cy.wald_test, cy.rao_test])
@pytest.mark.slow
def test_the_smallest_contamination_just_explains_a_rejection(test):
    null = cy.Hypothesis({"alpha1": -0.6})
    result = test(EVAPORATOR, null, beta=0.4)
    epsilon = result.smallest_contamination()
    tolerant = test(EVAPORATOR, null, beta=0.4, tolerate=cy.Contamination(epsilon))
    assert result.pvalue < 1e-3 and tolerant.pvalue == pytest.approx(0.05, abs=1e-3)
    assert f"{100 * epsilon:.2g}%" in str(result)
    assert result.smallest_contamination(group=1, cells=[0, 1]) > epsilon
    assert test(EVAPORATOR, cy.Hypothesis({"alpha1": -1}), beta=0.4).smallest_contamination() == 0


@pytest.mark.slow
@pytest.mark.parametrize(("null", "beta", "cell"), [("slope", 1, 0), ("simple", 0.4, 100)])
def test_the_check_sees_a_level_just_above_the_promise(null, beta, cell):
    """Both are 0.063. One start gives 0.042 for the first, and few draws 0.056 for the other."""
    case, outliers = PANEL["100 inspections"], cy.Contamination(0.1, group=2, cells=[cell])
    options = {"hypotheses": case.nulls()[null], "tests": "wald", "replications": 1}
    options["loss"] = "dpd"
    with pytest.warns(cy.CyaltWarning, match="too small.*Use the Rao test"):
        case.simulate(betas=beta, tolerate=outliers, **options)
