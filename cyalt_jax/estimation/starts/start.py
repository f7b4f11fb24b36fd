"""Where a search begins, and the metric in which its steps are measured."""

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


def starting_points(sample: Counts, lower: Point, upper: Point) -> tuple[Points, Metrics]:
    """`STARTS` points in the solver's coordinates, each with its metric."""
    if plotted := on_probability_paper(sample.model):
        return plot_starts(plotted, sample, lower, upper)
    return curve_starts(sample, lower, upper)


def metric_at(model: LifetimeModel, x: Point, layout: Layout) -> Matrix:
    """Turns a step in `x` into a change of log lifetimes, or of log cumulative hazards."""
    if plotted := on_probability_paper(model):
        return exposure_metric(plotted, x, layout)
    return curve_metric(model, x, layout)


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
