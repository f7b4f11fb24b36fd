"""P-values that hold under the worst placing of a stated share of outliers.

Each is the largest of several: see "Tolerance" in docs/methods.md.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.kernels import placings
from cyalt_jax.kernels.limits import wald_limit
from cyalt_jax.kernels.loss import PerCell, sample_of
from cyalt_jax.kernels.placings import Tolerance
from cyalt_jax.kernels.runners import Runner
from cyalt_jax.kernels.sampling import Population
from cyalt_jax.kernels.sandwich import expected_covariance
from cyalt_jax.kernels.search import Estimate
from cyalt_jax.kernels.statistics import (
    Outcome,
    Rows,
    outcome_of,
    rao_vector,
    vector_influence,
    wald_point,
    wald_vector,
)
from cyalt_jax.kernels.status import succeeded
from cyalt_jax.kernels.tails import quadratic_form_tail, squared_norm_tail
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.layout import Layout
from cyalt_jax.model.model import Model, Theta


def tolerant_rao(
    runner: Runner, null: Null, beta: Array, plain: Outcome, tolerance: Tolerance
) -> Outcome:
    """At a simple null the score is linear in the outliers, so the first order is exact."""

    def vector_of(each: Runner) -> Rows:
        return each.apply(_rao_if_fitted, null, beta, each.fit(null.restricted, beta))

    theta = runner.fit(null.restricted, beta).theta
    outcome = runner.apply(_first_order, (null, tolerance), beta, theta, plain)
    if null.is_simple:
        return outcome
    return _raised_by_removals(runner, null, beta, outcome, tolerance, vector_of)


def tolerant_wald(
    runner: Runner, null: Null, beta: Array, plain: Outcome, tolerance: Tolerance
) -> Outcome:
    """The estimate is not linear in the outliers, so each scenario is fitted in full."""

    def vector_of(each: Runner) -> Rows:
        return each.apply(_wald_if_fitted, null, beta, each.fit(null.full, beta))

    restricted, outcome = runner.fit(null.restricted, beta), plain
    for anchor in np.flatnonzero(tolerance.allowed):
        expected = runner.apply(
            placings.expected_with_outliers, (null, tolerance, anchor), beta, restricted.theta
        )
        scenario = runner.with_counts(expected, restricted.theta)
        fitted = scenario.fit(null.full, beta)
        outcome = scenario.apply(_raised_to_limit, null, beta, fitted, restricted, outcome)
    return _raised_by_removals(runner, null, beta, outcome, tolerance, vector_of)


def _raised_by_removals(
    runner: Runner,
    null: Null,
    beta: Array,
    outcome: Outcome,
    tolerance: Tolerance,
    vector_of: Callable[[Runner], Rows],
) -> Outcome:
    """Without the true outliers the vector is standard normal, however they biased the fits."""
    theta, observed = runner.fit(null.restricted, beta).theta, vector_of(runner)
    removals = [(placings.without_excess, tolerance)] + [
        (placings.without_outliers, (null, tolerance, anchor))
        for anchor in ([] if null.is_simple else np.flatnonzero(tolerance.allowed))
    ]
    for kernel, setting in removals:
        rest = runner.with_counts(runner.apply(kernel, setting, beta, theta), theta)
        outcome = runner.map(_raised_by_change, (null,), observed, vector_of(rest), outcome)
    return outcome


def _rao_if_fitted(
    model: Model, layout: Layout, null: Null, counts: PerCell, beta: Array, restricted: Estimate
) -> Rows:
    vector = rao_vector(model, null, restricted.theta, sample_of(layout, counts, beta))
    return jnp.where(succeeded(restricted.status), vector, jnp.nan)


def _wald_if_fitted(
    model: Model, layout: Layout, null: Null, counts: PerCell, beta: Array, fitted: Estimate
) -> Rows:
    at = wald_point(null, fitted.theta)
    covariance = expected_covariance(model, layout, null.full, counts, beta, at)
    return jnp.where(succeeded(fitted.status), wald_vector(null, fitted.theta, covariance), jnp.nan)


def _first_order(
    model: Model,
    layout: Layout,
    setting: tuple[Null, Tolerance],
    counts: PerCell,
    beta: Array,
    theta: Theta,
    plain: Outcome,
) -> Outcome:
    null, (epsilon, allowed) = setting
    influence = vector_influence(model, null, theta, sample_of(layout, counts, beta))

    def harm(anchor: Array) -> Array:
        placing = placings.worst_placing(influence, allowed, anchor)
        return jnp.sum(jnp.sum(influence * placing, (1, 2)) ** 2)

    worst = jnp.where(allowed.ravel(), jax.vmap(harm)(jnp.arange(allowed.size)), 0.0).max()
    return _raised_to_noncentral(null, plain, epsilon**2 * worst)


def _raised_by_change(null: Null, observed: Rows, without: Rows, so_far: Outcome) -> Outcome:
    change = jnp.sum((observed - without) ** 2)
    # Where only the outliers make a test possible, they can explain any statistic.
    undefined = ~jnp.isfinite(change)
    so_far = so_far._replace(pvalue=jnp.where(undefined, 1.0, so_far.pvalue))
    return _raised_to_noncentral(null, so_far, jnp.where(undefined, 0.0, change))


def _raised_to_noncentral(null: Null, so_far: Outcome, noncentrality: Array) -> Outcome:
    variances = null.rows.astype(float)
    shifts = noncentrality * variances / variances.sum()
    pvalue = quadratic_form_tail(so_far.statistic, variances, shifts)
    return outcome_of(so_far.statistic, jnp.maximum(pvalue, so_far.pvalue), so_far.status)


def _raised_to_limit(
    model: Model,
    layout: Layout,
    null: Null,
    expected: PerCell,
    beta: Array,
    fitted: Estimate,
    restricted: Estimate,
    so_far: Outcome,
) -> Outcome:
    units = expected.sum(1)
    population = Population(units[None], (expected / units[:, None])[None])
    mean, covariance = wald_limit(model, layout, null, population, beta, fitted.theta)
    pvalue = squared_norm_tail(so_far.statistic, mean, covariance)
    # Outliers that can destroy the estimate can explain any statistic.
    pvalue = jnp.where(succeeded(fitted.status), pvalue, 1.0)
    status = jnp.maximum(so_far.status, restricted.status)
    return outcome_of(so_far.statistic, jnp.maximum(pvalue, so_far.pvalue), status)
