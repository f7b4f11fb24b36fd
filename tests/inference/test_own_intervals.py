"""An interval method of one's own, in a fit, a batch and a study."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from numpy.testing import assert_allclose
from scipy import stats
from support import PAPER

import cyalt_jax as cy

COUNTS = cy.draw_counts(PAPER.design, PAPER.truth, replications=3)


def direct(estimate, confidence):
    half = ndtri((1 + confidence) / 2) * estimate.stderr
    return estimate.value - half, estimate.value + half


def percentile(estimate, confidence):
    draws = jnp.sort(estimate.resampled.value)
    ranks = jnp.rint(jnp.array([1 - confidence, 1 + confidence]) / 2 * (len(draws) + 1)) - 1
    return draws[ranks.astype(int)]


def studentised(estimate, confidence):
    pivots = (estimate.resampled.value - estimate.value) / estimate.resampled.stderr
    low, high = jnp.nanquantile(pivots, jnp.array([1 - confidence, 1 + confidence]) / 2)
    return estimate.value - high * estimate.stderr, estimate.value - low * estimate.stderr


@pytest.mark.parametrize("own", [direct, percentile])
@pytest.mark.parametrize("side", ["both", "lower"])
def test_a_users_method_equals_the_built_in_one_in_a_fit_and_a_batch(own, side):
    options = {"at": PAPER.use, "replications": 199, "seed": 3, "side": side}
    fit = cy.fit(cy.Data(PAPER.design, COUNTS[0]), beta=0.4)
    for fitted in (fit, cy.fit_many(PAPER.design, COUNTS, beta=0.4)):
        found, wanted = (fitted.quantile(0.1, method=m, **options) for m in (own, own.__name__))
        assert_allclose([found.lower, found.upper], [wanted.lower, wanted.upper], rtol=1e-12)
        assert found.method == own.__name__


def test_a_study_names_the_methods_and_counts_a_nan_limit_as_failed():
    def sometimes(estimate, confidence):
        return jnp.where(estimate.value > 0.5, jnp.nan, 0.0), 1.0

    methods = {"percentile": "percentile", "mine": percentile, "sometimes": sometimes}
    options = {"betas": 0.4, "resamples": 39, "replications": 30, "raw": True}
    with pytest.warns(cy.CyaltWarning, match="replications of a setting failed"):
        study = cy.simulate(PAPER.design, PAPER.truth, intervals=methods, **options)
    table = study.intervals.set_index(["method", "parameter"])
    figures = ["coverage", "width"]
    assert_allclose(table.loc["mine", figures], table.loc["percentile", figures], rtol=1e-12)
    sigmas = study.raw.estimates.query("parameter == 'sigma'")["estimate"]
    assert table.loc[("sometimes", "sigma"), "failed"] == (sigmas > 0.5).sum() > 0


def test_the_bootstrap_t_of_a_normal_mean_is_students():
    logs = np.random.default_rng(0).normal(3, 0.5, 8)
    fit = cy.fit(cy.Lifetimes(np.exp(logs)), beta=0, model=cy.Model(link=cy.NoStress()))
    found = fit.interval("alpha0", method=studentised, replications=9999)
    halves = (found.upper - found.value, found.value - found.lower) / stats.sem(logs)
    assert_allclose(halves, stats.t.ppf(0.975, 7), rtol=0.05)


@pytest.mark.parametrize(
    "method, message",
    [
        (lambda estimate: (0, 1), r"take \(estimate, confidence\)"),
        (lambda estimate, confidence: (estimate.mean, 1), "value, stderr and resampled"),
        (lambda estimate, confidence: np.sort(estimate.resampled.value)[:2], "jax.numpy"),
        (lambda estimate, confidence: estimate.value, "two numbers"),
        (lambda estimate, confidence: (jnp.log(-estimate.value), 1), "limit of NaN"),
        ("student", "or give a function"),
    ],
)
def test_a_bad_method_gets_a_clear_error(method, message):
    fit = cy.fit(cy.Data(PAPER.design, COUNTS[0]), beta=0.4)
    with pytest.raises(cy.CyaltError, match=message):
        fit.interval("sigma", method=method)


def test_reversed_limits_are_refused():
    fit = cy.fit(cy.datasets.evaporator(), beta=0.4)
    with pytest.raises(cy.CyaltError, match="lower limit above its upper"):
        fit.interval("sigma", method=lambda estimate, _: (estimate.value + 1, estimate.value - 1))
