"""The log-time loss of counts, and the notes on what a robust loss rests on."""

import inspect

import numpy as np
import pytest
from scipy import stats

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


@pytest.mark.parametrize(("inspections", "usual"), [(10, "dpd"), (11, "log-time")])
def test_the_design_alone_decides_the_default_loss(inspections, usual):
    times = np.linspace(5, 50, inspections)
    design = cy.Design([0, 1], [times[:3], times], [60, 60])
    truth = {"alpha0": 3.5, "alpha1": -0.5, "sigma": 0.6}
    counts = cy.draw_counts(design, truth, replications=1)
    data, other = cy.Data(design, counts[0]), {"dpd": "log-time", "log-time": "dpd"}[usual]
    rows = data.to_frame().query("count > 0")
    records = cy.Lifetimes(
        rows.lower, rows.upper, counts=rows["count"], stresses=rows.group.astype(int) - 1
    )
    wanted = cy.fit(data, beta=0.5, loss=usual).params
    assert cy.fit(data, beta=0.5, loss=other).params != pytest.approx(wanted, rel=1e-4)
    for given in (data, records):
        fit = cy.fit(given, beta=0.5)
        assert fit.loss == usual and fit.params == pytest.approx(wanted, rel=1e-7)
    score = cy.kernels.score(cy.Model(), design, counts[0], 0.5, wanted)
    np.testing.assert_allclose(score, 0, atol=1e-8)


def test_every_function_leaves_the_loss_to_the_design():
    functions = [getattr(m, name) for m in (cy, cy.kernels, cy.plots) for name in m.__all__]
    signatures = [inspect.signature(each) for each in functions if inspect.isfunction(each)]
    defaults = [each.parameters["loss"].default for each in signatures if "loss" in each.parameters]
    assert len(defaults) > 20 and set(defaults) == {None}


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
