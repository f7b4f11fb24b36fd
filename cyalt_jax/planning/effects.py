"""How far the truth is from a null, in the units of a test's statistic."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtri, chndtr, ndtr

from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation.sandwich import expected_covariance
from cyalt_jax.estimation.testing.wald import WALD, wald_vector
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.planning.rejections import PlannedTest
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.status import Status, succeeded

TRUE_NULL = "`truth` satisfies the null, so no number of units gives power. Give an alternative."


def effects_of(planned: PlannedTest, design: Design, method: str) -> Float[np.ndarray, "2 value"]:
    """The statistic at the expected counts, and its spread. A hopeless plan raises here."""
    return np.transpose([_effect(planned, design, method, truth) for truth in planned.truths])


def _effect(planned: PlannedTest, design: Design, method: str, truth: Any) -> tuple[float, float]:
    require_known_true(planned.model, planned.null, truth)
    runner = expected_data(planned.problem, design, truth).runner
    if planned.test.reads_restricted:
        outcome = planned.test.run(runner, planned.null, planned.beta)
        return defined(float(outcome.statistic), int(outcome.status)), math.nan
    shift, spread = map(float, runner.apply(wald_effect, planned.null, planned.beta, truth))
    if method == "normal" and spread == 0:
        raise CyaltError(TRUE_NULL)
    return defined(shift, Status.CONVERGED), spread


def approximate_power(
    planned: PlannedTest, method: str, effects: np.ndarray, factor: float = 1.0
) -> float:
    """The mean over the truths, with `factor` times the units at which the `effects` were found."""
    shift, critical = factor * effects[0], chdtri(planned.df, planned.level)
    if method == "normal":
        return float(np.mean(ndtr((shift - critical) / (effects[1] * math.sqrt(factor)))))
    return float(np.mean(1 - chndtr(critical, planned.df, np.minimum(shift, 1e8))))


def wald_effect(
    problem: Problem, null: Null, data: DataSet, beta: Array, truth: Theta
) -> tuple[Array, Array]:
    """K·L, the Wald statistic at the truth, and its standard deviation by the paper's formula."""

    def covariance_at(theta: Theta) -> Array:
        return expected_covariance(problem, null.full, data, beta, theta)

    metric = covariance_at(WALD.pivot(problem, null, truth))
    shift, slopes = jax.value_and_grad(
        lambda theta: jnp.sum(wald_vector(null, theta, metric) ** 2)
    )(truth)
    return shift, jnp.sqrt(slopes @ covariance_at(truth) @ slopes)


def require_known_true(model: LifetimeModel, null: Null, truth: np.ndarray) -> None:
    wrong = ~null.full.free & ~np.isclose(null.full.lower, truth, rtol=1e-9, atol=0)
    if wrong.any():
        name = list(model.parameters)[int(np.argmax(wrong))]
        raise CyaltError(
            f"The null takes {name} as known, but `truth` gives it another value. Make them agree, "
            "or use cy.simulate to study the mistake."
        )


def defined(value: float, status: int) -> float:
    if succeeded(status) and not math.isnan(value):
        return value
    cause = Status.NOT_IDENTIFIABLE if succeeded(status) else Status(status)
    raise EstimationError(
        f"{cause.message} Check that `truth` and the null suit the design's times and stresses."
    )
