"""Without our lanes and compiler settings, every result is the same."""

import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER, run_python

import cyalt_jax as cy
from cyalt_jax.runtime import lanes

SCRIPT = """
import json, cyalt_jax as cy
paper = cy.datasets.paper_study()
counts = cy.draw_counts(paper.design, paper.truth, replications=40)
fits = cy.fit_many(paper.design, counts, beta=0.4, start=paper.truth)
print(json.dumps([counts.sum(0)[0].tolist(), fits.to_frame().iloc[:, :6].to_numpy().tolist()]))
"""


def test_the_switch_gives_what_the_settings_of_users_give():
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    plain, usual = (
        json.loads(run_python(SCRIPT, env=env | {"CYALT_PLAIN_JAX": on})) for on in "10"
    )
    assert plain[0] == usual[0]
    assert_allclose(plain[1], usual[1], rtol=1e-7)


def test_lanes_take_a_loop_that_is_itself_mapped():
    def halvings(x):
        first = x * jnp.ones(3), 0
        return jax.lax.while_loop(lambda s: s[0][0] > 1, lambda s: (s[0] / 2, s[1] + 1), first)[1]

    found = lanes.vmap_lanes(jax.vmap(halvings))(jnp.array([[1.0, 8], [9, 2]]))
    assert found.tolist() == [[0, 3], [4, 1]]


def test_powers_in_lanes_are_numpys():
    values = [-np.inf, -3, -1, -0.5, 0, 1e-200, 0.3, 1, 2, 7.5, np.inf, np.nan]
    x, y = (grid.ravel() for grid in np.meshgrid(values[1:], values))
    found = jax.jit(lanes.vmap_lanes(jnp.power))(x, y)
    with np.errstate(all="ignore"):
        assert_allclose(found, x**y, rtol=1e-13)


def test_an_edit_compiles_only_the_programs_that_hold_the_model(compilations):
    def analyse(nudge):
        class Edited(cy.Distribution):
            parameters = {"sigma": cy.POSITIVE}

            def cumulative_hazard(self, z, p):
                return jnp.exp(jnp.minimum(nudge * z / p["sigma"], 100))

        model, null = cy.Model(Edited()), cy.Hypothesis({"alpha1": -2})
        data = cy.Data(PAPER.design, cy.draw_counts(PAPER.design, PAPER.truth, replications=1)[0])
        cy.rao_test(data, null, beta=0.4, model=model)
        cy.simulate(PAPER.design, PAPER.truth, model=model, hypotheses=null, replications=5)
        return cy.fit(data, beta=0.4, model=model).params["sigma"]

    before = analyse(1.0)
    compilations.clear()
    assert_allclose(analyse(2.0), 2 * before, rtol=1e-7)
    assert compilations.count("jit(read_model)") == 1
    assert set(compilations) <= {"jit(read_model)", "jit(_spreads)", "jit(cell_probabilities)"}


@pytest.mark.slow
def test_on_exact_times_all_betas_share_the_reading_of_an_edited_model(compilations):
    plan = cy.Monitoring([0, 1], [15, 15], until=100)
    truth = {"alpha0": 4.5, "alpha1": -1.5, "sigma": 0.5}
    data = cy.draw_lifetimes(plan, truth, replications=1)[0]

    def analyse(nudge):
        class Edited(cy.Distribution):
            parameters = {"sigma": cy.POSITIVE}

            def cumulative_hazard(self, z, p):
                return jnp.exp(jnp.minimum(nudge * z / p["sigma"], 100))

        fits = [cy.fit(data, beta=beta, model=cy.Model(Edited())) for beta in (0, 0.4)]
        return np.array([[fit.params["sigma"], fit.loglik] for fit in fits])

    before = analyse(1.0)
    compilations.clear()
    assert_allclose(analyse(2.0), before * [2, 1], rtol=1e-6)
    names = "_spreads", "read_hessian", "read_model", "read_nodes"
    assert sorted(compilations) == [f"jit({name})" for name in names]


def test_lanes_compute_a_repeated_operation_once():
    def twice(x):
        return jnp.tanh(2 * x) + jnp.tanh(2 * x) + jnp.tanh(3 * x)

    x = np.arange(4.0)
    assert str(jax.make_jaxpr(lanes.vmap_lanes(twice))(x)).count("tanh") == 2
    assert_allclose(jax.jit(lanes.vmap_lanes(twice))(x), 2 * np.tanh(2 * x) + np.tanh(3 * x))
