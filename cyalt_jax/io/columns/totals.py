"""Rows of totals, which are checked and set aside."""

from collections.abc import Sequence

from cyalt_jax.io.columns import headers, vocabulary
from cyalt_jax.io.columns.notation import is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.tables.grid import Row

_ALL = {
    case(word) for word in ("all", "overall", "combined") for case in (str, str.title, str.upper)
}


def without_totals(
    table: Table, summed: Sequence[int], among: list[Row] | None = None
) -> list[Row]:
    """The rows that are not totals. Each total is checked against the rows above it."""
    rows: list[Row] = []
    running, at_last_total = dict.fromkeys(summed, 0.0), dict.fromkeys(summed, 0.0)
    cells = {cell for row in table.rows for cell in row.cells if isinstance(cell, str)}
    labels = {cell for cell in cells if not cell[:1].isdigit() and vocabulary.is_total(cell)}
    for row in table.rows if among is None else among:
        may_be_total = row is table.rows[-1] or not labels.isdisjoint(row.cells)
        if not (may_be_total and _is_total(table, row, summed)):
            rows.append(row)
            for column in summed:
                running[column] += table.number(row, column) if is_number(row[column]) else 0
            continue
        for column in (each for each in summed if is_number(row[each])):
            sums = (running[column], running[column] - at_last_total[column])
            if table.number(row, column) not in sums:
                raise table.error(
                    f"the total is {row.text(column)}, but the rows above add up to "
                    f"{sums[1]:.12g}. Look for a wrong count or missing survivors, or remove "
                    "the total.",
                    row,
                    column,
                )
        at_last_total = dict(running)
    if not rows:
        raise table.error("no row has an interval and a count. Add them.", table.rows[0])
    return rows


def _is_total(table: Table, row: Row, summed: Sequence[int]) -> bool:
    # What `write` made may have any label, and carries the version on every row.
    if row.text(table.column(headers.FORMAT_COLUMN)) in map(str, headers.FORMAT_VERSIONS):
        return False
    timed = any(row[column] != "" for column in table.columns(*vocabulary.TIMES))
    labels = [
        cell
        for cell, role in zip(row.cells, table.roles, strict=False)
        if isinstance(cell, str)
        and not (timed and role in ("ignore", "serial", "cause", "factor", None))
    ]
    if not timed and row is table.rows[-1] and table.rows[2:] and set(labels) & _ALL:
        return True
    return any(map(vocabulary.is_total, labels)) or _is_unlabelled_total(table, row, summed)


def _is_unlabelled_total(table: Table, row: Row, summed: Sequence[int]) -> bool:
    """Whether the last row, and it alone, holds nothing but sums."""

    def only_sums(each: Row) -> bool:
        return all(cell == "" or column in summed for column, cell in enumerate(each.cells))

    return row is table.rows[-1] and only_sums(row) and not any(map(only_sums, table.rows[:-1]))
