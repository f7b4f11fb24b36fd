"""The result of many fits of one design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import EstimationError, warn
from cyalt_jax.estimation.bootstrap import warn_of_resamples
from cyalt_jax.estimation.runners import Batch, pilot_for
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.inference.fits.predictions import Predictions
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import (
    Interval,
    Limits,
    Quantity,
)
from cyalt_jax.inference.limits.methods import (
    RowLimits,
    checked_limits,
    limits_of_rows,
    rows_at_a_time,
)
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel, require_unchanged
from cyalt_jax.runtime.chunks import chunk_size
from cyalt_jax.runtime.parallel import in_parallel
from cyalt_jax.runtime.trees import joined
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.status import Status, succeeded
from cyalt_jax.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


class Source(NamedTuple):
    """What was fitted, and how."""

    design: Design
    problem: Problem
    data: np.ndarray
    solver: Solver
    region: Region
    covariance: str
    search: str
    workers: int | None


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Predictions):
    """What `fit_many` returns: arrays with a row per replication.

    A failed row holds NaN, and its `status` says why. `interval`, `quantile`, `mean`, `reliability`
    and `acceleration_factor` give, with a first axis for the rows, what each row's `Fit` would.

    Attributes:
        model: The model that was fitted.
        beta: Each row's β. They differ only under `beta="auto"`.
        params: The estimates, by name.
        stderr: Their standard errors, by name.
        cov: Their covariances, [replication, parameter, parameter].
        divergence: The divergence at each estimate.
        status: Each row's `Status`, as an integer.
        miss_rate: Among the audited rows that began from learnt starts, the share in which the full
            search found a lower minimum. It is 0 if there were none.
    """

    model: LifetimeModel
    beta: np.ndarray
    params: Mapping[str, np.ndarray]
    stderr: Mapping[str, np.ndarray]
    cov: np.ndarray
    divergence: np.ndarray
    status: np.ndarray
    miss_rate: float = 0.0
    _source: Source = None  # type: ignore[assignment]

    @property
    def converged(self) -> np.ndarray:
        """Which rows have an estimate, on a bound or not."""
        return succeeded(self.status)

    def to_frame(self) -> "pd.DataFrame":
        """A row per replication: estimates, standard errors, β, divergence and status."""
        import pandas as pd

        errors = {f"stderr_{name}": column for name, column in self.stderr.items()}
        status = pd.Categorical.from_codes(self.status, [str(code) for code in Status])
        rest = {"beta": self.beta, "divergence": self.divergence, "status": status}
        rest = {f"fit_{name}" if name in self.params else name: v for name, v in rest.items()}
        return pd.DataFrame({**self.params, **errors, **rest})

    def summary(self) -> Summary:
        """The statuses counted, and each estimate's mean, standard deviation and median."""
        import pandas as pd

        estimates = pd.DataFrame(dict(self.params))
        table = estimates.agg(["mean", "std", "median"]).T.reset_index(names="parameter")
        facts = [("Model", str(self.model)), ("Equation", self.model.equation or "as in its code")]
        return Summary(f"{len(self.status):,} fits: {tally_of(self.status)}", facts, table)

    @property
    def _design(self) -> Design:
        return self._source.design

    @property
    def _region(self) -> Region:
        return self._source.region

    @property
    def _thetas(self) -> np.ndarray:
        require_unchanged(self.model)
        return np.column_stack(list(self.params.values()))

    @property
    def _theta(self) -> np.ndarray:
        if not self.converged.any():
            raise EstimationError(f"No row has an estimate: {tally_of(self.status)}.")
        return self._thetas[np.argmax(self.converged)]

    def _interval(self, quantity: Quantity, wanted: Limits) -> Interval:
        method, wanted = checked_limits(wanted)
        rows, source = self._rows(wanted.seed), self._source
        size = rows_at_a_time([method], chunk_size(work := source.problem.work))

        def compute(first: int) -> RowLimits:
            part = rows.picked(slice(first, first + size))
            return limits_of_rows(part, [quantity], [method], wanted)

        parts = in_parallel(compute, range(0, len(rows), size), source.workers, work)
        value, stderr, limits, resamples = joined(list(parts))
        warn_of_resamples(resamples.reshape(-1, 4).sum(0))
        failed = np.isnan(limits[method.name]).any((1, 2))
        if more := np.sum(failed & self.converged):
            warn(f"{more} rows have an estimate but no such interval, and hold NaN.")
        value, lower, upper, stderr = (
            validation.frozen(each.reshape(-1, *quantity.shape))
            for each in (value, *limits[method.name].swapaxes(0, 1), stderr)
        )
        described = wanted.confidence, method.name, int(failed.sum()), quantity.points
        return Interval(quantity.label, value, lower, upper, stderr, *described, side=wanted.side)

    def _rows(self, seed: int) -> FittedRows:
        _, problem, data, solver, region, covariance, search, workers = self._source
        typical = self._theta

        def batch_of(numbers: np.ndarray) -> Batch:
            return Batch(problem, data[numbers], typical, solver)

        pilot = pilot_for(batch_of, len(data), problem.work, workers)
        found = self.beta, self._thetas, self.cov, self.divergence, self.status
        seeds = np.full(len(data), seed)
        return FittedRows(problem, solver, region, covariance, search, pilot, data, *found, seeds)


def tally_of(status: np.ndarray) -> str:
    return ", ".join(f"{n:,} {Status(code)}" for code, n in enumerate(np.bincount(status)) if n)
