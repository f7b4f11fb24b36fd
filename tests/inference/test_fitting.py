"""The estimator against reference values and SciPy's minimisers."""

import json

import by_hand
import catalogue
import hard_cases
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import EVAPORATOR, PAPER, PILOT, REFERENCE, SPOILED, expected_counts, vector

import cyalt_jax as cy
from cyalt_jax.inference.arguments import runner_for
from cyalt_jax.model.hypothesis import region_of

ON_BOUND = "ignore:The estimate is on a bound"


def scipy_fit(beta, **options):
    found = optimize.minimize(
        hard_cases.loss_at,
        vector(PILOT),
        (EVAPORATOR, beta),
        "SLSQP",
        lambda t, data, b: (1 + b) * by_hand.score_and_matrices(t, data.design, data.counts, b)[0],
        options={"ftol": 1e-15},
        **{"bounds": [(11, 12), (-2, 0), (0.1, 0.3)]} | options,
    )
    assert found.success
    return found.x


def search_of(data, beta):
    """`fit`'s own search, without its warnings."""
    found = runner_for(data, None).fit(region_of(cy.Model()), np.float64(beta))
    assert found.status <= cy.Status.ON_BOUND
    return np.asarray(found.theta)


def test_every_hard_fit_reaches_the_listed_loss():
    cases = list(map(json.loads, (REFERENCE / "hard_fits.jsonl").read_text().splitlines()))
    assert len(cases) == 150
    for number, case in enumerate(cases):
        stresses = [cy.Cyclic(case["floor"], top, case["tau"]) for top in case["ceilings"]]
        design = cy.Design(stresses, case["inspections"], np.sum(case["counts"], 1))
        data, beta = cy.Data(design, case["counts"]), case["beta"]
        found, listed = (
            hard_cases.loss_at(theta, data, beta)
            for theta in (search_of(data, beta), vector(case["estimate"]))
        )
        assert found <= listed + 1e-9, number


@pytest.mark.filterwarnings(ON_BOUND)
def test_generated_hard_fits_are_as_low_as_a_scipy_search():
    assert max(hard_cases.shortfall(*hard_cases.generated(s), starts=8) for s in range(12)) < 1e-9


@pytest.mark.parametrize("beta", [0, 0.5])
def test_a_non_linear_restriction_and_its_covariance(beta):
    null = cy.Hypothesis(lambda p: p["alpha1"] ** 2 * jnp.exp(p["sigma"]), equals=1.0)
    fit = cy.fit(EVAPORATOR, beta=beta, restrict=null)
    wanted = scipy_fit(
        beta, constraints={"type": "eq", "fun": lambda t: t[1] ** 2 * np.exp(t[2]) - 1}
    )
    assert_allclose(vector(fit.params), wanted, rtol=1e-6)

    _, j, k = by_hand.score_and_matrices(wanted, EVAPORATOR.design, EVAPORATOR.counts, beta)
    normal, bread = np.array([0, 2 * wanted[1], wanted[1] ** 2]), np.linalg.inv(j)
    bread -= np.outer(bread @ normal, bread @ normal) / (normal @ bread @ normal)
    assert_allclose(fit.cov, bread @ k @ bread / 200, rtol=1e-5)
    assert fit.estimated == 2


def test_known_parameters_are_cut_out_before_inverting():
    fit = cy.fit(EVAPORATOR, beta=0.4, known={"sigma": 0.2})
    wanted = scipy_fit(0.4, bounds=[(11, 12), (-2, 0), (0.2, 0.2)])
    assert_allclose(vector(fit.params), wanted, rtol=1e-6)
    _, j, k = by_hand.score_and_matrices(wanted, EVAPORATOR.design, EVAPORATOR.counts, 0.4)
    bread = np.linalg.inv(j[:2, :2])
    assert_allclose(fit.cov, np.pad(bread @ k[:2, :2] @ bread / 200, (0, 1)), rtol=1e-5)


def test_a_bound_holds_and_is_reported():
    with pytest.warns(cy.CyaltWarning, match="sigma = 0.2"):
        fit = cy.fit(EVAPORATOR, beta=0.4, bounds={"sigma": (0.2, None)})
    wanted = scipy_fit(0.4, bounds=[(11, 12), (-2, 0), (0.2, 0.3)])
    assert_allclose(vector(fit.params), wanted, rtol=1e-6)


def test_a_slope_at_its_bound_is_returned_with_a_warning():
    backwards = cy.Data(EVAPORATOR.design.replace(units=[60, 140]), EVAPORATOR.counts[::-1])
    with pytest.warns(cy.CyaltWarning, match="alpha1 = 0"):
        fit = cy.fit(backwards, beta=0.4)
    assert fit.params["alpha1"] == 0 and fit.status == cy.Status.ON_BOUND


@pytest.mark.parametrize("solver", ["jaxopt-lbfgs", "optax-lbfgs"])
@pytest.mark.slow
def test_stock_solvers_agree(solver):
    for data, options in ((EVAPORATOR, {}), (SPOILED, {"known": {"sigma": 0.2}})):
        stock = cy.fit(data, beta=0.4, solver=solver, **options)
        assert_allclose(
            vector(stock.params), vector(cy.fit(data, beta=0.4, **options).params), 1e-5
        )


def test_the_loss_is_continuous_at_beta_zero():
    assert_allclose(*(vector(cy.fit(EVAPORATOR, beta=b).params) for b in (1e-9, 0)), rtol=1e-8)


@pytest.mark.parametrize("factor", [1e-12, 3600, 1e15])
def test_the_time_unit_shifts_the_intercept_alone(factor):
    design = SPOILED.design.replace(inspections=np.array(SPOILED.design.inspections) * factor)
    scaled, plain = cy.fit(cy.Data(design, SPOILED.counts), beta=0.4), cy.fit(SPOILED, beta=0.4)
    assert_allclose(vector(scaled.params) - [np.log(factor), 0, 0], vector(plain.params), 1e-8)
    assert_allclose(scaled.cov, plain.cov, rtol=1e-7)


@pytest.mark.parametrize("beta", [0, 0.5])
@pytest.mark.parametrize(
    "counts, cause",
    [
        ([[0] * 6 + [120], [0] * 6 + [80]], "no failures.*longer"),
        ([[120] + [0] * 6, [80] + [0] * 6], "first interval.*Inspect earlier"),
        ([[30] + [0] * 5 + [90], [60] + [0] * 5 + [20]], "first interval.*Inspect earlier"),
        ([[0] * 5 + [1, 119], [0] * 5 + [9, 71]], "no finite estimate.*last interval"),
        ([[0] * 6 + [120], [5, 15, 20, 20, 10, 5, 5]], "only one stress.*second stress"),
    ],
)
def test_data_with_no_estimate_say_what_would_help(counts, cause, beta):
    with pytest.raises(cy.EstimationError, match=cause):
        cy.fit(cy.Data(PAPER.design, counts), beta=beta)


def test_a_single_stress_condition_needs_a_known_slope():
    design = EVAPORATOR.design.replace(stresses=EVAPORATOR.design.stresses[:1] * 2)
    data = cy.Data(design, EVAPORATOR.counts)
    with pytest.raises(cy.EstimationError, match="single stress condition.*`known`"):
        cy.fit(data, beta=0.4)
    assert cy.fit(data, beta=0.4, known={"alpha1": -1}).status == cy.Status.CONVERGED


def assert_recovers(model, design, truth):
    counts = expected_counts(design, truth, model)
    for beta in (0.0, 0.5):
        found = cy.kernels.estimate(model, design, counts, beta)
        assert found.status == cy.Status.CONVERGED
        assert_allclose(found.theta, vector(truth), rtol=1e-7)


@pytest.mark.parametrize("name", catalogue.SHAPES)
@pytest.mark.slow
def test_expected_counts_give_the_truth_for_every_distribution_and_all_profiles(name):
    assert_recovers(*catalogue.case(name, *catalogue.PROFILES, withdrawals=name == "weibull"))


@pytest.mark.parametrize("name", catalogue.LINKS)
def test_expected_counts_give_the_truth_for_every_link(name):
    assert_recovers(*catalogue.link_case(name))


def test_other_values_do_not_recompile(compilations):
    def analyse(data, beta, slope):
        cy.fit(data, beta=beta).quantile(0.5, at=data.design.stresses[0])
        line = cy.Hypothesis(lambda p: p["alpha1"] / p["sigma"], equals=6 * slope)
        for null in (cy.Hypothesis({"alpha1": slope}), line):
            cy.wald_test(data, null, beta=beta, bootstrap=None), cy.rao_test(data, null, beta=beta)

    other = cy.Data(PAPER.design, [[1, 6, 21, 30, 24, 16, 22], [7, 21, 20, 19, 8, 3, 2]])
    analyse(EVAPORATOR, 0.4, -1.1)
    compilations.clear()
    analyse(other, 0, -1)
    assert not compilations
    (jnp.ones(17) + 1).block_until_ready()
    assert compilations
