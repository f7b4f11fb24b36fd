"""Power, sample size, and the level of a test under contamination."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import chdtri, chndtr, chndtrinc, ndtr, ndtri

from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.influence_functions import at_expected_counts
from cyalt_jax.kernels import statistics
from cyalt_jax.kernels.compiled import compiled_quickly
from cyalt_jax.kernels.limits import rao_limit, wald_limit
from cyalt_jax.kernels.loss import PerCell
from cyalt_jax.kernels.procedures import rao
from cyalt_jax.kernels.runners import Runner
from cyalt_jax.kernels.sandwich import expected_covariance
from cyalt_jax.kernels.status import Status, succeeded
from cyalt_jax.kernels.tails import squared_norm_tail
from cyalt_jax.model import validation
from cyalt_jax.model.contamination import Contamination, single_epsilon
from cyalt_jax.model.design import Design
from cyalt_jax.model.hypothesis import Hypothesis, Null, bind
from cyalt_jax.model.layout import Layout
from cyalt_jax.model.model import Model, Theta, model_for, parameter_vector
from cyalt_jax.simulation.populations import population_of

_LIMITS: dict[str, Any] = {"wald": compiled_quickly(wald_limit), "rao": compiled_quickly(rao_limit)}
_tail = compiled_quickly(squared_norm_tail)


def power(
    design: Design,
    truth: Mapping[str, float],
    null: Hypothesis,
    *,
    beta: float,
    model: Model | None = None,
    test: str = "wald",
    level: float = 0.05,
    method: str = "noncentral",
) -> float:
    """The large-sample probability that the "wald" or "rao" test rejects, on clean data.

    `method` is "noncentral" (χ²), or "normal" for the paper's approximation to the Wald test.
    """
    shift, spread, df = _effect(design, truth, null, beta, model, test, method)
    critical = chdtri(df, validation.significance(level))
    if method == "normal":
        return float(ndtr((shift - critical) / spread))
    return float(1 - chndtr(critical, df, min(shift, 1e8)))


def sample_size(
    design: Design,
    truth: Mapping[str, float],
    null: Hypothesis,
    *,
    beta: float,
    power: float = 0.8,
    model: Model | None = None,
    test: str = "wald",
    level: float = 0.05,
    method: str = "noncentral",
) -> int:
    """The total units, split as in the design, for this power. Options as in `cy.power`."""
    if validation.probability(power, "power") <= validation.significance(level):
        raise CyaltError(f"The power must be above the level, {level:g}. Ask for more.")
    shift, spread, df = _effect(design, truth, null, beta, model, test, method)
    critical, units = chdtri(df, level), sum(design.units)
    if shift < 1e-12 * units:
        raise CyaltError(_TRUE_NULL)
    if method == "noncentral":
        factor = chndtrinc(critical, df, 1 - power) / shift
    else:
        # The root in √factor of factor·shift - critical = z·spread·√factor.
        half = ndtri(power) * spread / 2
        factor = ((half + math.sqrt(half**2 + shift * critical)) / shift) ** 2
    return max(math.floor(factor * units) + 1, len(design.units))


def predicted_level(
    design: Design,
    truth: Mapping[str, float],
    null: Hypothesis,
    *,
    beta: float,
    contamination: Contamination,
    model: Model | None = None,
    test: str = "wald",
    level: float = 0.05,
) -> float:
    """The large-sample rejection rate under `contamination`, drawn as in `simulate`.

    That is the test's real level if `truth` satisfies the null, and otherwise its real power.
    """
    model, beta = model_for(design, model), fixed_beta(beta)
    limit = _LIMITS[validation.choice(test, _LIMITS, "test")]
    theta, bound = parameter_vector(model, truth, "truth"), bind(model, null)
    epsilon = single_epsilon(contamination, "contamination")
    population = population_of(model, design, theta, contamination, epsilon)
    runner = Runner(model, design.layout, population.expected_counts, theta)
    found = runner.fit(bound.full if test == "wald" else bound.restricted, beta)
    mean, covariance = limit(model, design.layout, bound, population, beta, found.theta)
    critical = chdtri(bound.rows.sum(), validation.significance(level))
    return _defined(float(_tail(critical, mean, covariance)), int(found.status))


_TRUE_NULL = "`truth` satisfies the null, so no number of units gives power. Give an alternative."


def wald_effect(
    model: Model, layout: Layout, null: Null, counts: PerCell, beta: Array, truth: Theta
) -> tuple[Array, Array]:
    """K·L, the Wald statistic at the truth, and its standard deviation by the paper's formula."""

    def covariance_at(theta: Theta) -> Array:
        return expected_covariance(model, layout, null.full, counts, beta, theta)

    metric = covariance_at(statistics.wald_point(null, truth))
    shift, slopes = jax.value_and_grad(
        lambda theta: jnp.sum(statistics.wald_vector(null, theta, metric) ** 2)
    )(truth)
    return shift, jnp.sqrt(slopes @ covariance_at(truth) @ slopes)


def require_known_true(model: Model, null: Null, truth: np.ndarray) -> None:
    wrong = ~null.full.free & ~np.isclose(null.full.lower, truth, rtol=1e-9, atol=0)
    if wrong.any():
        name = list(model.parameters)[int(np.argmax(wrong))]
        raise CyaltError(
            f"The null takes {name} as known, but `truth` gives it another value. Make them agree, "
            "or use cy.simulate to study the mistake."
        )


def _effect(
    design: Design,
    truth: Mapping[str, float],
    null: Hypothesis,
    beta: float,
    model: Model | None,
    test: str,
    method: str,
) -> tuple[float, float, int]:
    """The statistic at the expected counts, its spread, and the degrees of freedom."""
    model, beta = model_for(design, model), fixed_beta(beta)
    validation.choice(test, _LIMITS, "test")
    if validation.choice(method, ("noncentral", "normal"), "method") == "normal" and test != "wald":
        raise CyaltError('The normal approximation is for the Wald test. Use method="noncentral".')
    theta, bound = parameter_vector(model, truth, "truth"), bind(model, null)
    require_known_true(model, bound, theta)
    runner, df = at_expected_counts(model, design, theta), int(bound.rows.sum())
    if test == "rao":
        outcome = rao(runner, bound, beta)
        return _defined(float(outcome.statistic), int(outcome.status)), math.nan, df
    shift, spread = map(float, runner.apply(wald_effect, bound, beta, theta))
    if method == "normal" and spread == 0:
        raise CyaltError(_TRUE_NULL)
    return _defined(shift, Status.CONVERGED), spread, df


def _defined(value: float, status: int) -> float:
    if succeeded(status) and not math.isnan(value):
        return value
    cause = Status.NOT_IDENTIFIABLE if succeeded(status) else Status(status)
    raise EstimationError(
        f"{cause.message} Check that `truth` and the null suit the design's times and stresses."
    )
