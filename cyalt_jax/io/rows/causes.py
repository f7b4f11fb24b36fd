"""The column that says what each row's units failed from."""

import json
import re
from dataclasses import dataclass

from cyalt_jax.io.columns import stored
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import UNKNOWN, WORKING, means_working
from cyalt_jax.io.columns.vocabulary import bare, role_of
from cyalt_jax.io.rows.groups import Entry, Group, label_from
from cyalt_jax.io.tables.grid import Row

_TOTALS = {"total", "subtotal", "sum", "all", "all causes", "all modes"}


@dataclass(frozen=True)
class _Joined(Row):
    """One inspection, with the failures on each of the rows that it was joined from."""

    parts: tuple[tuple[Row, int], ...]


class Causes:
    """`names` are in order of first appearance, and include causes listed with no failures."""

    def __init__(self, table: Table, groups: list[Group]) -> None:
        self._table, self._column = table, table.column("cause")
        self._of_row: dict[int, str] = {}
        spellings: dict[str, str] = {}
        if self._column is not None:
            entries = [entry for group in groups for entry in group.entries]
            failed = {id(row): n for e in entries if not e.working for row, n in _parts(e)}
            working = {id(entry.row) for entry in entries if entry.working and entry.units}
            for row in table.rows:
                if id(row) in failed and (name := self._name(row, self._column, failed[id(row)])):
                    key = name if table.stored else bare(name)
                    self._of_row[id(row)] = spellings.setdefault(key, name)
                elif id(row) in working and id(row) not in failed:
                    self._require_none(row)
        self.names = list(spellings.values())

    def split(self, entry: Entry) -> list[tuple[str, int]]:
        """The entry's failures whose cause is known."""
        return [(name, n) for row, n in _parts(entry) if (name := self._of_row.get(id(row)))]

    def _name(self, row: Row, column: int, failures: int) -> str | None:
        word = _word(row, column)
        if word in _TOTALS or (failures and means_working(word)):
            raise self._table.error(
                f"the row counts failures, but {row.text(column)!r:.60} is not a cause of failure. "
                "Name one cause or write unknown, or correct the row.",
                row,
                column,
            )
        if word in UNKNOWN or means_working(word):
            return None
        name = label_from(self._table, row, column)
        return name if self._table.stored else re.sub(r"^(\d+)\.0$", r"\1", name)

    def _require_none(self, row: Row) -> None:
        word = _word(row, self._column)
        if not (word in UNKNOWN | WORKING or means_working(word)):
            raise self._table.error(
                f"these units did not fail, yet have the cause {row.text(self._column)!r:.60}. "
                "Leave the cell blank. If the column holds no causes of failure, give its role, "
                'as in columns={"group": ...} or columns={"ignore": ...}.',
                row,
                self._column,
            )


def cause_text(name: str) -> str:
    """A cause as `write` stores it: quoted if it would be taken for something else."""
    word = bare(name)
    reserved = word in UNKNOWN | _TOTALS or means_working(word)
    return json.dumps(name) if reserved else stored.label_text(name)


def marking_column(table: Table) -> int | None:
    """The column of causes, even if ignored: pooling must not turn survivors into failures."""
    ignored = (at for at in table.columns("ignore") if role_of(table.headers[at]) == "cause")
    return next(iter([*table.columns("cause"), *ignored]), None)


def marks_working(table: Table, row: Row, column: int) -> bool:
    """Whether a unit did not fail, where only its cause can tell."""
    word, ignored = _word(row, column), table.roles[column] == "ignore"
    if means_working(word):
        if ignored:
            table.notices.append("The ignored causes still tell which units did not fail.")
        return True
    remedy = "Write censored for units that did not fail, or add a status column."
    if word in WORKING and not ignored:
        problem = f"{row.text(column)!r} could be a cause, or mark a unit that did not fail."
        raise table.error(f"{problem} {remedy}", row, column)
    if word in WORKING | UNKNOWN - {"unknown", "masked", "?"}:
        table.notices.append(f"Rows whose cause is {word or 'blank'} count as failures. {remedy}")
    return False


def join_inspections(table: Table, groups: list[Group], times: int, failures: int) -> None:
    """Make one row of each inspection that has a row for each cause."""
    if (column := table.column("cause")) is None:
        return
    if (cumulative := table.column("cumulative")) is not None:
        raise table.error(
            "running totals could be of one cause or of all. Give the failures since the "
            "inspection before instead.",
            table.header,
            cumulative,
        )
    for group in groups:
        inspections: dict[object, list[Row]] = {}
        for row in group.rows:
            inspections.setdefault(table.inspection(row, times), []).append(row)
        group.rows = [
            _joined(table, rows, column, failures) if rows[1:] else rows[0]
            for rows in inspections.values()
        ]


def _joined(table: Table, rows: list[Row], causes: int, failures: int) -> Row:
    first: dict[str, Row] = {}
    for row in rows:
        if (earlier := first.setdefault(_word(row, causes), row)) is not row:
            raise table.error(
                f"row {earlier.number} has the same inspection and cause. Add the rows up, or "
                "tell the groups apart with a group column.",
                row,
                causes,
            )
    parts = tuple((row, table.count(row, failures)) for row in rows)
    cells = [rows[0][at] for at in range(len(table.roles))]
    cells[failures] = float(sum(count for _, count in parts))
    for at in table.columns("units", "tested", "survivors", "withdrawn"):
        stated = [(table.count(row, at), row) for row in rows if row[at] != ""]
        # Withdrawals on two rows could be the same units or others.
        once = table.roles[at] == "withdrawn"
        stated = [each for each in stated if each[0] or not once]
        for count, row in stated:
            if row is not stated[0][1] and (once or count != stated[0][0]):
                raise table.error(
                    f"row {stated[0][1].number} gives this number for the same inspection. Give "
                    "it once, for all causes together.",
                    row,
                    at,
                )
            cells[at] = float(count)
    return _Joined(rows[0].number, tuple(cells), parts)


def _parts(entry: Entry) -> tuple[tuple[Row, int], ...]:
    return entry.row.parts if isinstance(entry.row, _Joined) else ((entry.row, entry.units),)


def _word(row: Row, column: int | None) -> str:
    return bare(row.text(column))
