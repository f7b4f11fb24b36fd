"""A small table padded to a common size, so that all such tables share their compiled programs.

It changes no result, starting value or random draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cyalt_jax.arrays import array_module
from cyalt_jax.data.layout import Layout, with_causes, with_observed_shares
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.schemes.counts.table import CountTable

T = TypeVar("T")

ADDED = -1
# An added group holds this many units: enough to have shares, and too few to weigh in any sum.
_TRACE_OF_A_UNIT = 1e-100


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PaddedTable(CountTable):
    """`places` says where each cell is in the table as given, counted down its columns."""

    places: Int[Array, "group cell"]
    pays_for: ClassVar[float] = 2000

    def uniforms(self, key: Array) -> Float[Array, "cell 1 group"]:
        """`jax.random.uniform(key, (many,))[places]`: those of the table as given."""
        places = self.places.T[:-1, None]
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, places.ravel().astype("uint32"))
        high, low = jax.random.key_data(keys).astype("uint64").T
        return (((high << 20) | (low >> 12)) * 2.0**-52).reshape(places.shape)

    def for_groups(self, make: Callable[[int, Any], T]) -> T:
        # How many of the groups are real is not known until the program runs.
        rows, real = len(self.inspected), self.inspected[:, 0].sum()
        choices = [make(groups, np.arange(rows) % groups) for groups in range(1, rows + 1)]
        return jax.tree.map(
            lambda *each: array_module(real).asarray(np.stack(each))[real - 1], *choices
        )

    def in_place(self, cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return placed(cells, np.asarray(self.places), shape)


def placed(cells: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    table = np.zeros(shape)
    table.T.flat[places[places != ADDED]] = cells[places != ADDED]
    return table


def padded(
    layout: Layout, counts: np.ndarray, groups: int, inspections: int, nodes: int
) -> tuple[PaddedTable, np.ndarray]:
    """The table with at least this many stress nodes, and with groups that are never inspected."""
    chosen = np.where(np.arange(groups) < len(counts), np.arange(groups), ADDED)
    layout, counts = resized(layout, counts, chosen, inspections)
    gap = (0, 0), (0, 0), (0, max(nodes - layout.shares.shape[2], 0))
    levels: Any = np.pad(layout.levels, (*gap, (0, 0)), mode="edge")
    shares: Any = np.pad(layout.shares, gap)
    return replace(layout, levels=levels, shares=shares), counts


def resized(
    layout: Layout, counts: np.ndarray, groups: np.ndarray, inspections: int
) -> tuple[PaddedTable, np.ndarray]:
    """Some groups, with room for this many inspections."""
    at, is_added = np.arange(inspections), groups[:, None] == ADDED
    # As in any short schedule, the time stands still where nobody inspects.
    part = of_groups(layout, groups, np.where(is_added, 0, np.minimum(at, layout.inspections - 1)))
    part = replace(
        part,
        inspected=part.inspected & (at < layout.inspections) & ~is_added,
        profiles=tuple(alike for alike in part.profiles if len(alike.groups)),
        withdraws=layout.withdraws,
    )
    if layout.causes:
        part = with_causes(part, layout.causes, layout.masks)
    columns = np.concatenate(
        [
            np.pad(given[: len(new)], (0, len(new[len(given) :])), constant_values=ADDED)
            for given, new in zip(_blocks(layout), _blocks(part), strict=True)
        ]
    )
    is_given = (columns != ADDED) & ~is_added
    table = np.where(is_given, counts[groups[:, None], columns], 0.0)
    table[:, :1] += _TRACE_OF_A_UNIT * is_added
    places: Any = np.where(is_given, columns * len(counts) + groups[:, None], ADDED)
    part = with_observed_shares(part, table)  # type: ignore[arg-type]
    return PaddedTable.on(part, places=places), table


def _blocks(layout: Layout) -> list[np.ndarray]:
    """The columns of failures and survivors, those of withdrawals, and those of each cause."""
    of_causes = range(layout.pooled_cells, layout.cells, layout.inspections)
    return np.split(np.arange(layout.cells), [layout.inspections + 1, *of_causes])
