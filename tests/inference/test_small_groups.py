"""The empirical covariance where groups are too small to show their own spread."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import vector

import cyalt_jax as cy

MODEL = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))


def test_groups_of_one_get_the_usual_sandwich():
    celsius, times = np.repeat([80, 100, 120], 8), np.tile(np.geomspace(200, 3000, 8), 3)
    x = 11604.518 / (celsius + 273.15)
    lives = 500 * np.exp(0.7 * (x - x[-1])) * np.random.default_rng(0).weibull(1 / 0.6, 24)
    failed = (lives < times).astype(int)
    data = cy.Data(cy.Design(celsius, times[:, None], [1] * 24), np.c_[failed, 1 - failed])
    fit = cy.fit(data, beta=0, model=MODEL, covariance="empirical")

    def logliks(theta):
        hazard = jnp.exp((np.log(times) - theta[0] - theta[1] * x) / theta[2])
        return jnp.where(failed, jnp.log(-jnp.expm1(-hazard)), -hazard)

    theta = vector(fit.params)
    scores = jax.jit(jax.jacfwd(logliks))(theta)
    bread = np.linalg.inv(jax.jit(jax.hessian(lambda t: logliks(t).sum()))(theta))
    assert_allclose(fit.cov, bread @ (scores.T @ scores) @ bread, rtol=1e-5)
    options = {"model": MODEL, "covariance": "empirical", "bootstrap": None}
    wald = cy.wald_test(data, cy.Hypothesis({"sigma": 0.6}), beta=0, **options)
    assert wald.statistic == pytest.approx(((theta[2] - 0.6) / fit.stderr["sigma"]) ** 2)
