"""Automatic derivatives against the paper's closed forms."""

import by_hand
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EVAPORATOR, PAPER, PILOT, THETA, expected_counts, vector

import cyalt_jax as cy

MODEL = cy.Model()
BETAS = [0.0, 0.3, 1.0]


@pytest.fixture(autouse=True)
def strict_arithmetic():
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize(
    "design, params", [(PAPER.design, PAPER.truth), (EVAPORATOR.design, PILOT)]
)
def test_w(design, params):
    slopes = jax.jacfwd(MODEL.cell_probabilities)(dict(params), design)
    cells, gradient = by_hand.cells_and_gradient(vector(params), design)
    assert_allclose(MODEL.cell_probabilities(params, design), cells, rtol=1e-10)
    assert_allclose(np.stack([slopes[name] for name in params], -1), gradient, rtol=1e-10)


@pytest.mark.parametrize("beta", BETAS)
def test_u_j_k_and_the_covariance(beta):
    at = MODEL, EVAPORATOR.design, EVAPORATOR.counts, beta, vector(PILOT)
    u, j, k = by_hand.score_and_matrices(at[4], *at[1:4])
    assert_allclose(cy.kernels.score(*at), u, rtol=1e-10)
    assert_allclose(cy.kernels.sensitivity(*at), j, rtol=1e-10)
    assert_allclose(cy.kernels.variability(*at), k, rtol=1e-10)
    bread = np.linalg.inv(j)
    assert_allclose(cy.kernels.covariance(*at), bread @ k @ bread / 200, rtol=1e-9)
    gradient = jax.grad(cy.kernels.divergence, 4)(*at)
    assert_allclose(gradient, (1 + beta) * u, rtol=1e-9)


@pytest.mark.parametrize("beta", BETAS)
def test_the_hessian_at_a_perfect_fit_is_j(beta):
    counts = expected_counts(PAPER.design, PAPER.truth)
    hessian = jax.jit(jax.hessian(cy.kernels.divergence, 4))(
        MODEL, PAPER.design, counts, beta, THETA
    )
    j = by_hand.score_and_matrices(THETA, PAPER.design, counts, beta)[1]
    assert_allclose(hessian, (1 + beta) * j, rtol=1e-10)


@pytest.mark.parametrize("beta", BETAS)
def test_the_divergence_differs_from_the_printed_loss_by_a_constant(beta):
    design, counts = EVAPORATOR.design, EVAPORATOR.counts
    printed = by_hand.loss(by_hand.cells_and_gradient(vector(PILOT), design)[0], counts, beta)
    perfect = by_hand.loss(counts / counts.sum(1, keepdims=True), counts, beta)
    found = cy.kernels.divergence(MODEL, design, counts, beta, vector(PILOT))
    assert found == pytest.approx(printed - perfect, rel=1e-10)
