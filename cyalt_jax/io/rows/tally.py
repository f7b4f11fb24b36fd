"""Counting each group's entries into the cells of its inspection schedule."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

from cyalt_jax import validation
from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import Design, one_per_group
from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.rows.causes import Causes
from cyalt_jax.io.rows.groups import Entry, Group
from cyalt_jax.io.tables.grid import MAX_CELLS, MAX_GROUPS, too_large
from cyalt_jax.stress.profile_base import Profile

Times = Sequence[float]


class Tally(NamedTuple):
    """`working` are the units that left the test at each inspection, the last included."""

    times: list[float]
    failed: list[int]
    working: list[int]
    gaps: list[tuple[float, float]]
    by_cause: dict[str, list[int]]


def tallied(table: Table, groups: list[Group], profiles: list[Profile], schedule: Any) -> Data:
    if len(groups) > MAX_GROUPS:
        raise _too_many(table, f"{MAX_GROUPS:,} groups")
    labels = [str(at) if each.label is None else each.label for at, each in enumerate(groups, 1)]
    with table.blaming():
        schedules, shared = _schedules(schedule, len(groups))
    causes = Causes(table, groups)
    stated = [
        times or {e.time for e in g.entries} for g, times in zip(groups, schedules, strict=True)
    ]
    if len(groups) * max(map(len, stated)) * (len(causes.names) + 1) > MAX_CELLS:
        each = " times causes" if causes.names else ""
        raise _too_many(table, f"{MAX_CELLS:,} for groups times inspections{each}")
    tallies = [_tally(table, *pair, shared, causes) for pair in zip(groups, schedules, strict=True)]
    _note_assumptions(table, groups, labels, tallies)
    with table.blaming():
        design = Design(
            profiles,
            [tally.times for tally in tallies],
            [sum(tally.failed) + sum(tally.working) for tally in tallies],
            labels=labels,
            stress_names=groups[0].variables.names,
            categories=groups[0].variables.categories,
        )
        counts = [[*tally.failed, 0] for tally in tallies]
        by_cause = {name: [tally.by_cause[name] for tally in tallies] for name in causes.names}
        return Data(design, counts, withdrawn=[each.working for each in tallies], causes=by_cause)


def _too_many(table: Table, limit: str) -> CyaltError:
    error = too_large(table.grid.name, limit)
    if table.options.scheduled or not table.layout_is("standard"):
        return error
    return CyaltError(f'{error} Lifetimes have no such limit: for those, pass layout="exact".')


def _schedules(schedule: Any, groups: int) -> tuple[Sequence[Times | None], bool]:
    """Each group's schedule, and whether several groups were given one list."""
    if schedule is None:
        return [None] * groups, False
    rows = validation.listed(schedule, "schedule")
    nested = hasattr(rows[0], "__len__") and not isinstance(rows[0], str)
    schedules = [
        validation.increasing_times(validation.listed(row, "schedule"), "The times in schedule")
        for row in (one_per_group(rows, groups, "schedule") if nested else [rows])
    ]
    return (schedules, False) if nested else (schedules * groups, groups > 1)


def _tally(
    table: Table, group: Group, schedule: Times | None, shared: bool, causes: Causes
) -> Tally:
    exact = any(entry.lower == entry.upper for entry in group.entries)
    times = own_times(group) if schedule is None else list(schedule)
    if group.one_shot and not exact:
        times = [times[_position(table, times, group.entries[0].time, group.entries[0])]]
    failed, working = [0] * len(times), [0] * len(times)
    by_cause = {name: [0] * len(times) for name in causes.names}
    listed, last, ended = set(), 0, set()
    for entry in group.entries:
        if exact and entry.time > times[-1] and not same_time(entry.time, times[-1]):
            cell = len(times) - 1
            working[cell] += entry.units
            if entry.units and not entry.working:
                table.notices.append("Failures after the last inspection count as survivors.")
        elif entry.working:
            cell = _position(table, times, entry.time, entry)
            working[cell] += entry.units
            ended.add(cell)
        else:
            cell = _failure_cell(table, times, entry, scheduled=schedule is not None)
            failed[cell] += entry.units
            for name, units in causes.split(entry):
                by_cause[name][cell] += units
            listed.add(cell)
        last = max(last, cell)
    unlisted = unlisted_survivors(table, group)
    if unlisted and last not in ended and last < len(times) - 1 and shared and not exact:
        raise table.error(
            f"the group's rows stop at {times[last]:g} but the schedule goes on, so it is unclear "
            f"when its {unlisted} survivors were last seen. Give one schedule for each group.",
            group.entries[-1].row,
            group.entries[-1].column,
        )
    # A group whose last units left the test was not inspected again.
    end = last + 1 if last in ended and not unlisted else len(times)
    working[end - 1] += unlisted
    starts = [0.0, *times]
    known = schedule is not None or group.one_shot
    gaps = [] if known else [(starts[at], times[at]) for at in range(end) if at not in listed]
    by_cause = {name: row[:end] for name, row in by_cause.items()}
    return Tally(times[:end], failed[:end], working[:end], gaps, by_cause)


def own_times(group: Group) -> list[float]:
    ends = {end for entry in group.entries for end in (entry.lower, entry.upper) if end}
    return sorted(ends - {math.inf})


def same_time(first: float, second: float) -> bool:
    # Times that a spreadsheet or np.arange computed differ from typed ones in the last digits.
    return math.isclose(first, second, rel_tol=1e-12)


def _cell_of(times: Times, time: float) -> int:
    cell = bisect_left(times, time)
    on_time = cell < len(times) and times[cell] == time
    return cell - 1 if cell and not on_time and same_time(times[cell - 1], time) else cell


def _position(table: Table, times: Times, time: float, entry: Entry) -> int:
    cell = _cell_of(times, time)
    if cell == len(times) or not same_time(times[cell], time):
        hint = (
            ' If the failure times are exact, pass layout="exact".' if entry.lower is None else ""
        )
        raise table.error(
            f"{time:.12g} is not a time in the schedule. Add it there, or correct the row.{hint}",
            entry.row,
            entry.column,
        )
    return cell


def _failure_cell(table: Table, times: Times, entry: Entry, *, scheduled: bool) -> int:
    if entry.lower == entry.upper:
        return _cell_of(times, entry.upper)
    cell = _position(table, times, entry.upper, entry)
    if entry.lower is None:
        return cell
    first = _position(table, times, entry.lower, entry) + 1 if entry.lower else 0
    if first < cell and (entry.units or not scheduled):
        remedy = ", or leave out schedule" if scheduled else ""
        raise table.error(
            f"the interval ({entry.lower:g}, {entry.upper:g}] spans the group's inspection at "
            f"{times[first]:.12g}. Correct the row{remedy}.",
            entry.row,
            entry.column,
        )
    return cell


def unlisted_survivors(table: Table, group: Group) -> int:
    """The survivors that the group's size implies but no row lists."""
    listed = sum(entry.units for entry in group.entries)
    if group.size is None or group.size == listed:
        return 0
    last = max(group.entries, key=lambda entry: (entry.time, entry.working))
    if group.size < listed or last.working:
        raise table.error(
            f"the group's counts add up to {listed}, but it is said to have {group.size} units. "
            "Correct one or the other.",
            last.row,
            table.column("units", "tested"),
        )
    return group.size - listed


def _note_assumptions(
    table: Table, groups: list[Group], labels: list[str], tallies: list[Tally]
) -> None:
    gaps = [(at, *gap) for at, each in enumerate(tallies) for gap in each.gaps]
    if gaps:
        at, lower, upper = gaps[0]
        table.notices.append(
            f"No row covers ({lower:g}, {upper:g}] in group {labels[at]}, which starts in row "
            f"{groups[at].entries[0].row.number}. Each such gap ({len(gaps)} in all) "
            "is treated as one interval without failures. Inspections within a gap would "
            "change fits with beta > 0: give the true inspection times as schedule."
        )
    stated = any(g.size is not None or any(e.working for e in g.entries) for g in groups)
    if not (stated or table.followed or table.flags is not None) and not any(
        tally.working[-1] for tally in tallies
    ):
        table.notices.append(
            "No survivors are listed, so every unit is taken to have failed. If some did not, add "
            "them, or a units column."
        )
