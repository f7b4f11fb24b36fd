"""Without our lanes, compiler settings and cache, every result is the same."""

import json
import os

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from support import run_python

import cyalt_jax as cy
from cyalt_jax.runtime import lanes

SCRIPT = """
import json, cyalt_jax as cy
paper = cy.datasets.paper_study()
counts = cy.draw_counts(paper.design, paper.truth, replications=40)
fits = cy.fit_many(paper.design, counts, beta=0.4, start=paper.truth)
print(json.dumps([counts.sum(0)[0].tolist(), fits.to_frame().iloc[:, :6].to_numpy().tolist()]))
"""


def test_the_switch_gives_what_the_settings_of_users_give(tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    plain, usual = (
        json.loads(
            run_python(SCRIPT, env=env | {"CYALT_CACHE": str(tmp_path / on), "CYALT_PLAIN_JAX": on})
        )
        for on in "10"
    )
    assert plain[0] == usual[0]
    assert_allclose(plain[1], usual[1], rtol=1e-7)
    assert [path.name for path in tmp_path.iterdir()] == ["0"]


def test_lanes_fall_back_if_a_loop_is_laid_out_differently(monkeypatch):
    def halvings(x):
        return jax.lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[1]

    loop = lanes._while
    monkeypatch.setattr(lanes, "_while", lambda params, *rest: loop({}, *rest))
    assert lanes.vmap_lanes(halvings)(jnp.array([1.0, 8, 9])).tolist() == [0, 3, 4]


def test_powers_in_lanes_are_numpys():
    values = [-np.inf, -3, -1, -0.5, 0, 1e-200, 0.3, 1, 2, 7.5, np.inf, np.nan]
    x, y = (grid.ravel() for grid in np.meshgrid(values[1:], values))
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        found = jax.jit(lanes.vmap_lanes(jnp.power))(x, y)
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    with np.errstate(all="ignore"):
        assert_allclose(found, x**y, rtol=1e-13)


def test_lanes_do_not_fall_back_on_this_jax(monkeypatch):
    unfinished, run = [], lanes._run

    def watched(*arguments):
        unfinished.append(False)
        results = run(*arguments)
        unfinished.remove(False)
        return results

    monkeypatch.setattr(lanes, "_run", watched)
    model, data = cy.Model(cy.Burr(), cy.LogLinear(slopes=cy.REAL)), cy.datasets.evaporator()
    traced = jax.make_jaxpr(lambda beta: cy.kernels.estimate(model, data.design, data.counts, beta))
    assert "optimization_barrier" in str(traced(0.4)) and not unfinished
