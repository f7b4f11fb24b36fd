"""Closed-form influence functions against differences through the estimator and the tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER, THETA, expected_counts

import cyalt_jax as cy

AT = cy.Model(), PAPER.design
PLACES = [(1, None), (None, 0), (6, 3)]
STEP = 1e-3


def along(function, cells):
    """The function at five evenly spaced shares of outliers, centred on none."""
    values = []
    for epsilon in STEP * np.arange(-2, 3):
        counts = expected_counts(PAPER.design, PAPER.truth)
        for row, cell, units in zip(counts, cells, PAPER.design.units, strict=True):
            if cell is not None:
                row += epsilon * (units * np.eye(7)[cell] - row)
        values.append(function(counts))
    return np.array(values)


def slope(values):
    return np.array([1, -8, 0, 8, -1]) @ values / (12 * STEP)


@pytest.mark.parametrize("cells", PLACES)
@pytest.mark.parametrize("beta", [0, 0.4])
@pytest.mark.parametrize(
    "restrict",
    [None, PAPER.hypotheses["H4b"], cy.Hypothesis(lambda p: p["alpha1"] / p["sigma"], equals=-4)],
)
def test_the_estimator(cells, beta, restrict):
    values = along(lambda c: cy.kernels.estimate(*AT, c, beta, restrict=restrict).theta, cells)
    found = cy.influence(PAPER.design, PAPER.truth, beta=beta, restrict=restrict, cells=cells)
    assert_allclose(found, slope(values), atol=1e-6)


def test_the_score():
    values = along(lambda counts: cy.kernels.score(*AT, counts, 0.4, THETA), (None, 2))
    assert_allclose(cy.score_influence(PAPER.design, PAPER.truth, beta=0.4)[1, 2], slope(values))


@pytest.mark.parametrize("cells", PLACES)
@pytest.mark.parametrize("name", ["H1", "H2b", "H4b"])
@pytest.mark.parametrize("test", [cy.kernels.wald, cy.kernels.rao])
def test_both_statistics(cells, name, test):
    null = PAPER.hypotheses[name]
    values = along(lambda counts: test(*AT, counts, 0.4, null).statistic / 200, cells)
    found = cy.second_order_influence(PAPER.design, PAPER.truth, null, beta=0.4, cells=cells)
    assert found == pytest.approx(np.array([-1, 16, -30, 16, -1]) @ values / (12 * STEP**2), 1e-6)


@pytest.mark.parametrize("name, wanted", [("H4b", 1.218489), ("H1", 6.294521)])
def test_reference_values(name, wanted):
    found = cy.second_order_influence(PAPER.design, PAPER.truth, PAPER.hypotheses[name], beta=0.4)
    assert found[0, 1] == pytest.approx(wanted, abs=1e-6)
