"""Random data. Each replication has its own key, so it does not depend on its batch."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.data.layout import PerCell
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.counts.multinomial import draw_table
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.schemes.times.population import MonitoredPopulation


class Population(NamedTuple):
    """Sources of units, such as regular ones and outliers: how many, and where they fall."""

    units: Float[Array, "source group"]
    probabilities: Float[Array, "source group cell"]

    @property
    def expected_counts(self) -> PerCell:
        return (self.units[..., None] * self.probabilities).sum(0)

    @property
    def work(self) -> int:
        return self.probabilities[0].size

    def observing(self, problem: Problem) -> Problem:
        """The problem for this population's data. Cells are the same for any number of units."""
        return problem

    def draw(self, key: Array) -> PerCell:
        return draw_table(key, *self)


AnyPopulation = Population | MonitoredPopulation


def usual_streams() -> AbstractContextManager[None]:
    """Kernels that draw are called in here, so that a seed means the same under any JAX flags."""
    return jax.threefry_partitionable(True)


def key_of(seed: Array, *indices: ArrayLike) -> Array:
    # `jax.random.key` would add the flag jax_random_seed_offset to the seed.
    halves = jnp.stack([seed >> 32, seed & 0xFFFFFFFF]).astype("uint32")
    key = jax.random.wrap_key_data(halves, impl="threefry2x32")
    for index in indices:
        key = jax.random.fold_in(key, index)
    return key


def replicate(seed: Array, population: AnyPopulation, index: Array) -> Array:
    """The counts or records of one replication of a study."""
    return population.draw(key_of(seed, index))


def resample(problem: Problem, stream: tuple[Array, ...], data: DataSet, theta: Theta) -> DataSet:
    """A parametric bootstrap draw at `theta`. `stream` is a seed and two numbers."""
    return problem.scheme.resample(key_of(*stream), problem.model, theta, data)
