"""Some fits of one design, with all that their limits need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Int

from cyalt_jax.estimation.runners import Batch, Pilot, Runner
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.coordinates import moved
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.runtime.trees import rows_of, stacked
from cyalt_jax.schemes.scheme import Problem

# The resamples that were drawn, that had no estimate, that were audited, and that were misses.
ResampleCounts = Int[np.ndarray, "4"]

_BY_ROW = ("data", "beta", "theta", "cov", "divergence", "status", "seeds")


@dataclass(frozen=True)
class FittedRows:
    """A row with no estimate has NaN for `theta`. Each row's bootstrap draws from its own seed.

    The row of a `single` fit compiles no batch but the bootstrap's, and shares further fits
    through that runner.
    """

    problem: Problem
    solver: Solver
    region: Region
    covariance: str
    search: str
    pilot: Pilot | None
    data: Any
    beta: np.ndarray
    theta: np.ndarray
    cov: np.ndarray
    divergence: np.ndarray
    status: np.ndarray
    seeds: np.ndarray
    single: Runner | None = None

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
        if self.single:
            found = compiled_quickly(kernel)(*shared, *rows_of(own, 0))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)
        return over_rows(kernel, self.problem.work, shared, *own)

    @property
    def runner(self) -> Runner:
        """For further fits, which search as these did. None is audited."""
        options: dict[str, Any] = {"search": self.search, "pilot": self.pilot}
        own, numbers = (self.problem, self.data, self.theta, self.solver), np.zeros(len(self), int)
        return self.single or Batch(*own, numbers=numbers, **options)

    def runner_of(self, row: int) -> Runner:
        own = np.asarray(self.data[row], float), self.theta[row], self.solver
        return self.single or Runner(self.problem, *own)

    def estimates_at(self, beta: np.float64) -> Estimate:
        found = self.runner.fit(self.region, beta)
        return stacked([found]) if self.single else found


def stretched_values(functions: tuple[Partial, ...], theta: Theta) -> Array:
    return jnp.concatenate([function(theta) for function in functions])
