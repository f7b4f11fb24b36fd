"""With no options, a test keeps its level in a small sample."""

import numpy as np
import pytest
from scipy import stats
from support import EVAPORATOR, PAPER

import cyalt_jax as cy

SMALL = PAPER.design.with_total(16)
NULL = cy.Hypothesis({"sigma": PAPER.truth["sigma"]})
DATA = cy.Data(SMALL, cy.draw_counts(SMALL, PAPER.truth, replications=1, seed=3)[0])


def test_the_papers_example_is_large_enough_for_its_chi_square():
    for null in cy.datasets.evaporator_hypotheses().values():
        for beta in (0, 1):
            result = cy.wald_test(EVAPORATOR, null, beta=beta)
            assert result.bootstrap is None and result.pvalue == result.large_sample_pvalue


@pytest.mark.parametrize("test", [cy.wald_test, cy.divergence_test])
def test_a_small_sample_is_bootstrapped_and_keeps_its_chi_square(test):
    result, papers = test(DATA, NULL, beta=0), test(DATA, NULL, beta=0, bootstrap=None)
    assert result.bootstrap == 999 and "bootstrap" in str(result) and not result.notes
    assert result.pvalue == test(DATA, NULL, beta=0, bootstrap=999, seed=0).pvalue
    assert result.statistic == papers.statistic and papers.bootstrap is None
    chi_square = pytest.approx(stats.chi2.sf(result.statistic, 1), rel=1e-6)
    assert result.large_sample_pvalue == papers.pvalue == chi_square
    assert cy.rao_test(DATA, NULL, beta=0).bootstrap is None


def test_a_null_that_is_false_beyond_doubt_keeps_its_tiny_p_value():
    result = cy.divergence_test(DATA, cy.Hypothesis({"sigma": 0.05}), beta=0)
    assert result.bootstrap is None and result.pvalue < 1e-8


def test_the_wald_test_of_a_normal_mean_is_the_t_test():
    logs = np.random.default_rng(0).normal(5, 0.7, 6)
    model, null = cy.Model(link=cy.NoStress()), cy.Hypothesis({"alpha0": 4.75})
    result = cy.wald_test(cy.Lifetimes(np.exp(logs)), null, beta=0, model=model)
    exact = stats.ttest_1samp(logs, 4.75).pvalue
    assert result.pvalue == pytest.approx(exact, abs=3 * np.sqrt(exact / 999))
    assert result.large_sample_pvalue < exact / 2


@pytest.mark.slow
def test_intervals_are_resampled_on_their_schedule_or_else_say_so():
    rows = DATA.to_frame().query("count > 0")
    stresses = [SMALL.stresses[int(group) - 1] for group in rows.group]
    records = cy.Lifetimes(rows.lower, rows.upper, counts=rows["count"], stresses=stresses)
    result = cy.wald_test(records, NULL, beta=0)
    assert result.statistic == cy.wald_test(records, NULL, beta=0, bootstrap=None).statistic
    assert result.bootstrap == 999
    lower = rows.lower * np.linspace(0.5, 1, len(rows))
    wide = cy.Hypothesis({"sigma": 1.7 * result.params["sigma"]})
    records = cy.Lifetimes(lower, rows.upper, counts=rows["count"], stresses=stresses)
    with pytest.warns(cy.CyaltWarning, match="no bootstrap is possible"):
        assert cy.wald_test(records, wide, beta=0).bootstrap is None


def wald_rate(truth, **options):
    asked = {"hypotheses": NULL, "tests": "wald", "betas": 0, "replications": 1500}
    return cy.simulate(SMALL, truth, **asked | options).rates["rate"].item()


@pytest.mark.filterwarnings("ignore::cyalt_jax.CyaltWarning")
def test_a_study_measures_the_default_and_a_plan_allows_for_it(monkeypatch):
    monkeypatch.setattr("cyalt_jax.simulation.chunks.USUAL_DRAWS", 39)
    assert 0.03 < wald_rate(PAPER.truth, bootstrap="auto") < 0.07 < 0.12 < wald_rate(PAPER.truth)
    clean = {"beta": 0, "contamination": cy.Contamination(0), "replications": 1500}
    assert 0.03 < cy.predicted_level(SMALL, PAPER.truth, NULL, **clean) < 0.07
    assert cy.predicted_level(SMALL, PAPER.truth, NULL, bootstrap=None, **clean) > 0.12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cyalt_jax.CyaltWarning")
def test_the_planned_power_is_that_of_the_whole_bootstrap():
    narrow = {**PAPER.truth, "sigma": 0.6 * PAPER.truth["sigma"]}
    planned = cy.power(SMALL, narrow, NULL, beta=0)
    assert planned == pytest.approx(wald_rate(narrow, bootstrap="auto"), abs=0.04)
    assert cy.power(SMALL, narrow, NULL, beta=0, bootstrap=None) > planned + 0.15


def test_rows_that_stop_drawing_early_are_rejected_as_if_they_had_not():
    asked = {"hypotheses": NULL, "tests": "wald", "betas": 0, "replications": 200, "bootstrap": 39}
    quick, whole = (cy.simulate(PAPER.design, PAPER.truth, raw=x, **asked) for x in (False, True))
    assert quick.rates.equals(whole.rates) and quick.rates["rate"].item() > 0
