"""Which count is wrong, and whether the model fits."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.counts import Data, cells_frame, observed_by_cause
from cyalt_jax.data.design import cell_table
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import EstimationError
from cyalt_jax.estimation.arranging import arranged
from cyalt_jax.estimation.bootstrap import as_extreme, bootstrap_pvalue, over_resamples
from cyalt_jax.estimation.cell_checks import CellMeasures, cell_measures, deviance_at
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.diagnostics.records import record_diagnostics
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.limits.intervals import report_failures
from cyalt_jax.inference.observations import prepared, problem_and_counts
from cyalt_jax.status import succeeded
from cyalt_jax.summary import Summarised, Summary, format_number

if TYPE_CHECKING:
    import pandas as pd

# Outliers drag a less robust fit towards themselves, and good cells then take the blame.
_ROBUST_BETA = 0.4
_MOST_NAMED = 8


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

    @property
    def verdict(self) -> str:
        """The flagged cells or records in words."""
        if not self.flags.any():
            return "none"
        flagged = self.to_frame().query("flag")
        if isinstance(self.fit.data, Data):
            return "; ".join(self._in_words(flagged.index))
        named = flagged.nsmallest(_MOST_NAMED, "pvalue").index
        others = [f"and {len(flagged) - len(named):,} more"] if len(flagged) > len(named) else []
        return "; ".join([*self._in_words(named), *others])

    def _in_words(self, rows: Any) -> list[str]:
        """These rows of `to_frame`."""
        describe = _described if isinstance(self.fit.data, Data) else _described_record
        return [describe(row) for row in self.to_frame().iloc[rows].to_dict("records")]

    @property
    def _heading(self) -> str:
        return "Outlying cells" if isinstance(self.fit.data, Data) else "Outlying units"

    @property
    def _groups(self) -> np.ndarray:
        """The position of the group in each row of `to_frame`."""
        if isinstance(self.fit.data, Lifetimes):
            return self.fit.data.group
        return cell_table(observed_by_cause(self.fit.data, self.fit.model.causes)[0])["group"]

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
        if isinstance(self.fit.data, Lifetimes):
            return self.fit.data.to_frame().assign(**columns)
        design, counts = observed_by_cause(self.fit.data, self.fit.model.causes)
        cells = cell_table(design)
        picked = {name: array[cells["group"], cells["cell"]] for name, array in columns.items()}
        return cells_frame(design, counts).assign(**picked)

    def summary(self) -> Summary:
        of_cells = isinstance(self.fit.data, Data)
        title = (
            f"{'Cell' if of_cells else 'Unit'} diagnostics, from the fit at beta = {self.beta:g}"
        )
        among = "cells (Holm)" if of_cells else "units (Bonferroni)"
        notes = [f"The p-values allow for the number of {among}."]
        if self.beta != self.fit.beta:
            notes.append(f"Weights and influence are those of the fit at beta = {self.fit.beta:g}.")
        return Summary(title, [(self._heading, self.verdict)], self.to_frame(), notes)


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Summarised):
    """What `Fit.goodness_of_fit` returns.

    Attributes:
        statistic: The deviance at the estimate.
        df: Its nominal degrees of freedom, which the p-value does not use.
        pvalue: From the bootstrap. If small, the model does not account for all of the data.
        replications: The number of bootstrap samples.
        failed: How many of those had no estimate and were left out.
    """

    statistic: float
    df: int
    pvalue: float
    replications: int
    failed: int

    def to_frame(self) -> "pd.DataFrame":
        """The attributes as one row."""
        import pandas as pd

        return pd.DataFrame([vars(self)])

    def summary(self) -> Summary:
        return Summary("Goodness of fit: deviance, with a bootstrap p-value", table=self.to_frame())


def diagnose(fit: Fitted, level: float) -> Diagnosis:
    if isinstance(fit.data, Lifetimes):
        judged_at, by_name = record_diagnostics(fit, fit.data, _ROBUST_BETA)
        by_name["flags"] = by_name["pvalues"] < level
        return Diagnosis(
            fit, judged_at, level, **{k: validation.frozen(v) for k, v in by_name.items()}
        )
    runner, region, beta = fit._runner, fit._region, np.float64(fit.beta)
    design, counts = observed_by_cause(fit.data, fit.model.causes)

    def measured(runner: Runner, beta: np.float64, theta: EitherArray) -> CellMeasures:
        found = jax.device_get(runner.apply(cell_measures, region, beta, theta))
        return jax.tree.map(lambda cells: runner.scheme.in_place(cells, counts.shape), found)

    own = robust = measured(runner, beta, fit._theta)
    if beta < _ROBUST_BETA or not runner.problem.loss.is_density_power:
        runner, robust_beta = runner.with_dpd(), np.float64(max(fit.beta, _ROBUST_BETA))
        found = runner.fit(region, robust_beta)
        if succeeded(int(found.status)):
            beta = robust_beta
            robust = measured(runner, beta, found.theta)

    units = np.array(design.units)[:, None]
    p = np.clip(robust.probability, 0, 1)
    binomial_variance = np.maximum(units * p * (1 - p), 1e-300)
    inflation = robust.residual_variance / binomial_variance
    # A cell that the fit must match exactly has no residual.
    deviation = np.sqrt(binomial_variance * np.where(inflation > 1e-8, inflation, np.inf))
    residuals = np.where(p > 0, (counts - units * p) / deviation, np.where(counts > 0, np.inf, 0))

    # Exact binomial tails, as cells are sparse, widened where the fit adds to the noise.
    tail = np.minimum(bdtr(counts, units, p), bdtrc(counts - 1, units, p))
    widened = ndtr(ndtri(np.minimum(tail, 0.5)) / np.sqrt(np.maximum(inflation, 1)))
    cells = cell_table(design)
    real = cells["group"], cells["cell"]
    pvalues, weights, influence = np.ones_like(p), np.zeros_like(p), np.zeros_like(p)
    pvalues[real] = _holm(2 * widened[real])
    weights[real], influence[real] = own.weight[real], own.influence[real]
    arrays = units * p, residuals, pvalues, pvalues < level, weights, influence
    return Diagnosis(fit, float(beta), level, *map(validation.frozen, arrays))


def goodness_of_fit(fit: Fitted, replications: int, seed: int) -> GoodnessOfFit:
    data = prepared(fit.data, "dpd", [0], "The test of goodness of fit")[0]
    problem, counts = problem_and_counts(data, fit.model, fit._runner.problem.loss)
    source = Runner(problem, counts, fit._theta)
    # The deviance of records depends on how many groups there are.
    source = arranged(source) if problem.scheme.is_table else source
    df = problem.scheme.free_cells - fit.estimated
    # Exact times are binned for the deviance alone, so they never run out of freedom.
    df = df if problem.scheme.is_table else max(df, 1)
    if df < 1:
        raise EstimationError(
            "The model has a parameter for every free count, so its fit cannot be tested. "
            "That needs more inspections or groups."
        )

    def deviance(runner: Runner, theta: EitherArray) -> EitherArray:
        return runner.map(deviance_at, (runner.problem.likelihood,), runner.data, theta)

    def refitted(batch: Runner) -> tuple[Any, Any]:
        found = batch.fit(fit._region, np.float64(fit.beta))
        return deviance(batch, found.theta), found.status

    observed = float(deviance(source, fit._theta))
    drawn, status = over_resamples(refitted, source, fit._theta, replications, seed)
    drawn = drawn[succeeded(status)]
    report_failures(replications - len(drawn), replications)
    pvalue = bootstrap_pvalue(float(as_extreme(drawn, observed).sum()), len(drawn))
    return GoodnessOfFit(observed, df, pvalue, replications, replications - len(drawn))


def _holm(pvalues: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def _described(cell: dict[str, Any]) -> str:
    lower, upper = format_number(cell["lower"]), format_number(cell["upper"])
    when = f"in ({lower}, {upper}]" if cell["kind"] == "failed" else f"at {lower}"
    when += f" from {cell['cause']}" if cell.get("cause") else ""
    expected = f"{cell['expected']:.1f}" if cell["expected"] >= 0.05 else "almost none"
    return (
        f"group {cell['group']}, {cell['count']} {cell['kind']} {when} against {expected} expected"
    )


def _described_record(record: dict[str, Any]) -> str:
    lower, upper = format_number(record["lower"]), format_number(record["upper"])
    events = {"exact": f"failed at {lower}", "right": f"still working at {lower}"}
    event = events.get(record["kind"], f"failed in ({lower}, {upper}]")
    side = "early" if record["residual"] < 0 else "late"
    return f"group {record['group']}, {record['count']} {event} ({side})"
