"""The prior of one parameter, for a plot."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from cyalt_jax.inference.posteriors.density import log_jeffreys
from cyalt_jax.inference.posteriors.result import Posterior
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.parameters import stretch
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.solver.linalg import inverse

_log_factors = compiled_quickly(jax.vmap(log_jeffreys, (None, None, 0)))


def prior_curve(result: Posterior, at: int, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Its density at these `values`, and whether that is to scale. If not, its highest is 1."""
    bayesian, weighted = result._bayesian, result._weighted
    medians = jnp.asarray(result._theta)
    name, domain = list(result.model.parameters.items())[at]
    if name in result._distributions:
        return np.exp(result._distributions[name].log_prob(jnp.asarray(values))), True
    if not bayesian.prior.defaulted[at]:
        thetas = jnp.tile(medians, (len(values), 1)).at[:, at].set(values)
        logs = np.nan_to_num(jax.vmap(bayesian.prior.log_own)(thetas), nan=-np.inf)
        return np.exp(logs - logs.max()), False
    # The normal is given the other parameters' values, and is cut off at the bounds.
    cov = inverse(weighted.precision, bayesian.prior.defaulted & bayesian.region.free)
    gap = to_point(result.model, medians) - weighted.centre
    mean = (weighted.centre + gap - cov @ weighted.precision @ gap)[at]
    spread = jnp.sqrt(cov[at, at])
    x, rates = jax.jvp(lambda value: stretch(domain, value), (values,), (np.ones_like(values),))
    mass = np.ptp([ndtr(float((end[at] - mean) / spread)) for end in bayesian.box])
    density = np.asarray(jax.scipy.stats.norm.pdf(x, mean, spread) * rates / mass)
    if bayesian.prior.jeffreys is None:
        return density, True
    # Jeffreys' factor has no known marginals. It is read along the normal's ridge.
    median = weighted.centre + gap
    ridge = jnp.clip(median + jnp.outer(x - median[at], cov[at] / cov[at, at]), *bayesian.box)
    logs = np.nan_to_num(_log_factors(bayesian, weighted, ridge), nan=-np.inf)
    density = density * np.exp(logs - logs.max())
    return density / density.max(), False
