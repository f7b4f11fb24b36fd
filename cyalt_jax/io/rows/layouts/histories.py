"""Rows that follow the same units from one readout to the next."""

import math
from collections import Counter
from itertools import pairwise

from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import bare
from cyalt_jax.io.rows.groups import Entry, Group


def follow_units(table: Table, groups: list[Group], flags: int) -> None:
    """Make one record of the readouts of each serial number."""
    serials = table.column("serial")
    units = [] if serials is None else [_by_serial(table, group, serials) for group in groups]
    repeated = any(len(history) > 1 for each in units for history in each.values())
    single = all(entry.units == 1 for group in groups for entry in group.entries)
    if serials is not None:
        _refuse_steps(table, units, serials)
    if serials is None or not (table.across or (repeated and single)):
        _doubt_exact_times(table, groups, flags)
        return
    for histories in units:
        seen = Counter(entry.time for history in histories.values() for entry in history)
        for history in histories.values():
            if odd := _contradiction(history, seen):
                problem = (
                    f"unit {odd[1].row.text(serials)!r:.60} is in row {odd[0].row.number} too, but "
                    "these are not readouts of one life. Keep each unit up to its first failure."
                )
                if not table.across:
                    problem += (
                        f" If the rows are different units, pass {table.naming('ignore', serials)} "
                        f"or {table.naming('factor', serials)}."
                    )
                if not table.options.scheduled or table.across:
                    raise table.error(problem, odd[1].row, serials)
                table.notices.append(
                    f"Each row counts as a unit. In row {odd[1].row.number}, {problem}"
                )
                return
    table.followed = True
    for group, histories in zip(groups, units, strict=True):
        records = [_record(history) for history in histories.values()]
        end = max(record.time for record in records)
        readouts = {entry.time for entry in group.entries if entry.time <= end}
        group.entries = records + [
            Entry(None, time, 0, table.header, records[0].column) for time in sorted(readouts)
        ]


def _by_serial(table: Table, group: Group, serials: int) -> dict[str, list[Entry]]:
    histories: dict[str, list[Entry]] = {}
    for entry in sorted(group.entries, key=lambda entry: entry.time):
        serial = bare(entry.row.text(serials)) or f"row {entry.row.number}"
        histories.setdefault(serial, []).append(entry)
    return histories


def _contradiction(history: list[Entry], seen: Counter[float]) -> tuple[Entry, Entry] | None:
    """Two rows at one time, a pass after a failure, or a second failure off the schedule."""
    for first, second in pairwise(history):
        recurs = not first.working and (second.working or seen[second.time] < 2)
        if recurs or first.time == second.time:
            return first, second
    return None


def _record(history: list[Entry]) -> Entry:
    passes = [entry for entry in history if entry.working]
    if len(passes) == len(history):
        return history[-1]
    return history[len(passes)]._replace(lower=passes[-1].time if passes else 0.0)


def _refuse_steps(table: Table, units: list[dict[str, list[Entry]]], serials: int) -> None:
    """Numbers may start again in each group, but not on units that have just survived another."""
    ends: dict[str, Entry] = {}
    moved = []
    for histories in sorted(units, key=lambda each: min(h[0].time for h in each.values())):
        for serial, history in histories.items():
            if (end := ends.get(serial)) is not None:
                moved.append((end.working and end.time < history[0].time, history[0].row))
            ends[serial] = history[-1]
    if len(moved) > 1 and all(goes_on for goes_on, _ in moved):
        raise table.error(
            "the units that survived one stress go on under another. For step stress, skip the "
            'stress column with columns={"ignore": ...} and give cy.Steps in stresses. If they '
            f"are other units, pass {table.naming('ignore', serials)}.",
            moved[0][1],
            serials,
        )


def _doubt_exact_times(table: Table, groups: list[Group], flags: int) -> None:
    """Without serial numbers, passes and failures at readouts look like lifetimes."""
    if table.options.layout:
        return
    passes = any(word.startswith("pass") for word in table.words(flags))
    tallies = [_passed_and_seen(group) for group in groups]
    steps = [pair for tally in tallies for pair in pairwise(tally)]
    carried = all(before[0] == after[1] for before, after in steps)
    same_size = passes and all(before[1] == after[1] for before, after in steps)
    several = sum(before[0] > 1 for before, _ in steps) > (0 if passes else 1)
    exact = [e for group in groups for e in group.entries if e.lower == e.upper and e.units]
    if exact and several and (carried or same_size):
        found = f'codes={{"left": {exact[0].row.text(flags)!r}}}'
        raise table.error(
            "the same units seem to be counted at every readout. If so, give a row for each "
            "readout, with columns for its failures and its units. If each time has units of its "
            f'own, inspected once, pass {found}. If the times are exact, pass layout="exact".',
            table.header,
            flags,
        )


def _passed_and_seen(group: Group) -> list[tuple[int, int]]:
    passed: Counter[float] = Counter()
    seen: Counter[float] = Counter()
    for entry in group.entries:
        passed[entry.time] += entry.units if entry.upper == math.inf else 0
        seen[entry.time] += entry.units
    return [(passed[time], seen[time]) for time in sorted(seen)]
