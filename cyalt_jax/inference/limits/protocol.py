"""What an interval method is, and what it is given. To add one, list it in `methods.py`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cyalt_jax.estimation.bootstrap import over_resamples
from cyalt_jax.estimation.runners import Batch
from cyalt_jax.inference.batches import fit_and_covariance
from cyalt_jax.inference.limits.delta import Delta, delta_method, joint, natural_values
from cyalt_jax.inference.limits.fitted_rows import FittedRows, ResampleCounts, stretched_values
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.status import succeeded

PerValue = Float[np.ndarray, "row value"]
PerDraw = Float[np.ndarray, "row value draw"]


class Resampled(NamedTuple):
    """The estimates of the bootstrap samples. NaN marks a sample that has none."""

    theta: Float[np.ndarray, "row draw parameter"]
    stretched: PerDraw
    value: PerDraw
    stderr: PerDraw | None
    counts: ResampleCounts


@dataclass(frozen=True)
class Estimate:
    """The values of some quantities in each row. Each part is computed when it is first read.

    `sides` says whether the lower limit is wanted, and the upper.
    """

    rows: FittedRows
    quantities: Sequence[Quantity]
    sides: Bool[np.ndarray, " 2"]
    resamples: int
    studentises: bool

    @cached_property
    def delta(self) -> Delta:
        return delta_method(self.rows, self.quantities)

    @property
    def value(self) -> PerValue:
        return self.delta.value

    @property
    def stderr(self) -> PerValue:
        return self.delta.stderr

    @property
    def owner(self) -> np.ndarray:
        """The position of each value's quantity."""
        return np.repeat(range(len(self.quantities)), [each.size for each in self.quantities])

    def natural(self, stretched: Any) -> Any:
        """From the scale that has no bounds to the quantities' own, for [..., value]."""
        return natural_values(joint(self.quantities)[1], stretched)

    @cached_property
    def resampled(self) -> Resampled:
        shape, size = (len(self.rows), self.resamples), self.value.shape[1]
        theta = np.full((*shape, self.rows.theta.shape[1]), np.nan)
        (centre, stderr), counts = np.full((2, *shape, size), np.nan), np.zeros(4, int)
        for at, alike in self.rows.at_each_beta(succeeded(self.rows.status)):
            theta[at], centre[at], stderr[at], audit = over_resamples(
                lambda batch, alike=alike: self._refitted(alike, batch),  # type: ignore[misc]
                alike.runner,
                alike.theta,
                self.resamples,
                alike.seeds,
            )
            failed = np.isnan(centre[at]).any(2)
            counts += [failed.size, failed.sum(), *audit.sum((0, 1))]
        errors = stderr.mT if self.studentises else None
        return Resampled(theta, centre.mT, self.natural(centre).mT, errors, counts)

    def _refitted(self, rows: FittedRows, batch: Batch) -> tuple[np.ndarray, ...]:
        found, beta = batch.fit(rows.region, rows.beta[0]), rows.beta[0]
        is_fitted = succeeded(found.status)[:, None]
        if self.studentises:
            cov = fit_and_covariance(batch, rows.region, beta, rows.covariance)[1]
            own = {"theta": found.theta, "cov": cov}
            again = replace(rows, problem=batch.problem, single=None, **own)
            centre, *_, stderr = delta_method(again, self.quantities)
        else:
            centre = stderr = batch.map(stretched_values, joint(self.quantities)[:1], found.theta)
        return *(np.where(is_fitted, x, np.nan) for x in (found.theta, centre, stderr)), batch.audit


@dataclass(frozen=True)
class Method:
    """`limits(estimate, confidence)` gives the lower and the upper limits, as a user's does.

    If it `keeps_to_range`, they are cut to the values that the quantity can take. Unless a method
    `sees_tails` itself, its upper limit is infinite wherever nearby parameters make the value so.
    """

    name: str
    limits: Callable[[Estimate, float], tuple[PerValue, PerValue]]
    # The rows in a piece of work that takes seconds at most, if a row takes many fits.
    rows_at_a_time: float = np.inf
    resamples: bool = False
    studentises: bool = False
    keeps_to_range: bool = True
    sees_tails: bool = False
    # Whether its limits are for what will happen, and not for the quantity.
    predicts: bool = False
