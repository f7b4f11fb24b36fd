"""Many samples from a population, drawn as a study draws them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from cyalt_jax.arrays import EitherArray, Live
from cyalt_jax.estimation.runners import Batch, with_pilot
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.buffers import over_buffers
from cyalt_jax.schemes.sampling import AnyPopulation, replicate, usual_streams
from cyalt_jax.schemes.scheme import Problem


def drawn_buffer(population: AnyPopulation, seed: int, indices: EitherArray, live: Live) -> Array:
    """The counts or records of these replications."""
    with usual_streams():
        return blockwise(replicate)(live, (np.int64(seed), population), (indices,))


def drawn_data(population: AnyPopulation, replications: int, seed: int) -> np.ndarray:
    draw = functools.partial(drawn_buffer, population, seed)
    return over_buffers(draw, replications, work=population.work)


def over_drawn(
    compute: Callable[[Batch], Any],
    problem: Problem,
    population: AnyPopulation,
    start: EitherArray,
    *,
    replications: int,
    seed: int,
    search: str,
) -> Any:
    """Join `compute` over the samples. `start` and `search` are as in `Batch`."""
    problem = population.observing(problem)

    def drawn(indices: np.ndarray, live: Live) -> Batch:
        data = drawn_buffer(population, seed, indices, live)
        return Batch(problem, data, np.asarray(start), live=live, search=search)

    batch_of = with_pilot(drawn, replications, problem.work)
    return over_buffers(lambda *rows: compute(batch_of(*rows)), replications, work=problem.work)
