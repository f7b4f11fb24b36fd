"""Choosing beta, finding the bad count, and covariances that survive a wrong model."""

import by_hand
import numpy as np
import pytest
from claims.choices import fisher_errors
from claims.levels import levels_of
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, PAPER, SPOILED, monte_carlo_error, vector

import cyalt_jax as cy


def test_the_selection_curve_by_hand():
    selection = cy.select_beta(SPOILED, betas=[0, 0.5, 1], rounds=1)
    fits = [cy.fit(SPOILED, beta=beta) for beta in (0, 0.5, 1)]
    pilot = vector(fits[-1].params)
    information = 214 * by_hand.score_and_matrices(pilot, SPOILED.design, SPOILED.counts, 0)[1]
    gaps = [vector(fit.params) - pilot for fit in fits]
    wanted = [
        gap @ information @ gap + np.trace(information @ fit.cov)
        for gap, fit in zip(gaps, fits, strict=True)
    ]
    assert_allclose(selection.mse, wanted, rtol=1e-7)
    assert selection.beta == [0, 0.5, 1][np.argmin(wanted)]


def test_auto_is_the_same_choice_everywhere():
    beta, null = cy.select_beta(SPOILED).beta, cy.Hypothesis({"alpha1": -1})
    assert beta > 0
    assert cy.fit(SPOILED, beta="auto").params == cy.fit(SPOILED, beta=beta).params
    assert cy.rao_test(SPOILED, null, beta="auto").beta == beta
    assert cy.fit_many(SPOILED.design, [SPOILED.counts], beta="auto").beta[0] == beta


def test_auto_is_nearly_as_good_as_the_best_beta():
    for epsilon, best in ((0, 0), (0.1, 1)):
        errors = fisher_errors(epsilon, [best, "auto"], 4000)
        assert errors["auto"] < 1.15 * errors[best]


@pytest.mark.parametrize("beta, slope", [(0, -0.76), (0.4, -1.07)])
def test_the_spoiled_cell_alone_is_flagged(beta, slope):
    fit = cy.fit(SPOILED, beta=beta)
    assert fit.params["alpha1"] == pytest.approx(slope, abs=0.01)
    assert np.argwhere(fit.diagnose().flags).tolist() == [[0, 0]]
    assert "group 1, 14 failed in (0, 25000]" in str(fit)
    assert "14 failed" in fit._repr_html_()


@pytest.mark.parametrize("withdrawals", [None, [0.2, 0.2, 0.2, 0.2, 0.2, 0]])
@pytest.mark.slow
def test_clean_data_are_rarely_flagged_and_have_standard_residuals(withdrawals, unpadded):
    design = PAPER.design.replace(withdrawals=withdrawals).with_total(600 if withdrawals else 200)
    counts = cy.draw_counts(design, PAPER.truth, replications=600)
    found = [cy.fit(cy.Data(design, c), beta=0.4).diagnose() for c in counts]
    assert np.mean([diagnosis.flags.any() for diagnosis in found]) <= 0.06
    assert_allclose(np.std([diagnosis.residuals for diagnosis in found], 0), 1, atol=0.2)


def test_goodness_of_fit():
    fit = cy.fit(EVAPORATOR, beta=0)
    result = fit.goodness_of_fit()
    deviance = stats.power_divergence(EVAPORATOR.counts, fit.expected_counts, axis=None, lambda_=0)
    assert (result.statistic, result.df) == (pytest.approx(deviance.statistic), 9)
    assert result.pvalue > 0.05
    assert cy.fit(SPOILED, beta=0.4).goodness_of_fit().pvalue == 0.001


@pytest.mark.parametrize("beta", [0, 0.1])
def test_the_empirical_sandwich_survives_a_wrong_model(beta):
    design = PAPER.design.with_total(5000)
    lumpy = np.array([[15, 2, 25, 5, 30, 3, 20], [30, 5, 30, 5, 15, 2, 13]]) / 100
    counts = np.random.default_rng(0).multinomial(design.units, lumpy, (4000, 2))
    fits = cy.fit_many(design, counts, beta=beta, covariance="empirical")
    actual = np.std(vector(fits.params), axis=1)
    assert_allclose(vector(fits.stderr).mean(1), actual, rtol=0.04)
    expected = vector(cy.fit_many(design, counts[:200], beta=beta).stderr).mean(1)
    assert np.abs(expected / actual - 1).max() > 0.04


@pytest.mark.slow
def test_withdrawals_keep_the_level():
    design = PAPER.design.with_total(4000).replace(withdrawals=[0.3, 0, 0.4, 0.2, 0, 0])
    rates = levels_of((cy.Model(), design, dict(PAPER.truth)), 6000)["rate"]
    assert_allclose(rates, 0.05, atol=3.5 * monte_carlo_error(0.05, 6000))
