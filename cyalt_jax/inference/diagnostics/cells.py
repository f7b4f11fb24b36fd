"""Which count is wrong. docs/methods.md has the formulas."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.counts import Data, cells_frame, observed_by_cause
from cyalt_jax.data.design import cell_table
from cyalt_jax.estimation.arranging import arranged, as_given
from cyalt_jax.estimation.cell_checks import CellMeasures, cell_measures
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.summary import format_number

if TYPE_CHECKING:
    import pandas as pd


class CellChecks:
    """The `Checks` of counts. Arrays are [group, cell], and `real` picks the cells that exist."""

    noun, correction, most_named, allows_robust = "cell", "Holm", np.inf, True

    def __init__(self, fit: Fitted, data: Data) -> None:
        self.fit = fit
        self.design, self.counts = observed_by_cause(data, fit.model.causes)
        cells = cell_table(self.design)
        self.real, self.groups = (cells["group"], cells["cell"]), cells["group"]

    def measured(self, runner: Runner, beta: np.float64, theta: EitherArray) -> CellMeasures:
        found = runner.on_cells(cell_measures, (self.fit._region,), beta, theta, theta)
        return jax.tree.map(lambda cells: runner.scheme.in_place(cells, self.counts.shape), found)

    def judged(self, own: CellMeasures, judge: CellMeasures, _: bool) -> tuple[np.ndarray, ...]:
        counts, real, units = self.counts, self.real, np.array(self.design.units)[:, None]
        p = np.clip(judge.probability, 0, 1)
        binomial_variance = np.maximum(units * p * (1 - p), 1e-300)
        inflation = judge.residual_variance / binomial_variance
        # A cell that the fit must match exactly has no residual.
        deviation = np.sqrt(binomial_variance * np.where(inflation > 1e-8, inflation, np.inf))
        impossible = np.where(counts > 0, np.inf, 0)
        residuals = np.where(p > 0, (counts - units * p) / deviation, impossible)
        # Exact binomial tails, as cells are sparse, widened where the fit adds to the noise.
        tail = np.minimum(bdtr(counts, units, p), bdtrc(counts - 1, units, p))
        widened = ndtr(ndtri(np.minimum(tail, 0.5)) / np.sqrt(np.maximum(inflation, 1)))
        pvalues, weights, influence = np.ones_like(p), np.zeros_like(p), np.zeros_like(p)
        pvalues[real] = _holm(2 * widened[real])
        weights[real], influence[real] = own.weight[real], own.influence[real]
        return units * p, residuals, pvalues, weights, influence

    def table(self, columns: dict[str, np.ndarray]) -> "pd.DataFrame":
        picked = {name: array[self.real] for name, array in columns.items()}
        return cells_frame(self.design, self.counts).assign(**picked)

    def described(self, cell: dict[str, Any]) -> str:
        lower, upper = format_number(cell["lower"]), format_number(cell["upper"])
        when = f"in ({lower}, {upper}]" if cell["kind"] == "failed" else f"at {lower}"
        when += f" from {cell['cause']}" if cell.get("cause") else ""
        expected = f"{cell['expected']:.1f}" if cell["expected"] >= 0.05 else "almost none"
        return f"{cell['kind']} {when} against {expected} expected"

    def set_aside(self, rows: np.ndarray, expected: np.ndarray) -> Runner:
        runner, at = as_given(self.fit._runner), (self.real[0][rows], self.real[1][rows])
        counts = np.array(runner.data)
        counts[at] = expected[at]
        return arranged(runner.with_data(counts, self.fit._theta))


def _holm(pvalues: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]
