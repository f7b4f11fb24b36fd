"""Dates as hours since the start of the test."""

import re
from datetime import datetime, timedelta

from dateutil import parser

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns.headers import with_unit
from cyalt_jax.io.columns.notation import DATE, is_date, is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import TIMES, counts_readouts, is_total, plain

_STARTED = re.compile(rf"\b(?:start\w*|beg[aiu]n)\b[^\d;]{{0,20}}({DATE})", re.IGNORECASE)
_EPOCH = datetime(1899, 12, 30)
_OPTION = 'start_date="YYYY-MM-DD HH:MM"'


def dates_to_hours(table: Table) -> None:
    numbering = _set_aside_numbering(table)
    if not table.columns(*TIMES):
        _choose_date_column(table)
    dated = [
        column
        for column in table.columns(*TIMES, "entry")
        if any(is_date(row.text(column)) for row in table.rows[:1000])
    ]
    starts = table.column("start_date")
    if not dated:
        if table.options.start_date is not None:
            raise table.error("its times are not dates. Leave out start_date.")
        for column in table.columns("date", "start_date"):
            table.roles[column] = "ignore"
        return
    stated = _stated_start(table)
    if starts is not None and table.options.start_date is not None:
        table.roles[starts], starts = "ignore", None
    if starts is None and stated is None:
        raise _no_start(table, dated, numbering)
    texts = {row.text(at) for at in (*dated, starts) for row in table.rows}
    moments = _moments(table, {text for text in texts | {stated or ""} if is_date(text)})
    _refuse_chained_starts(table, dated[-1], starts)
    for column in dated:
        for position, row in enumerate(table.rows):
            if table.is_missing(row[column]) or is_total(row.text(column)):
                continue
            start = stated if starts is None else row.text(starts)
            for text, at in ((row.text(column), column), (start, starts)):
                if text not in moments:
                    raise table.error(f"{text!r:.60} is not a date. Write 2025-01-31.", row, at)
            hours = (moments[row.text(column)] - moments[str(start)]).total_seconds() / 3600
            if hours < 0:
                problem = f"this date is before the start, {start}. Correct one or the other."
                raise table.error(problem, row, column)
            table.rows[position] = row.with_cell(column, hours)
        table.headers[column] = with_unit(table.header.text(column), "hours since the start")
    for column in table.columns("date"):
        table.roles[column] = "ignore"


def _set_aside_numbering(table: Table) -> int | None:
    """The column that numbers the readouts, if another says when they took place."""
    for column in table.columns("time"):
        header, cells = table.headers[column], table.words(column) - {""}
        counted = cells - {"0"} == set(map(str, range(1, len(cells - {"0"}) + 1)))
        ordinal = plain(header) in ("readout", "inspection", "read point", "readpoint")
        dated = "date" in table.roles and counted and ordinal
        if table.is_named(column) or not (counts_readouts(header) or dated):
            continue
        if len(table.columns(*TIMES, "date")) > 1:
            table.roles[column] = "checked"
            return column
        table.notices.append(
            f"Column {header!r} seems to number the readouts, but is read as their time. Give "
            f"the times instead, or confirm it with {table.naming('time', column)}."
        )
    return None


def _choose_date_column(table: Table) -> None:
    for column in table.columns("date", "start_date"):
        days = {r[column]: table.number(r, column) for r in table.rows if is_number(r[column])}
        # A spreadsheet's date that has lost its format is a number of days since 1900.
        if days and all(20_000 < day < 80_000 for day in days.values()):
            since = {cell: timedelta(seconds=round(day * 86_400)) for cell, day in days.items()}
            cells = {row[column]: row[column] for row in table.rows}
            table.rewrite(
                column, (cells | {k: str(_EPOCH + v) for k, v in since.items()}).__getitem__
            )
    columns = [at for at in table.columns("date") if not all(is_number(r[at]) for r in table.rows)]
    if len(columns) > 1:
        first, second = (table.header.text(at) for at in columns[:2])
        raise table.error(
            f"{table.listing(columns)} all hold dates. If they bound an interval, pass "
            f'columns={{"lower": {first!r}, "upper": {second!r}}}. If the first is when the units '
            f"started, pass {table.naming('start_date', columns[0])}.",
            table.header,
        )
    for column in columns:
        table.roles[column] = "time"


def _stated_start(table: Table) -> str | None:
    if (given := table.options.start_date) is not None:
        if not is_date(given):
            raise CyaltError(f"start_date must be a date, as in {_OPTION}, but got {given!r:.60}.")
        return given
    found = set(_STARTED.findall(table.notes[:10_000]))
    return found.pop().strip() if len(found) == 1 else None


def _no_start(table: Table, dated: list[int], numbering: int | None) -> CyaltError:
    problem = f"these dates need the date on which the test started. Pass {_OPTION}."
    if numbering is not None:
        problem = (
            f"{table.headers[numbering]!r} only numbers the readouts, and {problem} If the numbers "
            f"are times after all, pass {table.naming('time', numbering)}."
        )
    elif table.roles[dated[0]] == "lower":
        own_start = table.naming("start_date", dated[0])
        problem += f" If this is when each row's units started, pass {own_start}."
    return table.error(problem, table.header, dated[0])


def _refuse_chained_starts(table: Table, ends: int, starts: int | None) -> None:
    if starts is None or table.is_named(starts) or "status" in table.roles:
        return
    for above, row in zip(table.rows, table.rows[1:], strict=False):
        if row[starts] == above[ends] != above[starts]:
            first, second = table.header.text(starts), table.header.text(ends)
            raise table.error(
                "this is the date of the row above. If it starts an interval, pass "
                f'columns={{"lower": {first!r}, "upper": {second!r}}} and {_OPTION}. If other '
                f"units started then, pass {table.naming('start_date', starts)}.",
                row,
                starts,
            )


def _moments(table: Table, texts: set[str]) -> dict[str, datetime]:
    """Each date, with the day and the month in the one order that all of them allow."""
    readings = [each for first in (True, False) if (each := parsed_dates(texts, day_first=first))]
    if not readings or len({each.tzinfo is None for each in readings[0].values()}) > 1:
        odd = [
            text
            for text in sorted(texts)
            if not any(parsed_dates({text}, day_first=f) for f in (True, False))
        ]
        example = f", such as {odd[0]!r}" if odd else ""
        raise table.error(f"some dates cannot be read{example}. Write all as 2025-01-31 14:30.")
    if unclear := sorted(text for text in texts if readings[0][text] != readings[-1][text]):
        raise table.error(
            f"{unclear[0]!r} could have the day first, or the month. Write dates as 2025-01-31."
        )
    return readings[0]


def parsed_dates(texts: set[str], *, day_first: bool) -> dict[str, datetime] | None:
    moments = {}
    for text in texts:
        numeric = re.match(r"(\d\d?)([-/.])\d", text)
        # With dots, the day always comes first.
        first = numeric is not None and (day_first or numeric[2] == ".")
        try:
            moments[text] = moment = parser.parse(text, dayfirst=first)
        except (ValueError, OverflowError):
            return None
        # Where the order that was asked for fails, the parser tries the other.
        if numeric and int(numeric[1]) != (moment.day if first else moment.month):
            return None
    return moments
