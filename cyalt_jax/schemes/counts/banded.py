"""A table whose schedules differ greatly in length, cut into bands of similar length.

That spares the padding to the longest. Every quantity is a sum over the bands.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from cyalt_jax.data.layout import Layout, PerCell, by_cause, failed_shares
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.losses.loss import Loss, Observed, PerParameterAndCell
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.counts.padded import PaddedTable, placed, resized
from cyalt_jax.schemes.counts.table import Counts, CountTable
from cyalt_jax.schemes.scheme import Cells, DataSet, Readings, Sample
from cyalt_jax.solver.linalg import Matrix

T = TypeVar("T")

# The longest schedule of a band is less than this many times its shortest.
_BAND_RATIO = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class BandedTable(CountTable):
    """The cells are those of the `bands`, and the counts are one row of all of them.

    The inherited fields serve the starting values. They have a row for each inspection of the
    bands, and `group` says to which of the table's `groups` it belongs.
    """

    bands: tuple[PaddedTable, ...]
    group: Int[Array, " inspection"]
    groups: int = field(metadata={"static": True})
    is_table: ClassVar[bool] = False
    pays_for: ClassVar[float] = np.inf

    def sample(
        self, model: LifetimeModel, loss: Loss, data: DataSet, beta: ArrayLike, prepared: Any = None
    ) -> Counts:
        units, bands = jnp.asarray(data, float).sum(), []
        for band, own in zip(self.bands, split(self, data), strict=True):
            alone = band.sample(model, loss, own, beta)
            bands.append(replace(alone, units=units, weights=alone.weights * (alone.units / units)))
        weights = joined([jnp.broadcast_to(band.weights, band.proportions.shape) for band in bands])
        observed = Observed(joined([band.proportions for band in bands]), bands[0].beta, ())
        return BandedCounts(model, self, loss, observed, units, weights, tuple(bands))

    def resample(self, key: Array, model: LifetimeModel, theta: Theta, data: DataSet) -> DataSet:
        tables = zip(self.bands, split(self, data), strict=True)
        return joined([band.resample(key, model, theta, own) for band, own in tables])

    def work(self, loss: Loss) -> int:
        return sum(band.work(loss) for band in self.bands)

    @property
    def parts(self) -> tuple[Layout, ...]:
        return self.bands

    def for_groups(self, make: Callable[[int, Any], T]) -> T:
        return make(self.groups, self.group)

    def in_place(self, cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return placed(cells, joined([np.asarray(band.places) for band in self.bands]), shape)


@dataclass(frozen=True)
class BandedCounts(Counts):
    """Its arrays have one row of all cells, and each cell has its group's weight."""

    layout: BandedTable
    bands: tuple[Sample, ...]

    def read_data(self, theta_of: Callable[[Array], Theta], x: Array) -> Any:
        return [band.read_data(theta_of, x) for band in self.bands]

    def cells_of(self, readings: Readings) -> Cells:
        pairs = zip(self.bands, readings.at_data, strict=True)
        return _all_joined([band.cells_of(Readings(own)) for band, own in pairs])

    def in_bands(self, function: Callable[[Cells, Sample], T], cells: Cells) -> list[T]:
        leaves, structure = jax.tree.flatten(cells)
        parts = zip(*(split(self.layout, leaf) for leaf in leaves), strict=True)
        return list(map(function, (jax.tree.unflatten(structure, p) for p in parts), self.bands))

    def by_group(self, function: Callable[[Cells, Sample], T], cells: Cells) -> T:
        return _all_joined(self.in_bands(function, cells))

    def variability(self, cells: Cells) -> Matrix:
        return _total(self.in_bands(lambda own, band: band.variability(own), cells))

    def observed_variability(self, cells: Cells) -> Matrix:
        return _total(self.in_bands(lambda own, band: band.observed_variability(own), cells))

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        return self.by_group(lambda own, band: band.scores_of_units(own), cells)

    def perfect_loglik(self) -> Array:
        return _total([band.perfect_loglik() for band in self.bands])

    def as_counts(self) -> Sample:
        """Each inspection as a group of its own, which gives the same starts as the whole table."""

        def rows_of(band: Sample) -> Array:
            failed = failed_shares(band.layout, band.proportions)[..., None]
            known = by_cause(band.layout, band.proportions).cumsum(2).swapaxes(1, 2)
            weights = jnp.broadcast_to(band.weights[..., None], failed.shape)
            columns = [weights, failed - known.sum(2, keepdims=True), 1 - failed, known]
            return jnp.concatenate(columns, axis=2).reshape(failed.size, -1)

        rows = jnp.concatenate([rows_of(band) for band in self.bands])
        observed = Observed(rows[:, 1:], self.beta, ())
        return Counts(self.model, self.layout, self.loss, observed, self.units, rows[:, :1])


def _all_joined(parts: list[T]) -> T:
    return jax.tree.map(lambda *tables: joined(tables), *parts)


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])


def bands_of(layout: Layout) -> list[tuple[np.ndarray, int]]:
    """The groups of each band, and its longest schedule."""
    lengths = np.sum(np.asarray(layout.inspected), 1)
    band = np.log2(lengths) // np.log2(_BAND_RATIO)
    members = [np.flatnonzero(band == each) for each in np.unique(band)]
    return [(groups, int(lengths[groups].max())) for groups in members]


def banded(layout: Layout, counts: np.ndarray) -> tuple[BandedTable, np.ndarray]:
    sizes = bands_of(layout)
    bands, tables = zip(*(resized(layout, counts, *size) for size in sizes), strict=True)
    group: Any = np.concatenate([np.repeat(groups, longest) for groups, longest in sizes])
    at = np.concatenate([np.tile(np.arange(longest), len(groups)) for groups, longest in sizes])
    rows = replace(of_groups(layout, group, at[:, None]), causes=layout.causes)
    whole = BandedTable.on(rows, bands=bands, group=group, groups=len(counts))
    return whole, joined(tables)


def joined(tables: Any) -> Any:
    """The bands' arrays [..., group, cell] as one [..., 1, cell]."""
    rows = [table.reshape(*table.shape[:-2], 1, -1) for table in tables]
    return rows[0].__array_namespace__().concat(rows, axis=-1)


def split(layout: BandedTable, cells: Array) -> list[Array]:
    """The reverse of `joined`."""
    shapes = [band.places.shape for band in layout.bands]
    ends = np.cumsum([band.places.size for band in layout.bands])
    return [
        cells[..., 0, first:last].reshape(*cells.shape[:-2], *shape)
        for first, last, shape in zip((0, *ends), ends, shapes, strict=False)
    ]
