"""Models and a loss from the literature as a user would write them, each beside its own formula.

`cells(theta)` gives the cell probabilities by NumPy and SciPy alone, so that a SciPy fit to them is
independent of the package.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import integrate, optimize, stats

import cyalt_jax as cy


class KhamisHiggins(cy.LifetimeModel):
    parameters = {"a0": cy.REAL, "a1": cy.REAL, "shape": cy.POSITIVE}

    def hazard(self, t, stress, p):
        return p["shape"] * t ** (p["shape"] - 1) * jnp.exp(p["a0"] + p["a1"] * stress)


class ExponentiatedWeibull(cy.Distribution):
    parameters = {"sigma": cy.POSITIVE, "power": cy.POSITIVE}

    def cdf(self, z, p):
        return (-jnp.expm1(-jnp.exp(jnp.clip(z / p["sigma"], -300, 50)))) ** p["power"]


class Lindley(cy.LifetimeModel):
    parameters = {"a0": cy.REAL, "a1": cy.REAL}

    def cdf(self, t, profile, p):
        rate = jnp.exp(p["a0"] + p["a1"] * profile.stress(t))
        return 1 - (1 + rate + rate * t) / (1 + rate) * jnp.exp(-rate * t)


class ProportionalHazards(cy.LifetimeModel):
    """A linear baseline hazard."""

    parameters = {"level": cy.POSITIVE, "growth": cy.POSITIVE, "effect": cy.REAL}

    def hazard(self, t, stress, p):
        return (p["level"] + p["growth"] * t) * jnp.exp(p["effect"] * stress)


class Lagged(cy.LifetimeModel):
    """After the step at time 40, the stress that units feel closes in on the new one."""

    parameters = {"a0": cy.REAL, "a1": cy.REAL, "lag": cy.POSITIVE}

    def hazard(self, t, stress, p):
        felt = stress * -jnp.expm1(-jnp.maximum(t - 40, 0) / p["lag"])
        return jnp.exp(p["a0"] + p["a1"] * felt)


class GumbelCauses(cy.LifetimeModel):
    """Two exponential causes, joined by a Gumbel copula whose parameter is 2."""

    parameters = dict.fromkeys(["a0", "a1", "b0", "b1"], cy.REAL)
    causes = ("wear", "shock")

    def hazard(self, t, stress, p):
        rates = jnp.exp(jnp.array([p["a0"] + p["a1"] * stress, p["b0"] + p["b1"] * stress]))
        return rates**2 / jnp.sqrt(jnp.sum(rates**2))


class PaperModel(cy.LifetimeModel):
    parameters = {"alpha0": cy.REAL, "alpha1": cy.NONPOSITIVE, "sigma": cy.POSITIVE}

    def cdf(self, t, profile, p):
        exposure = profile.integrate(lambda _, s: jnp.exp(-p["alpha0"] - p["alpha1"] * s), t)
        return ndtr(jnp.log(exposure) / p["sigma"])


def hellinger(observed, p, beta):
    return jnp.sum((jnp.sqrt(observed) - jnp.sqrt(p)) ** 2)


def paper_loss(observed, p, beta):
    return jnp.sum(p ** (1 + beta) - (1 + 1 / beta) * observed * p**beta)


class Recipe(NamedTuple):
    model: cy.LifetimeModel
    design: cy.Design
    truth: dict[str, float]
    cells: Callable[[Any], np.ndarray]
    loss: Any = "dpd"

    def data(self, seed: int = 0) -> cy.Data:
        cells = self.cells(list(self.truth.values()))
        counts = np.random.default_rng(seed).multinomial(self.design.units, cells)
        return cy.Data(self.design, counts, causes=self.model.causes)

    def scipy_fit(self, data: cy.Data, beta: float) -> np.ndarray:
        counts = np.hstack([data.counts, *data.causes.values()])
        counts[:, : len(TIMES)] -= sum(data.causes.values())
        shares, scale = counts / counts.sum(1, keepdims=True), np.array(list(self.truth.values()))

        def loss(factors: np.ndarray) -> float:
            p = self.cells(factors * scale)
            if self.loss is hellinger:
                return np.sum((np.sqrt(shares) - np.sqrt(p)) ** 2)
            return np.sum(p ** (1 + beta) - (1 + 1 / beta) * shares * p**beta)

        options = {"xatol": 1e-9, "fatol": 1e-15, "maxfev": 20_000, "maxiter": 20_000}
        return (
            scale * optimize.minimize(loss, scale * 0 + 1, method="Nelder-Mead", options=options).x
        )


TIMES = np.array([15.0, 30, 45, 55, 70, 100])
LEVELS = np.array([[0.0], [0.5], [1.0]])
CONSTANT = cy.Design(LEVELS[:, 0], TIMES, [400] * 3)
STEP = cy.Design([cy.Steps([0, 1], [40])], TIMES, [2000])
BEFORE, AFTER = np.minimum(TIMES, 40), np.maximum(TIMES, 40)


def _from_survival(surviving: np.ndarray) -> np.ndarray:
    return -np.diff(np.atleast_2d(surviving), prepend=1, append=0)


def _khamis_higgins(theta: Any) -> np.ndarray:
    a0, a1, shape = theta
    hazard = np.exp(a0) * (BEFORE**shape + np.exp(a1) * (AFTER**shape - 40**shape))
    return _from_survival(np.exp(-hazard))


def _lindley(theta: Any) -> np.ndarray:
    rate = np.exp(theta[0] + theta[1] * LEVELS)
    one, two = (stats.gamma.sf(TIMES * rate, shape) for shape in (1, 2))
    return _from_survival((rate * one + two) / (1 + rate))


def _proportional(theta: Any) -> np.ndarray:
    baseline = theta[0] * TIMES + theta[1] * TIMES**2 / 2
    return _from_survival(np.exp(-baseline * np.exp(theta[2] * LEVELS)))


def _lagged(theta: Any) -> np.ndarray:
    def factor(t: float) -> float:
        return np.exp(theta[1] * (1 - np.exp(-(t - 40) / theta[2])))

    later = np.array([integrate.quad(factor, 40, t, epsrel=1e-12)[0] for t in AFTER])
    return _from_survival(np.exp(-np.exp(theta[0]) * (BEFORE + later)))


def _gumbel(theta: Any) -> np.ndarray:
    wear, shock = np.exp(theta[0] + theta[1] * LEVELS), np.exp(theta[2] + theta[3] * LEVELS)
    cells = _from_survival(np.exp(-np.hypot(wear, shock) * TIMES))
    failed, share = cells[:, :-1], wear**2 / (wear**2 + shock**2)
    return np.hstack([0 * failed, cells[:, -1:], share * failed, (1 - share) * failed])


def _log_normal(theta: Any) -> np.ndarray:
    return _from_survival(stats.norm.sf(np.log(TIMES), theta[0] + theta[1] * LEVELS, theta[2]))


RECIPES = {
    "Khamis-Higgins": Recipe(
        KhamisHiggins(), STEP, {"a0": -2.5, "a1": 1.2, "shape": 0.4}, _khamis_higgins
    ),
    "Lindley": Recipe(Lindley(), CONSTANT, {"a0": -3.8, "a1": 0.9}, _lindley),
    "proportional hazards": Recipe(
        ProportionalHazards(), CONSTANT, {"level": 4e-3, "growth": 1e-4, "effect": 1}, _proportional
    ),
    "lagged stress": Recipe(Lagged(), STEP, {"a0": -5, "a1": 1.8, "lag": 8}, _lagged),
    "Gumbel causes": Recipe(
        GumbelCauses(), CONSTANT, {"a0": -5, "a1": 1.2, "b0": -4.8, "b1": 0.4}, _gumbel
    ),
    "Hellinger": Recipe(
        cy.Model(), CONSTANT, {"alpha0": 4.3, "alpha1": -0.8, "sigma": 0.8}, _log_normal, hellinger
    ),
}
