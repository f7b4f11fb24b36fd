"""Cells as a source holds them, before any has a meaning, and the limits on their number."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from cyalt_jax.errors import CyaltError

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 40_000_000
MAX_ROWS = 200_000
MAX_COLUMNS = 1_000
MAX_CELLS = 2_000_000
MAX_GROUPS = 2_000

# A blank cell is the empty string.
Value = str | float


@dataclass(frozen=True)
class Row:
    """`number` is what the user sees beside the row: a line number or an index label."""

    number: object
    cells: tuple[Value, ...]

    def __getitem__(self, column: int | None) -> Value:
        return "" if column is None or column >= len(self.cells) else self.cells[column]

    def with_cell(self, column: int, value: Value) -> "Row":
        before = (self[at] for at in range(column))
        return Row(self.number, (*before, value, *self.cells[column + 1 :]))

    def text(self, column: int | None) -> str:
        value = "" if column is None or column >= len(self.cells) else self.cells[column]
        return value if isinstance(value, str) else shown(value)


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank. `separator` is None unless they came from text.

    `hidden` has the numbers of a sheet's hidden rows, and `merged` says whether it merges cells.
    """

    name: str
    rows: list[Row]
    separator: str | None = None
    guessed_encoding: bool = False
    hidden: frozenset[object] = frozenset()
    merged: bool = False


def filled_rows(name: str, records: Iterable[tuple[object, Iterable[Any]]]) -> list[Row]:
    """Numbered records as rows, given up as soon as they pass a limit."""
    rows, cells = [], 0
    for number, record in records:
        row = Row(number, tuple(map(_value, record)))
        cells += len(row.cells) or 1
        if row.cells.count("") < len(row.cells):
            rows.append(row)
        check_size(name, len(rows), cells)
        if len(row.cells) > MAX_COLUMNS and any(cell != "" for cell in row.cells[MAX_COLUMNS:]):
            raise too_large(name, f"{MAX_COLUMNS:,} columns")
    return rows


def check_size(name: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS:
        raise too_large(name, f"{MAX_ROWS:,} rows")
    if cells > MAX_CELLS:
        raise too_large(name, f"{MAX_CELLS:,} cells")


def too_large(name: str, limit: str) -> CyaltError:
    return CyaltError(
        f"{name} is too large: the limit is {limit}. Check that it is the right table, "
        "keep only the counts, and add up rows that repeat."
    )


def shown(number: float) -> str:
    """The shortest text that gives `number` back."""
    return repr(float(number)).removesuffix(".0")


def _value(cell: Any) -> Value:
    if isinstance(cell, str):
        return cell.strip()
    if cell is None:
        return ""
    if type(cell) is float:
        return "" if math.isnan(cell) else cell
    if isinstance(cell, timedelta):
        return f"{shown(cell.total_seconds() / 3600)} hours"
    if isinstance(cell, bool | np.bool_ | np.timedelta64) or not isinstance(cell, numbers.Real):
        return str(cell).strip()
    try:
        # By way of text, a single-precision 0.3 stays 0.3.
        number = float(str(cell))
    except ValueError:
        return str(cell)
    return "" if math.isnan(number) else number
