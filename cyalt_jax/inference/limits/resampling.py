"""The bootstrap of every row. All the rows' resamples are fitted as one long batch."""

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from cyalt_jax.errors import warn
from cyalt_jax.estimation.search.pilot import warn_of_misses
from cyalt_jax.inference.limits.fitted_rows import FittedRows, stretched_values
from cyalt_jax.inference.limits.percentiles import acceleration, bootstrap_limits
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import buffers
from cyalt_jax.schemes.sampling import resample, usual_streams
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.status import Status, succeeded

# The resamples that were drawn, that had no estimate, that were audited, and that were misses.
ResampleCounts = Int[np.ndarray, "4"]

# The bootstrap estimates that are held at once.
_MOST_DRAWS = 2**17


def bootstrap_ends(
    rows: FittedRows,
    functions: tuple[Partial, ...],
    centre: Float[np.ndarray, "row value"],
    slopes: Float[np.ndarray, "row parameter value"],
    z: float,
    resamples: int,
) -> tuple[Float[np.ndarray, "2 row 2 value"], ResampleCounts]:
    """The percentile limits and the BCa limits, on the stretched scale."""
    ends, counts = np.full((2, len(rows), 2, centre.shape[1]), np.nan), np.zeros(4, int)
    size = max(_MOST_DRAWS // resamples, 1)
    for positions, alike in rows.at_each_beta(succeeded(rows.status)):
        own = alike.data, alike.beta, alike.theta, slopes[positions]
        skews = alike.map(acceleration, (alike.problem, alike.region), *own)
        # On a bound half the draws tie, which BCa would mistake for a bias.
        skews[alike.status == Status.ON_BOUND] = np.nan
        for first in range(0, len(alike), size):
            part = slice(first, first + size)
            draws, more = _draws(alike.picked(part), functions, resamples)
            at, counts = positions[part], counts + more
            for method, skew in enumerate([np.nan, skews[part].ravel()]):
                found = bootstrap_limits(draws, centre[at].ravel(), z, skew)
                ends[method, at] = found.reshape(2, len(at), -1).swapaxes(0, 1)
    return ends, counts


def warn_of_resamples(counts: ResampleCounts) -> None:
    drawn, failed, audited, missed = counts
    warn_of_misses(audited, missed)
    if failed > drawn / 100:
        warn(f"{failed / drawn:.1%} of the bootstrap resamples had no estimate and are left out.")


def _draws(
    rows: FittedRows, functions: tuple[Partial, ...], resamples: int
) -> tuple[np.ndarray, ResampleCounts]:
    """[resample, row and value], with NaN for a resample that has no estimate."""
    parts, counts = [], np.zeros(4, int)
    for pairs, live in buffers(0, len(rows) * resamples, rows.problem.work):
        row, number = np.divmod(pairs, resamples)
        own = rows.seeds[row], number, rows.data[row].astype(float), rows.theta[row]
        with usual_streams():
            drawn = blockwise(_resample)(live, (rows.problem,), own)
        batch = rows.batch_of(drawn, own[-1], live, number)
        found = batch.fit(rows.region, rows.beta[0])
        values = np.array(batch.map(stretched_values, (functions,), found.theta))[:live]
        values[failed := ~succeeded(np.asarray(found.status)[:live])] = np.nan
        parts.append(values)
        counts += [live, failed.sum(), *batch.audit.sum(0)]
    by_row = np.concatenate(parts).reshape(len(rows), resamples, -1)
    # Each value's draws lie together in memory, where they sort fastest.
    return by_row.swapaxes(1, 2).reshape(-1, resamples).T, counts


def _resample(problem: Problem, seed: Array, number: Array, data: DataSet, theta: Theta) -> DataSet:
    return resample(problem, (seed, 0 * seed), data, theta, number)
