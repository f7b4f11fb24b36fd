"""Starting values from the data, for any distribution and link.

Each start is a probability plot: log exposure is regressed on the logit of the failed share, which
gives the link's parameters and the spread of log life, and the shape parameters are looked up to
match that spread. Starts differ in how much of each tail they trim and how they weight the groups,
because the divergence's local minima are fits to different parts of the data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout
from cyalt_jax.kernels.life import log_exposure_quantile
from cyalt_jax.kernels.loss import Sample
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.model import Model, log_exposure
from cyalt_jax.model.parameters import is_stretched
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.solver.linalg import Matrix, diagonal, solve_kkt, whiten
from cyalt_jax.solver.scoring import Box, Point

STARTS = 32
ROUNDS = 8
_SHAPES = 64
_REGRESSION_STEPS = 4
_LOGISTIC_IQR = 2 * np.log(3)


Points = Float[Array, "start parameter"]


class _Recipe(NamedTuple):
    origin: Point
    early_trim: Float[Array, "group 1"]
    late_trim: Float[Array, "group 1"]
    emphasis: Float[Array, "group 1"]
    widening: Array
    shape_penalty: Float[Array, " shape"]


class _Shapes(NamedTuple):
    points: Float[Array, "shape parameter"]
    median: Float[Array, " shape"]
    spread: Float[Array, " shape"]


def starting_points(
    model: Model, sample: Sample, lower: Point, upper: Point
) -> tuple[Float[Array, "start parameter"], Float[Array, "start parameter parameter"]]:
    """`STARTS` points in the solver's coordinates, each with its metric."""
    layout = sample.layout
    is_link = _link_mask(model)
    failed = _failed_shares(sample)
    shapes = _shape_table(model, lower, upper)
    time_range = jnp.maximum(jnp.ptp(layout.log_times), 1e-3)

    def start(recipe: _Recipe) -> tuple[Point, Matrix]:
        kept = (failed - recipe.early_trim) / (1 - recipe.early_trim - recipe.late_trim)
        kept = jnp.clip(kept, 0.0, 1.0)
        logits = jnp.log((kept + 0.01) / (1.01 - kept))
        weights = layout.inspected * sample.weights * recipe.emphasis * (kept * (1 - kept) + 1e-3)

        def regress(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """A Gauss-Newton step on z = median + spread·logit; the spread is free at first."""
            x, median, spread, free, _ = carry
            z, slopes = _exposure_and_slopes(model, x, layout)
            columns = jnp.concatenate([slopes, -logits[None]])
            normal = jnp.sum((columns * weights)[:, None] * columns[None], (2, 3))
            normal += jnp.eye(len(normal)) * (1e-9 * diagonal(normal) + 1e-100)
            right = jnp.sum(columns * weights * (median + spread * logits - z), (1, 2))
            unknown = jnp.append(free, turn < _REGRESSION_STEPS)
            step = solve_kkt(normal, right[:, None], unknown)[0][:, 0]
            moved = x + _limited(model, step[:-1])
            x, spread = jnp.clip(moved, lower, upper), spread + step[-1]

            wanted = jnp.maximum(spread, time_range / 100) * recipe.widening
            mismatch = jnp.abs(jnp.log(shapes.spread / wanted)) + recipe.shape_penalty
            chosen = (jnp.arange(_SHAPES) == jnp.argmin(mismatch)).astype(float)
            choose = turn == _REGRESSION_STEPS - 1
            return (
                jnp.where(choose & ~is_link, chosen @ shapes.points, x),
                jnp.where(choose, chosen @ shapes.median, median),
                jnp.where(choose, chosen @ shapes.spread, spread),
                free & (x == moved),
                _metric(model, slopes, layout),
            )

        origin = jnp.clip(recipe.origin, lower, upper)
        zero = jnp.zeros(())
        first: Any = (origin, zero, zero, is_link & (lower < upper), jnp.zeros((len(origin),) * 2))
        last = jax.lax.while_loop(
            lambda c: c[0] < 2 * _REGRESSION_STEPS,
            lambda c: (c[0] + 1, regress(*c)),
            (jnp.zeros((), int), first),
        )[1]
        return last[0], last[-1]

    return vmap_lanes(start)(_recipes(len(lower), len(failed)))


def scattered(starts: Points, minima: Points, best: Array, box: Box, turn: Array) -> Points:
    """Fixed pseudo-random steps of many lengths, half of them from the `best` of `minima`."""
    rng = np.random.default_rng(1)
    lengths = np.exp(rng.uniform(-2, 0.7, (ROUNDS, STARTS, 1)))
    draws = jnp.asarray(lengths * rng.normal(size=(ROUNDS, *minima.shape)))[turn]
    identity = jnp.eye(minima.shape[1])
    metric = box.metric + identity * (1e-9 * diagonal(box.metric) + 1e-100)
    steps = draws @ whiten(metric, identity, box.lower < box.upper)
    kind = (jnp.arange(STARTS)[:, None] + turn) % 4
    origins = jnp.select([kind == 0, kind == 1], [starts, minima], minima[best])
    return jnp.clip(origins + steps, box.lower, box.upper)


def metric_at(model: Model, x: Point, layout: Layout) -> Matrix:
    """The mean square change in log exposure, and in the shape parameters, per step in `x`."""
    return _metric(model, _exposure_and_slopes(model, x, layout)[1], layout)


def _metric(model: Model, slopes: Array, layout: Layout) -> Matrix:
    weighted = slopes * (layout.inspected / layout.inspected.sum())
    return jnp.sum(weighted[:, None] * slopes[None], (2, 3)) + np.diag(~_link_mask(model))


def _exposure_and_slopes(model: Model, x: Point, layout: Layout) -> tuple[Array, Array]:
    return value_and_slopes(lambda y: log_exposure(model, to_theta(model, y), layout), x)


def _link_mask(model: Model) -> np.ndarray:
    return np.arange(len(model.parameters)) < len(model.link.parameters)


def _limited(model: Model, step: Point) -> Point:
    """Keep a step in a logarithmic coordinate from overflowing."""
    limit = np.where([is_stretched(domain) for domain in model.parameters.values()], 8.0, np.inf)
    return jnp.clip(step, -limit, limit)


def _failed_shares(sample: Sample) -> Float[Array, "group inspection"]:
    """The Kaplan-Meier estimate at each inspection."""
    shares, retained = sample.proportions, sample.layout.retained
    if retained is not None:
        shares = shares / jnp.where(retained > 0, retained, 1.0)
    return jnp.cumsum(shares[:, : sample.layout.log_times.shape[1]], axis=1)


def _shape_table(model: Model, lower: Point, upper: Point) -> _Shapes:
    """Candidate shape parameters, with the median and spread of log life that each gives."""
    grid = np.zeros((_SHAPES, len(lower)))
    first_shape = len(model.link.parameters)
    rng = np.random.default_rng(0)
    for i in range(first_shape, len(lower)):
        reach = 7 if len(lower) - first_shape == 1 else 3.5
        grid[:, i] = rng.permutation(np.linspace(-reach, reach, _SHAPES))
    points = jnp.clip(grid, lower, upper)

    def quartiles(x: Point) -> Array:
        return log_exposure_quantile(model, to_theta(model, x), jnp.array([0.25, 0.5, 0.75]), 26)

    low, median, high = jax.vmap(quartiles)(points).T
    usable = high > low
    spread = jnp.where(usable, (high - low) / _LOGISTIC_IQR, 1e100)
    return _Shapes(points, jnp.where(usable, median, 0.0), spread)


def _recipes(parameters: int, groups: int) -> _Recipe:
    """Fixed pseudo-random variations. The first few starts use the data as they are."""
    rng: Any = np.random.default_rng(0)
    varied: Any = (np.arange(STARTS) >= 6)[:, None, None]
    # A trimmed start keeps a window of 30% to 100% of each group's units.
    trimmed = varied * rng.uniform(0, 0.7, (STARTS, groups, 1))
    early = rng.choice([0.0, 0.5, 1.0], (STARTS, groups, 1))
    # Outliers often come from a source that all groups share, so the last starts trim them alike.
    alike = np.array([0.12, 0.22, 0.33, 0.45, 0.6])
    trimmed[-2 * len(alike) - 1 : -1] = np.tile(alike, 2)[:, None, None]
    early[-2 * len(alike) - 1 : -1] = np.repeat([1.0, 0.0], len(alike))[:, None, None]
    widening = np.exp(rng.normal(-0.2, 0.4, STARTS))
    widening[:6] = 1, 0.5, 2, 5, 15, 50
    return _Recipe(
        origin=rng.normal(size=(STARTS, parameters))
        * rng.choice([0, 0.1, 1], (STARTS, 1))
        * varied[:, 0],
        early_trim=trimmed * early,
        late_trim=trimmed * (1 - early),
        emphasis=np.exp(varied * rng.normal(0, 2.5, (STARTS, groups, 1))),
        widening=widening,
        shape_penalty=rng.uniform(0, 0.4, (STARTS, _SHAPES)),
    )
