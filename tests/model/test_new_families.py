"""The generalised gamma, weak and immune sub-populations, and the checker's verdicts."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, expected_counts, vector

import cyalt_jax as cy

DESIGN = cy.Design([80, 100, 120], np.geomspace(10, 5000, 12), [300] * 3)
HEAT, LINK = cy.Arrhenius(unit="celsius"), {"alpha0": -8, "activation_energy": 0.5}
Z = np.log(DESIGN.inspections) + 8 - 0.5 * 11604.518 / (np.array([[80], [100], [120]]) + 273.15)
FAMILIES = {
    "generalised gamma": (
        cy.GeneralizedGamma(),
        {"sigma": 0.6, "shape": -0.5},
        stats.gengamma(4, -0.5 / 0.6, scale=0.25 ** (-0.6 / 0.5)).cdf(np.exp(Z)),
    ),
    "limited failure": (
        cy.LimitedFailure(cy.Weibull()),
        {"sigma": 0.7, "fraction": 0.08},
        0.08 * stats.gumbel_l.cdf(Z / 0.7),
    ),
    "mixture": (
        cy.Mixture(cy.LogNormal(), cy.Weibull()),
        {"sigma": 0.3, "weak_share": 0.15, "weak_ratio": 0.05, "weak_sigma": 0.7},
        0.15 * stats.norm.cdf(Z, np.log(0.05), 0.7) + 0.85 * stats.gumbel_l.cdf(Z / 0.3),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_a_family_matches_scipy_and_is_fitted_with_no_start(name):
    family, shapes, cdf = FAMILIES[name]
    model, truth = cy.Model(family, HEAT), LINK | shapes
    counts = expected_counts(DESIGN, truth, model)
    assert_allclose(counts.cumsum(1)[:, :-1] / 300, cdf, atol=1e-12)
    assert_allclose(cy.kernels.estimate(model, DESIGN, counts, 0.4).theta, vector(truth), rtol=1e-6)
    assert cy.check_model(model, DESIGN) is None


@pytest.mark.parametrize("q", [-1.5, -0.0201, -0.0199, 0.005, 0.0199, 0.0201, 1])
def test_the_generalised_gamma_keeps_both_tails_on_either_side_of_its_seam(q):
    for w in (-5, -0.3, 2):
        x, k = mpmath.exp(q * mpmath.mpf(w)) / q**2, 1 / mpmath.mpf(q) ** 2
        with mpmath.workdps(40):
            upper = mpmath.gammainc(k, x, regularized=True)
            wanted = [float(1 - upper), float(upper)][:: int(np.sign(q))]
        found = cy.GeneralizedGamma().tails(jnp.asarray(w / 2), {"sigma": 0.5, "shape": q})
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-38)


@pytest.mark.slow
def test_the_generalised_gamma_holds_the_log_normal_and_the_weibull():
    model = cy.Model(cy.GeneralizedGamma())
    for shape, family in ((0, cy.LogNormal()), (1, cy.Weibull())):
        fit = cy.fit(EVAPORATOR, beta=0, model=model, known={"shape": shape})
        plain = cy.fit(EVAPORATOR, beta=0, model=cy.Model(family))
        assert_allclose(vector(fit.params)[:3], vector(plain.params), rtol=1e-7)


@pytest.mark.slow
def test_a_limited_population_has_low_quantiles_only():
    model = cy.Model(FAMILIES["limited failure"][0], HEAT)
    truth = LINK | FAMILIES["limited failure"][1]
    data = cy.Data(DESIGN, cy.draw_counts(DESIGN, truth, replications=1, model=model)[0])
    fit = cy.fit(data, beta=0.4, model=model)
    assert fit.reliability(1e9, at=60, method="direct").value == pytest.approx(
        1 - fit.params["fraction"]
    )
    assert fit.reliability(
        fit.quantile(0.01, at=60, method="direct").value, at=60, method="direct"
    ).value == pytest.approx(0.99)
    assert cy.plots.probability(fit, at=60).get_xlim()[1] < 1e7
    with pytest.raises(cy.EstimationError, match="never fail"):
        fit.quantile(0.5, at=60)


@jax.custom_vjp
def _logistic(x):
    return jax.nn.sigmoid(x)


_logistic.defvjp(lambda x: (jax.nn.sigmoid(x),) * 2, lambda y, g: (g * y * (1 - y),))


def own(cdf):
    parameters = {"s": cy.POSITIVE, "k": cy.Domain(0, 1)}
    members = {"parameters": parameters, "cdf": lambda _, z, p: cdf(z, p["s"], p["k"])}
    return cy.Model(type("Mine", (cy.Distribution,), members)())


@pytest.mark.parametrize(
    "cdf",
    [
        lambda z, s, k: k * special.ndtr(z / s),
        lambda z, s, k: special.ndtr((jnp.exp(z) - 1) / (s * k)),
        lambda z, s, k: 1 - jnp.exp(-jnp.exp((jnp.exp(z) - 1) / (s * k))),
        lambda z, s, k: special.gammainc(1 / k, jnp.exp(z / s)),
    ],
    ids=["cure fraction", "normal", "smallest extreme value", "generalised gamma"],
)
def test_the_checker_passes_valid_models(cdf):
    assert cy.check_model(own(cdf), EVAPORATOR.design) is None


@pytest.mark.parametrize(
    "cdf, cause",
    [
        (lambda z, s, k: _logistic(z / s * k), "jax.custom_jvp instead"),
        (lambda z, s, k: special.betainc(s, k, jax.nn.sigmoid(z)), "betainc with an estimated"),
    ],
)
def test_code_with_no_derivative_is_explained_by_the_checker_and_by_a_fit(cdf, cause):
    for use in (cy.check_model, lambda model: cy.fit(EVAPORATOR, beta=0, model=model)):
        with pytest.raises(cy.CyaltError, match=cause):
            use(own(cdf))


@pytest.mark.slow
def test_a_missing_second_derivative_is_explained_where_it_is_needed():
    model = own(lambda z, s, k: special.gammainc(1 / k, jnp.exp(z / s)))
    with pytest.raises(cy.CyaltError, match="second derivative.*GeneralizedGamma"):
        cy.fit(EVAPORATOR, beta=0, model=model, known={"k": 0.5}, covariance="observed")
