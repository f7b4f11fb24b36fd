"""Two ways to run the same kernels: on one data set, and on a buffer of replications.

Tests and the choice of beta are written once against `Runner`, so a study computes exactly what
a single analysis would.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.arrays import EitherArray, Live
from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.sandwich import COVARIANCES
from cyalt_jax.estimation.search.descent import SCORING, Solver
from cyalt_jax.estimation.search.driver import lowest_minimum
from cyalt_jax.estimation.search.pilot import FEWEST_ROWS, from_learnt, learnt_starts
from cyalt_jax.estimation.search.rows import CheckedDescent, DescentSettings, Rows, checked_descent
from cyalt_jax.estimation.starts.atlas import has_atlas
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.losses.choice import loss_for
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import buffers
from cyalt_jax.runtime.compiled import compiled_fully, compiled_quickly
from cyalt_jax.runtime.trees import rows_of, with_rows
from cyalt_jax.schemes.scheme import DataSet, Problem, Scheme
from cyalt_jax.status import Status

# The last step is taken unchecked and convergence is superlinear, so the error is far smaller.
_TOLERANCE = np.float64(1e-6)
_STEPS = 24
_WORTH_OPTIMISING = 20_000
SEARCHES = ("usual", "full")

T = TypeVar("T")
# One number, or one for each replication of a batch.
Tuning = float | Array
# The starts that were learnt for a region and a beta, if any serve.
Pilot = Callable[[Region, np.float64], np.ndarray | None]


@dataclass(eq=False)
class Runner:
    """One data set, fitted by the full search. `start` is tried as well, unless it holds NaN."""

    problem: Problem
    data: Any
    start: Any = None
    solver: Solver = SCORING
    _results: dict[Hashable, tuple[Any, Any]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.start is None:
            self.start = np.full(len(self.model.parameters), np.nan)

    @property
    def model(self) -> LifetimeModel:
        return self.problem.model

    @property
    def scheme(self) -> Scheme:
        return self.problem.scheme

    def map(self, kernel: Callable[..., T], shared: tuple[Any, ...], *own: object) -> T:
        """`kernel(*shared, *own)`, where `own` is what differs between replications."""
        is_heavy = self.problem.work > _WORTH_OPTIMISING
        return (compiled_fully if is_heavy else compiled_quickly)(kernel)(*shared, *own)

    def apply(self, kernel: Callable[..., T], setting: object, beta: Tuning, *own: object) -> T:
        """`kernel(problem, setting, data, beta, *own)`."""
        return self.map(kernel, (self.problem.at(beta), setting), self.data, beta, *own)

    def updated_where(self, chosen: np.ndarray, update: Callable[..., T], old: T, *own: Any) -> T:
        """`update(runner, old, *own)` for the replications that are `chosen`, else `old`."""
        return update(self, old, *own) if chosen else old

    def with_data(self, data: EitherArray, start: EitherArray) -> Self:
        return replace(self, data=data, start=start)

    def with_dpd(self) -> Self:
        """The same data under the default loss, whose beta = 0 is the likelihood."""
        if self.problem.loss.is_density_power:
            return self
        name = "log-time" if self.problem.loss.compares_densities else None
        return replace(self, problem=self.problem._replace(loss=loss_for(name, self.scheme)))

    def fit(self, region: Region, beta: Tuning) -> Estimate:
        """The estimate in `region`. Hypotheses that need the same fit share it."""
        if region.free.any():
            return self.once("fit", region, beta, lambda: self._fit(region, beta))
        point = functools.partial(self.map, _only_point, (region.lower,), self.data)
        return self.once("point", region, None, point)

    def covariance(self, region: Region, beta: Tuning, kind: str = "expected") -> Array:
        """The covariance at `fit(region, beta)`."""
        theta = self.fit(region, beta).theta
        return self.once(
            kind, region, beta, lambda: self.apply(COVARIANCES[kind], region, beta, theta)
        )

    def once(self, name: str, region: Region, beta: Tuning | None, compute: Callable[[], T]) -> T:
        bounds = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(region))
        key = name, region.constraint, bounds, beta if isinstance(beta, float) else id(beta)
        if key not in self._results:
            # Holding on to beta keeps its id from being reused.
            self._results[key] = beta, compute()
        return self._results[key][1]

    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        problem = self.problem.at(beta)
        return lowest_minimum(problem, self.solver, region, self.data, beta, self.start)


@dataclass(eq=False, kw_only=True)
class Batch(Runner):
    """A buffer whose first `live` rows are replications, with one `start` for all or one each.

    Each descends from its start. The usual `search` goes further for those that may have a lower
    minimum, "full" does for all, and "none" for none. The `pilot` gives the starts that were learnt
    for the whole run, in which these rows have the `numbers`. `audit` counts each row's audited
    fits and misses.
    """

    live: Live
    search: str = "usual"
    pilot: Pilot | None = None
    numbers: Any = None
    audit: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.audit = np.zeros((len(self.data), 2), np.int32)
        if np.ndim(self.start) == 1:
            self.start = jax.device_put(np.tile(self.start, (len(self.data), 1)))

    def with_data(self, data: EitherArray, start: EitherArray) -> Self:
        return replace(self, data=data, start=start, pilot=None)

    def map(self, kernel: Callable[..., T], shared: tuple[Any, ...], *own: object) -> T:
        return blockwise(kernel)(self.live, shared, own)

    def updated_where(self, chosen: np.ndarray, update: Callable[..., T], old: T, *own: Any) -> T:
        rows = np.flatnonzero(chosen[: self.live])
        if not len(rows):
            return old
        buffer = np.resize(rows, len(chosen))
        (data, start), arguments = rows_of(((self.data, self.start), (old, *own)), buffer)
        part = replace(self.with_data(data, start), live=np.int64(len(rows)))
        return with_rows(old, rows, rows_of(update(part, *arguments), slice(len(rows))))

    def clear_minima(self, region: Region, beta: Tuning) -> np.ndarray:
        """The estimates that need no further search, and NaN for the others."""
        first, _, doubts = self._descend_from(self.start, region, beta)
        return np.where(np.asarray(doubts)[:, None], np.nan, first.estimate.theta)

    def _descend_from(
        self, start: Theta, region: Region, beta: Tuning, steps: int = _STEPS
    ) -> CheckedDescent:
        settings = DescentSettings(self.solver, region, _TOLERANCE, np.int64(steps))
        return self.apply(checked_descent, settings, beta, start)

    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        first, covariance, doubts = self._descend_from(self.start, region, beta)
        found, is_doubtful = first.estimate, np.asarray(doubts)[: self.live]
        doubtful = np.flatnonzero(is_doubtful | (self.search == "full"))
        if self.search == "none" or not len(doubtful):
            self.once("expected", region, beta, lambda: covariance)
            return found
        betas = np.broadcast_to(beta, len(doubts))[doubtful]
        every_row = Rows(
            self.problem.at(beta), self.solver, region, beta, self.data, self.start, first
        )
        for shared in np.unique(betas[~np.isnan(betas)]):
            chosen = doubtful[betas == shared]
            rows = every_row.picked(chosen)._replace(beta=shared)
            found = with_rows(found, chosen, self._lowest(rows, chosen))
        return jax.device_put(found)

    def _lowest(self, rows: Rows, positions: np.ndarray) -> Estimate:
        if self.search == "full":
            return rows.searched()
        if has_atlas(rows.problem, rows.region):
            return rows.from_atlas()
        starts = self.pilot(rows.region, rows.beta) if self.pilot else None
        if starts is None:
            return rows.searched()
        found, audit = from_learnt(rows, starts, self.numbers[positions])
        self.audit[positions] += audit
        return found

    def learnt(self, region: Region, beta: np.float64, workers: int | None) -> np.ndarray | None:
        def learn() -> np.ndarray | None:
            first, _, doubts = self._descend_from(self.start, region, beta)
            rows = Rows(
                self.problem.at(beta), self.solver, region, beta, self.data, self.start, first
            )
            doubtful = np.flatnonzero(np.asarray(doubts)[: self.live])
            is_worthwhile = len(doubtful) >= FEWEST_ROWS
            return learnt_starts(rows.picked(doubtful), workers) if is_worthwhile else None

        return self.once("starts", region, beta, learn)

    def covariance(self, region: Region, beta: Tuning, kind: str = "expected") -> Array:
        if kind != "expected":
            return super().covariance(region, beta, kind)
        theta = self.fit(region, beta).theta
        # Allowed no step, the descent's kernel gives just this, and it is compiled already.
        return self.once(
            kind, region, beta, lambda: self._descend_from(theta, region, beta, steps=0).covariance
        )


Batches = Callable[[np.ndarray, Live], Batch]


def with_pilot(
    batch_of: Batches, replications: int, work: int, workers: int | None = None
) -> Batches:
    """Batches that learn from the run's first rows, so that no chunk or thread can sway them."""
    pilot = pilot_for(batch_of, replications, work, workers)
    return lambda numbers, live: replace(batch_of(numbers, live), pilot=pilot, numbers=numbers)


def pilot_for(batch_of: Batches, replications: int, work: int, workers: int | None) -> Pilot | None:
    first, lock = functools.cache(lambda: batch_of(*next(buffers(0, replications, work)))), Lock()

    def pilot(region: Region, beta: np.float64) -> np.ndarray | None:
        with lock:
            return first().learnt(region, beta, workers)

    return pilot if replications >= FEWEST_ROWS else None


def _only_point(theta: Theta, data: DataSet) -> Estimate:
    return Estimate(theta, jnp.full((), jnp.nan, float), jnp.int32(Status.CONVERGED))
