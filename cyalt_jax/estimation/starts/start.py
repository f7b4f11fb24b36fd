"""Where a search begins, and the metric in which its steps are measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout
from cyalt_jax.estimation.starts.hazard_curves import curve_metric, curve_starts
from cyalt_jax.estimation.starts.probability_plot import exposure_metric, plot_starts
from cyalt_jax.estimation.starts.recipes import STARTS
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.schemes.counts.table import Counts
from cyalt_jax.solver.geometry import Box, Point
from cyalt_jax.solver.linalg import Matrix, diagonal, whiten

Points = Float[Array, "start parameter"]
Metrics = Float[Array, "start parameter parameter"]

ROUNDS = 8


class Start(NamedTuple):
    """A way to start a search. To add one, write its functions and list it in `_STARTS`.

    `points(sample, lower, upper)` gives `STARTS` points in the solver's coordinates, each with its
    metric. `metric(model, x, layout)` turns a step from `x` into a change that the data could show.
    """

    suits: Callable[[LifetimeModel], object]
    points: Callable[[Counts, Point, Point], tuple[Points, Metrics]]
    metric: Callable[[Any, Point, Layout], Matrix]


# The first that suits a model is used.
_STARTS = (
    Start(on_probability_paper, plot_starts, exposure_metric),
    Start(lambda model: True, curve_starts, curve_metric),
)


def starting_points(sample: Counts, lower: Point, upper: Point) -> tuple[Points, Metrics]:
    return _start_for(sample.model).points(sample, lower, upper)


def metric_at(model: LifetimeModel, x: Point, layout: Layout) -> Matrix:
    return _start_for(model).metric(model, x, layout)


def _start_for(model: LifetimeModel) -> Start:
    return next(start for start in _STARTS if start.suits(model))


def scattered(starts: Points, minima: Points, best: Array, box: Box, turn: Array) -> Points:
    """Fixed pseudo-random steps of many lengths, half of them from the `best` of `minima`."""
    rng = np.random.default_rng(1)
    lengths = np.exp(rng.uniform(-2, 0.7, (ROUNDS, STARTS, 1)))
    draws = jnp.asarray(lengths * rng.normal(size=(ROUNDS, *minima.shape)))[turn]
    kind = (jnp.arange(STARTS)[:, None] + turn) % 4
    origins = jnp.select([kind == 0, kind == 1], [starts, minima], minima[best])
    return jnp.clip(origins + random_steps(draws, box), box.lower, box.upper)


def random_steps(draws: Points, box: Box) -> Points:
    """Steps whose lengths in the metric are those of the `draws`."""
    identity = jnp.eye(draws.shape[-1])
    metric = box.metric + identity * (1e-9 * diagonal(box.metric) + 1e-100)
    return draws @ whiten(metric, identity, box.lower < box.upper)
