"""Many fits of one design, with all that their limits need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.arrays import Live
from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.runners import Batch, Pilot
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import over_rows
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.schemes.scheme import Problem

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

    def __len__(self) -> int:
        return len(self.theta)

    def picked(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **rows_of({name: getattr(self, name) for name in _BY_ROW}, rows))

    def at_each_beta(self, usable: np.ndarray) -> Iterator[tuple[np.ndarray, Self]]:
        """The `usable` rows that share a beta, with their positions and that beta's problem."""
        for beta in np.unique(self.beta[usable]):
            rows = np.flatnonzero(usable & (self.beta == beta))
            yield rows, replace(self.picked(rows), problem=self.problem.at(beta))

    def map(self, kernel: Callable[..., Any], shared: tuple[Any, ...], *own: Any) -> Any:
        """`kernel(*shared, *own[row])` for each row of `own`."""
        return over_rows(blockwise(kernel), self.problem.work, shared, *own)

    def batch_of(self, data: Any, start: np.ndarray, live: Live, numbers: np.ndarray) -> Batch:
        """For further fits, which search as these did."""
        options: dict[str, Any] = {"search": self.search, "pilot": self.pilot, "numbers": numbers}
        return Batch(self.problem, data, jax.device_put(start), self.solver, live=live, **options)


def stretched_values(functions: tuple[Partial, ...], theta: Theta) -> Array:
    return jnp.concatenate([function(theta) for function in functions])
