"""The unit of work of a study: some replications of one setting, from draw to tally."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from cyalt_jax.estimation.bootstrap import USUAL_DRAWS, bootstrap_pvalue
from cyalt_jax.estimation.drawn import drawn_rows
from cyalt_jax.estimation.runners import Batch, Pilot, pilot_for
from cyalt_jax.estimation.sandwich import with_singular
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.testing.protocol import Test, VectorTest
from cyalt_jax.estimation.testing.statistics import Outcome, outcome_of
from cyalt_jax.estimation.testing.suspects import Tolerance
from cyalt_jax.estimation.testing.tolerance import Tolerant
from cyalt_jax.inference.arguments import Beta, Bootstrap, beta_for
from cyalt_jax.inference.batches import fit_and_covariance
from cyalt_jax.inference.hypotheses.procedure import Procedure, are_enough
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import Limits, Quantity
from cyalt_jax.inference.limits.large_sample import TRANSFORMED
from cyalt_jax.inference.limits.methods import limits_of_rows
from cyalt_jax.inference.limits.protocol import Method
from cyalt_jax.model.hypothesis import Null, Region
from cyalt_jax.runtime.chunks import chunks
from cyalt_jax.schemes.sampling import AnyPopulation
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.simulation.archive import Versions, library_versions
from cyalt_jax.simulation.posteriors import CHECKS, Sampling, posteriors_of_rows
from cyalt_jax.simulation.tallies import WIDTHS_KEPT, estimate_sums, interval_sums
from cyalt_jax.status import Status, succeeded

# docs/formats.md has the axes of these arrays. The tallies add up over chunks. The other arrays
# have the replications first, and are joined.
Arrays = dict[str, np.ndarray]
TALLIES = ("rejections", "moments", "spreads", "intervals", "resamples", "audit", "posteriors")


class Estimands(NamedTuple):
    """The parameters and then the other quantities, their true values or NaN, and their limits.

    `futures` has, by its position, each fleet's cohorts and their true chances of failing.
    """

    quantities: tuple[Quantity, ...]
    targets: np.ndarray
    methods: Mapping[str, Method]
    limits: Limits
    futures: Mapping[int, tuple[np.ndarray, np.ndarray]]

    def realised(self, seed: int, numbers: np.ndarray) -> np.ndarray:
        """[row, value]: the failures that each replication's fleets then have; else NaN."""
        counts = np.full((len(numbers), len(self.targets)), np.nan)
        for at, fleet in self.futures.items():
            streams = (np.random.default_rng([seed % 2**64, number, at]) for number in numbers)
            counts[:, at] = [stream.binomial(*fleet).sum() for stream in streams]
        return counts


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. Its arrays are NumPy's, which cross processes unchanged.

    `truth` is in the terms of the fitted model. `samples` stand in for the population's draws.
    On a cluster they are only the first rows, and each chunk brings its own.
    """

    problem: Problem
    solver: Solver
    truth: np.ndarray
    start: np.ndarray
    populations: tuple[AnyPopulation, ...]
    nulls: tuple[Null, ...]
    regions: tuple[Region, ...]
    # For each population, since a user's is traced for the shape of its data.
    tests: tuple[tuple[Test, ...], ...]
    betas: tuple[Beta, ...]
    seed: int
    level: float
    estimands: Estimands
    covariance: str
    tolerance: Tolerance | None
    bootstrap: Bootstrap
    raw: bool
    replications: int
    search: str
    workers: int | None
    samples: np.ndarray | None
    sampling: Sampling | None

    @cached_property
    def pilots(self) -> list[Pilot | None]:
        """For each setting. Each process that runs chunks keeps the starts that it has learnt."""
        rows = self.replications if self.samples is None else len(self.samples)
        return [
            pilot_for(partial(self.batch, at, self.samples, 0), rows, self.work(at), self.workers)
            for at in range(len(self.populations))
        ]

    def batch(
        self, setting: int, samples: np.ndarray | None, first: int, numbers: np.ndarray
    ) -> Batch:
        """Of these replications: drawn, or else from the `samples` that begin at the `first`."""
        if samples is None:
            data = drawn_rows(self.populations[setting], self.seed, numbers)
        else:
            data = samples[numbers - first]
        problem = self.problem_of(setting)
        return Batch(problem, data, self.start, self.solver, search=self.search)

    def problem_of(self, setting: int) -> Problem:
        is_given = self.samples is not None
        return self.problem if is_given else self.populations[setting].observing(self.problem)

    def work(self, setting: int) -> int:
        """The work in one replication, which sets the size of a chunk."""
        return self.problem_of(setting).work

    @property
    def most_work(self) -> int:
        return max(map(self.work, range(len(self.populations))))

    @property
    def raw_bytes(self) -> int:
        """What `raw` keeps of one replication of every setting."""
        outcomes = 3 * len(self.nulls) * len(self.tests[0])
        per_value = 2 + 2 * len(self.estimands.methods)
        fits = len(self.regions) * (per_value * len(self.estimands.targets) + 2)
        layout = self.problem.scheme
        counts = len(layout.log_times) * layout.cells
        return 8 * len(self.populations) * (counts + len(self.betas) * (outcomes + fits))


class Chunk(NamedTuple):
    """Settings are numbered through all the plans of a study."""

    setting: int
    start: int
    stop: int


class Finished(NamedTuple):
    """A chunk's results, the libraries that computed them, and whether a checkpoint has them."""

    chunk: Chunk
    arrays: Arrays
    versions: Versions
    is_stored: bool = False


def setting_of(plans: Sequence[Plan], chunk: Chunk) -> tuple[Plan, int]:
    return [(plan, at) for plan in plans for at in range(len(plan.populations))][chunk.setting]


def samples_of(plans: Sequence[Plan], chunk: Chunk) -> np.ndarray | None:
    samples = setting_of(plans, chunk)[0].samples
    return None if samples is None else samples[chunk.start : chunk.stop]


def run_chunk(plans: Sequence[Plan], chunk: Chunk, samples: np.ndarray | None = None) -> Finished:
    """`samples` are the chunk's own, where the plans lack them."""
    plan, setting = setting_of(plans, chunk)
    samples = samples_of(plans, chunk) if samples is None else samples

    def run(numbers: np.ndarray) -> Arrays:
        batch = plan.batch(setting, samples, chunk.start, numbers)
        betas = tuple(beta for beta in plan.betas if isinstance(beta, float))
        batch = replace(batch, pilot=plan.pilots[setting], numbers=numbers, betas=betas)
        return _run_batch(plan, setting, batch)

    parts = (run(each) for each in chunks(chunk.start, chunk.stop, plan.work(setting)))
    return Finished(chunk, merged(parts), library_versions())


def _run_batch(plan: Plan, setting: int, batch: Batch) -> Arrays:
    fits = [
        [_estimates(plan, batch, region, beta, batch.numbers) for beta in plan.betas]
        for region in plan.regions
    ]
    part = {name: np.array([[x[name] for x in row] for row in fits]) for name in fits[0][0]}
    part |= {name: np.moveaxis(part[name], 2, 0) for name in part if name not in TALLIES}
    outcomes = [
        _outcome(plan, batch, Procedure(test, null, beta, plan.covariance))
        for null in plan.nulls
        for test in plan.tests[setting]
        for beta in plan.betas
    ]
    tests = len(plan.nulls), len(plan.tests[0]), len(plan.betas)
    rejections = [_rejections(plan.level, outcome) for outcome in outcomes]
    part |= {
        "rejections": np.array(rejections, int).reshape(*tests, 2),
        "audit": batch.audit.sum(0),
    }
    if plan.raw:
        by_test = np.array(outcomes, float).reshape(*tests, 3, len(batch.data))
        counts = batch.map(type(batch.scheme).tally, (batch.scheme,), batch.data)
        part["outcomes"] = np.moveaxis(by_test, -1, 0)
        part["counts"] = np.asarray(counts).astype(int)
    return part


def _estimates(plan: Plan, batch: Batch, region: Region, beta: Beta, numbers: np.ndarray) -> Arrays:
    """The arrays of one fit to the replications with these `numbers`."""
    quantities, targets, methods, limits, futures = plan.estimands
    chosen = beta_for(batch, region, beta)
    result: Any = fit_and_covariance(batch, region, chosen, plan.covariance)
    (theta, divergence, status), cov = result
    status = with_singular(status, cov)
    # As in `Fits`. A quantity can be a number at NaN parameters, but not with a NaN covariance.
    theta, cov = (np.where(succeeded(status), each.T, np.nan).T for each in (theta, cov))
    betas = np.broadcast_to(chosen, len(batch.data))
    fitted = np.asarray(batch.data), betas, theta, cov, divergence, status
    # Resamples that all replications shared would hide the bootstrap's own noise.
    seeds = np.int64(plan.seed) + numbers
    rows = FittedRows(
        batch.problem,
        plan.solver,
        region,
        plan.covariance,
        plan.search,
        batch.pilot,
        *fitted,
        seeds,
    )
    arrays = {"posteriors": np.zeros(len(CHECKS))}
    if plan.sampling is None:
        found = limits_of_rows(
            rows, quantities, [*{TRANSFORMED.name: TRANSFORMED, **methods}.values()], limits
        )
    else:
        asked = plan.sampling, quantities, limits.confidence
        found, arrays["posteriors"] = posteriors_of_rows(rows, *asked)
        status = np.where(np.isnan(found.value[:, 0]), Status.NOT_CONVERGED, Status.CONVERGED)

    moments, spreads = estimate_sums(found, targets)
    realised = plan.estimands.realised(plan.seed, numbers)
    judged = (
        interval_sums(found, name, realised if way.predicts else targets)
        for name, way in methods.items()
    )
    sums, widths = zip(*judged, strict=True)
    if plan.raw and futures:
        arrays["realised"] = realised
    arrays |= {"moments": moments, "spreads": spreads, "intervals": np.array(sums)}
    arrays["resamples"] = found.resamples
    arrays["widths"] = np.stack(widths, 1)[: np.sum(numbers < WIDTHS_KEPT)]
    if plan.raw:
        arrays["fits"] = np.column_stack([found.value, found.stderr, betas, status])
        arrays["limits"] = np.stack([found.limits[method] for method in methods], 1)
    return arrays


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


def _outcome(plan: Plan, batch: Batch, procedure: Procedure) -> Outcome:
    plain, level = procedure.outcome(batch), 1 if plan.raw else plan.level
    if (tolerance := plan.tolerance) is not None:
        tolerant = Tolerant(cast(VectorTest, procedure.test), procedure.null, tolerance)
        return procedure.at_its_beta(
            batch, lambda beta: tolerant.outcome(batch, beta, plain, level)
        )
    if plan.bootstrap is None:
        return plain
    if not (chosen := procedure.bootstraps(batch, plain, plan.bootstrap)).any():
        return plain
    draws = USUAL_DRAWS if plan.bootstrap == "auto" else plan.bootstrap
    extreme, usable, drawn = procedure.tallies(batch, plain, chosen, draws, plan.seed, level)
    found = np.where(drawn > 0, bootstrap_pvalue(extreme, usable), np.nan)
    if plan.bootstrap == "auto":
        return plain._replace(pvalue=np.where(are_enough(usable, drawn), found, plain.pvalue))
    status = np.maximum(plain.status, procedure.under_null(batch).status)
    return batch.map(outcome_of, (), plain.statistic, found, status)


def _rejections(level: float, outcome: Outcome) -> tuple[int, int]:
    usable = succeeded(outcome.status)
    # A bootstrap p-value can equal the level exactly, give or take rounding.
    return usable.sum(), np.sum(usable & (outcome.pvalue <= level * (1 + 1e-12)))
