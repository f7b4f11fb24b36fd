"""BlackJAX's Hamiltonian Monte Carlo, for all the chains of many data sets side by side.

NUTS would make every chain wait for the longest path of any. Here a chain moves in coordinates in
which its posterior is nearly a standard normal, where one short length of path serves for all.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cyalt_jax.inference.posteriors.density import Belief, Evidence, log_posterior
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.runtime.options import Optimising
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.schemes.sampling import key_of, usual_streams
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, only

# A mode with this share of the posterior gets a chain.
WEIGHTY = 0.01
# The transitions in one compiled call. The coordinates are tuned between those of the warm-up.
_WINDOW, _LEAST_WARM_UP = 50, 3
_PATH, _FIRST_STEP, _MOST_STEPS, _ACCEPTANCE = 1.6, 0.7, 24, 0.85
# The draws that a chain's earlier covariance is worth, beside those that it has made.
_EARLIER_DRAWS = 25
# In standard deviations.
_REACH = 5.0
_POWERS = np.array([0.0, 1.0, -1.0])
_NO_WALL = 1e100
_OPEN = np.array([[-_NO_WALL], [_NO_WALL]])
# Sets these random numbers apart from those of samples and resamples.
_STREAM = 2**31 + 25


class Chain(NamedTuple):
    """A chain is at `origin + factor @ z`, folded into the bounds, and `z` is what it samples.

    The coordinates are folded in the `order` of their nearness to a bound, each within about its
    `softness` of it. The later ones `follow`, so that an intercept keeps in step with a slope that
    is held at 0. These three have a row for each place in that order.

    They follow a shape's log, or with a `power` of 1 or -1 the shape or its reciprocal. That
    straightens a ridge such as intercept = -shape·log(scale), which a hazard model has.
    """

    origin: Any
    factor: Any
    order: Any
    softness: Any
    follow: Any
    power: Any
    mode: Any
    z: Any
    step: Any
    seed: Any
    number: Any


class Draws(NamedTuple):
    x: Float[np.ndarray, "row chain draw parameter"]
    divergences: Int[np.ndarray, " row"]


def sampled(
    belief: Belief, evidence: Evidence, modes: Modes, seeds: np.ndarray, chains: int, draws: int
) -> Draws:
    """Each row's chains, after a warm-up that is half as long."""
    row, number = np.divmod(np.arange(len(seeds) * chains), chains)
    mode = np.concatenate([_mode_of_each(share, chains) for share in modes.share])
    at = modes.x[row, mode], modes.cov[row, mode]
    evidence = rows_of(evidence, row)
    state = _begun(belief, evidence, *at, seeds[row], number)
    warm_up, visited, kept = max(draws // (2 * _WINDOW), _LEAST_WARM_UP), [], []
    for window in range(warm_up + math.ceil(draws / _WINDOW)):
        gain = 0.4 / (1 + window) if window < warm_up else 0.0
        with usual_streams():
            state, z, *found = _advance(belief, evidence, state, np.int64(window), np.float64(gain))
        if window >= warm_up:
            kept.append(found)
        # The last window of the warm-up tunes the step alone.
        elif window < warm_up - 1:
            state = jax.device_get(state)
            visited.append(state.origin[:, None] + np.asarray(z) @ state.factor.mT)
            state = _rescaled(state, np.hstack(visited[len(visited) // 3 :]), belief.region.free)
    x, diverged = (np.hstack(parts)[:, :draws] for parts in zip(*kept, strict=True))
    return Draws(x.reshape(len(seeds), chains, draws, -1), diverged.reshape(len(seeds), -1).sum(1))


def _mode_of_each(share: np.ndarray, chains: int) -> np.ndarray:
    """One chain for each weighty mode, and the rest for the heaviest."""
    numbers = np.arange(chains)
    return np.where(numbers < np.sum(share >= WEIGHTY), numbers, 0)


@compiled
def _begun(belief: Belief, evidence: Evidence, *each: Array) -> Chain:
    (lower, upper), free = belief.box, belief.region.free

    def begin(mode: Point, cov: Matrix, seed: Array, number: Array) -> Chain:
        cov = only(cov, free)
        room = jnp.minimum(mode - lower, upper - mode) / jnp.sqrt(diagonal(cov))
        # Shapes come after the parameters that can reach a bound, and before all others.
        room = jnp.where(belief.prior.shapes, jnp.minimum(room, _REACH), room)
        order = jnp.eye(len(mode))[jnp.argsort(room)]
        root = jnp.linalg.cholesky(order @ cov @ order.T)
        follow = (root / diagonal(root)).T @ order
        # Where the bounds are closer than the spread, they set the scale.
        widths = order @ jnp.where(free, jnp.minimum(upper - lower, _NO_WALL), 2.0)
        spread = jnp.minimum(diagonal(root), widths / 2)
        factor, z, step = follow.T * spread @ order, jnp.zeros_like(mode), jnp.full((), _FIRST_STEP)
        return Chain(mode, factor, order, spread / 2, follow, 0 * step, mode, z, step, seed, number)

    chains = jax.vmap(begin)(*each)
    return chains._replace(power=vmap_lanes(partial(_best_power, belief))(evidence, chains))


def _best_power(belief: Belief, evidence: Evidence, chain: Chain) -> Array:
    """The one under which the density stays highest, two standard deviations along each axis."""

    def log_density(power: Any, z: Any) -> Array:
        x = _position(belief, chain._replace(power=power), z)[0]
        return jnp.nan_to_num(log_posterior(belief, evidence, x)[0], nan=-_NO_WALL)

    probes = 2 * np.vstack([np.eye(len(chain.z)), -np.eye(len(chain.z))])
    logs = jax.vmap(jax.vmap(log_density, (None, 0)), (0, None))(_POWERS, probes).sum(1)
    return jnp.sum(_POWERS * (np.arange(len(_POWERS)) == jnp.argmax(logs - np.abs(_POWERS))))


def _rescaled(chain: Chain, visited: Float[np.ndarray, "chain draw parameter"], free: Any) -> Chain:
    """The same positions, in coordinates that suit the points which each chain has `visited`."""
    origin, count = visited.mean(1), visited.shape[1]
    gaps = visited - origin[:, None]
    cov = gaps.mT @ gaps + _EARLIER_DRAWS * chain.factor @ chain.factor.mT
    cov = np.where(np.outer(free, free), cov / (count + _EARLIER_DRAWS), np.eye(len(free)))
    factor = np.linalg.cholesky(cov * (1 + 1e-12 * np.eye(len(free))))
    z = np.linalg.solve(factor, gaps[:, -1, :, None])[..., 0]
    return chain._replace(origin=origin, factor=factor, z=z)


def _position(belief: Belief, chain: Chain, z: Point) -> tuple[Point, Array]:
    """The point, and the log Jacobian of the fold, up to a constant."""
    (lower, upper), free = belief.box, belief.region.free
    x, log_jacobian = chain.origin + chain.factor @ z, jnp.zeros(())
    walls = jnp.where(free, jnp.clip(jnp.stack([lower, upper]), -_NO_WALL, _NO_WALL), _OPEN)
    for pick, softness, follow in zip(chain.order, chain.softness, chain.follow, strict=True):
        beyond = (walls - x) @ pick * np.array([1, -1]) / softness
        below, above = jax.nn.softplus(beyond)
        x, log_jacobian = x + follow * softness * (below - above), log_jacobian - below - above
        gap = jnp.where(belief.prior.shapes & free, x - chain.mode, 0.0) @ pick
        bend = chain.power * (jnp.expm1(chain.power * gap) - chain.power * gap)
        x += (follow - pick) * bend
    return jnp.clip(x, lower, upper), log_jacobian


def _with_gradient(both: Any) -> Any:
    """The function whose value and gradient `both` gives. JAX need not reverse a model's loops."""

    def rule(at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = both(*at)
        return value, jnp.sum(gradient * change[0])

    function = jax.custom_jvp(lambda x: both(x)[0])
    function.defjvp(rule)
    return function


def _advance_all(
    belief: Belief, evidence: Evidence, chains: Chain, window: Array, gain: Array
) -> tuple[Chain, Array, Array, Array]:
    """One window: the chains after it, and at each draw their z, their x and any divergence."""
    # The sampler takes a second to import, which no fit should wait for.
    from blackjax.mcmc import hmc

    kernel, free = hmc.build_kernel(), belief.region.free

    def log_density(own: Evidence, chain: Chain) -> Any:
        def both(z: Point) -> tuple[Array, Point]:
            (x, fold), (rates, bend) = value_and_slopes(lambda z: _position(belief, chain, z), z)
            value, gradient = log_posterior(belief, own, x)
            # A known parameter's z is a standard normal that nothing reads.
            idle = jnp.where(free, 0.0, z)
            return value + fold - idle @ idle / 2, rates @ gradient + bend - idle

        return _with_gradient(both)

    def transition(carry: tuple[Any, Array], turn: Array) -> tuple[Any, Any]:
        def move(own: Evidence, chain: Chain, state: Any, step: Array) -> tuple[Any, Any]:
            keys = jax.random.split(key_of(chain.seed, np.uint32(_STREAM), chain.number, turn))
            steps = jnp.minimum(jnp.ceil(_PATH / step), _MOST_STEPS).astype(int)
            # Steps of varied length get through narrow places, and keep paths from closing.
            length = step * jax.random.uniform(keys[0], minval=0.4, maxval=1.4)
            density, masses = log_density(own, chain), jnp.ones_like(chain.z)
            state, outcome = kernel(keys[1], state, density, length, masses, steps)
            step *= jnp.exp(gain * (outcome.acceptance_rate - _ACCEPTANCE))
            x = _position(belief, chain, state.position)[0]
            return (state, step), (state.position, x, outcome.is_divergent)

        return vmap_lanes(move)(evidence, chains, *carry)

    first = vmap_lanes(lambda own, chain: hmc.init(chain.z, log_density(own, chain)))
    turns = window * _WINDOW + jnp.arange(_WINDOW)
    (last, step), seen = jax.lax.scan(transition, (first(evidence, chains), chains.step), turns)
    z, x, diverged = (each.swapaxes(0, 1) for each in seen)
    return chains._replace(z=last.position, step=step), z, x, diverged


_advance = compiled(_advance_all, Optimising.BATCH)
