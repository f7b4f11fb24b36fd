"""Some fits of one design, with all that their limits need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Int

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.runners import Batch, Pilot, Runner
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.coordinates import moved
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.chunks import chunks
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.schemes.sampling import resample, usual_streams
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.status import succeeded

# The resamples that were drawn, that had no estimate, that were audited, and that were misses.
ResampleCounts = Int[np.ndarray, "4"]

_BY_ROW = ("data", "beta", "theta", "cov", "divergence", "status", "seeds")


@dataclass(frozen=True)
class FittedRows:
    """A row with no estimate has NaN for `theta`. Each row's bootstrap draws from its own seed."""

    problem: Problem
    solver: Solver
    region: Region
    search: str
    pilot: Pilot | None
    data: Any
    beta: np.ndarray
    theta: np.ndarray
    cov: np.ndarray
    divergence: np.ndarray
    status: np.ndarray
    seeds: np.ndarray
    is_batch: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.theta)

    def picked(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **rows_of({name: getattr(self, name) for name in _BY_ROW}, rows))

    def moved_by(self, steps: np.ndarray) -> Self:
        """With each `theta` a step away, on a straight line in the solver's coordinates."""
        return replace(self, theta=moved(self.problem.model, self.theta, steps))

    def at_each_beta(self, usable: np.ndarray) -> Iterator[tuple[np.ndarray, Self]]:
        """The `usable` rows that share a beta, with their positions and that beta's problem."""
        for beta in np.unique(self.beta[usable]):
            rows = np.flatnonzero(usable & (self.beta == beta))
            yield rows, replace(self.picked(rows), problem=self.problem.at(beta))

    def map(self, kernel: Callable[..., Any], shared: tuple[Any, ...], *own: Any) -> Any:
        """`kernel(*shared, *own[row])` for each row of `own`."""
        return over_rows(kernel, self.problem.work, shared, *own)

    def runner_of(self, row: int) -> Runner:
        return Runner(self.problem, np.asarray(self.data[row], float), self.theta[row], self.solver)

    def estimates_at(self, beta: np.float64) -> Estimate:
        """Each row's fit at another beta. None is audited, since these serve only as starts."""
        return self._batch_of(self.data, self.theta, np.zeros(len(self), int)).fit(
            self.region, beta
        )

    def draws(
        self, functions: tuple[Partial, ...], resamples: int
    ) -> tuple[np.ndarray, ResampleCounts]:
        """[resample, row and value], with NaN for a resample that has no estimate."""
        parts, counts = [], np.zeros(4, int)
        for pairs in chunks(0, len(self) * resamples, self.problem.work):
            row, number = np.divmod(pairs, resamples)
            own = self.seeds[row], number, self.data[row].astype(float), self.theta[row]
            with usual_streams():
                drawn = self.map(_resample, (self.problem,), *own)
            batch = self._batch_of(drawn, own[-1], number)
            found = batch.fit(self.region, self.beta[0])
            values = np.array(batch.map(stretched_values, (functions,), found.theta))
            values[~succeeded(np.asarray(found.status))] = np.nan
            parts.append(values)
            counts += [len(pairs), np.isnan(values).any(1).sum(), *batch.audit.sum(0)]
        by_row = np.concatenate(parts).reshape(len(self), resamples, -1)
        # Each value's draws lie together in memory, where they sort fastest.
        return by_row.swapaxes(1, 2).reshape(-1, resamples).T, counts

    def _batch_of(self, data: Any, start: np.ndarray, numbers: np.ndarray) -> Batch:
        """For further fits, which search as these did."""
        options: dict[str, Any] = {"search": self.search, "pilot": self.pilot, "numbers": numbers}
        return Batch(self.problem, data, start, self.solver, **options)


def stretched_values(functions: tuple[Partial, ...], theta: Theta) -> Array:
    return jnp.concatenate([function(theta) for function in functions])


def _resample(problem: Problem, seed: Array, number: Array, data: DataSet, theta: Theta) -> DataSet:
    return resample(problem, (seed, 0 * seed), data, theta, number)
