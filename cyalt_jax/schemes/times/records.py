"""Lifetimes as the arrays that the kernels trace.

`RecordLayout` is what a bootstrap or a study holds fixed. A data set is an array of `Records`,
which takes the place of the counts.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cyalt_jax.arrays import array_module
from cyalt_jax.data.layout import Layout
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.schemes.scheme import Scheme

Records = Float[Array, "record field"]
PerRecord = Float[Array, " record"]

NO_CAUSE = -1
# Varied censoring times are summarised in this many bins of two points each.
BINS = 8
# None is needed if every unit is watched until it fails or its group's planned end comes.
AS_PLANNED = 0
# Measured on studies: a buffer of samples, and what their draws and fits hold.
_BYTES_PER_UNIT = 2000


class Fields(NamedTuple):
    """The columns of `Records`. `cause` is a position among the model's, or `NO_CAUSE`.

    `until` is the planned end, or infinity if none is stated.
    """

    lower: PerRecord
    upper: PerRecord
    count: PerRecord  # type: ignore[assignment]
    cause: PerRecord
    entry: PerRecord
    until: PerRecord

    @property
    def exact(self) -> Bool[Array, " record"]:
        return self.lower == self.upper

    @property
    def survived(self) -> Bool[Array, " record"]:
        return self.upper == np.inf

    @property
    def between(self) -> Bool[Array, " record"]:
        return ~self.exact & ~self.survived

    @property
    def last_seen(self) -> PerRecord:
        return jnp.where(self.survived, self.lower, self.upper)

    @property
    def middle(self) -> PerRecord:
        return jnp.where(self.survived, self.lower, (self.lower + self.upper) / 2)


def records_of(fields: Fields) -> Any:
    xp = array_module(fields)
    return xp.stack(xp.broadcast_arrays(*(xp.asarray(each, float) for each in fields)), -1)


def fields_of(records: Any) -> Fields:
    return Fields(*(records[..., column] for column in range(len(Fields._fields))))


@dataclass(frozen=True, kw_only=True)
class RecordLayout(Scheme):
    """The layout of the groups, and in `rows` the same with a group for each record.

    `has_intervals` says that some failures are known only to lie between two times, and
    `has_entry` that some units entered late. Integrals follow a periodic stress for `cycles`.
    """

    rows: Layout
    group: Int[Array, " record"]
    has_entry: bool = field(default=False, metadata={"static": True})
    has_intervals: bool = field(default=False, metadata={"static": True})
    bins: int = field(default=1, metadata={"static": True})
    cycles: int = field(default=0, metadata={"static": True})

    @property
    def groups(self) -> int:
        return len(self.log_times)

    @classmethod
    def of_records(cls, groups: Layout, group: Any, **settings: Any) -> Self:
        """The layout of records that belong to these groups."""
        return cls.on(groups, rows=of_groups(groups, group), group=group, **settings)

    def picked(
        self, records: np.ndarray, picks: np.ndarray, counts: np.ndarray | float
    ) -> tuple[Self, np.ndarray]:
        """Some of the records, which may repeat, with other counts."""
        records = records_of(fields_of(records[picks])._replace(count=cast(Any, counts)))
        return replace(self, rows=of_groups(self.rows, picks), group=self.group[picks]), records

    @property
    def settings(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.metadata}


def unit_by_unit(units: Any) -> Int[np.ndarray, " unit"]:
    """For each unit, the position of its entry in `units`."""
    check_memory_for_lives(sum(map(int, units)))
    return np.repeat(np.arange(len(units)), units)


def check_memory_for_lives(units: int) -> None:
    remedy = "Use fewer units, or count them on a schedule: a cy.Design takes any number."
    require_memory(units * _BYTES_PER_UNIT, f"Drawing the lives of {units:,} units", remedy)
