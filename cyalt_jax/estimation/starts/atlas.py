"""An atlas of all that a model can predict on a design, and where in it a lower minimum may lie.

Replications share their design, and the DPD is linear in the observed shares. So their losses at
a thousand points are one matrix product, which costs as much as a few steps of a descent.
"""

import functools
import threading
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax.data.layout import Layout, PerCell
from cyalt_jax.estimation.search.descent import Solver
from cyalt_jax.estimation.search.driver import lowest_minima
from cyalt_jax.estimation.starts.start import axes_of, metrics_at
from cyalt_jax.losses.density_power import box_cox
from cyalt_jax.losses.loss import UNDERFLOW
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import cell_probabilities
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.rows import in_plain_vmap, over_rows
from cyalt_jax.runtime.trees import ByValue
from cyalt_jax.schemes.scheme import Problem

POINTS, CANDIDATES = 1024, 4
_ROUNDS, _KEPT_ATLASES = 16, 32
# So many points cover three dimensions closely, and their table stays within tens of megabytes.
_MOST_PARAMETERS, _MOST_CELLS = 3, 2048
# Distances are measured after a random projection to this many numbers.
_FEATURES = 16
# Around a minimum the loss rises like the divergence from it. At a candidate it has risen by less
# than this share of that.
_FLATNESS = 0.6
_LOCK = threading.Lock()

PerPointAndCell = Float[Array, "point group cell"]


class Atlas(NamedTuple):
    """Points, and their cell probabilities before any share is withdrawn or of unknown cause."""

    thetas: Float[Array, "point parameter"]
    p: PerPointAndCell


class Powers(NamedTuple):
    """The two parts of the DPD that depend on p: p^(1 + beta), and (p^beta - 1) / beta."""

    of_model: PerPointAndCell
    of_data: PerPointAndCell


class Candidates(NamedTuple):
    """Points to descend from, the likeliest first, and which of them are worth it."""

    thetas: Float[Array, "candidate parameter"]
    promising: Bool[Array, " candidate"]


def has_atlas(problem: Problem, region: Region) -> bool:
    return (
        problem.scheme.is_table
        and problem.loss.is_density_power
        and region.constraint is None
        and np.sum(region.free) <= _MOST_PARAMETERS
        and problem.scheme.work(problem.loss) <= _MOST_CELLS
    )


def atlas_of(problem: Problem, solver: Solver, region: Region) -> Atlas:
    """It depends on no data, so a replication's estimate cannot depend on its batch."""
    with _LOCK:
        return _kept_atlas(ByValue((problem, solver, region)))


@functools.lru_cache(_KEPT_ATLASES)
def _kept_atlas(setting: ByValue) -> Atlas:
    problem, solver, region = setting.tree
    counts, no_start = _evenly_failing(problem.scheme), np.full(len(region.lower), np.nan)
    centre = lowest_minima(problem, solver, region, counts[None], 0, no_start[None]).theta[0]
    return _spread_from(problem, region, counts, centre)


@np.errstate(invalid="ignore")
def _spread_from(problem: Problem, region: Region, counts: np.ndarray, centre: Theta) -> Atlas:
    """In each round every point takes a random step, and the half that differ most are kept."""
    model, rng = problem.model, np.random.default_rng(2)
    lower, upper, x = (to_point(model, theta) for theta in (region.lower, region.upper, centre))
    axes = axes_of(metrics_at(problem, counts[None], x[None])[0], region.free)
    lengths = np.exp(rng.uniform(-3, 0.7, (_ROUNDS, POINTS, 1)))
    steps = lengths * rng.normal(size=(_ROUNDS, POINTS, len(x))) @ axes
    projection, points = rng.normal(size=(counts.size, _FEATURES)), np.tile(x, (POINTS, 1))
    for step in steps:
        points = np.vstack([points, np.clip(points + step, lower, upper)])
        p = _probabilities(problem, to_theta(model, points))
        # Running shares make the distance the same on a fine grid as on a coarse one.
        running = p.cumsum(2) / p.sum(2, keepdims=True)
        angles = np.arctan2(np.sqrt(running), np.sqrt(np.maximum(1 - running, 0)))
        kept = np.asarray(
            _far_apart(np.einsum("pc,cf->pf", angles.reshape(len(p), -1), projection))
        )
        points, p = points[kept], p[kept]
    return Atlas(to_theta(model, points), cast(Array, p))


def powers_of(p: Array, beta: Array) -> Powers:
    log_p = jnp.log(jnp.maximum(p, UNDERFLOW))
    return Powers(p * jnp.exp(beta * log_p), box_cox(log_p, beta))


def candidates(problem: Problem, atlas: Atlas, counts: Any, beta: Any, thetas: Any) -> Candidates:
    """For each row of `counts`, whose first descent has ended at its row of `thetas`."""
    powers, fitted = compiled(powers_of)(atlas.p, beta), _probabilities(problem, thetas)
    shared = problem._replace(model=cast(Any, None)), atlas, powers, beta
    return over_rows(_candidates, problem.work, shared, counts, fitted, vectorised=in_plain_vmap)


def _candidates(
    problem: Problem, atlas: Atlas, powers: Powers, beta: Array, counts: PerCell, fitted: PerCell
) -> Candidates:
    """The points whose loss is too low to be explained by their nearness to what is `fitted`.

    Each candidate explains its own neighbours in turn, so that the next lies elsewhere.
    """
    sample = problem.sample(counts, beta)
    retained = jnp.ones(()) if sample.layout.retained is None else sample.layout.retained
    weights = sample.weights * problem.loss.weights(sample.observed, retained)

    def of_model(at: Powers) -> Array:
        return jnp.tensordot(at.of_model, jnp.broadcast_to(weights * retained, counts.shape))

    everywhere = of_model(powers)

    def rise_from(p: PerCell, shares: PerCell) -> Array:
        """By how much the divergence from `shares` is higher at each point than at `p`."""
        here, weighted = powers_of(p, beta), (1 + beta) * weights * shares
        at_p = of_model(here) - jnp.sum(here.of_data * weighted)
        return everywhere - jnp.tensordot(powers.of_data, weighted) - at_p

    fitted = jnp.nan_to_num(fitted)
    rise, distance = rise_from(fitted, sample.proportions), rise_from(fitted, retained * fitted)

    def next_candidate(distance: Array, _: None) -> tuple[Array, Candidates]:
        unexplained = rise - _FLATNESS * distance
        candidate = position_of_least(jnp.where(jnp.isnan(unexplained), jnp.inf, unexplained))
        nearer = jnp.minimum(distance, rise_from(atlas.p[candidate], retained * atlas.p[candidate]))
        return nearer, Candidates(atlas.thetas[candidate], unexplained[candidate] < 0)

    return jax.lax.scan(next_candidate, distance, length=CANDIDATES)[1]


def position_of_least(values: Float[Array, " point"]) -> Array:
    """Among 2^k numbers, by knock-out rounds. `jnp.argmin` would compare them one at a time."""
    positions = jnp.asarray(np.arange(len(values), dtype=float))
    while len(values) > 1:
        half = len(values) // 2
        upper_wins = values[half:] < values[:half]
        values = jnp.where(upper_wins, values[half:], values[:half])
        positions = jnp.where(upper_wins, positions[half:], positions[:half])
    return positions[0].astype(int)


def _probabilities(problem: Problem, thetas: np.ndarray) -> np.ndarray:
    return np.asarray(over_rows(_before_removals, problem.work, (problem.likelihood,), thetas))


def _before_removals(problem: Problem, theta: Theta) -> PerCell:
    layout = problem.scheme
    if layout.retained is not None:
        layout = replace(layout, retained=jnp.ones_like(layout.retained))
    return jnp.maximum(cell_probabilities(problem.model, theta, layout), 0)


def _evenly_failing(layout: Layout) -> np.ndarray:
    """Counts in which failures go on evenly in log time, from the first inspection to the last."""
    log_times = np.asarray(layout.log_times)
    failed = 0.2 + 0.6 * (log_times - log_times.min()) / max(np.ptp(log_times), 1e-9)
    failures, shares = np.diff(failed, prepend=0), np.zeros((len(failed), layout.cells))
    if layout.causes:
        shares[:, layout.pooled_cells :] = np.tile(failures / layout.causes, layout.causes)
    else:
        shares[:, : layout.inspections] = failures
    shares[np.arange(len(failed)), np.sum(layout.inspected, 1)] = 1 - failed[:, -1]
    return 100 * shares


@compiled
def _far_apart(features: Float[Array, "candidate feature"]) -> Array:
    """The indices of `POINTS` candidates, each the farthest from all before it."""
    usable = jnp.isfinite(features).all(1)
    features = jnp.where(usable[:, None], features, 0.0)
    columns, norms = features.T, jnp.sum(features**2, 1)

    def take_next(distances: Array, _: None) -> tuple[Array, Array]:
        farthest = jnp.argmax(distances)
        squares = norms + norms[farthest] - 2 * features[farthest] @ columns
        return jnp.minimum(distances, squares), farthest

    unreached = jnp.where(usable, jnp.inf, -1.0)
    return jax.lax.scan(take_next, unreached, length=POINTS)[1]
