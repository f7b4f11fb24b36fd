"""Profile limits: the values of a quantity that the divergence test does not reject.

From each row's estimate, the fit under "quantity = value" is followed outwards, by the secant
method, until the test rejects it. docs/methods.md has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from cyalt_jax.inference.limits.delta import delta_method
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.limits.life_limits import steps_to_edge
from cyalt_jax.inference.limits.median_bias import influence_at, median_bias
from cyalt_jax.inference.limits.restricted_fits import (
    ByScipy,
    Entry,
    GivenUp,
    OnDevice,
    PerRow,
    RestrictedFit,
)
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.model.parameters import is_stretched, stretch
from cyalt_jax.status import succeeded

_MOST_TRIALS = 120
# A path ends after so many standard errors. Just after a step in stress those of a life are tiny,
# so on a log scale it ends at a factor.
_HORIZON, _LOG_HORIZON = 300, np.log(1e20)
# Beyond this, a side is open if the root has levelled off: if its rise against the log of the
# distance is less than the share of the way to that horizon.
_FAR = np.log(100)
# Where to look first around an infinite estimate, in half-widths of a large-sample interval.
_REACH, _HALVINGS = 4, 9
# Fits at these betas lie near the other minima, if there are any.
_OTHER_BETAS = 0.01, 1.0


def profile_ends(
    rows: FittedRows, quantities: Sequence[Quantity], z: Float[np.ndarray, "2 1"], adjusts: bool
) -> Float[np.ndarray, "row 2 value"]:
    """On the stretched scale, and infinite if none is found. Where `z` is 0, none is sought.

    If it `adjusts`, the test's root is taken about its mean, and not about 0.
    """
    entries = [(quantity, at) for quantity in quantities for at in range(quantity.size)]
    ends = np.full((len(rows), 2, len(entries)), np.nan)
    for positions, alike in rows.at_each_beta(succeeded(rows.status)):
        others, influence = _other_starts(alike), influence_at(alike) if adjusts else None
        for column, (quantity, at) in enumerate(entries):
            farthest = np.ravel(stretch(quantity.domain, quantity.extremes))
            is_log = is_stretched(quantity.domain) and np.isinf(quantity.domain.upper)
            bias = median_bias(alike, influence, quantity, at) if influence else 0 * alike.beta
            estimate, starts, centre, error = _origins(alike, quantity, at, z.max())
            ends[positions, :, column] = estimate[:, None]
            for side in np.flatnonzero(z):
                sign, usual = (-1, 1)[side], z[side, 0]
                # At a low confidence, the bias must not carry a limit past the estimate.
                roots = usual - sign * np.clip(bias, -usual / 2, usual / 2)
                if quantity.limits:
                    # Across a step in stress, the bias at the estimate is not that at the limit.
                    roots = np.maximum(roots, usual)
                origin = np.where(estimate == sign * np.inf, estimate, centre)
                line = _Line(origin, error, sign, roots, farthest[side], is_log)
                entry = Entry(quantity.stretched, np.int64(at))
                found = _limits(alike, entry, line, [starts, *others])
                # A path from an infinite estimate can be rejected where it begins.
                is_empty = np.isinf(estimate) & (sign * found < sign * origin + 1e-3 * error)
                ends[positions, side, column] = np.where(is_empty, estimate, found)
    return ends


def _origins(
    rows: FittedRows, quantity: Quantity, at: int, z: float
) -> tuple[PerRow, np.ndarray, PerRow, PerRow]:
    """The estimates; and where each path begins: its parameters, value and standard error.

    An infinite estimate, such as the logit of a reliability that rounds to 0, can have a finite
    limit. Its path begins about where the values around it turn finite, found by bisection.
    """

    def read(where: FittedRows) -> tuple[np.ndarray, PerRow, PerRow]:
        delta = delta_method(where, [quantity], np.float64(1))
        return where.theta.copy(), np.array(delta.centre[:, at]), np.array(delta.error[:, at])

    starts, centre, error = read(rows)
    estimate = centre.copy()
    lost = np.flatnonzero(np.isinf(estimate))
    reach = np.full(len(lost), _REACH * z)
    for halving in range(_HALVINGS if len(lost) else 0):
        is_beyond, least = np.zeros(len(lost), bool), np.full(len(lost), np.inf)
        for step in steps_to_edge(rows.problem.model, rows.cov[lost], 1).swapaxes(0, 1):
            moved = rows.picked(lost).moved_by(reach[:, None] * step)
            moved = replace(moved, theta=np.clip(moved.theta, rows.region.lower, rows.region.upper))
            thetas, values, errors = read(moved)
            is_beyond |= (values != estimate[lost]) & ~np.isnan(values)
            is_better = (np.abs(values) < least) & np.isfinite(errors)
            least[is_better] = np.abs(values[is_better])
            for whole, part in ((starts, thetas), (centre, values), (error, errors)):
                whole[lost[is_better]] = part[is_better]
        reach += np.where(is_beyond, -0.5, 0.5) * _REACH * z / 2**halving
    return estimate, starts, centre, error


def _other_starts(rows: FittedRows) -> list[np.ndarray]:
    """Those from which a restricted fit may be lower than the one that is followed."""
    is_likelihood = rows.beta[0] == 0 and rows.problem.loss.is_density_power
    if is_likelihood and on_probability_paper(rows.problem.model):
        return []
    found = (rows.estimates_at(np.float64(beta)) for beta in _OTHER_BETAS)
    others = (np.where(succeeded(at.status)[:, None], at.theta, rows.theta) for at in found)
    return [rows.theta, *others]


@dataclass(frozen=True)
class _Line:
    """The values from each row's `centre` to the `end` of the range, on the side of `sign`.

    The limit is where the test's root reaches `z`.
    """

    centre: PerRow
    error: PerRow
    sign: int
    z: PerRow
    end: float
    is_log: bool

    def value(self, rows: np.ndarray, distance: PerRow) -> PerRow:
        """At a distance in standard errors."""
        value = self.centre[rows] + self.sign * distance * self.error[rows]
        return np.minimum(value, self.end) if self.sign > 0 else np.maximum(value, self.end)


def _limits(rows: FittedRows, entry: Entry, line: _Line, starts: list[np.ndarray]) -> PerRow:
    """What the device has lost, or a single fit never gave it, is followed with SciPy."""
    varies = np.flatnonzero((line.error > 0) & np.isfinite(line.centre) & (line.centre != line.end))
    distance = np.full(len(varies), np.nan)
    if rows.is_batch:
        distance = _followed(OnDevice(rows, entry), line, varies, *starts)
    for at in np.flatnonzero(np.isnan(distance)):
        row = varies[at]
        fit = ByScipy(rows, row, entry, line.error[row], line.sign * line.z[row])
        try:
            found = _followed(fit, line, varies[[at]], *starts)[0]
            distance[at] = np.inf if np.isnan(found) else found
        except GivenUp:
            # A single fit has a note to say so, and a batch counts the row as failed.
            distance[at] = np.nan if rows.is_batch else np.inf
    limits = line.centre.copy()
    limits[varies] = np.where(np.isinf(distance), line.sign * np.inf, line.value(varies, distance))
    return limits


def _followed(
    fit: RestrictedFit, line: _Line, rows: np.ndarray, estimates: np.ndarray, *others: np.ndarray
) -> PerRow:
    """The distance to each limit, or NaN if its path is lost.

    The path goes on wherever another start leads to a fit that is not rejected just beyond.
    """
    z, distance = line.z[rows], np.zeros(len(rows))
    going: np.ndarray = np.arange(len(rows))
    starts, roots = estimates[rows], np.zeros(len(rows))
    for _ in range(_MOST_TRIALS):
        distance[going] = _crossings(fit, line, rows[going], starts, distance[going], roots)
        is_at_end = line.value(rows[going], distance[going]) == line.end
        going = going[np.isfinite(distance[going]) & ~is_at_end]
        if not (others and len(going)):
            return distance
        beyond = distance[going] + 1e-3 * z[going]
        at, values = rows[going], line.value(rows[going], beyond)
        tried = [fit(at, start[at], values) for start in others]
        lowest = np.nan_to_num([each.loss for each in tried], nan=np.inf).argmin(0)
        starts, _, roots = (np.array(x)[lowest, range(len(at))] for x in zip(*tried, strict=True))
        is_kept = roots < z[going]
        going, starts, roots = going[is_kept], starts[is_kept], roots[is_kept]
        distance[going] = beyond[is_kept]
    distance[going] = np.nan
    return distance


def _crossings(
    fit: RestrictedFit,
    line: _Line,
    rows: np.ndarray,
    starts: np.ndarray,
    origin: PerRow,
    root: PerRow,
) -> PerRow:
    """Where the test's root, which is `root` at `origin`, reaches z. NaN marks a lost path."""
    z, found, active = line.z[rows], np.full(len(rows), np.nan), np.arange(len(rows))
    # The trial; the one before, and its excess over z; the bracket; the longest step; the failures.
    state: Any = np.broadcast_arrays(origin + z, origin, root - z, origin, np.inf, z, 0)
    for _ in range(_MOST_TRIALS):
        if not len(active):
            break
        trial, before, old_excess, inside, outside, reach, failures = state
        at: np.ndarray = rows[active]
        z = line.z[at]
        value = line.value(at, trial)
        trial = np.abs(value - line.centre[at]) / line.error[at]
        theta, _, root = fit(at, starts, value)
        is_kept, has_failed = (excess := root - z) <= 0, np.isnan(root)
        inside, outside = np.where(is_kept, trial, inside), np.where(excess > 0, trial, outside)
        # A fit that has failed may be found from nearer by.
        reach = np.where(has_failed, (trial - inside) / 4, 1.5 * reach)

        with np.errstate(invalid="ignore", divide="ignore"):
            secant = trial - excess * (trial - before) / (excess - old_excess)
            rise = (excess - old_excess) / np.log(trial / before)
        farthest = np.minimum(outside, inside + reach)
        is_safe = (inside <= secant) & (secant <= farthest) & np.isfinite(old_excess)
        following = np.where(is_safe, secant, np.minimum((inside + outside) / 2, farthest))

        # The last secant step is taken unchecked, and leaves a far smaller error.
        is_close = np.maximum(np.abs(following - trial), np.abs(excess) / 100) < fit.accuracy
        is_settled = (is_safe & is_close) | (outside - inside < fit.accuracy)
        is_at_end = is_kept & (value == line.end)
        gone = line.is_log * trial * line.error[at]
        is_beyond = gone > _LOG_HORIZON if line.is_log else trial > _HORIZON
        is_open = is_kept & np.isinf(outside) & (is_beyond | np.isinf(root))
        is_level = (before > 0) & (gone > _FAR) & (np.abs(rise) < gone / _LOG_HORIZON)
        is_open |= is_level & (is_kept | is_settled)
        verdicts = [is_at_end, is_open, is_settled]
        found[active] = np.select(verdicts, [trial + 1, np.inf, following], np.nan)

        failures = failures + has_failed
        goes_on = ~np.any(verdicts, 0) & (failures <= fit.most_failures) & (reach > fit.accuracy)
        starts = np.where((excess < z / 2)[:, None], theta, starts)[goes_on]
        last = np.where(has_failed, [before, old_excess], [trial, excess])
        state = np.array([following, *last, inside, outside, reach, failures])[:, goes_on]
        active = active[goes_on]
    return found
