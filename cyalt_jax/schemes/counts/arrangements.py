"""A table of counts, rearranged so that it costs less to compile or to compute.

A small table is padded to a common size, so that all such tables share their compiled programs.
One whose schedules differ greatly in length is cut into bands of similar length, which spares the
padding to the longest. Neither changes a result.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from cyalt_jax.data.layout import Layout, with_causes, with_observed_shares
from cyalt_jax.data.regrouping import of_groups

ADDED = -1
# An added group holds this many units: enough to have shares, and too few to weigh in any sum.
_TRACE_OF_A_UNIT = 1e-100
# The longest schedule of a band is less than this many times its shortest.
_BAND_RATIO = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PlacedLayout(Layout):
    """`places` says where each cell is in the table as given, counted down its columns."""

    places: Int[Array, "group cell"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class BandedLayout(Layout):
    """The cells are those of the `bands`, and the counts are one row of all of them.

    The inherited fields serve the starting values. They have a row for each inspection of the
    bands, and `group` says to which of the table's `groups` it belongs.
    """

    bands: tuple[PlacedLayout, ...]
    group: Int[Array, " inspection"]
    groups: int = field(metadata={"static": True})

    @property
    def places(self) -> Int[Array, "1 cell"]:
        return joined([band.places for band in self.bands])


def padded(
    layout: Layout, counts: np.ndarray, groups: int, inspections: int, nodes: int
) -> tuple[PlacedLayout, np.ndarray]:
    """The table with at least this many stress nodes, and with groups that are never inspected."""
    chosen = np.where(np.arange(groups) < len(counts), np.arange(groups), ADDED)
    layout, counts = _resized(layout, counts, chosen, inspections)
    gap = (0, 0), (0, 0), (0, max(nodes - layout.shares.shape[2], 0))
    levels: Any = np.pad(layout.levels, (*gap, (0, 0)), mode="edge")
    shares: Any = np.pad(layout.shares, gap)
    return replace(layout, levels=levels, shares=shares), counts


def bands_of(layout: Layout) -> list[tuple[np.ndarray, int]]:
    """The groups of each band, and its longest schedule."""
    lengths = np.sum(np.asarray(layout.inspected), 1)
    band = np.log2(lengths) // np.log2(_BAND_RATIO)
    members = [np.flatnonzero(band == each) for each in np.unique(band)]
    return [(groups, int(lengths[groups].max())) for groups in members]


def banded(layout: Layout, counts: np.ndarray) -> tuple[BandedLayout, np.ndarray]:
    sizes = bands_of(layout)
    bands, tables = zip(*(_resized(layout, counts, *size) for size in sizes), strict=True)
    group: Any = np.concatenate([np.repeat(groups, longest) for groups, longest in sizes])
    at = np.concatenate([np.tile(np.arange(longest), len(groups)) for groups, longest in sizes])
    rows = replace(of_groups(layout, group, at[:, None]), causes=layout.causes)
    whole = BandedLayout(**_fields_of(rows), bands=bands, group=group, groups=len(counts))
    return whole, joined(tables)


def joined(tables: Any) -> Any:
    """The bands' arrays [..., group, cell] as one [..., 1, cell]."""
    rows = [table.reshape(*table.shape[:-2], 1, -1) for table in tables]
    return rows[0].__array_namespace__().concat(rows, axis=-1)


def split(layout: BandedLayout, cells: Array) -> list[Array]:
    """The reverse of `joined`."""
    shapes = [band.places.shape for band in layout.bands]
    ends = np.cumsum([band.places.size for band in layout.bands])
    return [
        cells[..., 0, first:last].reshape(*cells.shape[:-2], *shape)
        for first, last, shape in zip((0, *ends), ends, shapes, strict=False)
    ]


def in_place(layout: Layout, cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Values for the cells of `layout`, in a table of the `shape` as given. The rest is 0."""
    if not isinstance(layout, PlacedLayout | BandedLayout):
        return cells
    table, places = np.zeros(shape), np.asarray(layout.places)
    table.T.flat[places[places != ADDED]] = cells[places != ADDED]
    return table


def _resized(
    layout: Layout, counts: np.ndarray, groups: np.ndarray, inspections: int
) -> tuple[PlacedLayout, np.ndarray]:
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
    return PlacedLayout(**_fields_of(part), places=places), table


def _blocks(layout: Layout) -> list[np.ndarray]:
    """The columns of failures and survivors, those of withdrawals, and those of each cause."""
    of_causes = range(layout.pooled_cells, layout.cells, layout.inspections)
    return np.split(np.arange(layout.cells), [layout.inspections + 1, *of_causes])


def _fields_of(layout: Layout) -> dict[str, Any]:
    return {each.name: getattr(layout, each.name) for each in fields(Layout)}
