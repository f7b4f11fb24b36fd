"""One test on many samples from a population, drawn as a study draws them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.arrays import EitherArray, Live
from cyalt_jax.kernels.estimating import Problem
from cyalt_jax.kernels.sampling import Population, replicate
from cyalt_jax.kernels.statistics import Outcome
from cyalt_jax.procedures.runners import Batch, Runner
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import over_buffers


def drawn_pvalues(
    test: Callable[[Runner], Outcome],
    problem: Problem,
    population: Population,
    start: EitherArray,
    *,
    replications: int,
    seed: int,
    thorough: bool,
) -> Float[np.ndarray, " replication"]:
    """NaN marks a sample with no p-value. `start` and `thorough` are as in `Batch`."""

    def in_buffer(indices: np.ndarray, live: Live) -> Array:
        counts = blockwise(replicate)(live, (np.int64(seed), population), (indices,))
        return test(Batch(problem, counts, np.asarray(start), live=live, thorough=thorough)).pvalue

    return over_buffers(in_buffer, replications)
