"""A row per unit, or per set of like units: its time or its interval, and whether it failed."""

import math
from collections.abc import Sequence
from itertools import compress, pairwise

from cyalt_jax.io.columns.checks import allow_only
from cyalt_jax.io.columns.notation import interval_ends, is_number
from cyalt_jax.io.columns.status import status_kinds
from cyalt_jax.io.columns.table import Span, Table
from cyalt_jax.io.columns.totals import without_totals
from cyalt_jax.io.columns.verdicts import NO, YES, status_of
from cyalt_jax.io.columns.vocabulary import ENTRY, bare, words
from cyalt_jax.io.rows.causes import marking_column, marks_working
from cyalt_jax.io.rows.groups import Entry, Group, grouped, stated_size
from cyalt_jax.io.rows.layouts.histories import follow_units
from cyalt_jax.io.rows.layouts.once import split_if_inspected_once
from cyalt_jax.io.tables.grid import Row


def standard_groups(table: Table) -> list[Group]:
    flags = table.column("status", "withdrawn")
    if flags is None and _failures_mark_closed_intervals(table):
        flags = table.column("failures")
    counts = next(
        (at for at in _in_order(table, "count", "failures", "units") if at != flags), None
    )
    sizes = next((at for at in table.columns("units", "tested") if at != counts), None)
    _blank_unused_ends(table, flags)
    bounds = ("interval",) if "interval" in table.roles else ("lower", "upper")
    used = (str(table.roles[at]) for at in (flags, counts, sizes) if at is not None)
    allow_only(table, "standard", *bounds, *used, "inspected_at", *ENTRY)
    groups = grouped(table, without_totals(table, [] if counts is None else [counts]))
    _add_entries(table, groups, None, flags, counts)
    if flags is not None or counts is None:
        _doubt_intervals(table, groups, flags)
    groups = split_if_inspected_once(table, groups)
    for group in groups:
        group.size = stated_size(table, group, sizes)
    if counts is None:
        _share_inspections(table, groups)
    elif not (table.stored or table.columns("ignore", "serial")):
        _note_repeated_rows(table, groups)
    return groups


def _doubt_intervals(table: Table, groups: list[Group], flags: int | None) -> None:
    """A start and an end may be those of a unit's time on test, and not of an interval."""
    lower, upper = table.column("lower"), table.column("upper")
    if lower is None or upper is None or table.is_named(lower):
        return
    said = set(words(table.headers[lower]))
    if not said & {"start", "begin"} or "interval" in said or table.cumulative:
        return
    # Only intervals have open or equal ends, or a status that says how a failure is censored.
    closed = all(is_number(row[upper]) and row[upper] != row[lower] for row in table.rows)
    like_r = bare(table.headers[upper]) == "stop" and set(table.meanings) == {"1"}
    if not (closed or like_r) or {"left", "interval"} & set(table.meanings.values()):
        return
    spans = [sorted({e[:2] for e in group.entries if not e.working}) for group in groups]
    overlap = any(first[1] > (then[0] or 0) for each in spans for first, then in pairwise(each))
    if overlap or flags is not None:
        first, second = table.header.text(lower), table.header.text(upper)
        table.notices.append(
            f"Each unit is taken to have failed in the interval between {first!r} and {second!r}. "
            f"{_start_and_end(table)} Otherwise confirm the intervals with "
            f'columns={{"lower": {first!r}, "upper": {second!r}}}.'
        )


def _start_and_end(table: Table) -> str:
    first, second = (table.header.text(table.require(end)) for end in ("lower", "upper"))
    return (
        "If these are each unit's start and end on a clock, give their difference as the time. If "
        f'the first is its age at entry, pass columns={{"entry": {first!r}, "time": {second!r}}}.'
    )


def _blank_unused_ends(table: Table, flags: int | None) -> None:
    """R's Surv stores 1 as time2 unless the status is 3, for an interval."""
    upper = table.column("upper")
    if upper is not None and bare(table.headers[upper]) == "time2":
        unused = [row.text(flags) in ("0", "1", "2") for row in table.rows]
        if {row.text(upper) for row in compress(table.rows, unused)} == {"1"}:
            pairs = zip(table.rows, unused, strict=True)
            table.rows = [row.with_cell(upper, "") if blank else row for row, blank in pairs]


def _share_inspections(table: Table, groups: list[Group]) -> None:
    """A row per unit cannot list an interval without failures, but other groups may show it."""
    failures = [entry for group in groups for entry in group.entries if not entry.working]
    times = sorted({end for e in failures for end in (e.lower or 0.0, e.upper)} | {0.0})
    intervals = set(pairwise(times))
    if table.options.scheduled or any((e.lower, e.upper) not in intervals for e in failures):
        return
    for group in (group for group in groups if not group.one_shot):
        own = {entry.upper for entry in group.entries}
        end, column = max(entry.time for entry in group.entries), group.entries[0].column
        if any(time <= end and time not in own for time in times[1:]):
            group.entries += [
                Entry(None, t, 0, table.header, column) for t in times if 0 < t <= end
            ]
            table.notices.append(
                "A group is taken to have been inspected whenever another was, even if none of its "
                "units failed. That changes fits with beta > 0: give the true times as schedule."
            )


def _note_repeated_rows(table: Table, groups: list[Group]) -> None:
    entries = [entry for group in groups for entry in group.entries]
    if all(entry.units <= 1 for entry in entries) or any(e.lower == e.upper for e in entries):
        return
    for group in groups:
        first: dict[object, Row] = {}
        for lower, upper, units, row, _ in group.entries:
            key = lower, upper, *(bare(row.text(at)) for at in table.columns("cause", *ENTRY))
            if units and first.setdefault(key, row) is not row:
                table.notices.append(
                    f"Rows with the same group and interval, such as rows {first[key].number} and "
                    f"{row.number}, are added up. Remove copies, or tell samples apart with a "
                    "group column."
                )
                return


def exact_groups(table: Table) -> list[Group]:
    times = table.require("time", "upper")
    flags = _flag_column(table)
    counts = next((at for at in table.columns("count", "failures") if at != flags), None)
    stopped = table.column("withdrawn") if flags is None else None
    sizes = table.column("units", "tested")
    if counts is None and sizes is not None and flags is not None:
        raise table.error(
            "this could be the units on each row, or in the whole group. For the first, pass "
            f"{table.naming('count', sizes)}. For the second, add a count column.",
            table.header,
            sizes,
        )
    used = (str(table.roles[at]) for at in (times, flags, counts, stopped, sizes) if at is not None)
    allow_only(table, "exact", *used, *ENTRY)
    summed = [at for at in (counts, stopped) if at is not None]
    groups = grouped(table, without_totals(table, summed))
    _add_entries(table, groups, times, flags, counts)
    if flags is not None:
        follow_units(table, groups, flags)
    for group in groups:
        group.size = stated_size(table, group, sizes)
        for row in group.rows:
            if stopped is not None and row[stopped] != "" and (n := table.count(row, stopped)):
                group.entries.append(Entry(table.time(row, times), math.inf, n, row, times))
    return split_if_inspected_once(table, groups) if sizes is None else groups


def _add_entries(
    table: Table, groups: list[Group], times: int | None, flags: int | None, counts: int | None
) -> None:
    """`times` is the one column of times, or None where the rows have two bounds."""
    spans = [_spans(table, group.rows, times) for group in groups]
    timed = [
        [(row, upper if upper < math.inf else lower) for row, (lower, upper) in pairs]
        for pairs in spans
    ]
    kinds = {} if flags is None else status_kinds(table, flags, timed, bounded=times is None)
    unflagged = times is not None and flags is None and "failures" not in table.roles
    marks = marking_column(table) if unflagged else None
    first, last = (
        table.require("interval", end) if times is None else times for end in ("lower", "upper")
    )
    for group, pairs in zip(groups, spans, strict=True):
        for row, (lower, upper) in pairs:
            span: Span = lower, upper
            if flags is not None:
                kind = kinds[bare(row.text(flags))]
                if kind == "interval" and times is not None and upper < math.inf:
                    span = None, upper
                else:
                    span = _with_status(table, row, flags, kind, lower, upper)
            elif marks is not None and marks_working(table, row, marks):
                span = lower, math.inf
            units = 1 if counts is None else table.count(row, counts)
            group.entries.append(Entry(*span, units, row, first if span[1] == math.inf else last))


def _spans(
    table: Table, rows: Sequence[Row], times: int | None
) -> list[tuple[Row, tuple[float, float]]]:
    spans, latest = [], 0.0
    for row in rows:
        column = table.column("interval") if times is None else times
        if column is not None and (
            is_number(row[column]) or (column == times and not interval_ends(row.text(column)))
        ):
            lower = upper = table.time(row, column)
        else:
            start, upper = table.bounds(row, column)
            lower = latest if start is None else start
        latest = max(latest, upper if upper < math.inf else lower)
        spans.append((row, (lower, upper)))
    return spans


def _with_status(
    table: Table, row: Row, column: int, kind: str, lower: float, upper: float
) -> tuple[float, float]:
    """Programs write a lone time as the lower bound, as the upper one, or as both."""
    is_open = upper == math.inf
    if kind == "censored" and (is_open or lower == upper):
        return lower, math.inf
    if kind == "censored" and _suspended_at_upper(table, bare(row.text(column)), lower):
        return upper, math.inf
    if kind == "left" and (is_open or lower == upper):
        return 0.0, lower
    if kind == "exact" and is_open:
        return lower, lower
    word = bare(row.text(column))
    by_code = status_of(word) is None and word not in table.options.codes
    clashes = by_code and kind == ("interval" if lower == upper else "exact")
    if kind != "censored" and not is_open and not clashes:
        return lower, upper
    late = f" {_start_and_end(table)}" if kind == "censored" and "lower" in table.roles else ""
    raise table.error(
        f"{row.text(column)!r}, read as {kind}, contradicts the interval. Leave the upper bound "
        f"blank for working units, and only for them.{late}",
        row,
        column,
    )


def _suspended_at_upper(table: Table, word: str, lower: float) -> bool:
    """Weibull++ gives a suspension's time as the end of its state."""
    if (upper := table.column("upper")) is None:
        return False
    only_end = not lower and word not in YES | NO and word != "censored"
    return only_end or "state" in words(table.headers[upper])


def _in_order(table: Table, *roles: str) -> list[int]:
    return [at for role in roles for at in table.columns(role)]


def _failures_mark_closed_intervals(table: Table) -> bool:
    """Whether "failed" is 1 on each row with an upper bound, and 0 on each of the others."""
    failures, upper = table.column("failures"), table.column("upper")
    if failures is None or upper is None or table.columns("units", "tested"):
        return False
    pairs = {(bare(row.text(failures)), is_number(row[upper])) for row in table.rows}
    return len(pairs) > 1 and all(word in (YES if closed else NO) for word, closed in pairs)


def _flag_column(table: Table) -> int | None:
    """The column that says whether a row's units failed."""
    if (status := table.column("status")) is not None:
        return status
    failures, withdrawn = table.column("failures"), table.column("withdrawn")
    if failures is None:
        return withdrawn
    if "count" in table.roles or not any(is_number(row[failures]) for row in table.rows):
        return failures
    if table.column("withdrawn", "units", "tested") is not None:
        return None
    counts = {table.number(row, failures): row for row in table.rows if is_number(row[failures])}
    if 0 in counts and max(counts) <= 1:
        # No inspection is listed twice.
        if table.columns("serial", "entry") or len({r.cells for r in table.rows}) < len(table.rows):
            return failures
        raise table.error(
            "0 could be an inspection without failures, or a unit that did not fail. For "
            f"inspections, add a units column. For units, pass {table.naming('status', failures)}.",
            counts[0],
            failures,
        )
    if 0 in counts or not (table.options.scheduled or table.options.layout or max(counts) == 1):
        exact = "" if 0 in counts else ' If they are exact times of all units, pass layout="exact".'
        raise table.error(
            f"if these are the failures found at inspections, add a units column.{exact}",
            table.header,
            failures,
        )
    return None
