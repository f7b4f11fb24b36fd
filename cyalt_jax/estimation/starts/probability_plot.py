"""Starting values for a `Model` with one peak, from probability plots.

Log exposure is regressed on the logit of the failed share, which gives the link's parameters and
the spread of log life. A shape is then looked up to match that spread. Any other shapes have values
that differ from start to start.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.arrays import array_module
from cyalt_jax.data.layout import Layout, PerInspection
from cyalt_jax.estimation.starts.recipes import (
    STARTS,
    by_row,
    flat,
    for_each_start,
    outlines,
    recipes,
    trimmed,
)
from cyalt_jax.model.coordinates import are_stretched, to_theta
from cyalt_jax.model.life import log_exposure_quantile
from cyalt_jax.model.model import Model, link_alone
from cyalt_jax.model.values import named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.schemes.scheme import DataSet, Problem, Scheme
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, solve_kkt
from cyalt_jax.validation import is_traced

_SHAPES, _VARIANTS = 64, 8
_REGRESSION_STEPS = 4
_LOGISTIC_IQR = 2 * np.log(3)


class _Spreads(NamedTuple):
    """The median and spread of log life that each candidate shape gives."""

    median: Float[Array, "#variant shape"]
    spread: Float[Array, "#variant shape"]


def plot_starts(problem: Problem, data: Any, lower: Point, upper: Point) -> tuple[Any, Any]:
    """Each data set's points in the solver's coordinates, with their metrics."""
    model, xp, rows = cast(Model, problem.model), array_module(data), len(data)
    linked, outline = len(model.link.parameters), outlines(problem, data)
    grid, spreads = _candidates(model, lower, upper)
    variant = np.resize(np.arange(len(grid)), rows * STARTS)
    recipe = recipes(len(lower), problem.scheme)
    kept = trimmed(outline.failed, recipe)
    logits = xp.log((kept + 0.01) / (1.01 - kept))
    weights = outline.weights * recipe.emphasis * (kept * (1 - kept) + 1e-3)
    own: Any = logits, weights, recipe.origin[None, :, :linked], recipe.widening[None]
    shared = link_alone(model), problem.scheme, spreads, lower[:linked], upper[:linked]
    own = for_each_start(data), variant, *(flat(each, rows) for each in own)
    x, shape = over_rows(_regressed, problem.likelihood.work, shared, *own)
    x = xp.hstack([x, xp.asarray(grid)[variant, shape, linked:]])
    return by_row((x, exposure_metrics(problem, for_each_start(data), x)))


def _candidates(model: Model, lower: Point, upper: Point) -> tuple[Any, _Spreads]:
    """Lines of points [variant, shape, parameter], along the shape that sets the spread."""
    xp, size, linked = array_module(lower, upper), len(lower), len(model.link.parameters)

    def along(axes: Any, origins: np.ndarray) -> tuple[Any, _Spreads]:
        lines = np.linspace(-7, 7, _SHAPES)[:, None] * axes[:, None] + origins[:, None]
        lines = xp.clip(lines, lower, upper)
        found = [_spreads(model, line) for line in lines]
        return lines, jax.tree.map(
            lambda *each: (jnp if is_traced(each) else np).stack(each), *found
        )

    axes = np.eye(size)[min(linked, size - 1) :]
    lines, spreads = along(axes, 0 * axes)
    if len(axes) == 1:
        return lines, spreads
    # In the middle of its range, where every shape is usable.
    middle = xp.log(xp.asarray(spreads.spread)[:, _SHAPES // 2 + np.arange(-5, 5)])
    axis = xp.asarray(axes)[xp.ptp(middle, 1).argmax()]
    others = np.random.default_rng(0).normal(size=(_VARIANTS // 2, size))
    # The first variant leaves them at the origin, and the others go further and further from it.
    others *= np.linspace(0.4, 2, len(others))[:, None] / np.abs(others).clip(0.7)
    return along(axis[None], np.vstack([0 * others[:1], others[1:], -others]) * (1 - axis))


def exposure_metrics(problem: Problem, data: Any, x: Any) -> Any:
    """The mean square change in log exposure, and in the shape parameters, per step in `x`."""
    model = cast(Model, problem.model)
    linked, size = len(model.link.parameters), x.shape[1]
    shared = link_alone(model), problem.scheme
    of_link = over_rows(_exposure_metric, problem.likelihood.work, shared, data, x[:, :linked])
    whole = array_module(of_link).pad(of_link, ((0, 0), (0, size - linked), (0, size - linked)))
    return whole + np.diag(np.arange(size) >= linked)


def _regressed(
    model: Model,
    scheme: Scheme,
    shapes: _Spreads,
    lower: Point,
    upper: Point,
    data: DataSet,
    variant: Array,
    logits: PerInspection,
    weights: PerInspection,
    origin: Point,
    widening: Array,
) -> tuple[Point, Array]:
    """The link's parameters, and the position of the shape among the candidates."""
    layout = scheme.as_table(data)
    shapes = jax.tree.map(lambda each: each[variant if len(each) > 1 else 0], shapes)
    time_range = jnp.maximum(jnp.ptp(layout.log_times), 1e-3)
    # This keeps a step in a logarithmic coordinate from overflowing.
    longest = np.where(are_stretched(model), 8.0, np.inf)

    def regress(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """A Gauss-Newton step on z = median + spread·logit; the spread is free at first."""
        turn, x, shape, median, spread, free = carry
        z, slopes = _exposure_and_slopes(model, x, layout)
        columns = jnp.concatenate([slopes, -logits[None]])
        normal = jnp.sum((columns * weights)[:, None] * columns[None], (2, 3))
        normal += jnp.eye(len(normal)) * (1e-9 * diagonal(normal) + 1e-100)
        right = jnp.sum(columns * weights * (median + spread * logits - z), (1, 2))
        step = solve_kkt(normal, right[:, None], jnp.append(free, turn < _REGRESSION_STEPS))[0][
            :, 0
        ]
        moved = x + jnp.clip(step[:-1], -longest, longest)
        x, spread = jnp.clip(moved, lower, upper), spread + step[-1]

        wanted = jnp.maximum(spread, time_range / 100) * widening
        nearest = jnp.argmin(jnp.maximum(shapes.spread / wanted, wanted / shapes.spread))
        chosen = nearest, shapes.median[nearest], shapes.spread[nearest]
        kept = zip(chosen, (shape, median, spread), strict=True)
        choice = (jnp.where(turn == _REGRESSION_STEPS - 1, new, old) for new, old in kept)
        return turn + 1, x, *choice, free & (x == moved)

    zero, turn = jnp.zeros(()), jnp.zeros((), int)
    first: Any = turn, jnp.clip(origin, lower, upper), turn, zero, zero, lower < upper
    return jax.lax.while_loop(lambda carry: carry[0] < 2 * _REGRESSION_STEPS, regress, first)[1:3]


def _exposure_metric(model: Model, scheme: Scheme, data: DataSet, x: Point) -> Matrix:
    layout = scheme.as_table(data)
    slopes = _exposure_and_slopes(model, x, layout)[1]
    weighted = slopes * (layout.inspected / layout.inspected.sum())
    return jnp.sum(weighted[:, None] * slopes[None], (2, 3))


def _exposure_and_slopes(model: Model, x: Point, layout: Layout) -> tuple[Array, Array]:
    return value_and_slopes(
        lambda y: model._log_exposure(named(model, to_theta(model, y)), layout), x
    )


@compiled_quickly
def _spreads(model: Model, points: Float[Array, "shape parameter"]) -> _Spreads:
    def quartiles(x: Point) -> Array:
        return log_exposure_quantile(model, to_theta(model, x), jnp.array([0.25, 0.5, 0.75]), 26)

    low, median, high = jax.vmap(quartiles)(points).T
    usable = high > low
    spread = jnp.where(usable, (high - low) / _LOGISTIC_IQR, 1e100)
    return _Spreads(jnp.where(usable, median, 0.0), spread)
