"""The unit of work of a study: some replications of one setting, from draw to tally."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.arrays import EitherArray, Live
from cyalt_jax.data.hypothesis import Null, Region
from cyalt_jax.estimation.bootstrap import bootstrapped
from cyalt_jax.estimation.drawn import drawn_buffer
from cyalt_jax.estimation.runners import Batch, Batches, Tuning, with_pilot
from cyalt_jax.estimation.sandwich import standard_errors
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.testing.own_statistic import OwnTest
from cyalt_jax.estimation.testing.procedures import TOLERANT, procedure_for
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome
from cyalt_jax.estimation.testing.suspects import Tolerance
from cyalt_jax.inference.arguments import Beta, beta_for, covariance_for
from cyalt_jax.inference.batches import at_each_beta, fit_and_covariance
from cyalt_jax.model.coordinates import confidence_limits
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.runtime.buffers import buffers
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.schemes.sampling import AnyPopulation
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.simulation.archive import Versions, library_versions
from cyalt_jax.status import Status, succeeded

# "rejections" is [hypothesis, test, beta, (usable, rejected)], and "moments" is
# [region, beta, (usable, error, squared error, covered), parameter]. "audit" is (audited, missed).
# They add up over chunks.
# Raw arrays have the replications first: "counts", "outcomes" [..., hypothesis, test, beta,
# (statistic, p-value, status)] and "fits" [..., region, beta, (theta, stderr, beta, status)].
Arrays = dict[str, np.ndarray]
TALLIES = ("rejections", "moments", "audit")


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. Its arrays are NumPy's, which cross processes unchanged."""

    problem: Problem
    solver: Solver
    truth: np.ndarray
    start: np.ndarray
    populations: tuple[AnyPopulation, ...]
    nulls: tuple[Null, ...]
    regions: tuple[Region, ...]
    # For each population, since a user's is traced for the shape of its data.
    tests: tuple[tuple[str | OwnTest, ...], ...]
    betas: tuple[Beta, ...]
    seed: int
    level: float
    normal_quantile: float
    covariance: str
    tolerance: Tolerance | None
    bootstrap: int | None
    raw: bool
    replications: int
    search: str
    workers: int | None

    @cached_property
    def batches(self) -> list[Batches]:
        """For each setting. Each process that runs chunks keeps the starts that it has learnt."""
        return [
            with_pilot(partial(self._drawn, each), self.replications, self.work(at), self.workers)
            for at, each in enumerate(self.populations)
        ]

    def _drawn(self, population: AnyPopulation, indices: np.ndarray, live: Live) -> Batch:
        problem, data = (
            population.observing(self.problem),
            drawn_buffer(population, self.seed, indices, live),
        )
        return Batch(problem, data, self.start, self.solver, live=live, search=self.search)

    def work(self, setting: int) -> int:
        """The work in one replication, which sets the size of a buffer."""
        return self.populations[setting].observing(self.problem).work

    @property
    def most_work(self) -> int:
        return max(map(self.work, range(len(self.populations))))

    @property
    def raw_bytes(self) -> int:
        """What `raw` keeps of one replication of every setting."""
        outcomes = 3 * len(self.nulls) * len(self.tests[0])
        fits = len(self.regions) * (2 * len(self.truth) + 2)
        layout = self.problem.scheme
        counts = len(layout.log_times) * layout.cells
        return 8 * len(self.populations) * (counts + len(self.betas) * (outcomes + fits))


class Chunk(NamedTuple):
    setting: int
    start: int
    stop: int


class Finished(NamedTuple):
    """A chunk's results, the libraries that computed them, and whether a checkpoint has them."""

    chunk: Chunk
    arrays: Arrays
    versions: Versions
    is_stored: bool = False


def study_kernel(plan: Plan, setting: int, indices: EitherArray, live: Live) -> dict[str, Any]:
    """One buffer on the device, in stages that compile apart and that studies share."""
    batch = plan.batches[setting](np.asarray(indices), live)
    fits, moments = [], []
    for region in plan.regions:
        for beta in plan.betas:
            chosen = beta_for(batch, region, beta)
            fit = fit_and_covariance(batch, region, chosen, plan.covariance)
            row, sums = _rows_and_moments(
                batch.model, plan.truth, plan.normal_quantile, live, chosen, *fit
            )
            fits.append(row)
            moments.append(sums)
    outcomes = [
        at_each_beta(
            batch,
            beta_for(batch, null.full, beta),
            partial(_outcome, plan, batch, null, test, indices),
        )
        for null in plan.nulls
        for test in plan.tests[setting]
        for beta in plan.betas
    ]
    rejections = [_rejections(plan.level, live, outcome) for outcome in outcomes]
    tallies = {"rejections": rejections, "moments": moments, "audit": batch.audit.sum(0)}
    if not plan.raw:
        return tallies
    counts = batch.map(type(batch.scheme).tally, (batch.scheme,), batch.data)
    return tallies | {"counts": counts, "fits": fits, "outcomes": outcomes}


def run_chunk(plan: Plan, chunk: Chunk) -> Finished:
    rows = buffers(chunk.start, chunk.stop, plan.work(chunk.setting))
    parts = (_run_buffer(plan, chunk.setting, *each) for each in rows)
    return Finished(chunk, merged(parts), library_versions())


def _run_buffer(plan: Plan, setting: int, indices: np.ndarray, live: np.int64) -> Arrays:
    size = len(indices)
    tests = len(plan.nulls), len(plan.tests[0]), len(plan.betas)
    fits = len(plan.regions), len(plan.betas)
    found = jax.tree.map(np.asarray, study_kernel(plan, setting, indices, live))
    part = {
        "rejections": np.array(found["rejections"], int).reshape(*tests, 2),
        "moments": np.reshape(found["moments"], (*fits, 4, -1)),
        "audit": found["audit"],
    }
    if plan.raw:
        outcomes = np.array(found["outcomes"], float).reshape(*tests, 3, size)
        part["outcomes"] = np.moveaxis(outcomes, -1, 0)[:live]
        part["fits"] = np.stack(found["fits"], 1).reshape(size, *fits, -1)[:live]
        part["counts"] = found["counts"][:live].astype(int)
    return part


def merged(parts: Iterable[Arrays]) -> Arrays:
    """Add up the tallies and join the raw rows, keeping no more in memory than that needs."""
    totals: Arrays = {}
    rows: dict[str, list[np.ndarray]] = {}
    for part in parts:
        for name, array in part.items():
            if name in TALLIES:
                totals[name] = totals.get(name, 0) + array
            else:
                rows.setdefault(name, []).append(array)
    return totals | {name: np.concatenate(arrays) for name, arrays in rows.items()}


def _outcome(
    plan: Plan, batch: Batch, null: Null, test: str | OwnTest, indices: EitherArray, beta: Tuning
) -> Outcome:
    covariance = covariance_for(batch, beta, plan.covariance)
    procedure = procedure_for(test, covariance) if isinstance(test, str) else test.run
    if plan.bootstrap is not None:
        return bootstrapped(batch, procedure, null, beta, plan.bootstrap, plan.seed, indices)
    plain = procedure(batch, null, beta)
    if plan.tolerance is None:
        return plain
    level = 1 if plan.raw else plan.level
    return TOLERANT[str(test)](batch, null, beta, plain, plan.tolerance, level)


@compiled
def _rejections(level: float, live: Array, outcome: Outcome) -> Array:
    usable = succeeded(outcome.status) & (jnp.arange(len(outcome.status)) < live)
    # A bootstrap p-value can equal the level exactly, give or take rounding.
    return jnp.stack([usable, usable & (outcome.pvalue <= level * (1 + 1e-12))]).sum(1)


@compiled
def _rows_and_moments(
    model: LifetimeModel,
    truth: EitherArray,
    z: Any,
    live: Array,
    beta: ArrayLike,
    fit: Estimate,
    covariance: Array,
) -> tuple[Array, Array]:
    """Each replication's row of "fits", and their "moments"."""
    stderr = standard_errors(covariance)
    singular = succeeded(fit.status) & jnp.isnan(stderr).any(1)
    status = jnp.where(singular, int(Status.SINGULAR), fit.status)
    lower, upper = jax.vmap(lambda t, s: confidence_limits(model, t, s, z))(fit.theta, stderr)
    error, usable = fit.theta - truth, succeeded(status)[:, None]
    terms = jnp.stack([jnp.ones_like(error), error, error**2, (lower <= truth) & (truth <= upper)])
    counted = usable & (jnp.arange(len(status)) < live)[:, None]
    values = jnp.where(usable, jnp.hstack([fit.theta, stderr]), jnp.nan)
    rows = jnp.column_stack([values, jnp.broadcast_to(beta, status.shape), status])
    return rows, jnp.where(counted, terms, 0.0).sum(1)
