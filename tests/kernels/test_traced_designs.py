"""A design's numbers can be traced, and a JAX key is a seed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER

import cyalt_jax as cy

MODEL, TRUTH = cy.Model(cy.Weibull()), {"alpha0": 4.0, "alpha1": -1.0, "sigma": 0.5}


def design_at(x):
    stresses = [
        cy.Steps([0.2, x[0]], [x[1]]),
        cy.Cyclic(0.1, x[0], x[2]),
        x[2],
        cy.Ramp(0, x[2] / 50),
    ]
    return cy.Design(stresses, [10, x[3], 2 * x[3]], [30] * 4)


def log_determinant(x):
    design = design_at(x)
    counts = 30 * MODEL.cell_probabilities(TRUTH, design)
    return jnp.linalg.slogdet(cy.kernels.covariance(MODEL, design, counts, 0.4, TRUTH))[1]


@pytest.mark.slow
def test_grad_and_jit_go_through_times_levels_and_changes():
    x = np.array([0.9, 20, 0.5, 25])
    compiled = jax.jit(log_determinant)
    cells = jax.jit(lambda x: MODEL.cell_probabilities(TRUTH, design_at(x)))(x)
    assert_allclose(cells, MODEL.cell_probabilities(TRUTH, design_at(x)), rtol=1e-12)
    differences = [(compiled(x + step) - compiled(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(log_determinant))(x), differences, rtol=1e-6)


def test_a_traced_design_is_sent_to_the_kernels():
    with pytest.raises(cy.CyaltError, match=r"cy\.kernels"):
        jax.jit(lambda x: cy.draw_counts(design_at(x), TRUTH, replications=1))(np.ones(4))


def test_a_key_is_a_seed():
    def drawn(seed):
        return cy.draw_counts(PAPER.design, PAPER.truth, replications=3, seed=seed)

    assert np.array_equal(drawn(jax.random.key(7)), drawn(7))
    assert np.array_equal(drawn(jax.random.PRNGKey(7)), drawn(7))
    assert not np.array_equal(*map(drawn, jax.random.split(jax.random.key(7))))
