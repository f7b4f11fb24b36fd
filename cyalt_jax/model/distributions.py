"""Lifetime distributions, as functions of z, the log of the cumulative exposure.

At constant stress z = log(time / scale). The link supplies the scale, so a distribution has
shape parameters only.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from cyalt_jax.model.component import Component, overrides
from cyalt_jax.model.incomplete_gamma import gamma_tails
from cyalt_jax.model.parameters import POSITIVE, Domain

Named = Mapping[str, Array]


class Distribution(Component):
    """Subclass with `parameters` and one of `cdf`, `survival`, `cumulative_hazard`, `tails`.

    Each takes a scalar z and the parameters by name. A lone `cdf` or `survival` knows the far
    tail to 1e-16 only; the other two, or both together, keep every digit of both tails.
    """

    parameters: Mapping[str, Domain] = {}
    equation: str = ""

    def cdf(self, z: Array, p: Named) -> Array:
        return self.tails(z, p)[0]

    def survival(self, z: Array, p: Named) -> Array:
        return self.tails(z, p)[1]

    def cumulative_hazard(self, z: Array, p: Named) -> Array:
        failed, surviving = self.tails(z, p)
        return jnp.where(failed < 0.5, -jnp.log1p(-failed), -jnp.log(surviving))

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        """The probabilities of having failed and of still working."""
        if overrides(self, Distribution, "cumulative_hazard"):
            hazard = self.cumulative_hazard(z, p)
            return -jnp.expm1(-hazard), jnp.exp(-hazard)
        if not overrides(self, Distribution, "cdf"):
            surviving = self.survival(z, p)
            return 1 - surviving, surviving
        failed = self.cdf(z, p)
        both = overrides(self, Distribution, "survival")
        return failed, self.survival(z, p) if both else 1 - failed

    def mean(self, p: Named) -> Array | None:
        """The mean life at unit scale. None, the default, has it found numerically."""
        return None


def _normal_tails(x: Array) -> tuple[Array, Array]:
    upper = x > 0
    tail = 0.5 * jax.lax.erfc(jnp.where(upper, x, -x) * math.sqrt(0.5))
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)


def _exp(x: Array) -> Array:
    # Survival is exactly 0 long before the cap, which only keeps inf·0 out of gradients.
    return jnp.exp(jnp.minimum(x, 100.0))


class LogNormal(Distribution):
    """Log life is normal with standard deviation `sigma`; the scale is the median."""

    parameters = {"sigma": POSITIVE}
    equation = "Phi(log(u) / sigma)"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return _normal_tails(z / p["sigma"])

    def mean(self, p: Named) -> Array:
        return jnp.exp(p["sigma"] ** 2 / 2)


class Weibull(Distribution):
    """`sigma` is the scale of log life, as in R's survreg: the usual shape is 1 / sigma."""

    parameters = {"sigma": POSITIVE}
    equation = "1 - exp(-u^(1/sigma))"

    def cumulative_hazard(self, z: Array, p: Named) -> Array:
        return _exp(z / p["sigma"])

    def mean(self, p: Named) -> Array:
        return jnp.exp(gammaln(1 + p["sigma"]))


class LogLogistic(Distribution):
    """`sigma` is the scale of log life, as in R's survreg. The mean is infinite from 1 up."""

    parameters = {"sigma": POSITIVE}
    equation = "1 / (1 + u^(-1/sigma))"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return jax.nn.sigmoid(z / p["sigma"]), jax.nn.sigmoid(-z / p["sigma"])

    def mean(self, p: Named) -> Array:
        return jnp.where(p["sigma"] < 1, 1 / jnp.sinc(p["sigma"]), jnp.inf)


class Exponential(Distribution):
    """A constant hazard; the scale is the mean."""

    equation = "1 - exp(-u)"

    def cumulative_hazard(self, z: Array, p: Named) -> Array:
        return _exp(z)

    def mean(self, p: Named) -> Array:
        return jnp.ones(())


class Gamma(Distribution):
    """The mean is `shape` times the scale."""

    parameters = {"shape": POSITIVE}
    equation = "GammaP(shape, u)"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return gamma_tails(p["shape"], z)

    def mean(self, p: Named) -> Array:
        return p["shape"]


class BirnbaumSaunders(Distribution):
    """The fatigue-life distribution; the scale is the median."""

    parameters = {"shape": POSITIVE}
    equation = "Phi((sqrt(u) - 1/sqrt(u)) / shape)"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return _normal_tails((_exp(z / 2) - _exp(-z / 2)) / p["shape"])

    def mean(self, p: Named) -> Array:
        return 1 + p["shape"] ** 2 / 2


class Burr(Distribution):
    """Burr XII: log-logistic at `shape` = 1, and Weibull in the limit of a large `shape`."""

    parameters = {"sigma": POSITIVE, "shape": POSITIVE}
    equation = "1 - (1 + u^(1/sigma))^(-shape)"

    def cumulative_hazard(self, z: Array, p: Named) -> Array:
        return p["shape"] * jax.nn.softplus(z / p["sigma"])

    def mean(self, p: Named) -> Array:
        sigma, shape = p["sigma"], p["shape"]
        log_mean = gammaln(1 + sigma) + gammaln(shape - sigma) - gammaln(shape)
        return jnp.where(sigma < shape, jnp.exp(log_mean), jnp.inf)
