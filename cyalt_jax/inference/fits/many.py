"""Many fits of one design at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.counts import checked_replications
from cyalt_jax.data.design import Design
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.estimation.runners import SEARCHES, Batch, Runner, with_pilot
from cyalt_jax.estimation.sandwich import COVARIANCES, with_singular
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.search.driver import lowest_minima
from cyalt_jax.estimation.search.pilot import warn_of_misses
from cyalt_jax.estimation.starts.regression import regression_for
from cyalt_jax.inference.arguments import (
    Beta,
    beta_for,
    checked_beta,
    problem_for,
    solver_for,
    start_vector,
)
from cyalt_jax.inference.batches import batch_problem, fit_and_covariance
from cyalt_jax.inference.fits.many_result import Fits, Source, tally_of
from cyalt_jax.losses.choice import LossArgument, is_likelihood
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.hypothesis import Bounds, Hypothesis, Region, regions_for
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import named
from cyalt_jax.runtime.chunks import over_chunks
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.nodes import require_followable
from cyalt_jax.schemes.times.replications import stacked_records
from cyalt_jax.status import succeeded


def fit_many(
    design: Design,
    counts: Numbers | Sequence[Lifetimes],
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str = "expected",
    workers: int | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
    search: str = "usual",
) -> Fits:
    """Fit many data sets of one design at once.

    Args:
        design: The design that they share.
        counts: An array [replication, group, cell], as `draw_counts` gives. If the design is a
            `Monitoring`, a sequence of `Lifetimes` with its groups and units, as `draw_lifetimes`
            gives.
        beta, model, restrict, known, bounds, covariance, loss, solver: As in `fit`.
        start: The values from which every row descends first. By default the fit to the mean
            counts or to the first lifetimes, or in a large batch a guess for each row.
        search: "usual" spares most rows the search of `fit`, and misses a lower minimum in a few of
            a thousand hard ones, or a few of a hundred if the data hardly tell a family's shapes
            apart. "full" gives it to every row, and takes hundreds of times as long.
        workers: The number of threads. By default all cores are used.

    Returns:
        The `Fits`. Rows that fail hold NaN and are counted in a warning; they do not raise.
    """
    model, beta = model_for(design, model), checked_beta(beta)
    problem, data = problem_and_data(model, design, counts, loss, [beta])
    minimiser = solver_for(solver)
    validation.choice(covariance, COVARIANCES, "covariance")
    validation.choice(search, SEARCHES, "search")
    full, region = regions_for(model, restrict, known, bounds)
    require_separable(model, design, region)
    if start is None:
        origin = typical_estimate(problem, minimiser, full, region, data, beta)
    else:
        origin = start_vector(model, start, region)
    work = problem.work

    def clear_minima(rows: np.ndarray) -> np.ndarray:
        return Batch(problem, data[rows], origin, minimiser).clear_minima(region, np.float64(beta))

    can_guess = start is None and beta != "auto" and not isinstance(design, Monitoring)
    guess = regression_for(data, clear_minima) if can_guess else None

    def batch_of(numbers: np.ndarray) -> Batch:
        rows = data[numbers[0] : numbers[-1] + 1].astype(float)
        return Batch(problem, rows, guess(rows) if guess else origin, minimiser, search=search)

    def compute(numbers: np.ndarray) -> tuple[Any, ...]:
        batch = batches(numbers)
        chosen = beta_for(batch, full, beta)
        found, cov = fit_and_covariance(batch, region, chosen, covariance)
        return *found, cov, np.broadcast_to(chosen, len(numbers)), batch.audit

    batches = with_pilot(batch_of, len(data), work, workers)
    theta, divergence, status, cov, betas, audit = over_chunks(compute, len(data), workers, work)
    status, stderr = with_singular(status, cov), np.sqrt(np.einsum("rii->ir", cov).clip(0))
    if (failed := ~succeeded(status)).any():
        theta[failed] = divergence[failed] = cov[failed] = stderr[:, failed] = np.nan
        warn(
            f"{failed.sum()} of {len(failed)} fits failed and hold NaN: {tally_of(status[failed])}."
        )
    for array in (theta, divergence, status, cov, betas, stderr):
        array.flags.writeable = False
    audited, missed = (int(column.sum()) for column in audit.T)
    warn_of_misses(audited, missed)
    params, errors = named(model, theta.T), named(model, stderr)
    # The caller may go on to overwrite the array that it gave.
    kept = data.copy() if isinstance(counts, np.ndarray) and data.flags.writeable else data
    source = Source(design, problem, kept, minimiser, region, covariance, search, workers)
    miss_rate = missed / max(audited, 1)
    return Fits(model, betas, params, errors, cov, divergence, status, miss_rate, source)


def typical_estimate(
    problem: Problem, solver: Solver, full: Region, region: Region, data: np.ndarray, beta: Beta
) -> np.ndarray:
    """The fit to the mean counts, or to the first lifetimes that have one."""
    if not region.free.any():
        return np.asarray(region.lower)
    no_start = np.full((1, len(region.lower)), np.nan)
    for example in problem.scheme.typical(data):
        chosen = np.float64(beta_for(Runner(problem, example, solver=solver), full, beta))
        found = lowest_minima(problem.at(chosen), solver, region, example[None], chosen, no_start)
        if succeeded(int(found.status[0])):
            break
    return np.asarray(found.theta[0])


def problem_and_data(
    model: LifetimeModel, design: Design, given: Any, loss: LossArgument, betas: Sequence[Beta]
) -> tuple[Problem, np.ndarray]:
    if not isinstance(design, Monitoring):
        if isinstance(given, Sequence) and given and isinstance(given[0], Lifetimes):
            raise CyaltError("Lifetimes need a cy.Monitoring, such as the `design` of the first.")
        design, counts = checked_replications(design, given, model.causes)
        return problem_for(model, design, loss, betas), counts
    layout, records = stacked_records(design, given, model.causes)
    if not is_likelihood(loss, betas) and (layout.has_intervals or layout.has_entry):
        raise CyaltError(
            "A batch of lifetimes with intervals or late entry allows only beta = 0, and no loss "
            "of your own. If the intervals come from a schedule, give a cy.Design and counts."
        )
    problem = batch_problem(model, design, loss, betas)._replace(scheme=layout)
    require_followable(layout, problem.loss)
    return problem, records
