"""Lifetimes as they were recorded: exact, or known only to lie between two times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers, Params
from cyalt_jax.data.conditions import grouped, per_record
from cyalt_jax.data.counts import headline_of, whole_counts
from cyalt_jax.data.monitoring import Monitoring, as_observed, cycles_until
from cyalt_jax.data.readouts import readouts_in
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.stress.profiles import Constant, is_plain
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd

# A group of this many units can show its own censoring. See "Censoring" in docs/methods.md.
LARGE_GROUP = 10
_ARRAYS = ("lower", "upper", "counts", "entry", "until", "group")
_TRACED = ("lower", "upper", "counts", "entry", "until", "causes", "design")


class Pattern(NamedTuple):
    """What the code that is compiled for some lifetimes depends on, apart from their groups.

    `masks` says that some failures have no known cause. See `RecordLayout` for the others.
    """

    has_entry: bool
    has_intervals: bool
    masks: bool
    censoring_varies: bool
    is_as_planned: bool
    cycles: int


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Lifetimes(Summarised):
    """Records that each say: `counts` units failed after `lower`, and by `upper`.

    Records with the same stress form a group. Those with a count of 0 are left out. Many failures
    on a few shared times were found at readouts: they become intervals, with a `CyaltWarning`, or
    raise `CyaltError` if that is in doubt. `schedule` or `exact` settles it.

    It is a pytree, so `jit`, `vmap` and `grad` reach its times, counts and stresses through
    `cy.kernels`.

    Args:
        lower: Each record's lower bound; 0 if it is left-censored.
        upper: Its upper bound; infinity or None if it is right-censored. Equal bounds are an exact
            time, and without `upper` every time is exact.
        stresses: A level, a row of levels or a profile for each record, or one for all. It can also
            map names to columns, as a DataFrame does; a column of text is then a factor.
        counts: Each record's number of units; by default 1.
        causes: Each failure's cause, and None where it is unknown or the unit survived.
        entry: The age at which a record's units came under observation, if those that failed
            earlier would never have been heard of.
        until: The age at which watching was planned to end: one for all, or one for each record.
            A robust fit weighs the outcomes that a unit could have had, so it uses this. Without
            it, the ends are estimated from the survivors.
        groups: A label for each record, to keep apart records that share a stress.
        stress_names: The stress variables' names, if `stresses` gives none.
        schedule: The times of the readouts. A failure that is given as one time then lies between
            the readout before that time and the first at or after it.
        exact: Whether equal bounds are exact times, however many tie.

    Attributes:
        design: The groups, as a `Monitoring` until each one's planned end, or else the last time
            that it was seen.
        group: Each record's position among the groups. `lower`, `upper`, `counts`, `entry` and
            `until` are such arrays too.
        causes: Maps each cause to its failures in each record.

    Example:
        >>> data = cy.Lifetimes([120, 500, 0], [120, None, 50], stresses={"celsius": [85, 85, 125]})
        >>> data.kinds.tolist()
        ['exact', 'right', 'left']
    """

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    entry: np.ndarray
    until: np.ndarray
    causes: Mapping[str, np.ndarray]
    group: np.ndarray
    design: Monitoring

    def __init__(
        self,
        lower: Numbers,
        upper: Numbers | None = None,
        *,
        stresses: Any = None,
        counts: Numbers | None = None,
        causes: Sequence[str | None] | None = None,
        entry: Numbers | None = None,
        until: Numbers | None = None,
        groups: Sequence[str] | None = None,
        stress_names: Sequence[str] | None = None,
        schedule: Numbers | None = None,
        exact: bool = False,
    ) -> None:
        if not isinstance(exact, bool | np.bool_) or (exact and schedule is not None):
            raise CyaltError("exact must be True or False, and cannot be True beside a schedule.")
        starts = np.atleast_1d(validation.numbers(lower, "lower (0 if left-censored)"))
        if starts.ndim > 1 or not starts.size:
            raise CyaltError("lower must be a flat list with a time for each record.")
        records = len(starts)
        ends = starts if upper is None else _open_ended(upper, records, "upper", "right-censored")
        units = whole_counts(per_record(1 if counts is None else counts, records, "counts"))
        ages = validation.numbers(
            per_record(0 if entry is None else entry, records, "entry"), "entry"
        )
        # A unit that is first seen at some age cannot have failed before it.
        starts = np.where((starts == 0) & (ages > 0) & (ages < ends), ages, starts)
        planned = _open_ended(until, records, "until", "there is none")
        last_seen = np.where(np.isinf(ends), starts, ends)
        _check_times(starts, ends, ages, last_seen > planned)
        by_cause = {} if causes is None else _failures_by_cause(causes, units, ends)

        kept = units > 0
        if not kept.any():
            raise CyaltError("Every count is 0. Give at least one unit.")
        if not kept.all():
            stresses, groups = (_kept(each, kept) for each in (stresses, groups))
        if schedule is not None:
            starts, ends = _between_readouts(starts, ends, ages, schedule)
            last_seen = np.where(np.isinf(ends), starts, ends)
            _check_times(starts, ends, ages, last_seen > planned)
        watched = np.where(np.isinf(planned), last_seen, planned)
        design, group = grouped(stresses, stress_names, groups, units[kept], watched[kept])
        if not exact and (found := readouts_in(starts[kept], ends[kept], units[kept], group)):
            if not found.certain:
                raise CyaltError(found.advice("exact=True"))
            warn(found.advice("exact=True"))
            starts[kept] = _between_readouts(starts[kept], ends[kept], ages[kept], found.times)[0]
        vars(self).update(
            lower=validation.frozen(starts[kept]),
            upper=validation.frozen(ends[kept]),
            counts=validation.frozen(units[kept], int),
            entry=validation.frozen(ages[kept]),
            until=validation.frozen(planned[kept]),
            causes=Params((k, validation.frozen(v[kept], int)) for k, v in by_cause.items()),
            group=validation.frozen(group),
            design=as_observed(design),
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Lifetimes) or self.design != other.design:
            return False
        return (
            all(np.array_equal(getattr(self, name), getattr(other, name)) for name in _ARRAYS)
            and set(self.causes) == set(other.causes)
            and all(np.array_equal(rows, other.causes[name]) for name, rows in self.causes.items())
        )

    def __hash__(self) -> int:
        return hash((self.design, self.lower.tobytes(), self.upper.tobytes()))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def kinds(self) -> np.ndarray:
        """Whether each record is "exact", or censored "right", "left" or in an "interval"."""
        cases = [self.lower == self.upper, np.isinf(self.upper), self.lower == 0]
        return np.select(cases, ["exact", "right", "left"], "interval")

    @property
    def headline(self) -> str:
        """The numbers of failures, units and groups, in one line."""
        return headline_of(
            self.design, int(self.counts[np.isfinite(self.upper)].sum()), self.causes
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row per record: its group, kind, any cause and entry, bounds, count and any end."""
        import pandas as pd

        columns = {"group": np.array(self.design.labels)[self.group], "kind": self.kinds}
        if self.causes:
            failed = [rows > 0 for rows in self.causes.values()]
            columns["cause"] = np.select(failed, list(self.causes), "")
        if self.entry.any():
            columns["entry"] = self.entry
        columns |= {"lower": self.lower, "upper": self.upper, "count": self.counts}
        return pd.DataFrame(columns | ({"until": self.until} if self._has_ends else {}))

    @property
    def _pattern(self) -> Pattern:
        """Traced records cannot show it, so they keep that of the records that they stand for."""
        if "_kept_pattern" in vars(self) and validation.is_traced(self):
            return vars(self)["_kept_pattern"]
        return _pattern_of(self)

    @property
    def _has_ends(self) -> bool:
        return bool(np.isfinite(self.until).any())

    @property
    def _units_by_kind(self) -> str:
        kinds = self.kinds
        units = {text: self.counts[kinds == kind].sum() for kind, text in _KINDS.items()}
        late = self.counts[self.entry > 0].sum()
        listed = ", ".join(f"{number:,} {text}" for text, number in units.items() if number)
        return f"{listed}; {late:,} entered late" if late else listed

    def summary(self) -> Summary:
        """The records and their stresses, as the data print."""
        if "_kept_pattern" in vars(self):
            # These can be gradients, or many data sets stacked.
            facts = [(name, str(getattr(self, name))) for name in _TRACED[:-1]]
            return Summary("Lifetimes, as JAX holds them", facts)
        table, design = self.to_frame(), self.design
        facts = [("Units", self._units_by_kind)]
        if all(is_plain(stress, Constant) for stress in design.stresses):
            levels = np.asarray(design.layout.levels)[self.group, 0, 0]
            for name, column in zip(design.stress_names or (), levels.T, strict=False):
                categories = np.array(design.categories.get(name, ()))
                values = categories[column.astype(int)] if categories.size else column
                table.insert(len(table.columns), name, values, allow_duplicates=True)
        if not design.stress_names and len(design.units) > 1:
            table["stress"] = np.array([repr(stress) for stress in design.stresses])[self.group]
        return Summary(f"Lifetimes: {self.headline}", facts, table)


_KINDS = {"exact": "with exact times"} | {
    kind: f"{kind}-censored" for kind in ("right", "left", "interval")
}


def _flatten(data: Lifetimes) -> tuple[list[Any], tuple[bytes, Pattern]]:
    parts, group = {name: getattr(data, name) for name in _TRACED}, data.group.astype(int).tobytes()
    if "_kept_pattern" in vars(data):
        return list(parts.values()), (group, vars(data)["_kept_pattern"])
    # Whole numbers would have no derivatives.
    for name in ("counts", "causes"):
        parts[name] = jax.tree.map(lambda whole: whole.astype(float), parts[name])
    return list(parts.values()), (group, _pattern_of(data))


def _unflatten(static: tuple[bytes, Pattern], parts: Sequence[Any]) -> Lifetimes:
    data = object.__new__(Lifetimes)
    vars(data).update(zip(_TRACED, parts, strict=True))
    vars(data).update(group=np.frombuffer(static[0], int), _kept_pattern=static[1])
    return data


jax.tree_util.register_pytree_node(Lifetimes, _flatten, _unflatten)


def _pattern_of(data: Lifetimes) -> Pattern:
    failed = np.isfinite(data.upper)
    # A group whose last record is a failure could have gone on.
    last_seen, survivors_seen, ends = np.zeros((3, len(data.design.units)))
    np.maximum.at(last_seen, data.group, np.where(failed, data.upper, data.lower))
    np.maximum.at(survivors_seen, data.group, np.where(failed, 0, data.lower))
    np.maximum.at(ends, data.group, data.until)
    ends = np.where(np.isinf(ends) & (survivors_seen == last_seen), last_seen, ends)
    return Pattern(
        has_entry=bool(data.entry.any()),
        has_intervals=bool((failed & (data.lower < data.upper)).any()),
        masks=bool(data.causes and (failed & (sum(data.causes.values()) == 0)).any()),
        censoring_varies=_censoring_varies(data),
        is_as_planned=_is_as_planned(data),
        cycles=cycles_until(data.design.layout, ends),
    )


def _is_as_planned(data: Lifetimes) -> bool:
    """Whether each group has one stated end, and every survivor has reached it."""
    ends = np.zeros(len(data.design.units))
    ends[data.group] = data.until
    is_early = np.isinf(data.upper) & (data.lower < data.until)
    return bool(np.all(np.isfinite(data.until) & (data.until == ends[data.group]) & ~is_early))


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


def _open_ended(given: Any, records: int, name: str, if_open: str) -> np.ndarray:
    values = per_record(given, records, name)
    if values.dtype == object:
        values = np.where(np.equal(values, np.array(None)), np.inf, values)
    is_open = values == np.inf
    what = f"{name} (infinity or None if {if_open}), where it is a time,"
    return np.where(is_open, np.inf, validation.numbers(np.where(is_open, 0, values), what))


def _between_readouts(
    lower: np.ndarray, upper: np.ndarray, entry: np.ndarray, schedule: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with each exact time widened to the readouts on either side."""
    times = np.array(validation.increasing_times(schedule, "The times in schedule"))
    exact, bounds = lower == upper, np.concatenate([[0.0], times])
    # Times that were computed differ from typed ones in the last digits.
    after = np.searchsorted(times, np.where(exact, upper, 0) * (1 - 1e-12))
    if (beyond := exact & (after == len(times))).any():
        raise CyaltError(
            f"A unit failed at {upper[beyond].max():g}, after the last time in schedule. Add the "
            "readout at which it was found."
        )
    found = bounds[np.where(exact, after + 1, 0)]
    return np.where(exact, np.maximum(bounds[after], entry), lower), np.where(exact, found, upper)


def _check_times(
    lower: np.ndarray, upper: np.ndarray, entry: np.ndarray, outlasts: np.ndarray
) -> None:
    rules = {
        "A time cannot be negative. Count it from the start of the unit's life.": (
            (lower < 0) | (entry < 0)
        ),
        "lower cannot exceed upper. Check their order.": lower > upper,
        "A life of 0 is impossible. For a unit found failed at its first check, give 0 and the "
        "time of that check.": upper == 0,
        "A unit that was never watched says nothing. Leave it out.": (lower == 0) & np.isinf(upper),
        "A unit cannot leave the test before it enters. Give its age, not the time since entry.": (
            (lower < entry) | (upper <= entry)
        ),
        "A unit cannot be seen after its planned end. Check `until`: it is an age.": outlasts,
    }
    for rule, broken in rules.items():
        if broken.any():
            at = int(np.argmax(broken))
            late = f", with entry at {entry[at]:g}" if entry[at] else ""
            raise CyaltError(
                f"Record {at} (counted from 0) runs from {lower[at]:g} to {upper[at]:g}{late}. "
                + rule
            )


def _failures_by_cause(causes: Any, units: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
    import pandas as pd

    given = per_record(causes, len(units), "causes")
    names = np.where(pd.isna(given), "", given).astype(str)
    if (surviving := (names != "") & np.isinf(upper)).any():
        at = int(np.argmax(surviving))
        raise CyaltError(
            f"Record {at} (counted from 0) is right-censored, but has the cause "
            f"{str(names[at])!r}. Give None as the cause of a unit that did not fail."
        )
    seen = np.unique(names[units > 0]).tolist()
    return {name: units * (names == name) for name in seen if name}


def _kept(values: Any, kept: np.ndarray) -> Any:
    """The entries of the records that are `kept`, if there is one for each record."""
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        return {name: _kept(values[name], kept) for name in getattr(values, "columns", values)}
    if isinstance(values, str) or not hasattr(values, "__len__"):
        return values
    if len(values) != len(kept):
        per_record(values, len(kept), "Each argument")
    return [value for value, stays in zip(values, kept, strict=True) if stays]
