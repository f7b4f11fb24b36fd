"""How the starts of a search differ from one another.

Each trims the tails and weights the groups in its own way, because the divergence's local minima
are fits to different parts of the data.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import PerInspection
from cyalt_jax.model.profile_base import array_module
from cyalt_jax.schemes.counts.table import CountTable
from cyalt_jax.solver.geometry import Point

STARTS, UNTRIMMED = 32, 6


class Recipe(NamedTuple):
    origin: Point
    early_trim: Float[Array, "group 1"]
    late_trim: Float[Array, "group 1"]
    emphasis: Float[Array, "group 1"]
    widening: Array


def recipes(parameters: int, table: CountTable) -> Recipe:
    """`STARTS` fixed pseudo-random variations, the same in any arrangement of the table."""
    return table.for_groups(lambda groups, group: _by_row(_for_groups(parameters, groups), group))


def _by_row(recipe: Recipe, group: Any) -> Recipe:
    xp, names = array_module(group), ("early_trim", "late_trim", "emphasis")
    return recipe._replace(**{name: xp.asarray(getattr(recipe, name))[:, group] for name in names})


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
    return jnp.clip(kept, 0.0, 1.0)
