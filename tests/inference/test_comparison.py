"""Ranking models by the divergence's information criterion."""

import by_hand
import numpy as np
import pytest
from claims.choices import exponential_first, weibull_with
from panel import PANEL
from scipy import stats
from scipy.special import xlogy
from support import EVAPORATOR, SPOILED, monte_carlo_error, vector

import cyalt_jax as cy
from cyalt_jax.inference.fits import comparison

MODELS = {"lognormal": cy.Model(), "exponential": cy.Model(cy.Exponential())}


@pytest.mark.parametrize("beta", [0.4, 1])
def test_the_criterion_by_hand(beta):
    theta, counts = vector(cy.fit(SPOILED, beta=beta).params), SPOILED.counts
    shares = counts / counts.sum(1, keepdims=True)
    cells = by_hand.cells_and_gradient(theta, SPOILED.design)[0]
    divergence = by_hand.loss(cells, counts, beta) - by_hand.loss(shares, counts, beta)
    _, j, k = by_hand.score_and_matrices(theta, SPOILED.design, counts, beta)
    misfit = counts.sum() * divergence / (1 + beta) - xlogy(counts, shares).sum()
    wanted = 2 * misfit + 2 * np.trace(np.linalg.solve(j, k))
    table = cy.compare_models(SPOILED, [cy.Model()], beta=beta)
    assert table["criterion"].item() == pytest.approx(wanted, rel=1e-9)


@pytest.mark.slow
def test_the_criterion_is_aic_at_beta_0_and_tends_to_it():
    design = EVAPORATOR.design.replace(withdrawals=[0.1, 0.2, 0, 0.1, 0, 0])
    counts = cy.draw_counts(design, cy.fit(EVAPORATOR, beta=0).params, replications=1)[0]
    for data in (EVAPORATOR, cy.Data(design, counts)):
        at_0, near = (cy.compare_models(data, [cy.Model()], beta=beta) for beta in (0, 1e-9))
        assert at_0["criterion"].item() == at_0["aic"].item()
        assert near["criterion"].item() == pytest.approx(at_0["aic"].item(), abs=1e-5)


@pytest.mark.slow
def test_a_true_smaller_model_wins_as_often_as_under_aic(unpadded):
    case, wanted = PANEL["four ovens"].with_total(400), stats.chi2.cdf(2, 1)
    kept = exponential_first(weibull_with(case, 1.0), 0.4, 200)
    assert kept == pytest.approx(wanted, abs=3 * monte_carlo_error(wanted, 200))
    assert exponential_first(weibull_with(case, 0.6), 0.4, 10) == 0


def test_each_model_gets_its_share_of_the_start(monkeypatch):
    def starts_for(start):
        seen = []

        def recording_fit(data, **options):
            seen.append(options["start"])
            return cy.fit(data, **options)

        monkeypatch.setattr(comparison, "fit", recording_fit)
        table = cy.compare_models(EVAPORATOR, MODELS, beta=0, start=start)
        assert list(table["status"]) == ["converged"] * 2
        return seen

    line, estimate = {"alpha0": 11, "alpha1": -1}, cy.fit(EVAPORATOR, beta=0).params
    assert starts_for(line | {"sigma": 0.2}) == [line | {"sigma": 0.2}, line]
    assert starts_for({"exponential": line}) == [None, line]
    assert starts_for({"sigma": 0.2}) == [pytest.approx({**estimate, "sigma": 0.2}), None]


@pytest.mark.parametrize(
    "start, message",
    [
        ({"sgima": 1}, "Did you mean 'sigma'"),
        ({"sigma": -1}, "outside the parameter space"),
        ({"weibull": {"sigma": 1}}, "Unknown model label"),
        ({"exponential": {"sigma": 1}}, "Unknown parameter"),
        ([11, -1, 0.2], "must map"),
    ],
)
def test_a_slip_in_the_start_raises(start, message):
    with pytest.raises(cy.CyaltError, match=message):
        cy.compare_models(EVAPORATOR, MODELS, beta=0, start=start)
