"""Lifetime distributions, as functions of z, the log of the cumulative exposure.

At constant stress z = log(time / scale). The link supplies the scale, so a distribution has
shape parameters only.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError, not_defined
from cyalt_jax.model.incidence import hazard_of, tails_of
from cyalt_jax.model.incomplete_gamma import gamma_tails, log_gamma_tails, normal_tails
from cyalt_jax.model.parameters import POSITIVE, REAL, Domain
from cyalt_jax.model.values import Named
from cyalt_jax.runtime.component import Component, defining_class, forget_outdated, overrides

FORMS = ("tails", "cumulative_hazard", "cdf", "survival")


class Distribution(Component):
    """The form of a lifetime distribution, as a function of z = log(time / scale).

    The link supplies the scale, so a distribution has shape parameters only. Under a stress that
    varies, z is the log of the cumulative exposure u, the integral of 1 / scale over time.

    Subclass with `parameters` and one of `cdf`, `survival`, `cumulative_hazard` and `tails`; the
    others follow. A lone `cdf` or `survival` knows the far tail to 1e-16 only; the other two, or
    both together, keep every digit of both tails.

    A subclass of another distribution that gives one of these functions replaces all four, and the
    parent's `mean` and `equation`. `super()` still reaches the parent's.

    Attributes:
        parameters: The `Domain` of each shape parameter, by name.
        equation: The cdf in terms of u, as text for summaries. Optional.

    Example:
        >>> class Frechet(cy.Distribution):
        ...     parameters = {"sigma": cy.POSITIVE}
        ...
        ...     def cdf(self, z, p):
        ...         return jnp.exp(-jnp.exp(-z / p["sigma"]))
        >>> list(cy.Model(Frechet()).parameters)
        ['alpha0', 'alpha1', 'sigma']
    """

    parameters: Mapping[str, Domain] = {}
    equation: str = ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        author = defining_class(cls, FORMS)
        if author is Distribution:
            return
        forget_outdated(cls, FORMS, {"mean": Distribution.mean, "equation": ""})
        given = [name for name in FORMS if name in vars(author)]
        for name, function in _other_forms(author, given).items():
            setattr(cls, name, function)

    def cdf(self, z: Array, p: Named) -> Array:
        """The probability of having failed.

        Args:
            z: The log of the exposure: log(time / scale) at constant stress.
            p: The parameters by name.
        """
        raise not_defined(self, "cdf")

    def survival(self, z: Array, p: Named) -> Array:
        """The probability of still working, with `z` and `p` as in `cdf`."""
        raise not_defined(self, "survival")

    def cumulative_hazard(self, z: Array, p: Named) -> Array:
        """Minus the log of the survival probability, with `z` and `p` as in `cdf`."""
        raise not_defined(self, "cumulative_hazard")

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        """The pair of `cdf` and `survival`, with `z` and `p` as in `cdf`."""
        raise not_defined(self, "tails")

    def mean(self, p: Named) -> Array | None:
        """The mean life at unit scale, for the parameters `p`.

        None, the default, has it found numerically.
        """
        return None

    @property
    def _name(self) -> str:
        return type(self).__name__


def checked_distribution(distribution: Distribution) -> Distribution:
    validation.instance(distribution, Distribution, "distribution")
    if not overrides(distribution, Distribution, "tails"):
        raise CyaltError(f"{distribution!r} must define one of: {', '.join(FORMS)}.")
    if ignored := [name for name in FORMS[1:] if name in vars(distribution)]:
        raise CyaltError(
            f"{ignored[0]} is set on a {type(distribution).__name__} object, where it would "
            "be ignored. Define it as a method of a subclass."
        )
    return distribution


def _other_forms(author: type[Distribution], given: list[str]) -> dict[str, Callable[..., object]]:
    """The functions that a class does not give, each from that class's own."""

    def tails(self: Distribution, z: Array, p: Named) -> tuple[Array, Array]:
        if "tails" in given:
            return author.tails(self, z, p)
        if "cumulative_hazard" in given:
            return tails_of(author.cumulative_hazard(self, z, p))
        if "cdf" not in given:
            surviving = author.survival(self, z, p)
            return 1 - surviving, surviving
        failed = author.cdf(self, z, p)
        return failed, author.survival(self, z, p) if "survival" in given else 1 - failed

    def cumulative_hazard(self: Distribution, z: Array, p: Named) -> Array:
        return hazard_of(*tails(self, z, p))

    forms: dict[str, Callable[..., object]] = {
        "tails": tails,
        "cumulative_hazard": cumulative_hazard,
        "cdf": lambda self, z, p: tails(self, z, p)[0],
        "survival": lambda self, z, p: tails(self, z, p)[1],
    }
    return {name: function for name, function in forms.items() if name not in given}


def _exp(x: Array) -> Array:
    # Survival is exactly 0 long before the cap, which only keeps inf·0 out of gradients.
    return jnp.exp(jnp.minimum(x, 100.0))


class LogNormal(Distribution):
    """Log life is normal with standard deviation `sigma`; the scale is the median."""

    parameters = {"sigma": POSITIVE}
    equation = "Phi(log(u) / sigma)"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return normal_tails(z / p["sigma"])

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
    """Log life is logistic with scale `sigma`. The mean is infinite from `sigma` = 1 up."""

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
    """Gamma lifetimes, whose mean is `shape` times the scale."""

    parameters = {"shape": POSITIVE}
    equation = "GammaP(shape, u)"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return gamma_tails(p["shape"], z)

    def mean(self, p: Named) -> Array:
        return p["shape"]


class GeneralizedGamma(Distribution):
    """Prentice's form: Weibull at `shape` = 1, log-normal at 0, and gamma at `shape` = `sigma`."""

    parameters = {"sigma": POSITIVE, "shape": REAL}
    equation = "GammaP(1/shape^2, u^(shape/sigma) / shape^2), or 1 minus that if shape < 0"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return log_gamma_tails(p["shape"], z / p["sigma"])


class BirnbaumSaunders(Distribution):
    """The fatigue-life distribution, with one parameter, `shape`; the scale is the median."""

    parameters = {"shape": POSITIVE}
    equation = "Phi((sqrt(u) - 1/sqrt(u)) / shape)"

    def tails(self, z: Array, p: Named) -> tuple[Array, Array]:
        return normal_tails((_exp(z / 2) - _exp(-z / 2)) / p["shape"])

    def mean(self, p: Named) -> Array:
        return 1 + p["shape"] ** 2 / 2


class Burr(Distribution):
    """Burr XII with `sigma` and `shape`: log-logistic at `shape` = 1, Weibull as it grows."""

    parameters = {"sigma": POSITIVE, "shape": POSITIVE}
    equation = "1 - (1 + u^(1/sigma))^(-shape)"

    def cumulative_hazard(self, z: Array, p: Named) -> Array:
        return p["shape"] * jax.nn.softplus(z / p["sigma"])

    def mean(self, p: Named) -> Array:
        sigma, shape = p["sigma"], p["shape"]
        log_mean = gammaln(1 + sigma) + gammaln(shape - sigma) - gammaln(shape)
        return jnp.where(sigma < shape, jnp.exp(log_mean), jnp.inf)
