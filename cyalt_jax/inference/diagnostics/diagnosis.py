"""Which counts or records are outlying."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.counts import Data
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.diagnostics.cells import CellChecks
from cyalt_jax.inference.diagnostics.records import RecordChecks
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.status import succeeded
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd

# Outliers drag a less robust fit towards themselves, and good cells then take the blame.
_ROBUST_BETA = 0.4


class Checks(Protocol):
    """How one fit's cells or records are judged. `groups` has the group of each row of `table`."""

    noun: str
    correction: str
    most_named: float
    allows_robust: bool
    groups: np.ndarray

    def measured(self, runner: Runner, beta: np.float64, theta: EitherArray) -> Any: ...

    def judged(self, own: Any, judge: Any, is_robust: bool, /) -> tuple[np.ndarray, ...]:
        """Expected values, residuals and p-values by the `judge`; `own` weights and influence."""

    def table(self, columns: dict[str, np.ndarray]) -> "pd.DataFrame": ...

    def described(self, row: dict[str, Any], /) -> str: ...

    def set_aside(self, rows: np.ndarray, expected: np.ndarray, /) -> Runner:
        """The data with these rows left out, or holding what is `expected` of them."""


def checks_of(fit: Fitted) -> Checks:
    data = fit.data
    return CellChecks(fit, data) if isinstance(data, Data) else RecordChecks(fit, data)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summarised):
    """What `Fit.diagnose` returns: which counts or records are outlying.

    For counts the arrays are [group, cell]; with causes of failure, the cells are those of the
    model's `cell_probabilities`. For `Lifetimes` they have an entry for each record.

    Attributes:
        fit: The fit that was diagnosed.
        beta: The β of the fit behind `expected`, `residuals`, `pvalues` and `flags`. It is the
            fit's own, raised to 0.4 if the data allow, since outliers drag a less robust fit.
        level: Clean data raise any flag with at most this probability.
        expected: The fitted counts. For a record, the number of its group's units that should lie
            as far out.
        residuals: Count minus fitted, in standard deviations. For a record, its normal score.
        pvalues: P-values that allow for the number of cells or units.
        flags: Whether each p-value is below `level`.
        weights: The weight in the fit itself: for a cell, p^β over its group's largest.
        influence: How many standard errors one more such unit would move the fit itself.
    """

    fit: Fitted
    beta: float
    level: float
    expected: np.ndarray
    residuals: np.ndarray
    pvalues: np.ndarray
    flags: np.ndarray
    weights: np.ndarray
    influence: np.ndarray

    @cached_property
    def _checks(self) -> Checks:
        return checks_of(self.fit)

    @property
    def verdict(self) -> str:
        """The flagged cells or records in words."""
        if not self.flags.any():
            return "none"
        flagged, most = self.to_frame().query("flag"), self._checks.most_named
        named = flagged.nsmallest(int(most), "pvalue") if most < np.inf else flagged
        others = [f"and {len(flagged) - len(named):,} more"] if len(flagged) > len(named) else []
        return "; ".join([*self._in_words(named.index), *others])

    def _in_words(self, rows: Any) -> list[str]:
        """These rows of `to_frame`."""
        checks, picked = self._checks, self.to_frame().iloc[rows].to_dict("records")
        return [f"group {row['group']}, {row['count']} {checks.described(row)}" for row in picked]

    @property
    def _heading(self) -> str:
        return f"Outlying {self._checks.noun}s"

    def to_frame(self) -> "pd.DataFrame":
        """A row per cell or record, with its entry of each array."""
        columns = {
            "expected": self.expected,
            "residual": self.residuals,
            "weight": self.weights,
            "influence": self.influence,
            "pvalue": self.pvalues,
            "flag": self.flags,
        }
        return self._checks.table(columns)

    def summary(self) -> Summary:
        checks = self._checks
        title = f"{checks.noun.title()} diagnostics, from the fit at beta = {self.beta:g}"
        notes = [f"The p-values allow for the number of {checks.noun}s ({checks.correction})."]
        if self.beta != self.fit.beta:
            notes.append(f"Weights and influence are those of the fit at beta = {self.fit.beta:g}.")
        return Summary(title, [(self._heading, self.verdict)], self.to_frame(), notes)


def diagnose(fit: Fitted, level: float) -> Diagnosis:
    checks, runner, beta = checks_of(fit), fit._runner, np.float64(fit.beta)
    own = judge = checks.measured(runner, beta, fit._theta)
    if checks.allows_robust and (beta < _ROBUST_BETA or not runner.problem.loss.is_density_power):
        runner, robust_beta = runner.with_dpd(), np.float64(max(fit.beta, _ROBUST_BETA))
        found = runner.fit(fit._region, robust_beta)
        if succeeded(int(found.status)):
            beta, judge = robust_beta, checks.measured(runner, robust_beta, found.theta)
    expected, residuals, pvalues, *of_fit = checks.judged(own, judge, bool(beta >= _ROBUST_BETA))
    arrays = expected, residuals, pvalues, pvalues < level, *of_fit
    return Diagnosis(fit, float(beta), level, *map(validation.frozen, arrays))
