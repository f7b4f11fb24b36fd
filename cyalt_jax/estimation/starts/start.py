"""Where a search begins, and the metric in which its steps are measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.arrays import array_module
from cyalt_jax.estimation.starts.hazard_curves import curve_metrics, curve_starts
from cyalt_jax.estimation.starts.probability_plot import exposure_metrics, plot_starts
from cyalt_jax.estimation.starts.recipes import STARTS
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.peaks import with_one_peak
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.solver.geometry import Point

Points = Float[Array, "row start parameter"]
Metrics = Float[Array, "row start parameter parameter"]
ROUNDS = 8


class Start(NamedTuple):
    """A way to start a search. To add one, write its functions and list it in `_STARTS`.

    `points(problem, data, lower, upper)` gives each data set `STARTS` points in the solver's
    coordinates, with their metrics. `metrics(problem, data, x)` gives each the matrix that turns a
    step from its `x` into a change that the data could show.
    """

    suits: Callable[[LifetimeModel], object]
    points: Callable[[Problem, Any, Point, Point], tuple[Points, Metrics]]
    metrics: Callable[[Problem, Any, Any], Any]


# The first that suits a model is used.
_STARTS = (
    Start(with_one_peak, plot_starts, exposure_metrics),
    Start(lambda model: True, curve_starts, curve_metrics),
)


def starts_of(problem: Problem, region: Region, data: Any, given: Any) -> tuple[Points, Metrics]:
    """Each row's `given` parameters take the last place, unless they hold NaN."""
    model, xp = problem.model, array_module(data, given)
    lower, upper = to_point(model, region.lower), to_point(model, region.upper)
    points, metrics = _start_for(model).points(problem, data, lower, upper)
    given = to_point(model, given).clip(lower, upper)
    is_used = xp.isfinite(given).all(1)[:, None] & (np.arange(STARTS) == STARTS - 1)
    if xp is np and not is_used.any():
        return points, metrics
    return (
        xp.where(is_used[..., None], given[:, None], points),
        xp.where(is_used[..., None, None], metrics_at(problem, data, given)[:, None], metrics),
    )


def metrics_at(problem: Problem, data: Any, x: Any) -> Any:
    return _start_for(problem.model).metrics(problem, data, x)


def _start_for(model: LifetimeModel) -> Start:
    return next(start for start in _STARTS if start.suits(model))


def scattered(starts: Points, minima: Points, best: Points, axes: Any, turn: Any) -> Points:
    """Fixed pseudo-random steps of many lengths, half of them from the `best` of `minima`."""
    rng, xp = np.random.default_rng(1), array_module(minima)
    lengths = np.exp(rng.uniform(-2, 0.7, (ROUNDS, STARTS, 1)))
    draws = xp.asarray(lengths * rng.normal(size=(ROUNDS, *minima.shape[1:])))[turn % ROUNDS]
    kind = (np.arange(STARTS)[:, None] + turn[:, None, None]) % 4
    return xp.where(kind == 0, starts, xp.where(kind == 1, minima, best)) + draws @ axes


def axes_of(metric: Any, free: Any) -> Any:
    """[..., axis, parameter]: steps in the `free` parameters that are orthonormal in the metric."""
    xp, identity = array_module(metric, free), np.eye(len(free))
    is_kept = free & free[:, None] & xp.isfinite(metric).all((-2, -1), keepdims=True)
    ridged = xp.where(is_kept, metric + identity * (1e-9 * metric + 1e-100), identity)
    return xp.linalg.inv(xp.linalg.cholesky(ridged)) * is_kept
