"""Starting values for any model, by least squares on its log cumulative hazards.

Nothing is known of what the parameters mean, and at first they can put every failure far outside
the test, where the model has no gradient. So the model is read on a clock of its own, slowed until
it sees the failures. A penalty on that delay then leads the parameters to the data's time scale.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.arrays import array_module
from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.regrouping import refined
from cyalt_jax.estimation.starts.recipes import (
    STARTS,
    UNTRIMMED,
    Outline,
    Recipe,
    by_row,
    flat,
    for_each_start,
    outlines,
    recipes,
    trimmed,
)
from cyalt_jax.model.coordinates import are_stretched, to_theta
from cyalt_jax.model.incidence import hazard_of, normalised
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import stretch
from cyalt_jax.model.values import named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.component import overrides
from cyalt_jax.runtime.rows import Mapped, iterated, over_rows
from cyalt_jax.schemes.scheme import DataSet, Problem, Scheme
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, solve_kkt

# The log cumulative hazard, and then the log of each cause's share of the failures so far.
Curves = Float[Array, "group inspection curve"]

# The log of the delay is first sought within this reach, by so many halvings.
_REACH, _HALVINGS = 40.0, 6
_DELAY_PENALTY = 0.03
_STEPS, _SETTLED = 40, 1e-4
# Curves that lie this far below their targets see no failures yet.
_FAR_BELOW = -20.0
# Integrals over time take this share of their nodes.
_ROUGHLY = 1 / 8
# Inspections count less in the metric once their log cumulative hazard is this far from 0.
_TELLING = 6.0


class _Misfit(NamedTuple):
    """A sum of squares at a point that ends with the log delay, with the usual two derivatives.

    `level` is the mean excess of the log cumulative hazard over its target.
    """

    squares: Array
    gradient: Point
    normal: Matrix
    level: Array


class _Fitting(NamedTuple):
    trial: Point
    best: Point
    at_best: _Misfit
    damping: Array
    turn: Array
    is_running: Array


def curve_starts(problem: Problem, data: Any, lower: Point, upper: Point) -> tuple[Any, Any]:
    """Each data set's points in the solver's coordinates, and the metric that they share."""
    model, xp, rows = problem.model, array_module(data), len(data)
    outline, recipe = outlines(problem, data), recipes(len(lower), problem.scheme)
    origins = flat(_origins(problem, outline, recipe, lower, upper), rows)
    own = for_each_start(data), *(flat(each, rows) for each in _target(outline, recipe))
    longest = np.append(np.where(are_stretched(model), 1.0, np.inf), np.inf)
    limits = xp.append(lower, -np.inf), xp.append(upper, np.inf), longest

    def turn(mapped: Mapped, old: _Fitting, *own: Any) -> _Fitting:
        new = mapped(
            read_curves, problem.likelihood.work, (model, problem.scheme), old.trial, *own
        )[0]
        return mapped(_improved, 1, limits, old, new)

    points, zero = xp.pad(origins, ((0, 0), (0, 1))), cast(Any, np.zeros(len(origins)))
    normal = zero[:, None, None] + np.zeros(2 * points.shape[1:])
    blank = _Misfit(zero + np.inf, 0 * points, normal, zero)
    first = _Fitting(points, points, blank, zero + 1e-2, zero, zero == 0)
    found = by_row(iterated(turn, problem.likelihood.work, first, *own))
    points = found.best[..., :-1]
    # A poor start can be blind to a parameter, and its own metric would then hide a runaway.
    best = points[np.arange(rows), found.at_best.squares[:, :UNTRIMMED].argmin(1)]
    return points, curve_metrics(problem, data, best)[:, None].repeat(STARTS, 1)


def curve_metrics(problem: Problem, data: Any, x: Any) -> Any:
    """The mean square change in the curves per step in `x`, and in parameters on a log scale."""
    scheme, point = problem.scheme, array_module(x).pad(x, ((0, 0), (0, 1)))
    inspections = np.shape(getattr(scheme, "rows", scheme).log_times)
    nothing = np.broadcast_to(0.0, (len(x), *inspections, 1 + scheme.causes))
    shared = problem.model, scheme
    return over_rows(read_curves, problem.likelihood.work, shared, point, data, nothing, nothing)[1]


def read_curves(
    model: LifetimeModel,
    scheme: Scheme,
    point: Point,
    data: DataSet,
    target: Curves,
    weights: Curves,
) -> tuple[_Misfit, Matrix]:
    """The misfit and the metric come from one program, since the model is in it."""
    layout = scheme.as_table(data)
    curves, slopes = value_and_slopes(
        lambda y: _curves(model, y[:-1], _delayed(layout, y[-1])), point
    )
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    excess = jnp.where(weights > 0, curves - target, 0.0)

    def products(slopes: Array, weights: Curves) -> Matrix:
        return jnp.sum((slopes * weights)[:, None] * slopes, (2, 3, 4))

    pulls = weights * excess
    sums = jnp.sum(pulls * excess), jnp.sum(slopes * pulls, (1, 2, 3)), products(slopes, weights)
    # Far out in a tail a small step changes much, but nothing that could be observed.
    telling = jnp.nan_to_num(layout.inspected[..., None] / (1 + (curves / _TELLING) ** 4))
    metric = products(slopes[:-1], telling) / jnp.maximum(telling.sum(), 1)
    return _Misfit(*sums, pulls[..., 0].sum()), metric + 0.1 * np.diag(are_stretched(model))


def _improved(lower: Point, upper: Point, longest: Point, old: _Fitting, new: _Misfit) -> _Fitting:
    """A halving for the delay, or after those a step of Levenberg and Marquardt's method."""
    is_delay, delay = np.arange(len(lower)) == len(lower) - 1, old.trial[-1]
    # Where the curves have levelled off, a longer delay costs nothing, and shows their rise.
    is_late = (new.level > _FAR_BELOW) & (new.gradient[-1] < 1e-6)
    is_late = jnp.where(jnp.isnan(new.squares), old.best[-1] >= delay, is_late)
    halved = old.trial + is_delay * jnp.where(is_late, 0.5, -0.5) * _REACH * 0.5**old.turn

    penalty = _DELAY_PENALTY**2 * is_delay
    new = new._replace(
        squares=new.squares + (_DELAY_PENALTY * delay) ** 2,
        gradient=new.gradient + penalty * delay,
        normal=new.normal + np.diag(penalty),
    )
    is_better = new.squares < old.at_best.squares
    x, at = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), (old.trial, new), old[1:3])
    damping = jnp.where(is_better, jnp.maximum(old.damping / 10, 1e-10), old.damping * 30)
    damping = jnp.where(old.turn <= _HALVINGS, old.damping, damping)
    pressing = ((x <= lower) & (at.gradient > 0)) | ((x >= upper) & (at.gradient < 0))
    ridge = jnp.eye(len(x)) * (damping * (diagonal(at.normal) + 0.1 / longest) + 1e-100)
    step = solve_kkt(at.normal + ridge, -at.gradient[:, None], (lower < upper) & ~pressing)[0][:, 0]
    stepped = jnp.clip(x + step / jnp.maximum(1, jnp.max(jnp.abs(step) / longest)), lower, upper)

    # Damping makes a step promise little, even where a ridge leads much lower.
    is_settled = (-at.gradient @ step < _SETTLED) & ((damping < 1e-4) | ~is_better)
    goes_on = (old.turn <= _HALVINGS) | (~is_settled & (old.turn < _HALVINGS + _STEPS))
    trial = jnp.where(old.turn < _HALVINGS, halved, stepped)
    state = _Fitting(trial, x, at, damping, old.turn + 1, goes_on)
    return jax.tree.map(lambda a, b: jnp.where(old.is_running, a, b), state, old)


def _origins(problem: Problem, outline: Outline, recipe: Recipe, lower: Point, upper: Point) -> Any:
    """[#row, start, parameter]."""
    model, xp = problem.model, array_module(outline, lower)
    # On a closed bound, such as a rate of 0, a model can have no gradient.
    margin = xp.minimum(upper - lower, 2.0) / 2 * np.resize([1, 1e-3, 1, 0.1], (STARTS, 1))
    # A parameter on a log scale can be moved at random. A slope can meet a stress in the hundreds.
    spread = np.random.default_rng(0).normal(size=recipe.origin.shape)
    origins = xp.where(
        are_stretched(model), spread * (np.arange(STARTS) > 1)[:, None], recipe.origin
    )
    origins = xp.clip(origins, lower + margin, upper - margin)[None]
    if not overrides(model, LifetimeModel, "start"):
        return origins
    weights = (outline.weights > 1e-50) * (outline.failed * (1 - outline.failed) + 1e-6)
    times = xp.exp(xp.sum(weights * outline.log_times, (1, 2, 3)) / weights.sum((1, 2, 3)))
    hints = over_rows(_hint, 1, (model,), times)[:, None]
    is_hinted = ~xp.isnan(hints) & (np.arange(STARTS) % 2 == 1)[:, None]
    return xp.where(is_hinted, hints.clip(lower, upper), origins)


def _hint(model: LifetimeModel, time: Array) -> Point:
    """The values that the model's own `start` gives, and NaN for the others."""
    given, domains = model._start(time), model.parameters.items()
    return jnp.array([stretch(d, given.get(name, np.nan)) for name, d in domains], float)


def _target(outline: Outline, recipe: Recipe) -> tuple[Any, Any]:
    """The observed curves, kept finite, and their weights, [row, start, ...]."""
    xp, failed = array_module(outline), trimmed(outline.failed, recipe)
    weights = outline.weights * recipe.emphasis * (failed * (1 - failed) + 1e-3)
    weights = (weights / weights.sum((2, 3), keepdims=True))[..., None]
    target = xp.log(-xp.log1p(-(failed + 0.002) / 1.01))[..., None]
    shares = outline.by_cause / outline.by_cause.sum(-1, keepdims=True) + 0 * target
    return xp.concat([target, xp.log(shares)], axis=-1), xp.concat(
        [weights, weights * shares], axis=-1
    )


def _curves(model: LifetimeModel, x: Point, layout: Layout) -> Curves:
    p, layout = named(model, to_theta(model, x)), refined(layout, _ROUGHLY)
    if layout.causes:
        values = along_profiles(lambda profile, t: model._values(p, profile, t), layout)
        hazard = hazard_of(*model._tails_from(values.sum(2)))
        curves = jnp.concatenate([hazard[..., None], normalised(values)], axis=2)
    else:
        curves = hazard_of(*model._tails_at(p, layout))[..., None]
    return jnp.log(jnp.where(curves > 1e3, 1e3, jnp.where(curves < 1e-100, 1e-100, curves)))


def _delayed(layout: Layout, log_delay: Array) -> Layout:
    profiles = (each._replace(times=each.times * jnp.exp(-log_delay)) for each in layout.profiles)
    return replace(layout, log_times=layout.log_times - log_delay, profiles=tuple(profiles))
