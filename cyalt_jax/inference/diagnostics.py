"""Which count is wrong, and whether the model fits."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.counts import cells_frame, observed_by_cause
from cyalt_jax.data.design import cell_table
from cyalt_jax.errors import EstimationError
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.intervals import report_failures
from cyalt_jax.kernels.diagnostics import cell_measures, divergence_at
from cyalt_jax.kernels.losses import is_density_power
from cyalt_jax.procedures.bootstrap import as_extreme, bootstrap_pvalue, over_resamples
from cyalt_jax.procedures.runners import Runner
from cyalt_jax.status import succeeded
from cyalt_jax.summary import Summarised, Summary, format_number

if TYPE_CHECKING:
    import pandas as pd

# Outliers drag a less robust fit towards themselves, and good cells then take the blame.
_ROBUST_BETA = 0.4


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summarised):
    """Arrays are [group, cell]. Clean data raise any flag with a probability of at most `level`.

    `expected`, `residuals`, `pvalues` and `flags` come from a robust fit at `beta`, which is the
    fit's own unless that is below 0.4. `weights` (p^beta, over the group's largest) and
    `influence` (standard errors moved per unit) describe the fit itself. With causes of failure,
    the cells are those of the model's `cell_probabilities`.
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
        """The flagged cells in words."""
        flagged = self.to_frame().query("flag").to_dict("records")
        return "; ".join(map(_described, flagged)) or "none"

    def to_frame(self) -> "pd.DataFrame":
        design, counts = observed_by_cause(self.fit.data, self.fit.model.causes)
        cells = cell_table(design)
        columns = {
            "expected": self.expected,
            "residual": self.residuals,
            "weight": self.weights,
            "influence": self.influence,
            "pvalue": self.pvalues,
            "flag": self.flags,
        }
        picked = {name: array[cells["group"], cells["cell"]] for name, array in columns.items()}
        return cells_frame(design, counts).assign(**picked)

    def summary(self) -> Summary:
        title = f"Cell diagnostics, from the fit at beta = {self.beta:g}"
        notes = ["The p-values allow for the number of cells (Holm)."]
        if self.beta != self.fit.beta:
            notes.append(f"Weights and influence are those of the fit at beta = {self.fit.beta:g}.")
        return Summary(title, [("Outlying cells", self.verdict)], self.to_frame(), notes)


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Summarised):
    """A small `pvalue` says that the model does not account for all of the counts."""

    statistic: float
    df: int
    pvalue: float
    replications: int
    failed: int

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([vars(self)])

    def summary(self) -> Summary:
        return Summary("Goodness of fit: deviance, with a bootstrap p-value", table=self.to_frame())


def diagnose(fit: Fitted, level: float) -> Diagnosis:
    runner, region, beta = fit._runner, fit._region, np.float64(fit.beta)
    own = robust = jax.device_get(runner.apply(cell_measures, region, beta, fit._theta))
    if beta < _ROBUST_BETA or not is_density_power(runner.problem.loss):
        runner, robust_beta = runner.with_dpd(), np.float64(max(fit.beta, _ROBUST_BETA))
        found = runner.fit(region, robust_beta)
        if succeeded(int(found.status)):
            beta = robust_beta
            robust = jax.device_get(runner.apply(cell_measures, region, beta, found.theta))

    design, counts = observed_by_cause(fit.data, fit.model.causes)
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
    design, source = fit.data.design, fit._runner
    df = sum(map(len, design.inspections)) * max(source.layout.causes, 1) - fit.estimated
    if df < 1:
        raise EstimationError(
            "The model has a parameter for every free count, so its fit cannot be tested. "
            "That needs more inspections or groups."
        )

    def deviance(runner: Runner, theta: EitherArray) -> EitherArray:
        shared = (runner.with_dpd().problem,)
        return runner.map(divergence_at, shared, runner.counts, np.float64(0), theta)

    def refitted(batch: Runner) -> tuple[Any, Any]:
        found = batch.fit(fit._region, np.float64(fit.beta))
        return deviance(batch, found.theta), found.status

    scale = 2 * sum(design.units)
    observed = scale * float(deviance(source, fit._theta))
    drawn, status = over_resamples(refitted, source, fit._theta, replications, seed)
    drawn = scale * drawn[succeeded(status)]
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
