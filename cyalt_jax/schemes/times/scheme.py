"""The scheme of recorded lifetimes, whose data sets are `Records`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import array_module
from cyalt_jax.data.counts import require_same_causes
from cyalt_jax.data.design import apportion
from cyalt_jax.data.layout import Layout, PerCell, with_causes
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.regrouping import inspected_at
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import Loss, Observed
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named
from cyalt_jax.schemes.scheme import DataSet, Kept, Units, filled
from cyalt_jax.schemes.times.censoring import Censoring, censoring_of
from cyalt_jax.schemes.times.deviance import binned_cells
from cyalt_jax.schemes.times.draws import resample_records
from cyalt_jax.schemes.times.likelihood import LikelihoodSample
from cyalt_jax.schemes.times.log_time import LogTimeSample
from cyalt_jax.schemes.times.nodes import NODES_PER_PANEL
from cyalt_jax.schemes.times.padded import padded_records
from cyalt_jax.schemes.times.records import (
    AS_PLANNED,
    BINS,
    NO_CAUSE,
    Fields,
    RecordLayout,
    fields_of,
    records_of,
    unit_by_unit,
)
from cyalt_jax.schemes.times.sample import RecordSample

Kind = TypeVar("Kind", bound=RecordLayout)


def thinned(layout: Kind, records: np.ndarray, size: int) -> tuple[Kind, np.ndarray]:
    """`size` records at evenly spaced ranks, counted so that they stand for all of the data.

    Rare kinds of record, such as a few failures among many survivors, get more than their share.
    """
    lower, upper, counts, cause, *_ = map(np.asarray, fields_of(records))
    group, kind = np.asarray(layout.group), np.where(np.isinf(upper), 0, cause + 2).astype(int)
    few_groups = layout.groups * (layout.causes + 2) <= size / 2
    stratum = kind * layout.groups + group * few_groups
    order = np.argsort(lower if few_groups else group)
    order = order[np.argsort(stratum[order], kind="stable")]
    units = np.bincount(stratum, counts)
    units = units[units > 0]
    quotas = apportion(np.sqrt(units), size)
    weights = np.repeat(units / quotas, quotas)
    picks = order[np.searchsorted(np.cumsum(counts[order]), np.cumsum(weights) - weights / 2)]
    if few_groups:
        return layout.picked(records, picks, weights)
    # A group for each pick keeps the shapes, and so the compiled code, the same for any data.
    layout, records = layout.picked(records, picks, weights / weights.max())
    return layout.of_records(layout.rows, np.arange(size), **layout.settings), records


# The records of a thinned data set.
_THINNED = 256
# Up to this much work in a row, a larger estimate of it costs the likelihood little.
_LITTLE_WORK = 2048
# Records and their groups.
_COMMON_SIZE = 200, 8
# A density in log time this high has a spread of less than half a percent in life.
_SPIKE = 90.0
# Nodes cannot be placed within a higher one, and their error can pass for a minimum.
_BEYOND_THE_NODES = 1e4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class RecordedTimes(RecordLayout):
    """Records have no cells for the paper's loss, so that stands for their likelihood.

    It takes any censoring and needs no integrals, and so it serves at beta = 0.
    """

    def sample(
        self, model: LifetimeModel, loss: Loss, data: DataSet, beta: ArrayLike, prepared: Any = None
    ) -> RecordSample:
        records = fields_of(jnp.asarray(data, float))
        units = records.count.sum()
        observed = Observed(records.count[None] / units, jnp.asarray(beta, float), ())
        common = model, self, loss, observed, units, jnp.ones((1, 1)), records
        if loss.compares_densities:
            return LogTimeSample(*common, prepared or censoring_of(self, records))
        return LikelihoodSample(*common)

    def has_nodes(self, loss: Loss) -> bool:
        return loss.compares_densities

    def prepared(self, data: DataSet) -> Censoring:
        return censoring_of(self, fields_of(data))

    def as_table(self, data: DataSet) -> Layout:
        layout = inspected_at(self.rows, fields_of(data).middle[:, None])
        layout = replace(layout, inspected=self.rows.inspected)
        return with_causes(layout, self.causes) if self.causes else layout

    def is_spike(self, loss: Loss, peak: Any, is_minimum: Any) -> Any:
        is_credible = (not loss.compares_densities) | (peak <= np.log(_BEYOND_THE_NODES))
        return (peak > np.log(_SPIKE)) & ~(is_minimum & is_credible)

    def resample(self, key: Array, model: LifetimeModel, theta: Theta, data: DataSet) -> DataSet:
        return resample_records(key, model, theta, self, data)

    def only_groups(self, data: np.ndarray, kept: Kept) -> tuple[Self, np.ndarray]:
        picks, copies = filled(kept[np.asarray(self.group)])
        return self.picked(data, picks, np.asarray(fields_of(data).count)[picks] / copies)

    def units(self, data: DataSet) -> Array:
        return fields_of(data).count.sum()

    def work(self, loss: Loss) -> int:
        nodes = NODES_PER_PANEL * (10 + 2 * self.bins + 2 * self.cycles)
        both = len(self.group) + self.groups * nodes
        # With buffers of one size, all losses share the program that reads the records.
        return both if loss.compares_densities or both <= _LITTLE_WORK else len(self.group)

    @property
    def free_cells(self) -> int:
        return binned_cells(self)

    @property
    def data_shape(self) -> tuple[int, int]:
        return len(self.group), len(Fields._fields)

    def arranged(self, data: np.ndarray, pads: bool) -> tuple[RecordLayout, np.ndarray]:
        """Other programs are needed anyway for each mix of profiles, and for more cycles."""
        is_small = len(data) <= _COMMON_SIZE[0] and self.groups <= _COMMON_SIZE[1]
        if pads and is_small and len(self.profiles) == 1 and not self.cycles:
            return padded_records(self, data, *_COMMON_SIZE)
        return self, data

    def loss_at(self, loss: Loss, beta: object) -> Loss:
        return DPD if isinstance(beta, float) and beta == 0 and loss.is_likelihood_at_zero else loss

    def has_expected_information(self, loss: Loss) -> bool:
        return loss.compares_densities

    def thinned(self, data: DataSet) -> tuple[Self, Any] | None:
        if len(data) <= 2 * _THINNED or validation.is_traced((self, data)):
            return None
        return thinned(self, np.asarray(data), _THINNED)

    def for_resampling(self, data: np.ndarray) -> tuple[Self, np.ndarray]:
        return (self, data) if self.has_intervals else self.one_per_unit(data)

    def one_per_unit(self, data: np.ndarray) -> tuple[Self, np.ndarray]:
        return self.picked(data, unit_by_unit(np.asarray(fields_of(data).count, int)), 1.0)

    def with_counts(self, data: DataSet, counts: PerCell) -> DataSet:
        return records_of(fields_of(data)._replace(count=counts.ravel()))

    def units_in(self, data: DataSet) -> Units:
        records = fields_of(data)
        return Units(records.lower, ~records.survived, self.group, records.cause)

    def expected_tally(self, model: LifetimeModel, theta: Theta, data: DataSet) -> Array:
        """Under any censoring, failures have the mean of the hazard that the units have run."""
        sample = self.sample(model, DPD, data, 0.0)
        run = sample.hazard_at(named(model, theta), sample.records.lower)
        failures = jax.ops.segment_sum(run * sample.records.count, self.group, self.groups)
        return jnp.stack([failures, self.tally(data).sum(1) - failures], 1)

    def tally(self, data: DataSet) -> Array:
        """Each group's failures and survivors."""
        survived = fields_of(data).survived
        units = jnp.stack([~survived, survived], 1).astype(float)
        return jax.ops.segment_sum(units, self.group, self.groups)


def as_records(data: Lifetimes, causes: Sequence[str]) -> tuple[RecordedTimes, np.ndarray]:
    """The records as a model with these `causes` sees them: pooled if either has none."""
    cause, pattern = np.full(len(data), NO_CAUSE), data._pattern
    if by_cause := bool(causes and data.causes):
        require_same_causes(data.causes, causes)
        for position, name in enumerate(causes):
            cause = array_module(data.causes).where(data.causes[name] > 0, position, cause)
    layout = RecordedTimes.of_records(
        data.design.layout,
        data.group,
        has_entry=pattern.has_entry,
        has_intervals=pattern.has_intervals,
        bins=AS_PLANNED if pattern.is_as_planned else BINS if pattern.censoring_varies else 1,
        cycles=pattern.cycles,
        causes=len(causes) * by_cause,
        masks=by_cause and pattern.masks,
    )
    columns: Any = data.lower, data.upper, data.counts, cause, data.entry, data.until
    return layout, records_of(Fields(*columns))
