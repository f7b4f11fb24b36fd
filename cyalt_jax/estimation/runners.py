"""Two ways to run the same kernels: on one data set, and on many replications.

Tests and the choice of beta are written once against `Runner`, so a study computes exactly what
a single analysis would.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.arrays import EitherArray
from cyalt_jax.estimation.equations import Sums
from cyalt_jax.estimation.readings import (
    Samples,
    as_sums,
    checked_readings,
    on_readings,
    readings_at,
    samples_of,
    sums_at,
)
from cyalt_jax.estimation.sandwich import BY_HESSIAN, covariance_of, read_hessian
from cyalt_jax.estimation.search.descent import SCORING, Descent, Solver, descend_from
from cyalt_jax.estimation.search.driver import lowest_minima
from cyalt_jax.estimation.search.pilot import FEWEST_ROWS, from_learnt, learnt_starts
from cyalt_jax.estimation.search.rows import Rows
from cyalt_jax.estimation.starts.atlas import has_atlas
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.losses.choice import loss_for
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.runtime.chunks import chunk_size
from cyalt_jax.runtime.compiled import compiled, compiled_quickly
from cyalt_jax.runtime.rows import over_rows, rows_last
from cyalt_jax.runtime.trees import joined, rows_of, with_rows
from cyalt_jax.schemes.scheme import Problem, Scheme
from cyalt_jax.status import Status, succeeded

# The last step is taken unchecked and convergence is superlinear, so the error is far smaller.
_TOLERANCE = np.float64(1e-6)
_STEPS = np.int64(24)
# Starts are learnt from so many rows, whatever the device and the chunks.
PILOT_ROWS, _MOST_PILOT_WORK = 2048, 2**22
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
        return jax.device_get((compiled if is_heavy else compiled_quickly)(kernel)(*shared, *own))

    def apply(self, kernel: Callable[..., T], setting: object, beta: Tuning, *own: object) -> T:
        """`kernel(problem, setting, data, beta, *own)`."""
        return self.map(kernel, (self.problem.at(beta), setting), self.data, beta, *own)

    def on_cells(
        self, kernel: Callable[..., T], shared: tuple, beta: Tuning, theta: Any, *own: object
    ) -> T:
        """`kernel(*shared, cells, sample, *own)` at `theta`, by a program that holds no model."""
        problem, samples = self.problem.at(beta), self.samples(beta)
        readings = readings_at(problem, np.reshape(theta, (len(samples.data), -1)), samples)
        rows = self._as_mapped((readings, samples))
        return self.map(on_readings, (Partial(kernel), problem.without_model, shared), *rows, *own)

    def by_likelihood(self, kernel: Callable[..., T], theta: Any) -> T:
        """`kernel(cells, sample)` at `theta`, whatever this runner's loss is."""
        runner = replace(self, problem=self.problem.likelihood)
        return runner.on_cells(kernel, (), np.float64(0), theta)

    def _as_mapped(self, rows: T) -> T:
        """Arrays with a row for each data set, as `map` takes them."""
        return rows_of(rows, 0)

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
        rows = np.shape(self.data)[:-2]
        found = np.full(rows, np.nan), np.full(rows, Status.CONVERGED, np.int32)
        return Estimate(np.zeros((*rows, 1)) + region.lower, *found)

    def samples(self, beta: Tuning) -> Samples:
        """With a row for each data set."""
        problem, data = self.problem.at(beta), np.reshape(self.data, (-1, *self.data.shape[-2:]))
        if problem.loss not in self._results:
            self._results[problem.loss] = None, samples_of(problem, data, 0.0)
        return self._results[problem.loss][1]._replace(beta=np.asarray(beta, float))

    def sums(self, beta: Tuning, theta: Any) -> Sums:
        samples = self.samples(beta)
        thetas = np.reshape(theta, (len(samples.data), -1))
        return self._as_mapped(sums_at(self.problem.at(beta), thetas, samples))

    def sums_at_fit(self, region: Region, beta: Tuning) -> Sums:
        theta = self.fit(region, beta).theta
        return self.once("sums", region, beta, lambda: self.sums(beta, theta))

    def covariance(self, region: Region, beta: Tuning, kind: str = "expected") -> Array:
        """The covariance at `fit(region, beta)`."""
        theta = self.fit(region, beta).theta

        def compute() -> Array:
            if kind in BY_HESSIAN:
                hessian = self.apply(read_hessian, None, beta, theta)
                return self.on_cells(BY_HESSIAN[kind], (region,), beta, theta, theta, hessian)
            return self.map(covariance_of, (region,), theta, self.sums_at_fit(region, beta))

        return self.once(kind, region, beta, compute)

    def once(self, name: str, region: Region, beta: Tuning | None, compute: Callable[[], T]) -> T:
        bounds = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(region))
        key = name, region.constraint, bounds, beta if isinstance(beta, float) else id(beta)
        if key not in self._results:
            # Holding on to beta keeps its id from being reused.
            self._results[key] = beta, compute()
        return self._results[key][1]

    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        data, start = (np.asarray(each, float)[None] for each in (self.data, self.start))
        return rows_of(
            lowest_minima(self.problem.at(beta), self.solver, region, data, beta, start), 0
        )


@dataclass(eq=False, kw_only=True)
class Batch(Runner):
    """Replications, with one `start` for all or one each.

    Each descends from its start. The usual `search` goes further for those that may have a lower
    minimum, "full" does for all, and "none" for none. The `pilot` gives the starts that were learnt
    for the whole run, in which these rows have the `numbers`. `audit` counts each row's audited
    fits and misses. If all of some `betas` will be fitted, a small batch descends at them at once.
    """

    search: str = "usual"
    pilot: Pilot | None = None
    numbers: Any = None
    betas: tuple[float, ...] = ()
    audit: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.data, self.audit = rows_last(np.asarray(self.data)), np.zeros((len(self.data), 2), int)
        self.start = np.broadcast_to(self.start, (len(self.data), len(self.model.parameters)))

    def with_data(self, data: EitherArray, start: EitherArray) -> Self:
        return replace(self, data=data, start=start, pilot=None, betas=())

    def map(self, kernel: Callable[..., T], shared: tuple[Any, ...], *own: object) -> T:
        return over_rows(kernel, self.problem.work, shared, *own)

    def _as_mapped(self, rows: T) -> T:
        return rows

    def updated_where(self, chosen: np.ndarray, update: Callable[..., T], old: T, *own: Any) -> T:
        if not len(rows := np.flatnonzero(chosen)):
            return old
        return with_rows(old, rows, update(self.picked(rows), *rows_of((old, *own), rows)))

    def picked(self, rows: np.ndarray) -> Self:
        data, start, numbers = rows_of((self.data, self.start, self.numbers), rows)
        return replace(self.with_data(data, start), numbers=numbers)

    def clear_minima(self, region: Region, beta: Tuning) -> np.ndarray:
        """The estimates that need no further search, and NaN for the others."""
        rows, _, is_doubtful = self._descended(region, beta)
        return np.where(is_doubtful[:, None], np.nan, rows.first.estimate.theta)

    def _descended(self, region: Region, beta: Tuning) -> tuple[Rows, Sums, np.ndarray]:
        """The rows with their first descents, the sums there, and which need a further search."""
        problem, samples, count = self.problem.at(beta), self.samples(beta), len(self.data)
        alike = [each for each in self.betas if self.problem.at(each).loss == problem.loss]

        def at_all_betas() -> tuple[Descent, Sums, np.ndarray]:
            copies, starts = joined([(samples._replace(beta=None), self.start)] * len(alike))
            copies = copies._replace(beta=np.repeat(alike, count))
            return self._first_descents(problem, region, copies, starts)

        is_listed = isinstance(beta, float) and beta in alike
        if is_listed and count * len(alike) <= 2 * chunk_size(problem.work):
            own = slice(at := count * alike.index(float(beta)), at + count)
            found = rows_of(self.once("descents", region, alike[0], at_all_betas), own)
        else:
            found = self._first_descents(problem, region, samples, self.start)
        return Rows(problem, self.solver, region, samples, self.start, found[0]), *found[1:]

    def _first_descents(
        self, problem: Problem, region: Region, samples: Samples, starts: np.ndarray
    ) -> tuple[Descent, Sums, np.ndarray]:
        first = descend_from(problem, self.solver, region, samples, starts, _TOLERANCE, _STEPS)
        theta, _, status = first.estimate
        x = to_point(self.model, theta)
        at, checks = checked_readings(problem, x, samples, region, first.bread)
        is_doubtful = ~(succeeded(status) & checks.is_lowest)
        return first, as_sums(problem, theta, samples, at, checks), is_doubtful

    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        every_row, sums, is_doubtful = self._descended(region, beta)
        found, is_doubtful = every_row.first.estimate, is_doubtful | (self.search == "full")
        betas = np.where(is_doubtful & (self.search != "none"), beta, np.nan)
        for shared in np.unique(betas[~np.isnan(betas)]):
            chosen = np.flatnonzero(betas == shared)
            rows = every_row.picked(chosen)
            lowest = self._lowest(rows._replace(samples=rows.samples._replace(beta=shared)), chosen)
            found = with_rows(found, chosen, lowest)
            sums = with_rows(sums, chosen, sums_at(rows.problem, lowest.theta, rows.samples))
        self.once("sums", region, beta, lambda: sums)
        return found

    def _lowest(self, rows: Rows, positions: np.ndarray) -> Estimate:
        if self.search == "full":
            return rows.searched()
        if has_atlas(rows.problem, rows.region):
            return rows.from_atlas()
        starts = self.pilot(rows.region, rows.samples.beta) if self.pilot else None
        if starts is None:
            return rows.searched()
        found, audit = from_learnt(rows, starts, self.numbers[positions])
        self.audit[positions] += audit
        return found

    def learnt(self, region: Region, beta: np.float64, workers: int | None) -> np.ndarray | None:
        def learn() -> np.ndarray | None:
            rows, _, is_doubtful = self._descended(region, beta)
            is_worthwhile = len(doubtful := np.flatnonzero(is_doubtful)) >= FEWEST_ROWS
            return learnt_starts(rows.picked(doubtful), workers) if is_worthwhile else None

        return self.once("starts", region, beta, learn)


# From the numbers of some replications to their batch.
Batches = Callable[[np.ndarray], Batch]


def with_pilot(
    batch_of: Batches, replications: int, work: int, workers: int | None = None
) -> Batches:
    """Batches that learn from the run's first rows, so that no chunk or thread can sway them."""
    pilot = pilot_for(batch_of, replications, work, workers)
    return lambda numbers: replace(batch_of(numbers), pilot=pilot, numbers=numbers)


def pilot_for(batch_of: Batches, replications: int, work: int, workers: int | None) -> Pilot | None:
    rows = min(replications, PILOT_ROWS, _MOST_PILOT_WORK // work)
    first, lock = functools.cache(lambda: batch_of(np.arange(rows))), Lock()

    def pilot(region: Region, beta: np.float64) -> np.ndarray | None:
        with lock:
            return first().learnt(region, beta, workers)

    return pilot if rows >= FEWEST_ROWS else None
