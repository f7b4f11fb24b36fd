"""Starting values for a `Model` with one shape at most, from probability plots.

Log exposure is regressed on the logit of the failed share, which gives the link's parameters and
the spread of log life. The shape is then looked up to match that spread.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, failed_shares
from cyalt_jax.estimation.starts.recipes import Recipe, recipes, trimmed
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.life import log_exposure_quantile
from cyalt_jax.model.model import Model
from cyalt_jax.model.parameters import is_stretched
from cyalt_jax.model.values import named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.schemes.counts.table import Counts
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, solve_kkt

_SHAPES = 64
_REGRESSION_STEPS = 4
_LOGISTIC_IQR = 2 * np.log(3)


class _Shapes(NamedTuple):
    points: Float[Array, "shape parameter"]
    median: Float[Array, " shape"]
    spread: Float[Array, " shape"]


def plot_starts(
    sample: Counts, lower: Point, upper: Point
) -> tuple[Float[Array, "start parameter"], Float[Array, "start parameter parameter"]]:
    """`STARTS` points in the solver's coordinates, each with its metric."""
    model, layout = cast(Model, sample.model), sample.layout
    is_link = _link_mask(model)
    failed = failed_shares(layout, sample.proportions)
    shapes = _shape_table(model, lower, upper)
    time_range = jnp.maximum(jnp.ptp(layout.log_times), 1e-3)

    def start(recipe: Recipe) -> tuple[Point, Matrix]:
        kept = trimmed(failed, recipe)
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
            mismatch = jnp.abs(jnp.log(shapes.spread / wanted))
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

    return vmap_lanes(start)(recipes(len(lower), layout))


def exposure_metric(model: Model, x: Point, layout: Layout) -> Matrix:
    """The mean square change in log exposure, and in the shape parameters, per step in `x`."""
    return _metric(model, _exposure_and_slopes(model, x, layout)[1], layout)


def _metric(model: Model, slopes: Array, layout: Layout) -> Matrix:
    weighted = slopes * (layout.inspected / layout.inspected.sum())
    return jnp.sum(weighted[:, None] * slopes[None], (2, 3)) + np.diag(~_link_mask(model))


def _exposure_and_slopes(model: Model, x: Point, layout: Layout) -> tuple[Array, Array]:
    return value_and_slopes(
        lambda y: model._log_exposure(named(model, to_theta(model, y)), layout), x
    )


def _link_mask(model: Model) -> np.ndarray:
    return np.arange(len(model.parameters)) < len(model.link.parameters)


def _limited(model: Model, step: Point) -> Point:
    """Keep a step in a logarithmic coordinate from overflowing."""
    limit = np.where([is_stretched(domain) for domain in model.parameters.values()], 8.0, np.inf)
    return jnp.clip(step, -limit, limit)


def _shape_table(model: Model, lower: Point, upper: Point) -> _Shapes:
    """Candidate shape parameters, with the median and spread of log life that each gives."""
    grid = np.zeros((_SHAPES, len(lower)))
    grid[:, len(model.link.parameters) :] = np.linspace(-7, 7, _SHAPES)[:, None]
    points = jnp.clip(grid, lower, upper)

    def quartiles(x: Point) -> Array:
        return log_exposure_quantile(model, to_theta(model, x), jnp.array([0.25, 0.5, 0.75]), 26)

    low, median, high = jax.vmap(quartiles)(points).T
    usable = high > low
    spread = jnp.where(usable, (high - low) / _LOGISTIC_IQR, 1e100)
    return _Shapes(points, jnp.where(usable, median, 0.0), spread)
