"""A user's loss and test statistic, the stock solvers, and the estimate's derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_models import hellinger, paper_loss
from pandas.testing import assert_frame_equal
from scipy import stats
from support import EVAPORATOR, PAPER, PILOT, SPOILED, vector

import cyalt_jax as cy

SLOPE = cy.Hypothesis({"alpha1": -1})
CURVED = cy.Hypothesis(lambda p: p["alpha1"] ** 2 * p["sigma"], equals=0.14)
# Unequal schedules give padding, and the first cells are empty.
RAGGED = cy.Data(
    cy.Design([0.2, 1], [[10, 20, 40, 60, 90], [10, 30, 50]], [70, 52]),
    [[0, 2, 9, 14, 17, 18], [0, 15, 20, 12]],
    withdrawn=[[0, 6, 4, 0, 0], [5, 0, 0]],
)


@pytest.mark.parametrize("data", [SPOILED, RAGGED], ids=["outliers", "padding and withdrawals"])
@pytest.mark.slow
def test_the_papers_loss_as_a_users_gives_the_built_in_results(data):
    def results(loss):
        options = {"beta": 0.5, "loss": loss}
        fit, test = cy.fit(data, **options), cy.divergence_test(data, SLOPE, **options)
        return [
            *(*vector(fit.params), *fit.cov.ravel(), fit.divergence, test.statistic, test.pvalue),
            *cy.fit(data, covariance="empirical", **options).cov.ravel(),
            *fit.diagnose().weights.ravel(),
            *cy.influence(data.design, fit.params, **options).ravel(),
        ]

    assert_allclose(results(paper_loss), results("dpd"), rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_empty_cells_and_padding_are_no_trap():
    def kullback_leibler(observed, p, beta):
        return jnp.sum(observed * jnp.log(observed / p))

    own, likelihood = (cy.fit(RAGGED, beta=0, loss=loss) for loss in (kullback_leibler, "dpd"))
    assert_allclose(vector(own.params), vector(likelihood.params), rtol=1e-8)
    assert_allclose(own.cov, likelihood.cov, rtol=1e-7)
    assert "kullback_leibler loss" in str(own)


def test_the_hellinger_estimate_is_fully_efficient():
    arguments = cy.Model(), EVAPORATOR.design, EVAPORATOR.counts, 0, PILOT
    fisher = cy.kernels.covariance(*arguments)
    assert_allclose(cy.kernels.covariance(*arguments, loss=hellinger), fisher, rtol=1e-9)


@pytest.mark.parametrize(
    "loss, cause",
    [
        (paper_loss, "divides by beta"),
        (lambda o, p, b: (o - p) ** 2, "Sum it over the cells"),
        (lambda o, p, b: -jnp.sum((o - p) ** 2), "Check its sign"),
        (lambda o, p, b: jnp.sum(jnp.abs(o - p)), "square a distance"),
        (lambda o, p, b: jnp.sum((o - 2 * p) ** 2), "must be least where"),
        (lambda o, p: 0, r"take \(observed, p, beta\)"),
        ("hellinger", "Unknown loss"),
    ],
)
def test_what_is_no_loss_is_refused(loss, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        cy.fit(EVAPORATOR, beta=0, loss=loss)


def product(p):
    return p["alpha1"] ** 2 * p["sigma"]


def test_results_that_hold_a_users_functions_can_be_pickled():
    null = cy.Hypothesis(product, equals=0.14)
    fit = cy.fit(EVAPORATOR, beta=0.5, loss=paper_loss)
    assert pickle.loads(pickle.dumps(fit)).diagnose().verdict == fit.diagnose().verdict
    test = cy.wald_test(EVAPORATOR, null, beta=0.4)
    assert pickle.loads(pickle.dumps(test)).pvalue == test.pvalue


def study(**options):
    settings = {"betas": 0.4, "hypotheses": PAPER.hypotheses["H4b"], "replications": 50}
    return cy.simulate(PAPER.design, PAPER.truth, raw=True, **settings | options)


def test_a_users_statistics_see_the_counts_and_both_fits():
    def wald(r):
        return (r.full.params["alpha1"] + 2) ** 2 / r.full.cov[1, 1]

    def pearson(r):
        statistic = jnp.sum(
            (r.counts - r.restricted.expected_counts) ** 2 / r.restricted.expected_counts
        )
        return statistic, jax.scipy.stats.chi2.sf(statistic, 10)

    raw = study(tests={"built in": "wald", "own": wald, "pearson": pearson}).raw
    found = {
        name: rows[["statistic", "pvalue"]].to_numpy() for name, rows in raw.tests.groupby("test")
    }
    assert_allclose(found["own"], found["built in"], rtol=1e-9)
    data = cy.Data(PAPER.design, raw.counts[0, 0, 0])
    expected = cy.fit(data, beta=0.4, restrict=PAPER.hypotheses["H4b"]).expected_counts
    assert_allclose(found["pearson"][0], stats.chisquare(data.counts, expected, 3, axis=None), 1e-6)


def test_a_checkpoint_knows_a_users_loss_and_statistic(tmp_path):
    def run(power, factor):
        def loss(observed, p, beta):
            return jnp.sum((observed**power - p**power) ** 2)

        tests = {"mine": lambda r: factor * (r.restricted.divergence - r.full.divergence)}
        return study(loss=loss, tests=tests, checkpoint=tmp_path, replications=8)

    assert_frame_equal(run(1, 300).raw.tests, run(1, 300).raw.tests)
    for change in [(0.5, 300), (1, 400)]:
        with pytest.raises(cy.CyaltError, match="different study"):
            run(*change)


@pytest.mark.parametrize(
    "test, cause",
    [
        (lambda r: r.full.stderr, "a fit has params"),
        (lambda r: r.counts, "must return a statistic"),
    ],
)
def test_a_faulty_statistic_is_explained(test, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        study(tests=test)


@pytest.mark.slow
def test_jaxopt_solves_non_linear_restrictions_in_fits_tests_and_batches(unpadded):
    rows = cy.draw_counts(EVAPORATOR.design, PILOT, replications=20)

    def results(solver):
        options = {"beta": 0.4, "solver": solver}
        fit = cy.fit(EVAPORATOR, restrict=CURVED, **options)
        fits = cy.fit_many(EVAPORATOR.design, rows, restrict=CURVED, **options)
        rao = cy.rao_test(EVAPORATOR, CURVED, **options)
        return np.hstack([vector(fit.params), rao.statistic, *fits.params.values()])

    found, own = results("jaxopt-lbfgs"), results("scoring")
    assert_allclose(found, own, rtol=1e-5)
    assert found[1] ** 2 * found[2] == pytest.approx(0.14, rel=1e-7) and (found != own).any()


@pytest.mark.parametrize("restrict", [None, CURVED], ids=["free", "restricted"])
@pytest.mark.slow
def test_the_estimate_is_differentiable_in_both_modes(restrict):
    def estimate(counts, beta):
        found = cy.kernels.estimate(cy.Model(), EVAPORATOR.design, counts, beta, restrict=restrict)
        return jnp.append(found.theta, found.divergence)

    counts, step = EVAPORATOR.counts * 1.0, np.zeros((2, 7))
    step[1, 2] = 1e-3
    by_count = (estimate(counts + step, 0.4) - estimate(counts - step, 0.4)) / 2e-3
    by_beta = (estimate(counts, 0.401) - estimate(counts, 0.399)) / 2e-3
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jacobian(estimate, (0, 1))(counts, 0.4)
        assert_allclose(found[0][:, 1, 2], by_count, rtol=1e-5)
        assert_allclose(found[1], by_beta, rtol=1e-4)
    if restrict is None:
        values = [estimate(counts, beta) for beta in (0.39, 0.4, 0.41)]
        second = jax.jacfwd(jax.jacfwd(estimate, 1), 1)(counts, 0.4)
        assert_allclose(second, np.diff(values, 2, axis=0)[0] / 1e-4, rtol=2e-3)
