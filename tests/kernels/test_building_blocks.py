"""Tail probabilities, random counts and batching, against SciPy and JAX's own."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import PAPER

import cyalt_jax as cy
from cyalt_jax.estimation.testing.tails import chi_square_tail, quadratic_form_tail
from cyalt_jax.runtime.lanes import vmap_lanes

POINTS = np.array([1e-6, 0.3, 2, 7, 30, 120, 600])
tails = jax.jit(jax.vmap(quadratic_form_tail, (0, None, None)))


@pytest.mark.parametrize("df", range(1, 8))
def test_chi_square(df):
    assert_allclose(chi_square_tail(POINTS, df, 7), stats.chi2.sf(POINTS, df), rtol=1e-12)


@pytest.mark.parametrize("df", [1, 2, 3])
@pytest.mark.parametrize("shift", [1e-9, 0.5, 20, 300])
def test_non_central_chi_square(df, shift):
    used = (np.arange(3) < df).astype(float)
    wanted = stats.ncx2.sf(POINTS, df, shift)
    assert_allclose(tails(POINTS, used, used * shift / df), wanted, rtol=1e-8)
    on_host = [quadratic_form_tail(x, used, used * shift / df) for x in POINTS]
    assert_allclose(on_host, wanted, rtol=1e-8)


def test_weighted_chi_square():
    def by_quadrature(x):
        def given(z):
            return stats.norm.pdf(z) * stats.chi2.sf((x - 0.1 * z**2) / 2, 2)

        edge = np.sqrt(10 * x)
        inside = integrate.quad(given, 0, min(edge, 12), epsabs=0, epsrel=1e-11)[0]
        return 2 * (inside + stats.norm.sf(edge))

    wanted = [by_quadrature(x) for x in POINTS]
    assert_allclose(tails(POINTS, np.array([2, 0.1, 2]), np.zeros(3)), wanted, rtol=1e-8)


@pytest.mark.slow
def test_draws_are_multinomial():
    units = np.array([1, 7, 200, 100_000])
    cells = np.tile([0.002, 0.0, 0.7, 0.198, 0.1], (4, 1))
    keys = jax.random.split(jax.random.key(0), 20_000)
    counts = np.asarray(jax.vmap(lambda key: cy.kernels.draw(key, units, cells))(keys))
    assert (counts.sum(2) == units).all() and not counts[..., 1].any()
    jitter = np.random.default_rng(0).uniform(size=len(keys))
    for group, n in enumerate(units):
        for chosen in ([0], [2], [3], [4], [0, 3]):
            law, drawn = stats.binom(n, cells[0, chosen].sum()), counts[:, group, chosen].sum(1)
            uniform = law.cdf(drawn - 1) + jitter * law.pmf(drawn)
            assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def looping(x):
    return jax.lax.while_loop(lambda y: y.sum() < 50, lambda y: 2 * y + 0.1, jnp.abs(x))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(x > 0, jnp.exp(x), x**2).sum(0) * jnp.arange(3),
        lambda x: jnp.concatenate([x, jnp.ones((1, 3))]).T @ jnp.arange(3.0),
        lambda x: jnp.cumsum(x[::-1], 1)[:, 1:].reshape(-1).max(),
        lambda x: (jnp.sort(x, 1), x[jnp.argmax(x[:, 0])], jnp.linalg.det(x @ x.T)),
        lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
        lambda x: jax.jacfwd(lambda y: jax.nn.softplus(y).prod())(x),
        lambda x: jnp.ones(2),
        lambda x: jnp.sin(x[..., None] * np.arange(203)).sum(2),
        looping,
        lambda x: jax.lax.scan(lambda c, y: (c * x[0] + y, c.sum()), jnp.ones(3), x, reverse=True),
        lambda x: jax.lax.map(lambda k: jnp.exp(k * x), jnp.arange(5.0), batch_size=2),
        lambda x: jax.lax.fori_loop(0, 3, lambda k, y: y.at[0, k].add(x[1, k]), x),
    ],
)
def test_lanes_compute_what_vmap_does(function):
    x = np.random.default_rng(0).normal(size=(5, 2, 3))
    found, wanted = jax.jit(vmap_lanes(function))(x), jax.vmap(function)(x)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12, strict=True), found, wanted)


@pytest.mark.parametrize("name", ["log", "log1p", "exp", "expm1", "sinh", "erf"])
def test_vectorised_functions_keep_their_digits_and_special_values(name):
    rng = np.random.default_rng(0)
    wide, narrow = 10 ** rng.uniform(-300, 300, 5000), 10 ** rng.uniform(-17, 0.5, 5000)
    special = [0, -1, 1, 0.5, -0.5, 2**0.5, 0.5**0.5, 700, 1.7e308, np.inf, -np.inf, np.nan]
    x = np.hstack(
        [
            rng.uniform(-708, 709.78, 5000),
            -wide,
            wide,
            narrow,
            -narrow,
            1 + narrow,
            1 - narrow,
            special,
        ]
    )
    # XLA flushes subnormal results to zero.
    x = x[~((x > -746) & (x < -708))]
    with np.errstate(all="ignore"):
        reference = getattr(math if name == "erf" else np, name)
        wanted = np.array([reference(value) for value in x.astype(np.longdouble)], float)
    lowered = jax.jit(vmap_lanes(getattr(jax.lax, name))).lower(x)
    assert_allclose(lowered.compile()(x), wanted, rtol=7e-16)
    own = {"exp": "exponential", "log1p": "log_plus_one", "expm1": "exponential_minus_one"}.get(
        name, name
    )
    assert not re.search(rf"hlo\.{own}\b", lowered.as_text())


@pytest.mark.slow
def test_the_public_kernels_compose_under_jit_and_vmap():
    null, at = PAPER.hypotheses["H4b"], (cy.Model(), PAPER.design)

    def analysis(counts):
        tests = cy.kernels.wald(*at, counts, 0.4, null), cy.kernels.rao(*at, counts, 0.4, null)
        return jnp.stack([test.pvalue for test in tests]), tests[0].status

    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=3)
    counts[2] = [[0] * 6 + [120], [0] * 6 + [80]]
    pvalues, status = jax.jit(jax.vmap(analysis))(counts)
    for row, own in zip(counts[:2], pvalues, strict=False):
        data = cy.Data(PAPER.design, row)
        wanted = [test(data, null, beta=0.4).pvalue for test in (cy.wald_test, cy.rao_test)]
        assert_allclose(own, wanted, rtol=1e-7)
    assert np.isnan(pvalues[2]).all() and status[2] > cy.Status.ON_BOUND
