"""Many data sets of lifetimes from one test, held as one array."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cyalt_jax import validation
from cyalt_jax.arrays import Params
from cyalt_jax.data.counts import require_same_causes
from cyalt_jax.data.layout import Layout
from cyalt_jax.data.lifetimes import LARGE_GROUP, Lifetimes
from cyalt_jax.data.monitoring import Monitoring, as_observed, cycles_until, ending_at
from cyalt_jax.data.regrouping import inspected_at
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.schemes.times.censoring import keeps_to_plan
from cyalt_jax.schemes.times.records import (
    AS_PLANNED,
    BINS,
    NO_CAUSE,
    Records,
    fields_of,
    records_of,
    unit_by_unit,
)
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
        lower, upper, counts, cause, entry, until = map(np.asarray, fields_of(self._records[index]))
        group, last_seen = self._layout.group, np.zeros(self._layout.groups)
        np.maximum.at(last_seen, group, np.where(np.isinf(until), lower, until))
        by_cause = {name: cause == at for at, name in enumerate(self._causes)}
        data = object.__new__(Lifetimes)
        vars(data).update(
            lower=validation.frozen(lower),
            upper=validation.frozen(upper),
            counts=validation.frozen(counts, int),
            entry=validation.frozen(entry),
            until=validation.frozen(until),
            causes=Params((name, validation.frozen(own, int)) for name, own in by_cause.items()),
            group=validation.frozen(group),
            design=as_observed(ending_at(self.monitoring, last_seen)),
        )
        return data


def bins_for(monitoring: Monitoring) -> int:
    """As many as any draw could need: see `RecordLayout`."""
    units, until = np.array(monitoring.units), np.array(monitoring.until)
    stops_early = units > (units if monitoring.failures is None else monitoring.failures)
    ends = stops_early.sum() + len(np.unique(until[~stops_early & np.isfinite(until)]))
    may_borrow = (~stops_early & (units < LARGE_GROUP)).any()
    varies = monitoring.staggered or monitoring.removals or monitoring.rule
    if not (varies or stops_early.any()):
        return AS_PLANNED
    return BINS if varies or (ends > 2 and may_borrow) else 1


def stacked_records(
    monitoring: Monitoring, replications: object, causes: Sequence[str]
) -> tuple[RecordedTimes, ManyRecords]:
    """Data sets of the monitoring's groups and sizes, as a model with these `causes` sees them."""
    drawn = replications if isinstance(replications, DrawnLifetimes) else None
    if drawn and drawn.monitoring == monitoring:
        return _with_causes(drawn, causes)
    if isinstance(replications, Lifetimes):
        replications = [replications]
    settings, arrays = [], []
    for number, data in enumerate(validation.listed(replications, "The list of lifetimes")):
        validation.instance(data, Lifetimes, "Each replication of a Monitoring")
        layout, records = RecordedTimes.one_per_unit(*as_records(data, causes))
        order = np.argsort(_positions(data.design, monitoring, number)[layout.group], kind="stable")
        settings.append(layout.settings)
        arrays.append(records[order])
    if len({each["causes"] for each in settings}) > 1:
        raise CyaltError(
            "Some of the data sets give causes and others do not, and a batch treats them all "
            "alike. Fit each kind in a batch of its own."
        )
    shared = {name: max(each[name] for each in settings) for name in settings[0]}
    return _under(monitoring, unit_by_unit(monitoring.units), np.stack(arrays), shared)


def records_under(
    monitoring: Monitoring, data: Lifetimes, causes: Sequence[str]
) -> tuple[RecordedTimes, Records]:
    """One data set of the monitoring's groups. JAX may be tracing either."""
    layout, records = as_records(data, causes)
    if monitoring is data.design:
        return layout, cast(Records, records)
    is_traced, data_are_traced = map(validation.is_traced, (monitoring.layout, data))
    if not (is_traced or data_are_traced):
        group = _positions(data.design, monitoring, 0)[data.group]
        return _under(monitoring, group, records, layout.settings)
    units = monitoring.units, data.design.units
    if len(units[0]) != len(units[1]) or not (validation.is_traced(units) or units[0] == units[1]):
        raise CyaltError("The monitoring must have the data's groups, each with the data's units.")
    fields, groups, settings = fields_of(records), monitoring.layout, layout.settings
    until: Any = jnp.where(monitoring._is_plan, jnp.asarray(monitoring.until), np.inf)
    if not is_traced:
        # Traced groups cannot be matched by their stresses, so the data keep their own.
        latest = jax.ops.segment_max(fields.last_seen, data.group, layout.groups)
        is_usable = (until == until[0]).all() | _in_same_order(layout, groups)
        until = jnp.where(latest > until * (1 + 1e-9), np.inf, until)
        until = jnp.where(is_usable, until, np.nan)
        settings["cycles"] = max(layout.cycles, cycles_until(groups, np.array(monitoring.until)))
        ends = jnp.where(jnp.isinf(until), latest, until)
        groups = inspected_at(data.design.layout, ends[:, None])
    fields = fields._replace(until=jnp.minimum(fields.until, until[data.group]))
    return RecordedTimes.of_records(groups, data.group, **settings), records_of(fields)


def _in_same_order(*layouts: Layout) -> Array | bool:
    own, other = ([(each.profile, each.groups) for each in layout.profiles] for layout in layouts)
    if len({jax.tree.structure(own), jax.tree.structure(other)}) > 1:
        return False
    return jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, own, other))).all()


def _under(
    monitoring: Monitoring, group: np.ndarray, records: np.ndarray, settings: dict[str, Any]
) -> tuple[RecordedTimes, Any]:
    """Records [..., record, field] of these groups, with the ends that the monitoring plans."""
    fields, latest = fields_of(records), np.zeros(len(monitoring.units))
    last_seen = np.where(fields.survived, fields.lower, fields.upper)
    np.maximum.at(latest, group, last_seen.reshape(-1, len(group)).max(0))
    until = np.where(monitoring._is_plan, monitoring.until, np.inf)
    if (outlasts := latest > until * (1 + 1e-9)).any():
        at = int(np.argmax(outlasts))
        warn(
            f"Group {at} (counted from 0) was seen until {latest[at]:g}, after the planned end "
            f"at {until[at]:g}, so that end is not used. Correct `until`, or leave it out."
        )
    until = np.where(outlasts, np.inf, until)
    groups = ending_at(monitoring, np.where(np.isinf(until), latest, until)).layout
    settings = settings | {"cycles": max(settings["cycles"], cycles_until(groups, until))}
    fields = fields._replace(until=cast(Any, np.minimum(fields.until, until[group])))
    if (fields.until == until[group]).all() and keeps_to_plan(fields):
        settings["bins"] = AS_PLANNED
    return RecordedTimes.of_records(groups, group, **settings), records_of(fields)


def _with_causes(drawn: DrawnLifetimes, causes: Sequence[str]) -> tuple[RecordedTimes, ManyRecords]:
    if drawn._causes == tuple(causes):
        return drawn._layout, drawn._records
    # NO_CAUSE picks the last of the codes.
    codes = np.full(len(drawn._causes) + 1, NO_CAUSE)
    if by_cause := bool(causes and drawn._causes):
        require_same_causes(drawn[0].causes, causes)
        codes[:-1] = [causes.index(name) for name in drawn._causes]
    fields = fields_of(drawn._records)
    records = records_of(fields._replace(cause=cast(Any, codes[fields.cause.astype(int)])))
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
