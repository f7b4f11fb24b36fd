"""The interval methods by name, and every row's estimates and limits by any of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cyalt_jax import validation
from cyalt_jax.estimation.bootstrap import require_feasible
from cyalt_jax.inference.limits.fitted_rows import FittedRows, ResampleCounts
from cyalt_jax.inference.limits.intervals import Limits, Quantity, normal_quantile
from cyalt_jax.inference.limits.large_sample import DIRECT, TRANSFORMED
from cyalt_jax.inference.limits.life_limits import diverges_at, steps_to_edge
from cyalt_jax.inference.limits.own_method import OwnMethod, own_method
from cyalt_jax.inference.limits.percentiles import BCA, PERCENTILE
from cyalt_jax.inference.limits.profiles import ADJUSTED_PROFILE, PROFILE
from cyalt_jax.inference.limits.protocol import Estimate, Method
from cyalt_jax.runtime.trees import joined

METHODS = {
    method.name: method
    for method in (TRANSFORMED, DIRECT, PROFILE, PERCENTILE, BCA, ADJUSTED_PROFILE)
}
# The bootstrap estimates that are held at once.
_MOST_DRAWS = 2**17


class RowLimits(NamedTuple):
    """The values are those of all the quantities in turn. NaN marks a row that has none."""

    value: Float[np.ndarray, "row value"]
    stderr: Float[np.ndarray, "row value"]
    limits: dict[str, Float[np.ndarray, "row 2 value"]]
    resamples: ResampleCounts


def method_for(given: str | OwnMethod | Method, resamples: int, name: str = "") -> Method:
    if callable(given):
        name = name or getattr(given, "__name__", "own").replace("<lambda>", "own")
        return own_method(name, given, checked_resamples(resamples))
    if not isinstance(given, Method):
        given = METHODS[validation.choice(given, METHODS, "interval method (or give a function)")]
    return given


def checked_resamples(resamples: int, name: str = "replications") -> int:
    return require_feasible(validation.whole(resamples, name, 19))


def checked_limits(wanted: Limits) -> tuple[Method, Limits]:
    normal_quantile(wanted.confidence, wanted.side)
    if not (method := method_for(wanted.method, wanted.replications)).resamples:
        return method, wanted._replace(seed=0)
    resamples, seed = checked_resamples(wanted.replications), validation.seed_value(wanted.seed)
    return method, wanted._replace(replications=resamples, seed=seed)


def rows_at_a_time(methods: Sequence[Method], usual: int) -> int:
    return int(min([usual, *(method.rows_at_a_time for method in methods)]))


def estimate_of(
    rows: FittedRows, quantities: Sequence[Quantity], methods: Sequence[Method], wanted: Limits
) -> Estimate:
    sides = np.array([wanted.side != "upper", wanted.side != "lower"])
    studentises = any(method.studentises for method in methods)
    return Estimate(rows, quantities, sides, wanted.replications, studentises)


def limits_of_rows(
    rows: FittedRows, quantities: Sequence[Quantity], methods: Sequence[Method], wanted: Limits
) -> RowLimits:
    """Of `wanted`, the method and the seed are not used. The methods share their resamples."""
    is_drawn = any(method.resamples for method in methods)
    size = max(_MOST_DRAWS // wanted.replications, 1) if is_drawn else len(rows)
    parts = (rows.picked(slice(first, first + size)) for first in range(0, len(rows), size))
    estimates = (estimate_of(part, quantities, methods, wanted) for part in parts)
    found = joined([limits_of(estimate, methods, wanted.confidence) for estimate in estimates])
    return found._replace(resamples=found.resamples.reshape(-1, 4).sum(0))


@np.errstate(invalid="ignore", over="ignore")
def limits_of(estimate: Estimate, methods: Sequence[Method], confidence: float) -> RowLimits:
    """A one-sided limit is one end of an interval that leaves as much out on the other side."""
    value, asked = estimate.value, estimate.sides[:, None]
    confidence = confidence if asked.all() else 2 * confidence - 1
    extremes = np.hstack([estimate.quantities[at].extremes for at in estimate.owner])
    is_defined = np.isfinite(value) & np.isfinite(estimate.delta.error)
    is_endless, limits = np.isposinf(value)[:, None], {}
    is_checked = asked[1] and not all(method.sees_tails for method in methods)
    unbounded = _unbounded(estimate, normal_quantile(confidence)) if is_checked else False
    for method in methods:
        ends = np.stack(method.limits(estimate, confidence), 1)
        ends = np.clip(ends, *extremes) if method.keeps_to_range else ends
        if not method.sees_tails:
            ends[:, 1][unbounded & ~np.isnan(ends[:, 1])] = np.inf
        if not (is_defined.all() and asked.all()):
            # Of an infinite estimate, only a method that has been to the tails finds a limit.
            is_given = asked & (
                ~is_endless | (np.isfinite(ends) & (method.sees_tails or method.predicts))
            )
            ends = np.where(is_given, ends, extremes)
            ends = np.where(is_defined[:, None] | is_endless, ends, np.nan)
        limits[method.name] = ends
    is_drawn = any(method.resamples for method in methods)
    counts = estimate.resampled.counts if is_drawn else np.zeros(4, int)
    return RowLimits(value, np.where(is_endless[:, 0], np.inf, estimate.stderr), limits, counts)


def _unbounded(estimate: Estimate, z: float) -> np.ndarray:
    """[row, value]: whether parameters within z standard errors make the value infinite."""
    rows, found = estimate.rows, np.zeros(estimate.value.shape, bool)
    for at, quantity in enumerate(estimate.quantities):
        if quantity.can_diverge:
            shared = rows.problem.model, rows.region, quantity.stretched
            steps = steps_to_edge(rows.problem.model, rows.cov, z)
            found[:, estimate.owner == at] = rows.map(diverges_at, shared, rows.theta, steps)[
                :, None
            ]
    return found
