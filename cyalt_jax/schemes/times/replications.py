"""Many data sets of lifetimes from one test, held as one array."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from jaxtyping import Float, Int

from cyalt_jax import validation
from cyalt_jax.data.counts import require_same_causes
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.monitoring import Monitoring, ending_at
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.parameters import Params
from cyalt_jax.schemes.times.records import BINS, LARGE_GROUP, NO_CAUSE, fields_of, unit_by_unit
from cyalt_jax.schemes.times.scheme import RecordedTimes, as_records

ManyRecords = Float[np.ndarray, "replication unit field"]


@dataclass(frozen=True, repr=False, eq=False)
class DrawnLifetimes(Sequence[Lifetimes]):
    """A sequence of `Lifetimes`, each made when it is asked for, with a record for every unit."""

    monitoring: Monitoring
    _layout: RecordedTimes
    _records: ManyRecords
    _causes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<{len(self):,} draws of the lifetimes of {sum(self.monitoring.units):,} units>"

    @overload
    def __getitem__(self, index: int) -> Lifetimes: ...
    @overload
    def __getitem__(self, index: slice) -> "DrawnLifetimes": ...
    def __getitem__(self, index: int | slice) -> "Lifetimes | DrawnLifetimes":
        if isinstance(index, slice):
            return replace(self, _records=self._records[index])
        lower, upper, counts, cause = map(np.asarray, fields_of(self._records[index]))
        group, last_seen = self._layout.group, np.zeros(self._layout.groups)
        np.maximum.at(last_seen, group, lower)
        by_cause = {name: cause == at for at, name in enumerate(self._causes)}
        data = object.__new__(Lifetimes)
        vars(data).update(
            lower=validation.frozen(lower),
            upper=validation.frozen(upper),
            counts=validation.frozen(counts, int),
            entry=validation.frozen(np.zeros(len(lower))),
            causes=Params((name, validation.frozen(own, int)) for name, own in by_cause.items()),
            group=validation.frozen(group),
            design=ending_at(self.monitoring, last_seen),
        )
        return data


def bins_for(monitoring: Monitoring) -> int:
    """`BINS` if any draw could need them: see `RecordedTimes`."""
    units, until = np.array(monitoring.units), np.array(monitoring.until)
    stops_early = units > (units if monitoring.failures is None else monitoring.failures)
    ends = stops_early.sum() + len(np.unique(until[~stops_early & np.isfinite(until)]))
    may_borrow = (~stops_early & (units < LARGE_GROUP)).any()
    return BINS if monitoring.staggered or (ends > 2 and may_borrow) else 1


def stacked_records(
    monitoring: Monitoring, replications: object, causes: Sequence[str]
) -> tuple[RecordedTimes, ManyRecords]:
    """Data sets of the monitoring's groups and sizes, as a model with these `causes` sees them."""
    drawn = replications if isinstance(replications, DrawnLifetimes) else None
    if drawn and _same_groups(drawn.monitoring, monitoring):
        return _with_causes(drawn, causes)
    if isinstance(replications, Lifetimes):
        replications = [replications]
    layouts, arrays, entries = [], [], []
    for number, data in enumerate(validation.listed(replications, "The list of lifetimes")):
        validation.instance(data, Lifetimes, "Each replication of a Monitoring")
        layout, records = RecordedTimes.one_per_unit(*as_records(data, causes))
        entry = np.zeros(len(records)) if layout.entry is None else layout.entry
        order = np.lexsort((entry, _positions(data.design, monitoring, number)[layout.group]))
        layouts.append(layout)
        arrays.append(records[order])
        entries.append(entry[order])
    if np.ptp(entries, axis=0).any() or len({layout.causes for layout in layouts}) > 1:
        raise CyaltError(
            "The data sets differ in their ages at entry, or in whether they give causes, and a "
            "batch shares those. Fit them one by one, with cy.fit."
        )
    records, group = np.stack(arrays), unit_by_unit(monitoring.units)
    last_seen = np.zeros(len(monitoring.units))
    lower, upper = records[0, :, 0], records[0, :, 1]
    np.maximum.at(last_seen, group, np.where(np.isinf(upper), lower, upper))
    shared = {
        name: max(getattr(layout, name) for layout in layouts)
        for name in ("has_intervals", "bins", "causes", "masks")
    }
    shared["entry"] = entries[0] if entries[0].any() else None
    groups = ending_at(monitoring, last_seen).layout
    return RecordedTimes.of_records(groups, group, **shared), records


def _with_causes(drawn: DrawnLifetimes, causes: Sequence[str]) -> tuple[RecordedTimes, ManyRecords]:
    if drawn._causes == tuple(causes):
        return drawn._layout, drawn._records
    # NO_CAUSE picks the last of the codes.
    codes = np.full(len(drawn._causes) + 1, NO_CAUSE)
    if by_cause := bool(causes and drawn._causes):
        require_same_causes(drawn[0].causes, causes)
        codes[:-1] = [causes.index(name) for name in drawn._causes]
    records = drawn._records.copy()
    records[..., -1] = codes[records[..., -1].astype(int)]
    return replace(drawn._layout, causes=len(causes) * by_cause), records


def _same_groups(one: Monitoring, other: Monitoring) -> bool:
    names = "stresses", "units", "stress_names", "categories"
    return all(getattr(one, name) == getattr(other, name) for name in names)


def _positions(own: Monitoring, shared: Monitoring, number: int) -> Int[np.ndarray, " group"]:
    """The position of each of a data set's `own` groups among the `shared` ones."""
    if _same_groups(own, shared):
        return np.arange(len(own.units))
    free: dict[Any, list[int]] = defaultdict(list)
    for position, key in enumerate(zip(shared.stresses, shared.units, strict=True)):
        free[key].append(position)
    keys = zip(own.stresses, own.units, strict=True)
    positions = [free[key].pop(0) if free[key] else -1 for key in keys]
    named_alike = own.stress_names == shared.stress_names or not own.stress_names
    if (
        sorted(positions) != list(range(len(shared.units)))
        or not named_alike
        or (own.stress_names and own.categories != shared.categories)
    ):
        raise CyaltError(
            f"Data set {number} (counted from 0) does not have the groups of the monitoring. A "
            "batch needs the same stresses, with the same names and numbers of units, throughout. "
            "Compare its `design`, or fit the data sets one by one, with cy.fit."
        )
    return np.array(positions)
