"""The one path from every layout's records to counts on a schedule, or else to lifetimes."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import one_per_group
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.readouts import readouts_in
from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns import stored
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import status_of
from cyalt_jax.io.columns.vocabulary import bare, words
from cyalt_jax.io.rows.causes import Causes
from cyalt_jax.io.rows.groups import Entry, Group
from cyalt_jax.io.rows.tally import own_times, same_time, tallied, unlisted_survivors
from cyalt_jax.io.tables.grid import MAX_CELLS, MAX_GROUPS, Row
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profile_checks import as_profile
from cyalt_jax.stress.profiles import Constant

_READOUT_WORDS = {"readout", "readpoint", "read", "inspection"}


class Record(NamedTuple):
    lower: float
    upper: float
    units: int
    group: int
    cause: str | None
    entered: float
    row: Row


def assembled(table: Table, groups: list[Group], schedule: Any, stresses: Any) -> Data | Lifetimes:
    with table.blaming():
        profiles = _profiles(groups, stresses)
    for group in groups:
        _check_entries(table, group)
    unstated = stresses is None and groups[1:] and groups[0].profile is None
    entries = (entry for group in groups for entry in group.entries)
    late = next((entry for entry in entries if _entered(table, entry)), None)
    if late and schedule is not None:
        raise table.error(
            "units that enter late cannot be counted into a schedule. Leave out schedule.",
            late.row,
            table.column("entry"),
        )
    countable = not late and len(groups) <= MAX_GROUPS
    readouts = _tied_readouts(table, groups, countable=countable)
    if readouts and countable:
        schedule = readouts
    data: Data | Lifetimes
    if schedule is None and (late or table.holds_lifetimes or not _are_counts(table, groups)):
        data = _lifetimes(table, groups, profiles, readouts, plain_levels=stresses is None)
        one_shot = all(group.one_shot for group in groups)
    else:
        data = tallied(table, groups, profiles, schedule)
        one_shot = all(len(times) == 1 for times in data.design.inspections)
    if unstated and not one_shot:
        labels = table.column("group")
        named = (
            ""
            if labels is None or not table.header[labels]
            else f" If the labels are stresses, pass {table.naming('stress', labels)}."
        )
        table.notices.append(
            "No stress is stated, so all groups are taken to have the same. If they differ, add a "
            f"stress column, or give the option stresses.{named}"
        )
    return data


def _profiles(groups: list[Group], stresses: Any) -> list[Profile]:
    if stresses is None:
        return [Constant(0) if group.profile is None else group.profile for group in groups]
    if groups[0].profile is not None:
        raise CyaltError(
            "the file states its stresses, and so does the option stresses. Leave the option out, "
            'or turn the column into labels with columns={"group": ...}.'
        )
    given = [as_profile(each) for each in validation.listed(stresses, "stresses")]
    return given * len(groups) if len(given) == 1 else one_per_group(given, len(groups), "stresses")


def _check_entries(table: Table, group: Group) -> None:
    first = group.entries[0]
    for entry in group.entries:
        if entry.time == 0 and entry.units:
            raise table.error(
                "these units have no time after 0. Give the time of their inspection, or leave "
                "out units that never started the test.",
                entry.row,
                entry.column,
            )
    group.entries = [entry for entry in group.entries if entry.time > 0]
    if not group.entries or not (group.size or any(entry.units for entry in group.entries)):
        problem = "this group has no units, or no inspection. Add its counts, or remove it."
        raise table.error(problem, first.row, first.column)


def _are_counts(table: Table, groups: list[Group]) -> bool:
    """Whether no time is exact, and no interval spans an inspection of its own group."""
    longest = 0
    for group in groups:
        times = own_times(group)
        longest = max(longest, len(times))
        for lower, upper, *_ in (entry for entry in group.entries if not entry.working):
            if lower is None:
                continue
            if lower == upper or not same_time(times[bisect_right(times, lower)], upper):
                return False
    entries = [entry for group in groups for entry in group.entries]
    fits = len(groups) <= MAX_GROUPS and len(groups) * longest <= MAX_CELLS
    # Only a row for each unit can be records instead. Counts that are too many are refused.
    are_units = table.options.layout == "exact" or all(entry.units == 1 for entry in entries)
    return fits or not are_units or any(entry.lower is None and entry.units for entry in entries)


def _entered(table: Table, entry: Entry) -> float:
    """The age at which the row's units came under observation."""
    if "entry" not in table.roles:
        return 0.0
    row, column, kinds = entry.row, table.require("entry"), table.column("truncation")
    if table.is_missing(row[column]) or not (age := table.time(row, column)):
        return 0.0
    # Meeker and Escobar's tables write 3 for truncation on the left.
    kind = "left" if kinds is None else bare(row.text(kinds)).replace("truncated", "").strip("- ")
    if kind == "none":
        return 0.0
    if kinds is not None and kind != "3" and status_of(kind) != "left":
        problem = "only truncation on the left, or late entry, can be read."
        if entry.upper > age:
            problem += f" If this marks it, pass {table.naming('ignore', kinds)}."
        raise table.error(problem, row, kinds)
    if entry.upper <= age or 0 < (entry.lower or 0.0) < age:
        raise table.error(
            f"these units enter at {age:g}, but their time is not after it. Give every time as an "
            "age, counted from the start of the unit's life.",
            row,
            column,
        )
    return age


def _lifetimes(
    table: Table,
    groups: list[Group],
    profiles: list[Profile],
    readouts: list[float] | None,
    *,
    plain_levels: bool,
) -> Lifetimes:
    causes, positions = Causes(table, groups), {id(row): at for at, row in enumerate(table.rows)}
    records = [r for at, group in enumerate(groups) for r in _records(table, group, at, causes)]
    records.sort(key=lambda record: positions.get(id(record.row), 0))
    _note_missing_survivors(table, groups)
    *cells, members, named, entered, rows = zip(*records, strict=True)
    lower, upper, counts = map(np.array, cells)
    group, variables = np.array(members), groups[0].variables
    names = variables.as_headed or variables.names
    stresses: Any = [profiles[at] for at in members]
    if plain_levels and "profile" not in table.roles and set(map(type, profiles)) == {Constant}:
        stresses = np.array([np.atleast_1d(vars(each)["level"]) for each in profiles])[group]
    if variables.categories:
        columns = dict(zip(names or (), stresses.T, strict=True))
        for name, categories in variables.categories.items():
            columns[name] = np.array(categories, object)[columns[name].astype(int)]
        stresses, names = columns, None
    labels = None if groups[0].label is None else np.array([each.label for each in groups])[group]
    with table.blaming():
        return Lifetimes(
            lower,
            upper,
            stresses=stresses,
            counts=counts,
            causes=named if causes.names else None,
            entry=np.array(entered),
            until=[stored.planned_end(table, row) for row in rows],
            groups=labels,
            stress_names=names,
            schedule=readouts,
            exact=readouts is None,
        )


def _records(table: Table, group: Group, position: int, causes: Causes) -> Iterator[Record]:
    for entry in group.entries:
        if entry.lower is None and entry.units:
            raise table.error(
                "the start of this interval is not given. Add a lower column, or give the "
                "inspection times as schedule.",
                entry.row,
                entry.column,
            )
        entered, unknown = _entered(table, entry), entry.units
        for cause, units in [] if entry.working else causes.split(entry):
            unknown -= units
            yield Record(
                entry.lower or 0.0, entry.upper, units, position, cause, entered, entry.row
            )
        if unknown:
            yield Record(
                entry.lower or 0.0, entry.upper, unknown, position, None, entered, entry.row
            )
    if survivors := unlisted_survivors(table, group):
        last = max(group.entries, key=lambda entry: entry.time)
        table.notices.append(
            "Units that no row lists are taken to have been working at their group's last time. "
            "If the test ran on, add a row for them."
        )
        yield Record(
            last.time, math.inf, survivors, position, None, _entered(table, last), last.row
        )


def _note_missing_survivors(table: Table, groups: list[Group]) -> None:
    """A list of times alone is of failures, unless it ends as a test with survivors would."""
    stated = table.stored or table.options.layout or table.columns("status", "units", "tested")
    if stated or any(entry.working for group in groups for entry in group.entries):
        return
    ends = [max(entry.time for entry in group.entries) for group in groups]
    tied = any(
        sum(entry.units for entry in group.entries if entry.lower == end) > 1
        for group, end in zip(groups, ends, strict=True)
    )
    if tied or table.notes_mention(r"surviv|censor|suspen|units|sample|\bn ?="):
        table.notices.append(
            "No survivors are listed, so every unit is taken to have failed. If some did not, add "
            "them, with a status column."
        )


def _tied_readouts(table: Table, groups: list[Group], *, countable: bool) -> list[float] | None:
    """The schedule that the exact times turn out to be. `countable` is whether one can be given."""
    if table.stored or table.options.scheduled or table.options.layout == "exact":
        return None
    entries = [entry for group in groups for entry in group.entries]
    exact = [entry for entry in entries if entry.lower == entry.upper and entry.units]
    if not exact:
        return None
    first = exact[0]
    if "exact" in words(f"{table.headers[first.column]} {first.row.text(table.flags)}"):
        return None
    lower, upper, units = np.array([(e.lower or 0.0, e.upper, e.units) for e in entries]).T
    members = np.repeat(np.arange(len(groups)), [len(group.entries) for group in groups])
    if (found := readouts_in(lower, upper, units, members)) is None:
        _note_few_ties(table, exact)
        return None
    as_bounds = "" if countable else "give the readout before each in a column headed lower"
    advice = found.advice('layout="exact"', as_bounds) + _if_inspected_once(table, first)
    if not found.certain:
        raise table.error(advice, table.header, first.column)
    table.notices.append(advice)
    return found.times


def _note_few_ties(table: Table, exact: list[Entry]) -> None:
    """Too few ties prove nothing, but the table's words may speak of readouts."""
    tied = len({entry.time for entry in exact}) < sum(entry.units for entry in exact)
    if tied and table.flags is not None and table.layout_is("exact"):
        headed = _READOUT_WORDS & set(words(table.headers[exact[0].column]))
        if headed or _has_passes(table):
            table.notices.append(
                "The failure times are read as exact. If failures were found at readouts, give "
                f"those times as schedule.{_if_inspected_once(table, exact[0])}"
            )


def _has_passes(table: Table) -> bool:
    return any(bare(word).startswith("pass") for word in table.meanings)


def _if_inspected_once(table: Table, failure: Entry) -> str:
    if table.flags is None:
        return ""
    word = failure.row.text(table.flags)
    return f' If each unit was inspected only once, pass codes={{"left": {word!r}}}.'
