"""The parametric bootstrap, of one data set or of every replication in a batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from cyalt_jax.arrays import EitherArray
from cyalt_jax.errors import CyaltError, EstimationError, warn
from cyalt_jax.estimation.arranging import for_many_fits
from cyalt_jax.estimation.runners import Batch, Runner, with_pilot
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.chunks import over_chunks
from cyalt_jax.schemes.sampling import resample, usual_streams
from cyalt_jax.status import succeeded

Kind = TypeVar("Kind", bound=Runner)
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
    compute: Callable[[Runner], Any],
    source: Runner,
    theta: EitherArray,
    replications: int,
    seed: int,
) -> Any:
    """Join `compute` over parametric bootstrap draws of one data set at `theta`."""
    require_feasible(replications)
    source = for_many_fits(source, replications)
    scheme, data = source.scheme.for_resampling(source.data)
    problem = source.problem._replace(scheme=scheme)

    def drawn(numbers: np.ndarray) -> Batch:
        copies = np.broadcast_to(np.asarray(data, float), (len(numbers), *data.shape))
        batch = Batch(problem, copies, np.asarray(theta), source.solver)
        return resampled(batch, batch.start, seed, 0, numbers)

    batch_of, work = with_pilot(drawn, replications, problem.work), problem.work
    return over_chunks(lambda rows: compute(batch_of(rows)), replications, work=work, progress=None)


def report_failures(failed: int, replications: int) -> None:
    """Bootstrap results are conditional on there being an estimate, as the data's own result is."""
    if failed == replications:
        raise EstimationError(
            "No bootstrap replication had an estimate. The test needs more units."
        )
    if failed > replications / 100:
        warn(f"{failed} of {replications} bootstrap replications had no estimate and are left out.")


def resampled(runner: Kind, theta: Theta, seed: int, draw: int, index: EitherArray) -> Kind:
    """The runner's counts, each drawn afresh at its `theta`."""
    shared = runner.problem, (np.int64(seed), np.int64(draw))
    with usual_streams():
        drawn = runner.map(resample, shared, runner.data, theta, index)
    return runner.with_data(drawn, theta)


def bootstrapped(
    batch: Batch,
    test: Callable[[Runner], Outcome],
    restricted: Estimate,
    chosen: np.ndarray,
    draws: int,
    seed: int,
    level: float,
) -> Float[np.ndarray, " row"]:
    """The p-values of the `chosen` rows, by one pass of the batch for each draw; else NaN.

    A row that can no longer be rejected at `level` draws no more, so its p-value is rough.
    """

    def with_draw(part: Runner, tally: Any, theta: Any, index: Any, observed: Any) -> np.ndarray:
        drawn = np.asarray(test(resampled(part, theta, seed, draw, index)).statistic)
        return tally + np.column_stack([as_extreme(drawn, observed), ~np.isnan(drawn)])

    chosen = chosen & succeeded(np.asarray(restricted.status))
    tally, own = (
        np.zeros((len(chosen), 2)),
        (restricted.theta, batch.numbers, test(batch).statistic),
    )
    for draw in range(draws):  # noqa: B007
        is_open = chosen & (tally[:, 0] <= level * (draws + 1))
        tally = batch.updated_where(is_open, with_draw, tally, *own)
    return np.where(chosen, bootstrap_pvalue(tally[:, 0], tally[:, 1]), np.nan)


def as_extreme(drawn: EitherArray, observed: Any) -> EitherArray:
    """Whether a bootstrap statistic is as large as the observed one. Ties count."""
    return drawn >= least_as_extreme(observed)


def least_as_extreme(observed: Any) -> Any:
    return observed * (1 - 1e-7) - 1e-10


def bootstrap_pvalue(extreme: Count, usable: Count) -> Count:
    """From the draws that are as extreme, and those with a statistic. The data count as one."""
    return (1 + extreme) / (1 + usable)
