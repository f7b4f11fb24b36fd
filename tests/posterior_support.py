"""A small Weibull test, and its posterior by quadrature with SciPy."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import cyalt_jax as cy

WEIBULL = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
OVENS = cy.Design([80, 120], [300, 600, 1000], [50, 50])
TRUTH = {"alpha0": -10.6, "activation_energy": 0.57, "sigma": 0.6}
COUNTS = cy.Data(OVENS, [[1, 2, 4, 43], [9, 14, 14, 13]])


def shape_prior(p):
    """Log-normal(0.9064, 0.3325) for the shape 1 / sigma, as a density of sigma."""
    return norm.logpdf(-jnp.log(p["sigma"]), 0.9064, 0.3325) - jnp.log(p["sigma"])


def assert_draws_match_grid(draws, values, weights, ess):
    """The share of the grid's mass below three of the draws' quantiles, within 4 errors."""
    for share in (0.025, 0.5, 0.975):
        mass = weights[values <= np.quantile(draws, share)].sum() / weights.sum()
        assert abs(mass - share) < 4 * np.sqrt(share * (1 - share) / ess), (share, mass)
