"""Random data. Each replication has its own key, so it does not depend on its batch."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, PerCell, with_observed_shares
from cyalt_jax.estimation.equations import Problem
from cyalt_jax.model.lifetime import cell_probabilities
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.counts.arrangements import BandedLayout, PlacedLayout, joined, split
from cyalt_jax.schemes.times.draws import resample_records
from cyalt_jax.schemes.times.population import MonitoredPopulation
from cyalt_jax.schemes.times.records import RecordLayout

# A queue suits the vector lanes, but is copied at every turn.
_LONGEST_QUEUE = 100


class Population(NamedTuple):
    """Sources of units, such as regular ones and outliers: how many, and where they fall."""

    units: Float[Array, "source group"]
    probabilities: Float[Array, "source group cell"]

    @property
    def expected_counts(self) -> PerCell:
        return (self.units[..., None] * self.probabilities).sum(0)

    def observing(self, problem: Problem) -> Problem:
        """The problem for this population's data. Cells are the same for any number of units."""
        return problem

    def draw(self, key: Array) -> PerCell:
        return draw(key, self)


AnyPopulation = Population | MonitoredPopulation


def usual_streams() -> AbstractContextManager[None]:
    """Kernels that draw are called in here, so that a seed means the same under any JAX flags."""
    return jax.threefry_partitionable(True)


def key_of(seed: Array, *indices: Array) -> Array:
    # `jax.random.key` would add the flag jax_random_seed_offset to the seed.
    halves = jnp.stack([seed >> 32, seed & 0xFFFFFFFF]).astype("uint32")
    key = jax.random.wrap_key_data(halves, impl="threefry2x32")
    for index in indices:
        key = jax.random.fold_in(key, index)
    return key


def draw(key: Array, population: Population) -> PerCell:
    """Multinomial counts, one binomial per cell. `jax.random.multinomial` is ten times slower."""
    *rows, cells = population.probabilities.shape
    return _multinomial(jax.random.uniform(key, (cells - 1, *rows)), population)


def replicate(seed: Array, population: AnyPopulation, index: Array) -> Array:
    """The counts or records of one replication of a study."""
    return population.draw(key_of(seed, index))


def resample(
    problem: Problem,
    stream: tuple[Array, Array],
    counts: PerCell,
    theta: Theta,
    index: Array,
) -> PerCell:
    """A parametric bootstrap draw at `theta`. `stream` is the seed and the draw's number."""
    (model, layout, _), key = problem, key_of(stream[0], index, stream[1])
    if isinstance(layout, RecordLayout):
        return resample_records(key, model, theta, layout, counts)

    def from_table(table: Layout, own: PerCell) -> PerCell:
        cells = cell_probabilities(model, theta, with_observed_shares(table, own))
        population = Population(own.sum(1)[None], cells[None])
        if isinstance(table, PlacedLayout):
            return _multinomial(_uniforms_at(key, table.places.T[:-1, None]), population)
        return draw(key, population)

    if isinstance(layout, BandedLayout):
        return joined(list(map(from_table, layout.bands, split(layout, counts))))
    return from_table(layout, counts)


def _uniforms_at(key: Array, places: Array) -> Array:
    """`jax.random.uniform(key, (many,))[places]`, so that rearranging a table changes no draw."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, places.ravel().astype("uint32"))
    high, low = jax.random.key_data(keys).astype("uint64").T
    return (((high << 20) | (low >> 12)) * 2.0**-52).reshape(places.shape)


def _multinomial(uniforms: Float[Array, "cell source group"], population: Population) -> PerCell:
    """The last cell takes the units that are left, and needs no uniform."""
    cells = jnp.moveaxis(population.probabilities, -1, 0)
    from_here_on = jnp.cumsum(cells[::-1], axis=0)[::-1]
    chances = jnp.clip(cells / jnp.where(from_here_on > 0, from_here_on, 1.0), 0, 1)[:-1]
    units, queue = jnp.asarray(population.units, float), jnp.stack([chances, uniforms], axis=1)

    def take(left: Array, cell: Array) -> tuple[Array, Array]:
        count = _binomial(left, *cell)
        return left - count, count

    # The queue gives up a chance and a uniform at its front, and takes the count at its back.
    def fill(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, left, queue = state
        left, count = take(left, queue[0])
        return turn + 1, left, jnp.concatenate([queue[1:], jnp.stack([count] * 2)[None]])

    if len(queue) > _LONGEST_QUEUE:
        left, counts = jax.lax.scan(take, units, queue)
    else:
        start: tuple[Array, ...] = jnp.zeros((), int), units, queue
        _, left, queue = jax.lax.while_loop(lambda state: state[0] < len(chances), fill, start)
        counts = queue[:, 0]
    return jnp.concatenate([counts, left[None]]).sum(1).T


def _binomial(n: Array, chance: Array, uniform: Array) -> Array:
    """Inversion, visiting the values outwards from the mode: about √n steps."""
    p = jnp.minimum(chance, 1 - chance)
    odds, mode = p / (1 - p), jnp.floor((n + 1) * p)
    mode = jnp.minimum(mode, n)
    ways = gammaln(jnp.stack([n, mode, n - mode]) + 1)
    mass = jnp.exp(ways[0] - ways[1] - ways[2] + xlogy(mode, p) + (n - mode) * jnp.log1p(-p))

    def widen(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, rest, above, below, count = state
        above *= odds * (n - mode - step + 1) / (mode + step)
        below *= (mode - step + 1) / (jnp.maximum(odds, 1e-300) * (n - mode + step))
        past_above, past_both = rest - above, rest - above - below
        found = (rest >= 0) & (past_both < 0)
        count = jnp.where(found, jnp.where(past_above < 0, mode + step, mode - step), count)
        return step + 1, past_both, above, below, count

    def searching(state: tuple[Array, ...]) -> Array:
        return jnp.any((state[1] >= 0) & (state[2] + state[3] > 1e-20))

    start: tuple[Array, ...] = jnp.ones(()), uniform - mass, mass, mass, mode
    count = jax.lax.while_loop(searching, widen, start)[-1]
    return jnp.where(chance > 0.5, n - count, count)
