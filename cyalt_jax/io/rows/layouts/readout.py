"""A row per inspection: its time, its failures, and the units on test or withdrawn."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from cyalt_jax.io.columns.checks import allow_only
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.totals import without_totals
from cyalt_jax.io.rows.causes import join_inspections
from cyalt_jax.io.rows.groups import Entry, Group, grouped, split_by_time
from cyalt_jax.io.tables.grid import Row

_TIMES = ("time", "upper", "interval", "inspected_at")
_FAILURES = ("failures", "count", "cumulative")
_UNITS = ("units", "tested")


class Inspection(NamedTuple):
    lower: float | None
    time: float
    failed: int
    withdrawn: int
    row: Row


# The units that a column leaves out on a row, given those gone before that row's inspection.
Reading = Callable[[int, Inspection], int]
_AFTER: list[Reading] = [
    lambda gone, now: gone + now.failed + now.withdrawn,
    lambda gone, now: gone + now.failed,
]
_WHOLE_GROUP_OR_BEFORE: list[Reading] = [lambda gone, now: 0, lambda gone, now: gone]


def readout_groups(table: Table) -> list[Group]:
    times, failures = table.require(*_TIMES), table.require(*_FAILURES)
    units = table.require(*_UNITS, "survivors", "withdrawn")
    used = [str(table.roles[at]) for at in (times, failures, units)]
    lower = ["lower"] if used[0] == "upper" else []
    allow_only(table, "readout", *used, *lower, "survivors", "withdrawn", "cumulative")
    groups = grouped(table, without_totals(table, table.columns(*_FAILURES[:2], "withdrawn")))
    join_inspections(table, groups, times, failures)
    histories = [_history(table, group, times, failures) for group in groups]
    sizes = _sizes(table, histories)
    if sizes is None:
        histories = [_with_implied_withdrawals(table, history, units) for history in histories]
        sizes = _sizes(table, histories, implied=True)
    for group, history, size in zip(groups, histories, sizes or (), strict=True):
        group.size = size
        for lower_end, time, failed, withdrawn, row in history:
            group.entries.append(Entry(lower_end, time, failed, row, times))
            if withdrawn:
                group.entries.append(Entry(time, math.inf, withdrawn, row, times))
        _check_enough_units(table, group, history, failures)
        _add_survivors(table, group, history[-1], times)
    _refuse_steps(table, groups)
    _doubt_inspections(table, [now for history in histories for now in history], times)
    return groups


def one_shot_groups(table: Table) -> list[Group]:
    """Each row is a set of units that were inspected once."""
    times, failures = table.require("time", "inspected_at"), table.require("failures", "count")
    units = table.require(*_UNITS, "survivors")
    survivors = table.column("survivors")
    used = (str(table.roles[at]) for at in (times, failures, units))
    allow_only(table, "one-shot", *used, "survivors")
    groups = grouped(table, without_totals(table, [failures, units]))
    join_inspections(table, groups, times, failures)
    for group in groups:
        for row in group.rows:
            time, failed = table.time(row, times), table.count(row, failures)
            working = table.count(row, units) - (0 if units == survivors else failed)
            if working < 0 or (survivors is not None and working != table.count(row, survivors)):
                problem = "the failures and survivors do not add up to the units. Correct them."
                raise table.error(problem, row, units)
            group.entries.append(Entry(0.0, time, failed, row, times))
            group.entries.append(Entry(time, math.inf, working, row, times))
    return [part for group in groups for part in split_by_time(group)]


def _history(table: Table, group: Group, times: int, failures: int) -> list[Inspection]:
    withdrawn, cumulative = table.column("withdrawn"), table.column("cumulative")
    timed = [(*table.inspection(row, times), row) for row in group.rows]
    counts_units = table.column(*_UNITS, "survivors", "cumulative") is not None
    history: list[Inspection] = []
    total = 0
    for lower, time, row in sorted(timed, key=lambda each: each[1]):
        if time == math.inf:
            problem = "an inspection needs a time. Give the survivors in their own column."
            raise table.error(problem, row, times)
        if counts_units and history and history[-1].time == time:
            raise table.error(
                f"row {history[-1].row.number} is the same group's inspection at {time:g}. "
                "Add the rows up, or tell the groups apart with a group column.",
                row,
                times,
            )
        failed = 0 if time == 0 and row[failures] == "" else table.count(row, failures)
        failed -= total if failures == cumulative else 0
        total += failed
        stated = total if cumulative is None or time == 0 else table.count(row, cumulative)
        if failed < 0 or stated != total:
            problem = "this is not the running total of the group's failures. Correct it."
            raise table.error(problem, row, cumulative)
        removed = 0 if withdrawn is None or row[withdrawn] == "" else table.count(row, withdrawn)
        history.append(Inspection(lower, time, failed, removed, row))
    return history


def _sizes(
    table: Table, histories: list[list[Inspection]], *, implied: bool = False
) -> list[int | None] | None:
    """Each group's size, by the first reading of the columns under which every row adds up.

    None means that the units on test fall by more than the failures, as with withdrawals.
    """
    units, survivors = table.column(*_UNITS), table.column("survivors")
    may_imply = not implied and "withdrawn" not in table.roles
    options: list[list[int | None]] = [[None] * len(histories)]
    for column, readings in ((units, _WHOLE_GROUP_OR_BEFORE + _AFTER), (survivors, _AFTER)):
        if column is None:
            continue
        tried = [
            _sizes_if(table, histories, column, reading, known)
            for known in options
            for reading in readings
        ]
        options = [sizes for sizes, _ in tried if len(sizes) == len(histories)]
        if not options and column == units and may_imply:
            return None
        if not options:
            # The reading that holds for longest is the one that was meant.
            _, (_, row) = max(tried, key=lambda each: each[1][0])
            raise table.error(
                f"{row.text(column)} does not follow from the failures and withdrawals so far. "
                f"Correct it, or list the missing units in a withdrawn column.",
                row,
                column,
            )
    for size, history in zip(options[0], histories, strict=True):
        if size is None and (units, survivors) != (None, None):
            problem = "the group's number of units is missing. Fill it in."
            raise table.error(problem, history[0].row, survivors if units is None else units)
    return options[0]


def _sizes_if(
    table: Table,
    histories: list[list[Inspection]],
    column: int,
    reading: Reading,
    known: list[int | None],
) -> tuple[list[int | None], tuple[int, Row]]:
    """The sizes up to the first group that contradicts `reading`, and how far it held."""
    sizes: list[int | None] = []
    checked = 0
    for history, size in zip(histories, known, strict=True):
        gone = 0
        for now in history:
            if now.row[column] != "":
                implied = table.count(now.row, column) + reading(gone, now)
                if size not in (None, implied):
                    return sizes, (checked, now.row)
                size, checked = implied, checked + 1
            gone += now.failed + now.withdrawn
        sizes.append(size)
    return sizes, (checked, table.header)


def _with_implied_withdrawals(
    table: Table, history: list[Inspection], units: int
) -> list[Inspection]:
    result = []
    for now, following in pairwise(history):
        left = table.count(now.row, units) - now.failed
        if (withdrawn := left - table.count(following.row, units)) < 0:
            raise table.error(
                f"{following.row.text(units)} units are on test, but only {max(left, 0)} were left "
                f"after row {now.row.number}. Give the units at the start of each interval, and "
                f"the failures since the inspection before.",
                following.row,
                units,
            )
        result.append(now._replace(withdrawn=withdrawn))
    return [*result, history[-1]]


def _check_enough_units(
    table: Table, group: Group, history: list[Inspection], failures: int
) -> None:
    gone = 0
    for now in history:
        gone += now.failed + now.withdrawn
        if group.size is not None and gone > group.size:
            raise table.error(
                f"{gone} units have failed or been withdrawn by now, but the group has "
                f"{group.size}.",
                now.row,
                failures,
            )


def _add_survivors(table: Table, group: Group, last: Inspection, times: int) -> None:
    """List the survivors where the last row shows that it is the end of the test."""
    if group.size is not None and (last.withdrawn or last.row[table.column("survivors")] != ""):
        left = group.size - sum(entry.units for entry in group.entries)
        group.entries.append(Entry(last.time, math.inf, left, last.row, times))


def _doubt_inspections(table: Table, rows: list[Inspection], times: int) -> None:
    """A Kaplan-Meier table has the same columns, but a row only where a unit left the test."""
    settled = table.options.layout or table.options.scheduled or table.across
    named = re.search("read|inspect|check", table.headers[times].lower())
    if settled or named or table.roles[times] != "time" or "withdrawn" not in table.roles:
        return
    failed = [now.failed for now in rows if now.failed]
    single = failed.count(1) >= max(2, 0.75 * len(failed))
    if single and all(now.failed or now.withdrawn for now in rows):
        sizes = table.columns(*_UNITS, "survivors")
        table.notices.append(
            'The times are read as those of inspections: confirm that with layout="readout". If '
            'units failed at these very times, pass layout="exact"'
            + (f" and {table.naming('ignore', *sizes)}." if sizes else ".")
        )


def _refuse_steps(table: Table, groups: list[Group]) -> None:
    """One group whose stress is stepped would otherwise be counted once for each step."""
    for first, second in pairwise(groups):
        end = first.entries[-1].time
        gone = sum(each.units for each in first.entries if not each.working or each.time < end)
        later = second.entries[0].time > end
        if first.label is None and later and gone and (first.size or 0) - gone == second.size:
            raise table.error(
                "these look like the survivors of the rows above, under a new stress. For step "
                'stress, skip the stress column with columns={"ignore": ...} and give cy.Steps in '
                "stresses. For separate groups, add a group column.",
                second.entries[0].row,
            )
