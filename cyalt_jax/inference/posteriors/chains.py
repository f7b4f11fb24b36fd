"""BlackJAX's Hamiltonian Monte Carlo, for all the chains of many data sets side by side.

NUTS would make every chain wait for the longest path of any. Here a chain moves in coordinates in
which its posterior is nearly a standard normal, where one short length of path serves for all.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax.inference.posteriors.density import (
    BayesianModel,
    WeightedData,
    minus_log_posterior,
    read_posteriors,
)
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled, compiled_quickly
from cyalt_jax.runtime.lanes import in_lanes
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.schemes.sampling import key_of, usual_streams
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, only

# The transitions in one compiled call. The coordinates are tuned between those of the warm-up.
_WINDOW, _LEAST_WARM_UP = 50, 3
_PATH, _FIRST_STEP, _MOST_STEPS, _ACCEPTANCE = 1.6, 0.7, 24, 0.85
# The draws that a chain's earlier covariance is worth, beside those that it has made.
_EARLIER_DRAWS = 25
# In standard deviations.
_REACH = 5.0
_POWERS = np.array([0.0, 1.0, -1.0])
_DEGREES = 5
_NO_WALL = 1e100
_OPEN = np.array([[-_NO_WALL], [_NO_WALL]])
# Sets these random numbers apart from those of samples and resamples.
STREAM = 2**31 + 25


class Peaks(NamedTuple):
    """Student's t densities at the modes, which share each point's density out among them.

    A chain samples the part of the first. `height` is relative to that one's, and is 0 for a mode
    that has no chains.
    """

    x: Any
    precision: Any
    height: Any

    def log_part(self, x: Point) -> Array:
        gaps = x - self.x
        falls = _DEGREES + jnp.sum(gaps[:, :, None] * self.precision * gaps[:, None], (1, 2))
        return -jnp.log(jnp.sum(self.height * (falls[0] / falls) ** ((_DEGREES + len(x)) // 2)))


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
    peaks: Peaks
    z: Any
    step: Any
    seed: Any
    number: Any


class Walls(NamedTuple):
    """The bounds in the solver's coordinates, and which parameters are free, and shapes."""

    lower: Point
    upper: Point
    free: Any
    shapes: Any


def _walls_of(bayesian: BayesianModel) -> Walls:
    return Walls(*bayesian.box, bayesian.region.free, bayesian.prior.shapes)


class Draws(NamedTuple):
    """`log_density` is that of `z`, on a scale that all the chains of a data set share."""

    z: Float[np.ndarray, "row chain draw parameter"]
    x: Float[np.ndarray, "row chain draw parameter"]
    diverged: Bool[np.ndarray, "row chain draw"]
    log_density: Float[np.ndarray, "row chain draw"]


def draws_of_part(
    bayesian: BayesianModel,
    weighted: WeightedData,
    peaks: Peaks,
    cov: np.ndarray,
    seeds: np.ndarray,
    numbers: np.ndarray,
    draws: int,
) -> Draws:
    """Each row's chains with these `numbers`, after a warm-up that is half as long."""
    row = np.repeat(np.arange(len(seeds)), len(numbers))
    weighted, *each = rows_of((weighted, peaks, cov, seeds), row)
    walls = _walls_of(bayesian)
    state = jax.device_get(_begun(walls, *each, np.tile(numbers, len(seeds))))
    state = state._replace(power=_best_powers(bayesian, weighted, state))
    warm_up, visited, kept = max(draws // (2 * _WINDOW), _LEAST_WARM_UP), [], []
    for window in range(warm_up + math.ceil(draws / _WINDOW)):
        gain = 0.4 / (1 + window) if window < warm_up else 0.0
        with usual_streams():
            chances = _chances(state.seed, state.number, state.z, np.int64(window))
        own = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), (weighted, state))
        moved = _advance(bayesian, walls, np.float64(gain), *own, chances)
        step, *seen = (np.moveaxis(np.asarray(each), -1, 0) for each in moved)
        z, *found = (each[:, 1:] for each in seen)
        state = state._replace(z=z[:, -1], step=step)
        if window >= warm_up:
            kept.append((z, _positions(walls, state, z), *found))
        # The last window of the warm-up tunes the step alone.
        elif window < warm_up - 1:
            visited.append(state.origin[:, None] + z @ state.factor.mT)
            state = _rescaled(state, np.hstack(visited[len(visited) // 3 :]), bayesian.region.free)
    *seen, logs = (np.hstack(parts)[:, :draws] for parts in zip(*kept, strict=True))
    seen.append(logs + np.linalg.slogdet(state.factor)[1][:, None])
    return Draws(*(each.reshape(len(seeds), len(numbers), *each.shape[1:]) for each in seen))


@compiled_quickly
def _begun(walls: Walls, *each: Any) -> Chain:
    lower, upper, free, shapes = walls

    def begin(peaks: Peaks, cov: Matrix, seed: Array, number: Array) -> Chain:
        mode, cov = peaks.x[0], only(cov, free)
        leeway = jnp.minimum(mode - lower, upper - mode) / jnp.sqrt(diagonal(cov))
        # Shapes come after the parameters that can reach a bound, and before all others.
        leeway = jnp.where(shapes, jnp.minimum(leeway, _REACH), leeway)
        order = jnp.eye(len(mode))[jnp.argsort(leeway)]
        root = jnp.linalg.cholesky(order @ cov @ order.T)
        follow = (root / diagonal(root)).T @ order
        # Where the bounds are closer than the spread, they set the scale.
        widths = order @ jnp.where(free, jnp.minimum(upper - lower, _NO_WALL), 2.0)
        spread = jnp.minimum(diagonal(root), widths / 2)
        factor, z, step = follow.T * spread @ order, jnp.zeros_like(mode), jnp.full((), _FIRST_STEP)
        folds = order, spread / 2, follow, 0 * step
        return Chain(mode, factor, *folds, peaks, z, step, seed, number)

    return jax.vmap(begin)(*each)


def _best_powers(bayesian: BayesianModel, weighted: WeightedData, chains: Chain) -> np.ndarray:
    """Those under which the density stays highest, two standard deviations along each axis."""
    x = np.asarray(_probes(_walls_of(bayesian), chains))
    each = rows_of(weighted, np.arange(len(x)).repeat(x[0, ..., 0].size))
    read = read_posteriors(bayesian, over_rows, cast(Array, x.reshape(-1, x.shape[-1])), each)
    losses = np.nan_to_num(read.loss, nan=_NO_WALL, posinf=_NO_WALL).reshape(x.shape[:-1])
    return _POWERS[np.argmin(losses.sum(2) + np.abs(_POWERS), 1)]


@compiled_quickly
def _probes(walls: Walls, chains: Chain) -> Float[Array, "chain power probe parameter"]:
    def position(chain: Chain, power: Any, z: Any) -> Point:
        return _position(walls, chain._replace(power=power), z)[0]

    axes = 2 * np.vstack([np.eye(len(walls.free)), -np.eye(len(walls.free))])
    for_chain = jax.vmap(jax.vmap(position, (None, None, 0)), (None, 0, None))
    return jax.vmap(for_chain, (0, None, None))(chains, _POWERS, axes)


def _rescaled(chain: Chain, visited: Float[np.ndarray, "chain draw parameter"], free: Any) -> Chain:
    """The same positions, in coordinates that suit the points which each chain has `visited`."""
    origin, count = visited.mean(1), visited.shape[1]
    gaps = visited - origin[:, None]
    cov = gaps.mT @ gaps + _EARLIER_DRAWS * chain.factor @ chain.factor.mT
    cov = np.where(np.outer(free, free), cov / (count + _EARLIER_DRAWS), np.eye(len(free)))
    factor = np.linalg.cholesky(cov * (1 + 1e-12 * np.eye(len(free))))
    z = np.linalg.solve(factor, gaps[:, -1, :, None])[..., 0]
    return chain._replace(origin=origin, factor=factor, z=z)


def _position(limits: Walls, chain: Chain, z: Point) -> tuple[Point, Array]:
    """The point, and the log Jacobian of the fold."""
    lower, upper, free, shapes = limits
    walls = jnp.where(free, jnp.clip(jnp.stack([lower, upper]), -_NO_WALL, _NO_WALL), _OPEN)

    def fold(carry: tuple[Point, Array], place: tuple[Array, ...]) -> tuple[Any, None]:
        (x, log_jacobian), (pick, softness, follow) = carry, place
        beyond = (walls - x) @ pick * np.array([1, -1]) / softness
        below, above = jax.nn.softplus(beyond)
        x, log_jacobian = x + follow * softness * (below - above), log_jacobian - below - above
        log_jacobian += jnp.log(-jnp.expm1((walls[0] - walls[1]) @ pick / softness))
        gap = jnp.where(shapes & free, x - chain.peaks.x[0], 0.0) @ pick
        bend = chain.power * (jnp.expm1(chain.power * gap) - chain.power * gap)
        return (x + (follow - pick) * bend, log_jacobian), None

    first = chain.origin + chain.factor @ z, jnp.zeros(())
    x, log_jacobian = jax.lax.scan(fold, first, (chain.order, chain.softness, chain.follow))[0]
    return jnp.clip(x, lower, upper), log_jacobian


@compiled
def _positions(walls: Walls, chains: Chain, z: Float[Array, "chain draw parameter"]) -> Array:
    def of_chain(chain: Chain, own: Array) -> Array:
        return jax.vmap(lambda each: _position(walls, chain, each)[0])(own)

    return jax.vmap(of_chain)(chains, z)


@compiled
def _chances(seeds: Array, numbers: Array, z: Array, window: Array) -> tuple[Array, ...]:
    """[turn, ..., chain]: the factor on a step's length, the momentum, and the chance to beat."""

    def at(turn: Array, seed: Array, number: Array) -> tuple[Array, ...]:
        for_length, key = jax.random.split(key_of(seed, np.uint32(STREAM), number, turn))
        for_momentum, for_verdict = jax.random.split(key)
        # Steps of varied length get through narrow places, and keep paths from closing.
        length = jax.random.uniform(for_length, minval=0.4, maxval=1.4)
        return length, jax.random.normal(for_momentum, z.shape[1:]), jax.random.uniform(for_verdict)

    turns = window * _WINDOW + jnp.arange(-1, _WINDOW)
    return jax.vmap(jax.vmap(at, (None, 0, 0), -1), (0, None, None))(turns, seeds, numbers)


def _judged(uniform: Array, log_ratio: Array, old: Any, new: Any) -> tuple[Any, tuple[Any, ...]]:
    """BlackJAX's Metropolis verdict, with a number that has been drawn already."""
    chance = jnp.minimum(jnp.exp(log_ratio), 1)
    kept = jax.tree.map(lambda a, b: jnp.where(uniform < chance, a, b), new, old)
    return kept, (uniform < chance, chance, None)


def _with_gradient(both: Any) -> Any:
    """The function whose value and gradient `both` gives. JAX need not reverse a model's loops."""

    def rule(at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = both(*at)
        return value, jnp.sum(gradient * change[0])

    function = jax.custom_jvp(lambda x: both(x)[0])
    function.defjvp(rule)
    return function


@compiled
def _advance(bayesian: BayesianModel, walls: Walls, gain: Array, *own: Any) -> tuple[Array, ...]:
    """One window: the steps after it, and each turn's `z`, divergence and log density.

    It holds the prior, so all that can be done without that is done elsewhere. For that reason,
    each chain's `own` data, state and chances come with the chains on the last axis already.
    """
    # The sampler takes a second to import, which no fit should wait for.
    from blackjax.mcmc import hmc, integrators, metrics

    free = bayesian.region.free
    energy = metrics.default_metric(jnp.ones(len(free))).kinetic_energy

    def log_density(own: WeightedData, chain: Chain) -> Any:
        def placed(z: Point) -> tuple[Point, Array]:
            x, log_jacobian = _position(walls, chain, z)
            return x, log_jacobian + chain.peaks.log_part(x)

        def both(z: Point) -> tuple[Array, Point]:
            (x, fold), (rates, bend) = value_and_slopes(placed, z)
            loss, gradient, *_ = minus_log_posterior(bayesian, own, x)
            # A known parameter's z is a standard normal that nothing reads.
            idle = jnp.where(free, 0.0, z)
            return fold - loss - idle @ idle / 2, bend - rates @ gradient - idle

        return _with_gradient(both)

    def window(weighted: WeightedData, chain: Chain, chances: Any) -> tuple[Array, ...]:
        leapfrog = integrators.velocity_verlet(log_density(weighted, chain), energy)

        def transition(carry: tuple[Any, Array], turn: tuple[Any, ...]) -> tuple[Any, Any]:
            (state, step), (moves, factor, momentum, uniform) = carry, turn
            steps = jnp.minimum(jnp.ceil(_PATH / step), _MOST_STEPS).astype(int)
            path = jnp.where(moves, step * factor, 0.0), jnp.where(moves, steps, 1)
            propose = hmc.hmc_proposal(leapfrog, energy, *path, sample_proposal=_judged)
            state, outcome, _ = propose(uniform, state._replace(momentum=momentum))
            step *= jnp.exp(moves * gain * (outcome.acceptance_rate - _ACCEPTANCE))
            return (state, step), (state.position, outcome.is_divergent, state.logdensity)

        # A first turn stays in place and only reads the density, which so is compiled once.
        zeros, turns = jnp.zeros_like(chain.z), (np.arange(-1, _WINDOW) >= 0, *chances)
        first = integrators.IntegratorState(chain.z, zeros, jnp.full((), -np.inf, float), zeros)
        (_, step), seen = jax.lax.scan(transition, (first, chain.step), turns)
        return step, *seen

    return in_lanes(window)(*own)
