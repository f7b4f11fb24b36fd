"""The scheme of recorded lifetimes, whose data sets are `Records`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.counts import require_same_causes
from cyalt_jax.data.layout import PerCell
from cyalt_jax.data.lifetimes import LARGE_GROUP, Lifetimes
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import Loss, Observed
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named
from cyalt_jax.runtime.options import is_in_haste
from cyalt_jax.schemes.scheme import DataSet, Kept, Units, filled
from cyalt_jax.schemes.times.censoring import censoring_of
from cyalt_jax.schemes.times.deviance import binned_cells
from cyalt_jax.schemes.times.draws import resample_records
from cyalt_jax.schemes.times.likelihood import LikelihoodSample
from cyalt_jax.schemes.times.log_time import LogTimeSample
from cyalt_jax.schemes.times.nodes import NODES_PER_PANEL, cycles_until
from cyalt_jax.schemes.times.padded import padded_records
from cyalt_jax.schemes.times.records import (
    BINS,
    NO_CAUSE,
    Fields,
    RecordLayout,
    fields_of,
    records_of,
    unit_by_unit,
)
from cyalt_jax.schemes.times.sample import RecordSample
from cyalt_jax.schemes.times.thinning import thinned

# The records of a thinned data set.
_THINNED = 256
# Records and their groups.
_COMMON_SIZE = 200, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class RecordedTimes(RecordLayout):
    """Records have no cells for the paper's loss, so that stands for their likelihood.

    It takes any censoring and needs no integrals, and so it serves at beta = 0.
    """

    def sample(
        self, model: LifetimeModel, loss: Loss, data: DataSet, beta: ArrayLike
    ) -> RecordSample:
        records = fields_of(jnp.asarray(data, float))
        units = records.count.sum()
        observed = Observed(records.count[None] / units, jnp.asarray(beta, float), ())
        common = model, self, loss, observed, units, jnp.ones((1, 1)), records
        if loss.compares_densities:
            return LogTimeSample(*common, censoring_of(self, records))
        return LikelihoodSample(*common)

    def resample(self, key: Array, model: LifetimeModel, theta: Theta, data: DataSet) -> DataSet:
        return resample_records(key, model, theta, self, data)

    def only_groups(self, data: np.ndarray, kept: Kept) -> tuple[Self, np.ndarray]:
        picks, copies = filled(kept[np.asarray(self.group)])
        return self.picked(data, picks, np.asarray(fields_of(data).count)[picks] / copies)

    def units(self, data: DataSet) -> Array:
        return fields_of(data).count.sum()

    def work(self, loss: Loss) -> int:
        nodes = NODES_PER_PANEL * (10 + 2 * self.bins + 2 * self.cycles)
        return len(self.group) + self.groups * nodes * loss.compares_densities

    @property
    def free_cells(self) -> int:
        return binned_cells(self)

    @property
    def data_shape(self) -> tuple[int, int]:
        return len(self.group), len(Fields._fields)

    def arranged(self, data: np.ndarray) -> tuple[RecordLayout, np.ndarray]:
        """Other programs are needed anyway for each mix of profiles, and for more cycles.

        Code that is compiled in haste would lose more time on the padding than compiling takes.
        """
        is_small = len(data) <= _COMMON_SIZE[0] and self.groups <= _COMMON_SIZE[1]
        if is_small and len(self.profiles) == 1 and not self.cycles and not is_in_haste():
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
    cause = np.full(len(data), NO_CAUSE)
    if by_cause := bool(causes and data.causes):
        require_same_causes(data.causes, causes)
        for position, name in enumerate(causes):
            cause[data.causes[name] > 0] = position
    failed = np.isfinite(data.upper)
    # A group whose last record is a failure could have gone on.
    last_seen, survivors_seen, ends = np.zeros((3, len(data.design.units)))
    np.maximum.at(last_seen, data.group, np.where(failed, data.upper, data.lower))
    np.maximum.at(survivors_seen, data.group, np.where(failed, 0, data.lower))
    np.maximum.at(ends, data.group, data.until)
    ends = np.where(np.isinf(ends) & (survivors_seen == last_seen), last_seen, ends)
    layout = RecordedTimes.of_records(
        data.design.layout,
        data.group,
        has_entry=bool(data.entry.any()),
        has_intervals=bool((failed & (data.lower < data.upper)).any()),
        bins=BINS if _censoring_varies(data) else 1,
        cycles=cycles_until(data.design.layout, ends),
        causes=len(causes) * by_cause,
        masks=by_cause and bool((failed & (cause == NO_CAUSE)).any()),
    )
    columns: Any = data.lower, data.upper, data.counts, cause, data.entry, data.until
    return layout, records_of(Fields(*columns))


def _censoring_varies(data: Lifetimes) -> bool:
    """Whether some group may have units that would be censored at more than two times."""
    survived, ends = np.isinf(data.upper), np.ravel(data.design.inspections)
    if (data.until < ends[data.group]).any():
        return True
    times, group = data.lower[survived], data.group[survived]
    if not len(times) or np.isin(times, [times.min(), times.max()]).all():
        return False
    shows_its_end = np.bincount(group, minlength=len(ends)) > 0
    needs_others = ~shows_its_end & (np.array(data.design.units) < LARGE_GROUP)
    return bool((times < ends[group]).any() or needs_others.any())
