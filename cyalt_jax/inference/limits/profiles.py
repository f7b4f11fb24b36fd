"""Profile limits of every row: the secant method on fits under "quantity = value", in batches.

A row whose path is not plain, because a fit on it fails or a lower one lies elsewhere, is left to
the `Profiler` of a single fit. If that would take many seconds, the row gets NaN.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import cells_at, sensitivity
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import inverse_in
from cyalt_jax.estimation.search.descent import SCORING, descend_from
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.limits.restricted_fits import (
    HORIZON,
    OTHER_BETAS,
    Profiler,
    has_one_minimum,
)
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import stretch
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.buffers import buffers
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.status import succeeded

T = TypeVar("T")
PerRow = Float[np.ndarray, " row"]
# Given some rows, their starts and their values: the restricted estimates, and the test's `root`.
RestrictedFit = Callable[[np.ndarray, np.ndarray, PerRow], tuple[np.ndarray, PerRow]]

_MOST_TRIALS, _MOST_FAILURES, _STEPS, _TOLERANCE = 30, 6, 40, 1e-6
# In standard errors. The last secant step is taken unchecked, and leaves a far smaller error.
_ACCURACY = 1e-4
# A usual path takes about a hundred.
_MOST_READINGS = 2000


def profile_ends(
    rows: FittedRows,
    quantities: Sequence[Quantity],
    centre: Float[np.ndarray, "row value"],
    error: Float[np.ndarray, "row value"],
    z: Float[np.ndarray, "2 1"],
) -> Float[np.ndarray, "row 2 value"]:
    """On the stretched scale. A side whose `z` is 0 is not wanted, and stays at the centre."""
    ends = np.stack([centre, centre], 1)
    entries = [(quantity, entry) for quantity in quantities for entry in range(quantity.size)]
    for positions, alike in rows.at_each_beta(succeeded(rows.status)):
        others = _other_starts(alike)
        for column, (quantity, entry) in enumerate(entries):
            farthest = np.ravel(compiled_quickly(stretch)(quantity.domain, quantity.extremes))
            at = centre[positions, column], error[positions, column]
            for side in np.flatnonzero(z):
                line = _Line(*at, float((-1, 1)[side] * z[side, 0]), farthest[side])
                found = _limits(alike, quantity.stretched, entry, line, others)
                ends[positions, side, column] = found
    return ends


@dataclass(frozen=True)
class _Line:
    """The values from each row's `centre` to the `end` of the range, on the side of `z`."""

    centre: PerRow
    error: PerRow
    z: float
    end: float

    def value(self, rows: np.ndarray, distance: PerRow) -> PerRow:
        """At a distance in standard errors."""
        value = self.centre[rows] + np.sign(self.z) * distance * self.error[rows]
        return np.minimum(value, self.end) if self.z > 0 else np.maximum(value, self.end)


def _limits(
    rows: FittedRows, function: Partial, entry: int, line: _Line, others: list[np.ndarray]
) -> PerRow:
    def fit(chosen: np.ndarray, start: np.ndarray, value: PerRow) -> tuple[np.ndarray, PerRow]:
        shared = rows.problem, rows.region, function, np.int64(entry)
        own = rows.data[chosen].astype(float), rows.beta[chosen], rows.divergence[chosen]
        return rows.map(_restricted_fit, shared, *own, start, value)

    limits, varies = line.centre.copy(), np.flatnonzero(line.error > 0)
    distance = _crossings(fit, line, varies, rows.theta[varies])
    is_end = line.value(varies, distance) == line.end
    for start in others:
        if len(at := np.flatnonzero(np.isfinite(distance) & ~is_end)):
            beyond = line.value(varies[at], distance[at] + 1e-3 * abs(line.z))
            distance[at[fit(varies[at], start[varies[at]], beyond)[1] < abs(line.z)]] = np.nan
    limits[varies] = line.value(varies, distance)
    for row in varies[np.isnan(distance)]:
        profiler = Profiler(_OneRow(rows, row), function)
        with suppress(_GivenUp):
            limits[row] = profiler.limit(entry, line.centre[row], line.error[row], line.z, line.end)
    return limits


def _crossings(fit: RestrictedFit, line: _Line, rows: np.ndarray, starts: np.ndarray) -> PerRow:
    """The distance at which the test's root reaches z, or NaN if the path to it is not plain."""
    z, found, active = abs(line.z), np.full(len(rows), np.nan), np.arange(len(rows))
    # The trial, the one before with its excess over z, the bracket so far, and the failed fits.
    state: Any = np.tile([[z], [0], [-z], [0], [np.inf], [0]], len(rows))
    for _ in range(_MOST_TRIALS):
        if not len(active):
            break
        trial, before, old_excess, inside, outside, failures = state
        at: np.ndarray = rows[active]
        value = line.value(at, trial)
        trial = np.abs(value - line.centre[at]) / line.error[at]
        theta, root = fit(at, starts, value)
        is_kept = (excess := root - z) <= 0
        inside, outside = np.where(is_kept, trial, inside), np.where(excess > 0, trial, outside)
        with np.errstate(invalid="ignore", divide="ignore"):
            secant = trial - excess * (trial - before) / (excess - old_excess)
        farthest = np.where(np.isinf(outside), 2.5 * trial, outside)
        is_safe = (inside <= secant) & (secant <= farthest)
        otherwise = np.where(np.isinf(outside), farthest, (inside + outside) / 2)
        # A fit that has failed may be found from nearer by.
        has_failed = np.isnan(root)
        following = np.where(has_failed, (inside + trial) / 2, np.where(is_safe, secant, otherwise))

        is_open = is_kept & ((value == line.end) | (trial > HORIZON))
        is_settled = is_safe & (np.abs(following - trial) < _ACCURACY)
        found[active] = np.where(is_open, np.inf, np.where(is_settled, following, np.nan))
        goes_on = ~(is_open | is_settled) & (failures + has_failed <= _MOST_FAILURES)
        starts = np.where((excess < z / 2)[:, None], theta, starts)[goes_on]
        last = np.where(has_failed, [before, old_excess], [trial, excess])
        state = np.array([following, *last, inside, outside, failures + has_failed])[:, goes_on]
        active = active[goes_on]
    return found


def _restricted_fit(
    problem: Problem,
    region: Region,
    function: Partial,
    entry: Array,
    data: DataSet,
    beta: Array,
    least: Array,
    start: Theta,
    value: Array,
) -> tuple[Theta, Array]:
    """The fit where the entry has this value, and the test's statistic as a normal deviate."""

    def entry_at(theta: Theta) -> Array:
        values = function(theta)
        return jnp.sum(jnp.where(np.arange(len(values)) == entry, values, 0.0), keepdims=True)

    def equations(theta: Theta) -> Array:
        if region.constraint is None:
            return entry_at(theta) - value
        return jnp.concatenate([entry_at(theta) - value, region.constraint(theta) - region.target])

    sample = problem.sample(data, beta)
    restricted = Region(region.lower, region.upper, cast(Any, equations), 0.0)
    theta, divergence, status = descend_from(
        sample, SCORING, restricted, start, _TOLERANCE, _STEPS
    ).estimate
    # The statistic is this multiple of a chi-square variable.
    cells = cells_at(theta, sample)
    curvature = sensitivity(cells, sample)
    shift = inverse_in(region, theta, curvature) @ value_and_slopes(entry_at, theta)[1][:, 0]
    weight = (shift @ sample.variability(cells) @ shift) / (shift @ curvature @ shift)
    weight = jnp.where((beta == 0) & problem.loss.is_density_power, 1.0, weight)
    rise = 2 * sample.units * jnp.maximum(divergence - least, 0) / (1 + beta)
    return theta, jnp.where(succeeded(status) & (weight > 0), jnp.sqrt(rise / weight), jnp.nan)


def _other_starts(rows: FittedRows) -> list[np.ndarray]:
    """As those of `Profiler`. A row with no estimate at another beta repeats its own."""
    if has_one_minimum(rows.problem, rows.beta[0]):
        return []

    def estimates(beta: float, chosen: np.ndarray, live: np.int64) -> np.ndarray:
        start = rows.theta[chosen]
        # No row is audited, since these fits are only starts.
        batch = rows.batch_of(rows.data[chosen].astype(float), start, live, 0 * chosen)
        found = batch.fit(rows.region, np.float64(beta))
        return np.where(np.asarray(succeeded(found.status))[:, None], found.theta, start)[:live]

    parts = list(buffers(0, len(rows), rows.problem.work))
    others = (np.concatenate([estimates(beta, *part) for part in parts]) for beta in OTHER_BETAS)
    return [rows.theta, *others]


class _GivenUp(Exception):
    """A path has used up its readings of the loss."""


@dataclass(eq=False)
class _Rationed(Runner):
    readings: int = _MOST_READINGS

    def apply(self, kernel: Callable[..., T], setting: object, beta: Tuning, *own: object) -> T:
        self.readings -= 1
        if self.readings < 0:
            raise _GivenUp
        return super().apply(kernel, setting, beta, *own)


class _OneRow:
    """A row as the `Profiler` takes a fit."""

    def __init__(self, rows: FittedRows, row: int) -> None:
        self.model: LifetimeModel = rows.problem.model
        self.beta, self._theta, self._region = float(rows.beta[row]), rows.theta[row], rows.region
        data = np.asarray(rows.data[row], float)
        self._runner = _Rationed(rows.problem, data, self._theta, rows.solver)
