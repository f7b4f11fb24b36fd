"""What a design is judged by: a function of the covariance of its estimates."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.sandwich import expected_covariance
from cyalt_jax.inference.limits import quantities
from cyalt_jax.inference.limits.intervals import with_slopes
from cyalt_jax.model.hypothesis import Hypothesis, Null, Region, bind, region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.model.values import Named, Theta, named
from cyalt_jax.planning.effects import require_known_true, wald_effect
from cyalt_jax.runtime.frozen import FrozenFunction, freeze, tracing_explained
from cyalt_jax.runtime.trees import stacked
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.solver.linalg import Matrix, only, whiten

Criterion = str | Callable[[Array, Named], Any]

MEASURES = {
    "quantile": "Variance of the log quantile",
    "d": "Generalised variance, det(cov)^(1/p)",
    "a": "Sum of the variances",
    "power": "1 / non-centrality of the Wald test",
}


class Goal(NamedTuple):
    """A criterion, by the large-sample formula and for simulated estimates.

    `measure(problem, data, beta, theta)` is the former, and its arrays have a row for each planning
    value. The latter is `score(matrix, theta)`, of the covariance of `watched(estimate)`.
    """

    measure: Partial
    watched: Partial
    score: Partial
    region: Region
    null: Null | None = None


def goal_for(
    model: LifetimeModel,
    design: Design,
    thetas: np.ndarray,
    criterion: Criterion,
    at: Condition | None,
    probability: float,
    null: Hypothesis | None,
    known: Mapping[str, float] | None,
) -> Goal:
    if not callable(criterion):
        validation.choice(criterion, MEASURES, "criterion (or give a function of cov and p)")
    if (criterion == "power") != (null is not None):
        raise CyaltError('criterion="power" and `null` go together. Give both or neither.')
    region = region_of(model, known)
    if null is not None:
        bound = bind(model, null, known)
        for theta in thetas:
            require_known_true(model, bound, theta)
            if not np.any(bound.residual(jnp.asarray(theta))):
                raise CyaltError("`params` satisfy the null. Give the alternative to be detected.")
        measure = stacked([Partial(_against_null, bound)] * len(thetas))
        watched, score = Partial(Null.residual, bound), Partial(_inverse_noncentrality, bound)
        return Goal(measure, watched, score, bound.full, bound)
    if criterion == "quantile":
        profile = quantities.use_profile(model, np.median(thetas, 0), design, at)
        share = validation.number(probability, "probability")
        log_life = quantities.quantile(model, design, profile, share).stretched
        slopes = [with_slopes(log_life, theta)[1][:, 0] for theta in thetas]
        measure = stacked([Partial(_variance, region, each) for each in slopes])
        return Goal(measure, log_life, Partial(_total_variance), region)
    if callable(criterion):
        score = Partial(FrozenFunction.__call__, _traced(model, criterion))
    else:
        score = (
            Partial(_generalised_variance, region) if criterion == "d" else Partial(_total_variance)
        )
    measure = stacked([Partial(_scored, score, region)] * len(thetas))
    return Goal(measure, Partial(jnp.asarray), score, region)


def generalised_variance(region: Region, problem: Problem, *at: Array) -> Array:
    return _scored(Partial(_generalised_variance, region), region, problem, *at)


def _variance(region: Region, slopes: Theta, problem: Problem, *at: Array) -> Array:
    return slopes @ expected_covariance(problem, region, *at) @ slopes


def _against_null(null: Null, problem: Problem, *at: Array) -> Array:
    return 1 / wald_effect(problem, null, *at)[0]


def _scored(score: Partial, region: Region, problem: Problem, *at: Array) -> Array:
    return score(expected_covariance(problem, region, *at), at[-1])


def _generalised_variance(region: Region, cov: Matrix, theta: Theta) -> Array:
    return jnp.exp(jnp.linalg.slogdet(only(cov, region.free))[1] / region.free.sum())


def _total_variance(cov: Matrix, theta: Theta) -> Array:
    return jnp.trace(cov)


def _inverse_noncentrality(null: Null, cov: Matrix, theta: Theta) -> Array:
    return 1 / jnp.sum(whiten(cov, null.residual(theta)[:, None], null.rows) ** 2)


def _traced(model: LifetimeModel, criterion: Callable[..., Any]) -> FrozenFunction:
    size = len(model.parameters)
    usage = "take the covariance matrix and the parameters by name"
    with tracing_explained("the criterion", usage, model.parameters):
        traced = freeze(functools.partial(_by_name, model, criterion), np.eye(size), np.ones(size))
    if traced.traced.out_avals[0].shape:
        raise CyaltError("The criterion must return one number, which is lower for a better plan.")
    return traced


def _by_name(
    model: LifetimeModel, criterion: Callable[..., Any], cov: Matrix, theta: Theta
) -> Array:
    return jnp.asarray(criterion(cov, named(model, theta)), float)
