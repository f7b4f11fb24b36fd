"""The parametric bootstrap, of one data set or of every replication in a batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from cyalt_jax.arrays import EitherArray
from cyalt_jax.errors import CyaltError, EstimationError, warn
from cyalt_jax.estimation.arranging import for_many_fits
from cyalt_jax.estimation.runners import Batch, Runner, with_pilot
from cyalt_jax.estimation.search.pilot import warn_of_misses
from cyalt_jax.runtime.chunks import over_chunks
from cyalt_jax.schemes.sampling import resample, usual_streams

Count = TypeVar("Count", float, np.ndarray)
USUAL_DRAWS = 999
# Every replication's statistic is kept.
_MOST_REPLICATIONS = 10_000_000


def require_feasible(replications: int) -> int:
    if replications > _MOST_REPLICATIONS:
        raise CyaltError(
            f"A bootstrap takes at most {_MOST_REPLICATIONS:,} replications, which already give a "
            f"p-value to within 0.0005, but {replications:,} were asked for. Ask for fewer."
        )
    return replications


def over_resamples(
    compute: Callable[[Batch], Any],
    source: Runner,
    theta: Any,
    draws: int | range,
    seeds: Any,
    replications: np.ndarray | None = None,
) -> Any:
    """`compute` for the parametric bootstrap samples of each data set: [row, draw, ...].

    A row draws at its `theta`, from its seed, or from the stream of its number among the
    `replications` that share a seed. The samples of one data set learn their own starts.
    """
    numbers = np.arange(require_feasible(draws)) if isinstance(draws, int) else np.array(draws)
    workers: int | None = 1
    if isinstance(source, Batch):
        batch = source
    else:
        source, workers = for_many_fits(source, len(numbers)), None
        scheme, data = source.scheme.for_resampling(source.data)
        batch = Batch(source.problem._replace(scheme=scheme), data[None], theta, source.solver)
    rows, work = len(batch.data), batch.problem.work
    theta, seeds = np.reshape(theta, (rows, -1)), np.broadcast_to(np.int64(seeds), rows)

    def drawn(pairs: np.ndarray) -> Batch:
        row, number = pairs // len(numbers), numbers[pairs % len(numbers)]
        stream = (number, 0 * number) if replications is None else (replications[row], number)
        with usual_streams():
            own = (seeds[row], *stream), batch.data[row], theta[row]
            data = batch.map(resample, (batch.problem,), *own)
        return replace(batch, data=data, start=theta[row], numbers=number)

    batch_of = drawn if workers else with_pilot(drawn, len(numbers), work)
    found = over_chunks(
        lambda pairs: compute(batch_of(pairs)),
        rows * len(numbers),
        workers,
        work,
        progress=False if workers else None,
    )
    return jax.tree.map(lambda leaf: leaf.reshape(rows, len(numbers), *leaf.shape[1:]), found)


def report_failures(failed: int, replications: int) -> None:
    """Bootstrap results are conditional on there being an estimate, as the data's own result is."""
    if failed == replications:
        raise EstimationError(
            "No bootstrap replication had an estimate. The test needs more units."
        )
    if failed > replications / 100:
        warn(f"{failed} of {replications} bootstrap replications had no estimate and are left out.")


def warn_of_resamples(counts: np.ndarray) -> None:
    drawn, failed, audited, missed = counts
    warn_of_misses(audited, missed)
    if failed > drawn / 100:
        warn(f"{failed / drawn:.1%} of the bootstrap resamples had no estimate and are left out.")


def as_extreme(drawn: EitherArray, observed: Any) -> EitherArray:
    """Whether a bootstrap statistic is as large as the observed one. Ties count."""
    return drawn >= least_as_extreme(observed)


def least_as_extreme(observed: Any) -> Any:
    return observed * (1 - 1e-7) - 1e-10


def bootstrap_pvalue(extreme: Count, usable: Count) -> Count:
    """From the draws that are as extreme, and those with a statistic. The data count as one."""
    return (1 + extreme) / (1 + usable)
