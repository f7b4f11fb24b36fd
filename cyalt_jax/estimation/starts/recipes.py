"""How the starts of a search differ from one another.

Each trims the tails and weights the groups in its own way, because the divergence's local minima
are fits to different parts of the data.
"""

from functools import lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.arrays import array_module
from cyalt_jax.data.layout import PerInspection, by_cause, failed_shares
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.schemes.scheme import DataSet, Problem, Scheme
from cyalt_jax.solver.geometry import Point

T = TypeVar("T")

STARTS, UNTRIMMED = 32, 6


class Recipe(NamedTuple):
    origin: Point
    early_trim: Float[Array, "group 1"]
    late_trim: Float[Array, "group 1"]
    emphasis: Float[Array, "group 1"]
    widening: Array


class Outline(NamedTuple):
    """Counts that resemble a data set, as its starts need them.

    `weights` are the groups' shares of the units, and 0 where nobody inspects. `by_cause` holds the
    share failed from each cause so far, with a little added.
    """

    log_times: PerInspection
    failed: PerInspection
    weights: PerInspection
    by_cause: Float[Array, "group inspection cause"]


def outlines(problem: Problem, data: Any) -> Outline:
    """With axes [row, 1, ...], of which the second is for the starts."""
    found = over_rows(_outline, problem.likelihood.work, (problem.scheme,), data)
    return jax.tree.map(lambda leaf: leaf[:, None], found)


def _outline(scheme: Scheme, data: DataSet) -> Outline:
    counts = scheme.sample(cast(Any, None), DPD, data, 0.0).as_counts()
    layout, shares = counts.layout, counts.proportions
    so_far = by_cause(layout, shares).cumsum(2).swapaxes(1, 2)
    so_far += 0.3 / (counts.weights[..., None] * counts.units)
    weights = layout.inspected * counts.weights
    return Outline(layout.log_times, failed_shares(layout, shares), weights, so_far)


def for_each_start(tree: T) -> T:
    """From [row, ...] to [row and start, ...]."""
    return jax.tree.map(lambda leaf: leaf.repeat(STARTS, 0) if np.ndim(leaf) else leaf, tree)


def by_row(tree: T) -> T:
    """From [row and start, ...] to [row, start, ...]."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, STARTS, *leaf.shape[1:]), tree)


def flat(leaf: Any, rows: int) -> Any:
    """From [#row, #start, ...] to [row and start, ...]."""
    whole = array_module(leaf).broadcast_to(leaf, (rows, STARTS, *leaf.shape[2:]))
    return whole.reshape(-1, *leaf.shape[2:])


def recipes(parameters: int, scheme: Scheme) -> Recipe:
    """`STARTS` fixed pseudo-random variations, the same in any arrangement of the data."""
    return scheme.for_groups(lambda groups, group: _in_rows(_for_groups(parameters, groups), group))


def _in_rows(recipe: Recipe, group: Any) -> Recipe:
    xp, names = array_module(group), ("early_trim", "late_trim", "emphasis")
    return recipe._replace(**{name: xp.asarray(getattr(recipe, name))[:, group] for name in names})


@lru_cache(64)
def _for_groups(parameters: int, groups: int) -> Recipe:
    """The first few use the data as they are."""
    rng: Any = np.random.default_rng(0)
    varied: Any = (np.arange(STARTS) >= UNTRIMMED)[:, None, None]
    # A trimmed start keeps a window of 30% to 100% of each group's units.
    trim = varied * rng.uniform(0, 0.7, (STARTS, groups, 1))
    early = rng.choice([0.0, 0.5, 1.0], (STARTS, groups, 1))
    # Outliers often come from a source that all groups share, so the last starts trim them alike.
    alike = np.array([0.12, 0.22, 0.33, 0.45, 0.6])
    trim[-2 * len(alike) - 1 : -1] = np.tile(alike, 2)[:, None, None]
    early[-2 * len(alike) - 1 : -1] = np.repeat([1.0, 0.0], len(alike))[:, None, None]
    widening = np.exp(rng.normal(-0.2, 0.4, STARTS))
    widening[:UNTRIMMED] = 1, 0.5, 2, 5, 15, 50
    origin = rng.normal(size=(STARTS, parameters)) * rng.choice([0, 0.1, 1], (STARTS, 1))
    return Recipe(
        origin=origin * varied[:, 0],
        early_trim=trim * early,
        late_trim=trim * (1 - early),
        emphasis=np.exp(varied * rng.normal(0, 2.5, (STARTS, groups, 1))),
        widening=widening,
    )


def trimmed(failed: PerInspection, recipe: Recipe) -> PerInspection:
    """The shares failed among the units that a recipe keeps."""
    kept = (failed - recipe.early_trim) / (1 - recipe.early_trim - recipe.late_trim)
    return kept.clip(0.0, 1.0)
