"""How far the median of an estimate lies from the truth, in standard errors.

The divergence test's signed root is zero where the estimate is right, so this is also the root's
mean. With few failures it is far enough from 0 to make profile limits lopsided, above all those of
a shape. It comes from the second-order expansion of the estimate: see docs/methods.md.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cyalt_jax.estimation.equations import sums_of
from cyalt_jax.estimation.sandwich import sandwich
from cyalt_jax.inference.limits.delta import delta_method
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.trees import stacked
from cyalt_jax.schemes.scheme import Cells, Sample

PerRow = Float[np.ndarray, " row"]

# Derivatives are differences over this many standard errors, which also rounds off any corner.
_STEP = 0.25
_ROUNDING = 1e-12
# Near a singular point, as where a step-stress slope is 0, the expansion gives figures beyond this.
_BROKEN_DOWN = 1


class Influence(NamedTuple):
    """Each row's J⁻¹ / n and covariance; and the score and number of the units in each cell."""

    bread: Any
    cov: Any
    scores: Float[np.ndarray, "row parameter cell"]
    units: Float[np.ndarray, "row cell"]

    def on(self, slopes: Float[np.ndarray, "row parameter"]) -> Float[np.ndarray, "row cell"]:
        """What one unit in each cell adds to the estimate of a function with these slopes."""
        return np.einsum("ri,rij,rjc->rc", slopes, self.bread, self.scores, optimize=True)

    def acceleration(self, slopes: Float[np.ndarray, "row parameter"]) -> PerRow:
        """Efron's constant: a sixth of the skewness of that estimate's linear part."""
        second, third = (np.sum(self.units * self.on(slopes) ** k, 1) for k in (2, 3))
        return third / (6 * np.where(second > 0, second, np.inf) ** 1.5)


def influence_at(rows: FittedRows) -> Influence:
    """The rows share a beta."""
    theta = rows.theta[0] if rows.single else rows.theta
    found = rows.runner.on_cells(_influence, (rows.region,), rows.beta[0], theta, theta)
    return stacked([found]) if rows.single else found


def _influence(region: Region, cells: Cells, sample: Sample, theta: Theta) -> Influence:
    bread, cov = sandwich(region, theta, sums_of(cells, sample))
    scores, shares = sample.scores_of_units(cells)
    units: Any = sample.units * jnp.ravel(shares)
    return Influence(bread / sample.units, cov, scores.reshape(len(theta), -1), units)  # type: ignore[arg-type]


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def median_bias(rows: FittedRows, at: Influence, quantity: Quantity, entry: int) -> PerRow:
    """For one of the quantity's values. It is 0 where the expansion breaks down.

    The estimate is a linear part plus a quadratic one. Its median is the mean of the second where
    the first is zero, less what the first's skewness takes.
    """
    estimate = delta_method(rows, [quantity])
    slopes, value = estimate.slopes[..., entry], estimate.centre[:, entry]
    linear = at.on(slopes)
    # Each sweep takes one more direction out of the covariance and of the units' effects.
    cov, effects = at.cov, at.bread @ at.scores
    error, _, _, cov, effects = _swept(slopes, cov, effects, at.cov)
    quadratic = np.zeros(len(rows))
    for direction in np.eye(slopes.shape[1]):
        _, axis, along, cov, effects = _swept(direction + 0 * slopes, cov, effects, at.cov)
        if not axis.any():
            continue
        for step in (-_STEP, _STEP):
            moved = rows.moved_by(step * axis)
            change = at._replace(scores=influence_at(moved).scores).on(slopes) - linear
            bend = delta_method(moved, [quantity]).centre[:, entry] - value
            quadratic += np.sum(at.units * change * along, 1) / (2 * step)
            quadratic += (np.sum(at.units * change, 1) + bend) / (2 * step**2)
    bias = quadratic / error - at.acceleration(slopes)
    return np.where(np.abs(bias) < _BROKEN_DOWN, bias, 0.0)


def _swept(slopes: np.ndarray, cov: np.ndarray, effects: np.ndarray, whole: np.ndarray) -> Any:
    """For the function with these slopes: its standard error; the step that changes it by that;
    each unit's effect on it, in standard errors; and `cov` and `effects` given its value."""
    variance, before = (np.einsum("ri,rij,rj->r", slopes, each, slopes) for each in (cov, whole))
    error = np.sqrt(np.where(variance > _ROUNDING * before, variance, np.inf))
    axis = np.einsum("rij,rj->ri", cov, slopes) / error[:, None]
    along = np.einsum("ri,ric->rc", slopes, effects) / error[:, None]
    left = cov - axis[:, :, None] * axis[:, None], effects - axis[:, :, None] * along[:, None]
    return error, axis, along, *left
