"""The tests, against hand-derived statistics."""

import by_hand
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, PAPER, PILOT, SPOILED, THETA, vector

import cyalt_jax as cy

DATA = cy.Data(PAPER.design, [[4, 9, 21, 28, 22, 14, 22], [7, 21, 20, 19, 8, 3, 2]])


def matrices(theta, beta, free=slice(None)):
    """J⁻¹U and the covariance, for the free parameters."""
    u, j, k = by_hand.score_and_matrices(theta, PAPER.design, DATA.counts, beta)
    bread = np.linalg.inv(j[free][:, free])
    return bread @ u[free], bread @ k[free][:, free] @ bread / 200


@pytest.mark.parametrize("beta", [0, 0.6])
@pytest.mark.parametrize("name", PAPER.hypotheses)
def test_every_null_of_the_paper(name, beta):
    null = PAPER.hypotheses[name]
    free = np.array([parameter not in null.known for parameter in PAPER.truth])
    normals = np.eye(3)[free][:, [parameter in null.null for parameter in PAPER.truth]]
    estimate = vector(cy.fit(DATA, beta=beta, known=null.known).params)
    restricted = vector(cy.fit(DATA, beta=beta, restrict=null).params)

    def form(shift, covariance):
        return shift @ normals @ np.linalg.solve(normals.T @ covariance @ normals, shift @ normals)

    wald_at = estimate if name.startswith("H4") else THETA
    wald = form((estimate - THETA)[free], matrices(wald_at, beta, free)[1])
    assert cy.wald_test(DATA, null, beta=beta).statistic == pytest.approx(wald, rel=1e-8)
    rao = form(*matrices(restricted, beta, free))
    assert cy.rao_test(DATA, null, beta=beta).statistic == pytest.approx(rao, rel=1e-8)


def test_wald_for_a_non_linear_null():
    theta = vector(cy.fit(DATA, beta=0.4).params)
    normal = np.array([0, 1 / theta[2], -theta[1] / theta[2] ** 2])
    wanted = (theta[1] / theta[2] + 4) ** 2 / (normal @ matrices(theta, 0.4)[1] @ normal)
    null = cy.Hypothesis(lambda p: p["alpha1"] / p["sigma"], equals=-4)
    assert cy.wald_test(DATA, null, beta=0.4).statistic == pytest.approx(wanted, rel=1e-8)


@pytest.mark.slow
def test_rao_does_not_depend_on_how_the_null_is_written():
    forms = [
        lambda p: p["alpha1"] / p["sigma"] + 4,
        lambda p: 1e6 * (p["alpha1"] + 4 * p["sigma"]),
        lambda p: jnp.exp(p["alpha1"]) - jnp.exp(-4 * p["sigma"]),
    ]
    found = [cy.rao_test(DATA, cy.Hypothesis(h), beta=0.4).statistic for h in forms]
    assert_allclose(found, found[0], rtol=1e-7)


def test_a_function_sees_the_current_value_of_its_variables():
    for value in (-1.5, -2.5):
        as_function = cy.Hypothesis(lambda p: p["alpha1"] - value)  # noqa: B023
        found, wanted = (
            cy.wald_test(DATA, null, beta=0).statistic
            for null in (as_function, cy.Hypothesis({"alpha1": value}))
        )
        assert found == pytest.approx(wanted)


def test_the_divergence_test_is_the_likelihood_ratio_at_beta_zero():
    null = cy.Hypothesis({"alpha1": -2, "sigma": 0.5})
    ratio = 2 * (cy.fit(DATA, beta=0).loglik - cy.fit(DATA, beta=0, restrict=null).loglik)
    result = cy.divergence_test(DATA, null, beta=0)
    assert_allclose([result.statistic, result.pvalue], [ratio, stats.chi2.sf(ratio, 2)], rtol=1e-8)


def test_the_divergence_test_is_a_scaled_chi_square_for_one_constraint():
    null = PAPER.hypotheses["H4b"]
    theta = vector(cy.fit(DATA, beta=0.5, restrict=null).params)
    j = by_hand.score_and_matrices(theta, PAPER.design, DATA.counts, 0.5)[1]
    weight = 200 * matrices(theta, 0.5)[1][1, 1] / np.linalg.inv(j)[1, 1]
    result = cy.divergence_test(DATA, null, beta=0.5)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic / weight, 1), rel=1e-7)


def test_a_null_on_a_bound_carries_a_note():
    assert "bound" in cy.wald_test(EVAPORATOR, cy.Hypothesis({"alpha1": 0}), beta=0).notes[0]


def test_a_robust_test_that_is_blind_to_an_absurd_null_warns():
    with pytest.warns(cy.CyaltWarning, match="no power"):
        result = cy.wald_test(EVAPORATOR, cy.Hypothesis({**PILOT, "alpha0": 12.6}), beta=1)
    assert result.pvalue > 0.05


def test_a_bootstrap_p_value_is_seeded_and_near_the_large_sample_one():
    null = PAPER.hypotheses["H4b"]
    plain = cy.rao_test(DATA, null, beta=0.4).pvalue
    drawn = [cy.rao_test(DATA, null, beta=0.4, bootstrap=3999, seed=s).pvalue for s in (0, 0, 1)]
    assert drawn[0] == drawn[1] != drawn[2]
    assert drawn[0] == pytest.approx(plain, abs=0.03)


@pytest.mark.parametrize("of", ["sigma", lambda p: p["alpha1"] / p["sigma"]])
def test_the_ends_of_a_rao_interval_are_just_rejected(of):
    interval = cy.rao_interval(SPOILED, of, beta=0.4, confidence=0.9)
    assert interval.lower < interval.value < interval.upper
    for end in (interval.lower, interval.upper):
        null = cy.Hypothesis(of, equals=end) if callable(of) else cy.Hypothesis({of: end})
        assert cy.rao_test(SPOILED, null, beta=0.4).pvalue == pytest.approx(0.1, rel=1e-5)
