"""Which counts or records part a robust estimate from that of maximum likelihood."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.counts import Data
from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.equations import cells_at, sensitivity
from cyalt_jax.estimation.sandwich import inverse_in
from cyalt_jax.inference.diagnostics.cells import CellChecks
from cyalt_jax.inference.diagnostics.diagnosis import Diagnosis, checks_of
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.limits.intervals import Quantity, with_slopes
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import Cells, Problem, Sample
from cyalt_jax.status import succeeded


def pulls(robust: Fitted, data: Data, quantity: Quantity) -> np.ndarray:
    """How much further each cell of a `Diagnosis` pulls maximum likelihood than the robust fit.

    To first order they add up to the difference in the quantity, on its stretched scale.
    """
    runner, slope = robust._runner, with_slopes(quantity.stretched, robust._theta)[1][:, 0]
    found = np.asarray(
        runner.apply(_excess_pull, robust._region, np.float64(robust.beta), robust._theta, slope)
    )
    cells = CellChecks(robust, data)
    return runner.scheme.in_place(found, cells.counts.shape)[cells.real]


def classical_without(classical: Fitted, robust: Diagnosis, rows: np.ndarray) -> Theta | None:
    """Any estimate with these records left out, or these cells as the robust fit expects."""
    runner = checks_of(classical).set_aside(rows, robust.expected)
    found = runner.fit(classical._region, np.float64(0))
    return found.theta if succeeded(int(found.status)) else None


def _excess_pull(
    problem: Problem, region: Region, counts: Array, beta: Array, theta: Theta, slope: Array
) -> PerCell:
    def pull(sample: Sample) -> PerCell:
        cells = cells_at(theta, sample)
        direction = slope @ inverse_in(region, theta, sensitivity(cells, sample))

        def of_surplus(own: Cells, part: Sample) -> PerCell:
            scores, expected = part.scores_of_units(own)
            surplus = part.weights * part.proportions - expected
            return jnp.tensordot(direction, scores, 1) * surplus

        return sample.by_group(of_surplus, cells)

    likelihood = problem.likelihood.sample(counts, 0.0)
    return pull(likelihood) - pull(problem.sample(counts, beta))
