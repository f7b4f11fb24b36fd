"""What a study computes."""

import numpy as np
import pytest
from claims import paper_study
from claims.paper_study import against_reference, early, paper_rates
from claims.tolerance import tolerant_evaporator
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import PAPER, THETA, expected_counts, monte_carlo_error, vector

import cyalt_jax as cy

H1, H4B = PAPER.hypotheses["H1"], PAPER.hypotheses["H4b"]
TESTS = {"wald": cy.wald_test, "rao": cy.rao_test, "divergence": cy.divergence_test}


@pytest.fixture(scope="module")
def study():
    options = {"contamination": early(0.1), "tests": list(TESTS), "raw": True}
    return paper_study.study(replications=300, hypotheses={"slope": H4B}, betas=0.4, **options)


def test_the_reference_rates():
    rates = paper_rates(2000)
    assert against_reference(rates, 2000).max() < 4
    assert rates["failed"].max() == 0


def test_a_study_computes_what_single_analyses_do(study):
    raw = study.raw
    datasets = [cy.Data(PAPER.design, counts) for counts in raw.counts[0, 0, ::10]]
    single = np.array([vector(cy.fit(data, beta=0.4).params) for data in datasets])
    assert_allclose(raw.estimates["estimate"][::10], single.T.ravel(), atol=1e-6)
    for name, test in TESTS.items():
        wanted = [test(data, H4B, beta=0.4, bootstrap=None).pvalue for data in datasets]
        assert_allclose(raw.tests["pvalue"][raw.tests["test"] == name][::10], wanted, atol=1e-6)


def test_the_tables_follow_from_the_replications(study):
    raw, rates, estimates = study.raw, study.rates, study.estimates
    columns = ["hypothesis", "test", "beta", "units", "epsilon", "rate", "stderr", "failed"]
    assert list(rates) == columns
    assert_allclose(rates["rate"], (raw.tests["pvalue"].to_numpy().reshape(3, -1) < 0.05).mean(1))
    assert_allclose(rates["stderr"], monte_carlo_error(rates["rate"], 300))
    values, stderr = (np.array(raw.estimates[c]).reshape(3, -1) for c in ("estimate", "stderr"))
    errors = values - THETA[:, None]
    assert_allclose(estimates["bias"], errors.mean(1))
    assert_allclose(estimates["rmse"], np.sqrt((errors**2).mean(1)))
    errors[2], stderr[2] = np.log(values[2] / 0.5), stderr[2] / values[2]
    assert_allclose(
        estimates["coverage"], (np.abs(errors) < stats.norm.isf(0.025) * stderr).mean(1)
    )


def test_draw_counts_gives_the_draws_of_a_study(study):
    options = {"replications": 300, "contamination": early(0.1)}
    assert_array_equal(cy.draw_counts(PAPER.design, PAPER.truth, **options), study.raw.counts[0, 0])


@pytest.mark.parametrize("epsilon, outliers", [(0.05, 6), (1 / 60, 2), (0.001, 1), (0, 0)])
def test_the_number_of_outliers(epsilon, outliers):
    immortal, first = {**PAPER.truth, "alpha0": 50}, early(epsilon)
    counts = cy.draw_counts(PAPER.design, immortal, replications=3000, contamination=first)
    assert (counts[:, :, -1] == [120 - outliers, 80]).all()
    assert_allclose(counts[:, 0, :3].mean(0), outliers / 3, rtol=0.1)


def test_outliers_from_another_model():
    weak, weibull = {**PAPER.truth, "alpha0": 4}, cy.Model(cy.Weibull())
    outliers = cy.Contamination(0.25, params=weak, model=weibull)
    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=8000, contamination=outliers)
    wanted = 0.75 * expected_counts(PAPER.design, PAPER.truth)
    wanted += 0.25 * expected_counts(PAPER.design, weak, weibull)
    assert (np.abs(counts.mean(0) - wanted) < 4 * np.sqrt(wanted / 8000)).all()


def test_failed_replications_are_counted_and_announced():
    with pytest.warns(cy.CyaltWarning, match="failed"):
        tiny = paper_study.study(replications=200, hypotheses=H4B, betas=0, units=4, raw=True)
    failed = tiny.raw.tests.groupby("test", sort=False)["pvalue"].agg(lambda p: p.isna().sum())
    assert list(tiny.rates["failed"]) == list(failed) and failed.min() > 0


def test_fit_many_marks_a_failed_row_and_keeps_the_others():
    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=3)
    counts[1] = [[0] * 6 + [120], [0] * 6 + [80]]
    with pytest.warns(cy.CyaltWarning, match="1 of 3 fits failed"):
        fits = cy.fit_many(PAPER.design, counts, beta=0.4)
    assert fits.converged.tolist() == [True, False, True] and np.isnan(fits.params["sigma"][1])
    single = cy.fit(cy.Data(PAPER.design, counts[2]), beta=0.4)
    assert_allclose(fits.cov[2], single.cov, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::cyalt_jax.errors.CyaltWarning")
def test_batches_find_the_lowest_minimum_under_heavy_contamination():
    design, outliers = PAPER.design.with_total(40), early(0.4, [0])
    counts = cy.draw_counts(design, PAPER.truth, replications=300, contamination=outliers)
    fits = cy.fit_many(design, counts, beta=1)
    searched = [cy.kernels.estimate(cy.Model(), design, c, 1).divergence for c in counts]
    assert_allclose(fits.divergence[fits.converged], np.array(searched)[fits.converged], atol=1e-9)


def test_other_settings_do_not_recompile(compilations):
    def run(replications, beta, units, slope):
        null, outliers = cy.Hypothesis({"alpha1": slope}), early(units / 1e4)
        options = {"betas": beta, "units": units, "seed": units, "contamination": outliers}
        paper_study.study(replications=replications, hypotheses=null, **options)
        counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=replications)
        cy.fit_many(PAPER.design, counts, beta=beta)

    run(10, 0.4, 400, -2)
    compilations.clear()
    run(2500, 0, 500, -2.1)
    assert not compilations


@pytest.mark.parametrize("cells", [[0, 1, 2], [0]])
@pytest.mark.slow
def test_tolerant_tests_keep_their_level(cells):
    options = {"tolerate": early(0.1), "contamination": early(0.1, cells)}
    rates = paper_study.study(replications=2000, hypotheses=[H1, H4B], betas=1, **options).rates
    assert rates["rate"].max() <= 0.06


@pytest.mark.parametrize("cell, beta", [(0, 0), (6, 1)])
def test_tolerant_tests_keep_their_level_when_outliers_bias_the_fit_under_the_null(cell, beta):
    outliers = early(0.1, [cell])
    rates = tolerant_evaporator(outliers, betas=beta, units=20_000, replications=600)
    # The p-value leaves room for a random number of outliers, and here their number is fixed.
    assert rates["rate"].between(0.005, 0.05).all()


def test_the_bootstrap_keeps_the_level_in_a_small_sample():
    options = {"units": 30, "bootstrap": 19, "hypotheses": H1, "betas": 0}
    rates = paper_study.study(replications=2000, **options).rates["rate"]
    assert_allclose(rates, 0.05, atol=3 * monte_carlo_error(0.05, 2000))
