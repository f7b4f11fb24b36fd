"""A test turned into limits: how far out along a line its root first reaches a normal quantile."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.model.parameters import is_stretched, stretch

PerRow = Float[np.ndarray, " row"]

_MOST_TRIALS = 120
# A path ends after so many standard errors. Just after a step in stress those of a life are tiny,
# so on a log scale it ends at a factor.
_HORIZON, _LOG_HORIZON = 300, np.log(1e20)
# Beyond this, a side is open if the root has levelled off: if its rise against the log of the
# distance is less than the share of the way to that horizon.
_FAR = np.log(100)
# Over a shorter stride in that log, the rise would be the fits' rounding.
_LEAST_STRIDE = 1e-3


class Trial(NamedTuple):
    """`root` is the test's statistic as a normal deviate, or NaN if there is no fit.

    It is infinite for a value that the entry cannot take, and -inf if none beyond can be rejected.
    """

    theta: Any
    loss: Any
    root: Any


class RestrictedFit(Protocol):
    """A path is followed to this `accuracy` in standard errors, or until so many fits fail."""

    accuracy: float
    most_failures: float

    def __call__(self, rows: np.ndarray, starts: np.ndarray, values: PerRow, /) -> Trial: ...


@dataclass(frozen=True)
class Line:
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


def line_of(quantity: Quantity, centre: PerRow, error: PerRow, sign: int, z: PerRow) -> Line:
    """On the quantity's stretched scale."""
    end = np.ravel(stretch(quantity.domain, quantity.extremes))[int(sign > 0)]
    is_log = is_stretched(quantity.domain) and np.isinf(quantity.domain.upper)
    return Line(centre, error, sign, z, end, is_log)


def followed(
    fit: RestrictedFit, line: Line, rows: np.ndarray, estimates: np.ndarray, *others: np.ndarray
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
    line: Line,
    rows: np.ndarray,
    starts: np.ndarray,
    origin: PerRow,
    root: PerRow,
) -> PerRow:
    """Where the test's root, which is `root` at `origin`, reaches z. NaN marks a lost path."""
    z, found, active = line.z[rows], np.full(len(rows), np.nan), np.arange(len(rows))
    # The trial; the one before, and its excess over z; the root's rise; the bracket; the longest
    # step; the failures.
    state: Any = np.broadcast_arrays(origin + z, origin, root - z, np.inf, origin, np.inf, z, 0)
    for _ in range(_MOST_TRIALS):
        if not len(active):
            break
        trial, before, old_excess, rise, inside, outside, reach, failures = state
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
            stride = np.log(trial / before)
            rise = np.where(np.abs(stride) > _LEAST_STRIDE, (excess - old_excess) / stride, rise)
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
        state = np.array([following, *last, rise, inside, outside, reach, failures])[:, goes_on]
        active = active[goes_on]
    return found
