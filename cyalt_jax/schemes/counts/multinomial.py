"""Multinomial counts, one binomial per cell. `jax.random.multinomial` is ten times slower."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from cyalt_jax.data.layout import PerCell

# A queue suits the vector lanes, but is copied at every turn.
_LONGEST_QUEUE = 100


def multinomial(
    uniforms: Float[Array, "cell source group"],
    units: Float[Array, "source group"],
    probabilities: Float[Array, "source group cell"],
) -> PerCell:
    """The last cell takes the units that are left, and needs no uniform."""
    cells = jnp.moveaxis(probabilities, -1, 0)
    from_here_on = jnp.cumsum(cells[::-1], axis=0)[::-1]
    chances = jnp.clip(cells / jnp.where(from_here_on > 0, from_here_on, 1.0), 0, 1)[:-1]
    units, queue = jnp.asarray(units, float), jnp.stack([chances, uniforms], axis=1)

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


def draw_table(
    key: Array,
    units: Float[Array, "source group"],
    probabilities: Float[Array, "source group cell"],
) -> PerCell:
    """The counts of units from several sources together, such as regular ones and outliers."""
    *rows, cells = probabilities.shape
    return multinomial(jax.random.uniform(key, (cells - 1, *rows)), units, probabilities)
