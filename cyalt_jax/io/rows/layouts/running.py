"""Failures that may be running totals, and the other readings that a table of readouts allows."""

from collections.abc import Callable

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import words
from cyalt_jax.io.rows.groups import Group
from cyalt_jax.io.rows.layouts.readout import one_shot_groups, readout_groups

Layout = Callable[[Table], list[Group]]

_FAILURES = r"(?:fail|rej|count|death|defect|number|total)"
_RUNNING = (
    rf"\bcum(?:ul\w*)?\W+(?!hour|time|cycle)(?:\w+\W+){{0,2}}{_FAILURES}|running total"
    rf"|{_FAILURES}\w*\W+(?:(?:\w+\W+){{0,2}}cum(?:ul\w*)?\b(?! hour| time| cycle)|to date|so far)"
)
_NEW = r"\b(?:not?|non)\W+(?:cum|running)|\bnew fail|\bincremental|since (?:the )?(?:last|previous)"
RUNNING = "If the failures are running totals, pass cumulative=True."
ONE_SHOT = 'If each row is its own set of units, inspected once, pass layout="one-shot".'


def groups_of_new_failures(table: Table, layout: Layout) -> list[Group]:
    """The groups, with running totals undone where the user or the file's own words say so."""
    if table.stored or "cumulative" in table.roles:
        return layout(table)
    if table.options.cumulative:
        return _as_running(table, layout)
    if stated := said_to_be_running(table):
        if running_reading(table, layout):
            return _as_running(table, layout)
        table.notices.append(
            "The text around the table speaks of running totals, but the failures cannot be read "
            "so. They are taken as new on each row: confirm that with cumulative=False."
        )
        return layout(table)
    try:
        groups = layout(table)
    except CyaltError as error:
        raise _with_other_readings(table, layout, error) from None
    if stated is None and _could_be_running(table, layout, groups):
        read = "those of other units on each row" if table.layout_is("one-shot") else "new failures"
        table.notices.append(
            "The failures never fall from one readout to the next, so they may be running totals. "
            f"They are read as {read}: confirm that with cumulative=False, or pass cumulative=True."
        )
    return groups


def said_to_be_running(table: Table) -> bool | None:
    """What the user, the headers or the notes say, if anything."""
    if table.options.cumulative is not None:
        return table.options.cumulative
    headed = (table.headers[at] for at in table.columns("failures", "readout"))
    if table.notes_mention(_NEW) or any("new" in words(header) for header in headed):
        return False
    return table.notes_mention(_RUNNING) or None


def said_to_be_one_shot(table: Table) -> bool:
    return table.notes_mention(r"(?<!non)(?<!non.)(?<!not )\b(destructive|one.shot)")


def running_reading(table: Table, layout: Layout) -> list[Group] | None:
    return attempt(table, lambda trial: _as_running(trial, layout))


def attempt(table: Table, layout: Layout) -> list[Group] | None:
    """What a layout would make of the table, which is left as it was."""
    try:
        return layout(table.copy())
    except CyaltError:
        return None


def withdrawals(groups: list[Group]) -> int:
    return sum(
        e.units for g in groups for e in g.entries if e.working and e.time < g.entries[-1].time
    )


def _as_running(table: Table, layout: Layout) -> list[Group]:
    if table.layout_is("readout", "one-shot"):
        table.roles[table.require("failures", "count")] = "cumulative"
        return readout_groups(table)
    table.cumulative = True
    groups = layout(table)
    for group in groups:
        before, total = 0.0, 0
        failures = [at for at, entry in enumerate(group.entries) if not entry.working]
        for at in sorted(failures, key=lambda at: group.entries[at].time):
            entry = group.entries[at]
            if entry.units < total or entry.time == before or table.columns("cause", "serial"):
                problem = "this is not a running total of the group's failures. Correct it."
                raise table.error(problem, entry.row, entry.column)
            lower = before if entry.lower == 0 else entry.lower
            group.entries[at] = entry._replace(lower=lower, units=entry.units - total)
            before, total = entry.time, entry.units
    return groups


def _could_be_running(table: Table, layout: Layout, groups: list[Group]) -> bool:
    if table.layout_is("one-shot"):
        said = table.options.layout or "inspected_at" in table.roles or said_to_be_one_shot(table)
        other = None if said else running_reading(table, layout)
        return other is not None and len(other) < len(groups)
    # An interval says what its failures are.
    failures = [entry for group in groups for entry in group.entries if not entry.working]
    if not table.layout_is("readout", "paper") or any(e.lower is not None for e in failures):
        return False
    other = running_reading(table, layout)
    if not other or failures == [e for group in other for e in group.entries if not e.working]:
        return False
    # Units on test that fall with the failures are those of a life table.
    units = table.column("units", "tested")
    fall = any(len({row[units] for row in group.rows} - {""}) > 1 for group in groups)
    return not fall or withdrawals(other) < withdrawals(groups)


def _with_other_readings(table: Table, layout: Layout, error: CyaltError) -> CyaltError:
    """The error, with those remedies that do make the table readable."""
    if not table.layout_is("readout", "paper"):
        return error
    may_be_one_shot = table.layout_is("readout") and not table.across
    remedies = [
        RUNNING if running_reading(table, layout) else "",
        ONE_SHOT if may_be_one_shot and attempt(table, one_shot_groups) else "",
    ]
    return CyaltError(" ".join(filter(None, [str(error), *remedies])))
