"""A row per unit, or per set of like units, with the time at which it failed or was stopped."""

import math

from cyalt_jax.io.causes import marking_column, marks_working
from cyalt_jax.io.grid import Row
from cyalt_jax.io.groups import Entry, Group, grouped, stated_size
from cyalt_jax.io.notation import is_number
from cyalt_jax.io.table import Table
from cyalt_jax.io.vocabulary import FAILED, WORKING, plain

_YES_OR_NO = {"1", "0", "yes", "no", "true", "false"}


def exact_groups(table: Table) -> list[Group]:
    times = table.require("time", "upper")
    flags = _flag_column(table)
    counts = next((at for at in table.columns("count", "failures") if at != flags), None)
    stopped = table.column("withdrawn") if flags is None else None
    sizes = table.column("units", "tested")
    if counts is None and sizes is not None and flags is not None:
        raise table.error(
            "this could be the units on each row, or in the whole group. Name it count, or add "
            "a count column.",
            table.header,
            sizes,
        )
    used = (times, flags, counts, stopped, sizes)
    table.allow_only("exact", *(str(table.roles[at]) for at in used if at is not None))
    summed = [at for at in (counts, stopped) if at is not None]
    unflagged = flags is None and "failures" not in table.roles
    marks = marking_column(table) if unflagged else None
    groups = grouped(table, table.without_totals(summed))
    for group in groups:
        group.size = stated_size(table, group, sizes)
        for row in group.rows:
            time = table.time(row, times)
            units = 1 if counts is None else table.count(row, counts)
            failed = flags is None or has_failed(table, row, flags)
            failed = failed and (marks is None or not marks_working(table, row, marks))
            group.entries.append(Entry(time, time if failed else math.inf, units, row, times))
            if stopped is not None and row[stopped] != "" and table.count(row, stopped):
                group.entries.append(Entry(time, math.inf, table.count(row, stopped), row, times))
    return groups


def has_failed(table: Table, row: Row, column: int) -> bool:
    word = plain(row.text(column)).removesuffix(".0")
    if word not in FAILED | WORKING:
        raise table.error(
            f"{row.text(column)!r:.60} does not say whether the unit failed. "
            "Write failed or censored.",
            row,
            column,
        )
    # Under "censored", a yes says the opposite of a yes under "failed".
    inverted = table.roles[column] == "withdrawn" and word in _YES_OR_NO
    return (word in FAILED) != inverted


def _flag_column(table: Table) -> int | None:
    """The column that says whether a row's units failed."""
    if (status := table.column("status")) is not None:
        return status
    failures, withdrawn = table.column("failures"), table.column("withdrawn")
    if failures is None:
        return withdrawn
    if "count" in table.roles or not any(is_number(row[failures]) for row in table.rows):
        return failures
    if table.column("withdrawn", "units", "tested") is None:
        for row in table.rows:
            if is_number(row[failures]) and table.number(row, failures) == 0:
                raise table.error(
                    "0 could be an inspection without failures, or a unit that did not fail. "
                    "For inspections, add a units column. For units, pass "
                    f'columns={{"status": {table.headers[failures]!r}}}.',
                    row,
                    failures,
                )
    return None
