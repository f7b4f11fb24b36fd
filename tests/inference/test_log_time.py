"""The log-time loss of counts, and the notes on what a robust loss rests on."""

import numpy as np
import pytest
from scipy import stats
from support import EVAPORATOR

import cyalt_jax as cy
from cyalt_jax.inference.arguments import runner_for
from cyalt_jax.inference.fits.loss_notes import loss_notes


def notes_on(data, loss, beta=0.4):
    return " ".join(loss_notes(runner_for(data, None, loss), beta, np.array([1.0, -1, 1])))


def test_the_loss_weighs_each_cell_by_its_width():
    design, beta = cy.Design([0], [1, 1.5, 9], [20], withdrawals=[0.25, 0, 0]), 0.5
    counts, life = np.array([[4, 3, 6, 3, 4, 0]]), stats.lognorm(0.8, scale=np.e)
    cells = -np.diff(life.sf([0, 1, 1.5, 9, np.inf])) * [1, 0.75, 0.75, 0.75]
    cells, shares = np.append(cells, 0.25 * life.sf(1)), counts[0, :5] / 20
    widths = np.array([1, np.log(1.5), 1, 1, 1])

    def loss(p):
        return np.sum(widths**-beta * (p ** (1 + beta) - (1 + 1 / beta) * shares * p**beta))

    theta = np.array([1.0, 0, 0.8])
    found = cy.kernels.divergence(cy.Model(), design, counts, beta, theta, loss="log-time")
    assert found == pytest.approx(loss(cells) - loss(shares), rel=1e-12)


def test_only_a_robust_fit_of_a_fine_grid_by_the_papers_loss_gets_the_note():
    fine = cy.Data(cy.Design([0], np.arange(1, 51), [100]), [[1] * 50 + [50]])
    assert 'loss="log-time"' in notes_on(fine, "dpd")
    assert notes_on(fine, "log-time") == notes_on(fine, "dpd", 0) == ""
    assert notes_on(EVAPORATOR, "dpd") == ""


def test_withdrawals_from_groups_of_one_draw_a_warning():
    design = cy.Design([0, 1], [1, 2], [1, 1])
    data = cy.Data(design, [[0, 0, 0], [0, 1, 0]], withdrawn=[[1, 0], [0, 0]])
    with pytest.warns(cy.CyaltWarning, match="biases a robust fit"):
        notes_on(data, "dpd")


def test_borrowed_ends_are_noted_unless_all_are_the_same():
    def with_ends(*ends):
        return cy.Lifetimes([1, 2, *ends], [1, 2, None, None], stresses=[4, 3, 2, 1])

    assert "depended on the stress" in notes_on(with_ends(5, 7), "log-time")
    assert notes_on(with_ends(7, 7), "log-time") == ""
