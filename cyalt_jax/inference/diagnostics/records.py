"""Which recorded lifetime is wrong. docs/methods.md has the formulas."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import bdtrc, ndtri, stdtr

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.estimation.record_checks import RecordMeasures, record_measures
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.observations import why_not_robust
from cyalt_jax.schemes.times.records import NO_CAUSE, fields_of
from cyalt_jax.status import succeeded
from cyalt_jax.summary import format_number

if TYPE_CHECKING:
    import pandas as pd

_LEAST = 1e-300
# With fewer, a tail that the test did not reach would excuse any lifetime at all.
_LEAST_FREEDOM = 2.0
# The records that a fit may leave out, their share of the failures, and the level for doing so.
_MOST_LEFT_OUT, _SHARE_LEFT_OUT, _CLEAR = 3, 0.2, 0.01
# The refits for each, and the part of a unit that makes no difference to them.
_MOST_REFITS, _NEGLIGIBLE = 20, 0.001


class RecordChecks:
    """The `Checks` of lifetimes. Arrays have an entry for each record."""

    noun, correction, most_named = "unit", "Bonferroni", 8.0

    def __init__(self, fit: Fitted, data: Lifetimes) -> None:
        self.fit, self.data, self.groups = fit, data, data.group
        self.allows_robust = why_not_robust(data) is None

    def measured(self, runner: Runner, beta: np.float64, theta: EitherArray) -> RecordMeasures:
        found = record_measures(runner, self.fit._region, beta, theta)
        return jax.tree.map(lambda each: np.asarray(each)[..., : len(self.data)], found)

    def judged(self, own: Any, judge: RecordMeasures, is_robust: bool) -> tuple[np.ndarray, ...]:
        judge = judge if is_robust else self._without_outliers(judge)
        return *_judged(self.data, judge), own.weight, own.influence

    def table(self, columns: dict[str, np.ndarray]) -> "pd.DataFrame":
        return self.data.to_frame().assign(**columns)

    def described(self, record: dict[str, Any]) -> str:
        lower, upper = format_number(record["lower"]), format_number(record["upper"])
        events = {"exact": f"failed at {lower}", "right": f"still working at {lower}"}
        event = events.get(record["kind"], f"failed in ({lower}, {upper}]")
        return f"{event} ({'early' if record['residual'] < 0 else 'late'})"

    def set_aside(self, rows: np.ndarray, _: object = None) -> Runner:
        """For the likelihood."""
        counts = self.data.counts.astype(float)
        counts[rows] = 0
        return self._with_counts(counts)

    def _with_counts(self, counts: np.ndarray) -> Runner:
        """Rows with no units stay, so that nothing is compiled again."""
        rows = np.flatnonzero(counts == 0)
        data, runner = self.data, self.fit._shared_runner
        earliest = np.where(data.lower > 0, data.lower, data.upper).min()
        fields = fields_of(records := np.array(runner.data))
        # At so early a time nothing overflows.
        lower, upper, count, cause = map(np.asarray, fields[:4])
        lower[rows] = np.maximum(data.entry[rows], earliest)
        upper[rows], cause[rows], count[: len(counts)] = np.inf, NO_CAUSE, counts
        return runner.with_data(records, runner.start)

    def _without_outliers(self, measures: RecordMeasures) -> RecordMeasures:
        """Stands in for a robust fit, since an outlier drags any other until it looks usual.

        As in Rosner's test, the furthest records are left out in turn. The fit that counts is the
        last one by which the record just left out is clearly outlying.
        """
        data, judge, kept = self.data, measures, np.ones(len(self.data), bool)
        spare = max(_SHARE_LEFT_OUT * data.counts[np.isfinite(data.upper)].sum(), 1)
        for _ in range(_MOST_LEFT_OUT):
            if not (candidates := np.flatnonzero(kept & (data.counts <= spare))).size:
                break
            row = candidates[np.argmin(_tails(measures).min(0)[candidates])]
            kept[row], spare = False, spare - data.counts[row]
            if (found := self._without_excess(kept)) is None:
                break
            measures = found
            if _judged(data, measures)[2][row] < _CLEAR:
                judge = measures
        return judge

    def _without_excess(self, kept: np.ndarray) -> RecordMeasures | None:
        """By the fit in which the records that are not `kept` hold only the units that it expects.

        To drop a record of many units would cut off a tail, which a fit to the rest then finds
        impossible. So those units come back as far as there is room, as in the EM algorithm.
        """
        fit, data, beta = self.fit, self.data, np.float64(self.fit.beta)
        counts = 1.0 * data.counts * kept
        for _ in range(_MOST_REFITS):
            rest = self._with_counts(counts)
            if not succeeded(int((found := rest.fit(fit._region, beta)).status)):
                return None
            hazards = self.measured(fit._shared_runner, beta, found.theta).hazards
            measures = self.measured(rest, beta, found.theta)._replace(hazards=hazards)
            before, counts = counts, counts.copy()
            for row in np.flatnonzero(~kept & (data.counts > 1)):
                counts[row] = _room_for(data, measures, counts, int(row))
            if np.allclose(counts, before, rtol=0.01):
                break
        return measures


def _tails(measures: RecordMeasures) -> np.ndarray:
    """The chances of failing as early as each record, and as late."""
    return np.array([-np.expm1(-measures.hazards[1]), np.exp(-measures.hazards[0])])


def _room_for(data: Lifetimes, measures: RecordMeasures, counts: np.ndarray, row: int) -> float:
    """How many of a record's units are expected, beside those of its group that are further out."""
    tails = _tails(measures)
    tail = tails[np.argmin(tails[:, row])]
    others = (data.group == data.group[row]) & (tail <= tail[row]) & (np.arange(len(data)) != row)
    room = data.design.units[data.group[row]] * tail[row] - counts[others].sum()
    if 2 * room >= data.counts[row]:
        # So small an excess cannot hide itself, and a fit without it would only be less sure.
        return data.counts[row]
    return room if room > _NEGLIGIBLE else 0.0


def _judged(data: Lifetimes, measures: RecordMeasures) -> tuple[np.ndarray, ...]:
    """The units that are expected as far out, the residuals and the p-values."""
    failed, surviving = -np.expm1(-measures.hazards), np.exp(-measures.hazards)
    # The normal score of the middle of the record's stretch of probability.
    below, above = failed.mean(0), surviving.mean(0)
    residuals = np.where(
        below < above, ndtri(np.maximum(below, _LEAST)), -ndtri(np.maximum(above, _LEAST))
    )

    # Units that can never fail make a late failure no likelier.
    late = np.maximum(surviving[0] - np.where(np.isinf(data.upper), 0, measures.immune), 0)
    tails = np.array([failed[1], late])
    # The allowance for the fit's error is the same all along a tail, so further out is rarer.
    widened = stdtr(np.fmax(measures.freedom, _LEAST_FREEDOM), ndtri(tails)).min(0)
    # Several alike in one group are rarer than one. Each unit has its share of the level.
    units, tail = np.array(data.design.units)[data.group], tails.min(0)
    in_group = bdtrc(data.counts - 1, units, widened)
    pvalues = np.where(tail < 0.5, 2 * in_group * data.counts.sum() / units, 1.0)
    return units * tail, residuals, np.minimum(pvalues, 1)
