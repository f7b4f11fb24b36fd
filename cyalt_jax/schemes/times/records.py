"""Lifetimes as the arrays that the kernels trace.

`RecordLayout` is what a bootstrap or a study holds fixed. A data set is an array of `Records`,
which takes the place of the counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cyalt_jax.data.counts import require_same_causes
from cyalt_jax.data.design import apportion
from cyalt_jax.data.layout import Layout
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.runtime.memory import require_memory

Records = Float[Array, "record field"]
PerRecord = Float[Array, " record"]

NO_CAUSE = -1
# A group of this many units can show its own censoring. See "Censoring" in docs/methods.md.
LARGE_GROUP = 10
# Varied censoring times are summarised in this many bins of two points each.
BINS = 8
# Measured on studies: a buffer of samples, and what their draws and fits hold.
_BYTES_PER_UNIT = 2000


class Fields(NamedTuple):
    """The columns of `Records`. `cause` is a position among the model's, or `NO_CAUSE`."""

    lower: PerRecord
    upper: PerRecord
    count: PerRecord  # type: ignore[assignment]
    cause: PerRecord

    @property
    def exact(self) -> Bool[Array, " record"]:
        return self.lower == self.upper

    @property
    def survived(self) -> Bool[Array, " record"]:
        return self.upper == np.inf

    @property
    def last_seen(self) -> PerRecord:
        return jnp.where(self.survived, self.lower, self.upper)


def fields_of(records: Any) -> Fields:
    return Fields(*(records[:, column] for column in range(len(Fields._fields))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class RecordLayout(Layout):
    """The layout of the groups, and in `rows` the same with a group for each record.

    `has_intervals` says that some failures are known only to lie between two times.
    """

    rows: Layout
    group: Int[Array, " record"]
    entry: PerRecord | None = None
    has_intervals: bool = field(default=False, metadata={"static": True})
    bins: int = field(default=1, metadata={"static": True})

    @property
    def groups(self) -> int:
        return len(self.log_times)


def record_layout(groups: Layout, group: Any, **settings: Any) -> RecordLayout:
    """The layout of records that belong to these groups."""
    settings = {each.name: getattr(groups, each.name) for each in fields(groups)} | settings
    return RecordLayout(rows=of_groups(groups, group), group=group, **settings)


def as_records(data: Lifetimes, causes: Sequence[str]) -> tuple[RecordLayout, np.ndarray]:
    """The records as a model with these `causes` sees them: pooled if either has none."""
    cause = np.full(len(data), NO_CAUSE)
    if by_cause := bool(causes and data.causes):
        require_same_causes(data.causes, causes)
        for position, name in enumerate(causes):
            cause[data.causes[name] > 0] = position
    failed = np.isfinite(data.upper)
    layout = record_layout(
        data.design.layout,
        data.group,
        entry=data.entry if data.entry.any() else None,
        has_intervals=bool((failed & (data.lower < data.upper)).any()),
        bins=BINS if _censoring_varies(data) else 1,
        causes=len(causes) * by_cause,
        masks=by_cause and bool((failed & (cause == NO_CAUSE)).any()),
    )
    return layout, np.column_stack([data.lower, data.upper, data.counts, cause])


def one_per_unit(layout: RecordLayout, records: np.ndarray) -> tuple[RecordLayout, np.ndarray]:
    """The same data with a record for each unit."""
    counts = np.asarray(fields_of(records).count, int)
    return picked_records(layout, records, unit_by_unit(counts), 1.0)


def unit_by_unit(units: Any) -> Int[np.ndarray, " unit"]:
    """For each unit, the position of its entry in `units`."""
    total = sum(map(int, units))
    remedy = "Use fewer units, or count them on a schedule: a cy.Design takes any number."
    require_memory(total * _BYTES_PER_UNIT, f"Drawing the lives of {total:,} units", remedy)
    return np.repeat(np.arange(len(units)), units)


def thinned(
    layout: RecordLayout, records: np.ndarray, size: int
) -> tuple[RecordLayout, np.ndarray]:
    """`size` records at evenly spaced ranks, counted so that they stand for all of the data.

    Rare kinds of record, such as a few failures among many survivors, get more than their share.
    """
    lower, upper, counts, cause = map(np.asarray, fields_of(records))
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
        return picked_records(layout, records, picks, weights)
    # A group for each pick keeps the shapes, and so the compiled code, the same for any data.
    layout, records = picked_records(layout, records, picks, weights / weights.max())
    own = {name: getattr(layout, name) for name in ("entry", "has_intervals", "bins")}
    own |= {"causes": layout.causes, "masks": layout.masks}
    return record_layout(layout.rows, np.arange(size), **own), records


def picked_records(
    layout: RecordLayout, records: np.ndarray, picks: np.ndarray, counts: np.ndarray | float
) -> tuple[RecordLayout, np.ndarray]:
    records = np.array(records[picks])
    records[:, Fields._fields.index("count")] = counts
    entry = None if layout.entry is None else layout.entry[picks]
    rows = of_groups(layout.rows, picks)
    return replace(layout, rows=rows, group=layout.group[picks], entry=entry), records


def _censoring_varies(data: Lifetimes) -> bool:
    """Whether some group may have units that would be censored at more than two times."""
    survived = np.isinf(data.upper)
    times, group = data.lower[survived], data.group[survived]
    if not len(times) or np.isin(times, [times.min(), times.max()]).all():
        return False
    ends = np.ravel(data.design.inspections)
    shows_its_end = np.bincount(group, minlength=len(ends)) > 0
    needs_others = ~shows_its_end & (np.array(data.design.units) < LARGE_GROUP)
    return bool((times < ends[group]).any() or needs_others.any())
