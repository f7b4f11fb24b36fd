"""Many samples from a population, drawn as a study draws them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from cyalt_jax.arrays import EitherArray
from cyalt_jax.estimation.runners import Batch, with_pilot
from cyalt_jax.runtime.chunks import over_chunks
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.schemes.sampling import AnyPopulation, replicate, usual_streams
from cyalt_jax.schemes.scheme import Problem


def drawn_rows(population: AnyPopulation, seed: int, numbers: np.ndarray) -> Array:
    """The counts or records of these replications."""
    with usual_streams():
        return over_rows(replicate, population.work, (np.int64(seed), population), numbers)


def drawn_data(population: AnyPopulation, replications: int, seed: int) -> np.ndarray:
    draw = functools.partial(drawn_rows, population, seed)
    return over_chunks(draw, replications, work=population.work)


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

    def drawn(numbers: np.ndarray) -> Batch:
        data = drawn_rows(population, seed, numbers)
        return Batch(problem, data, np.asarray(start), search=search)

    batch_of = with_pilot(drawn, replications, problem.work)
    return over_chunks(lambda rows: compute(batch_of(rows)), replications, work=problem.work)
