"""A grid with its headers understood: cells by role, as checked values."""

import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns import headers, vocabulary
from cyalt_jax.io.columns.notation import (
    DECIMAL_MARKS,
    INFINITY,
    NO_BOUND,
    evident_marks,
    interval_ends,
    is_number,
    number_from,
    unmarked,
)
from cyalt_jax.io.columns.options import Options
from cyalt_jax.io.columns.verdicts import status_of
from cyalt_jax.io.columns.vocabulary import plain
from cyalt_jax.io.tables.grid import Grid, Row, Value

Span = tuple[float | None, float]

MAX_COUNT = 10**12
_NOT_NUMERIC = (
    "group",
    "serial",
    "status",
    "cause",
    "factor",
    "ignore",
    "date",
    "start_date",
    *headers.STORED_COLUMNS,
)
_OPEN_END = {*NO_BOUND, "none", "-1", "−1"}


class Table:
    """`rows` lie below the header and `preamble` above it. `notices` are owed to the user.

    `notes` is the text around the table, and `variables` has the columns that a formula names.
    `across` has the columns of a wide sheet's readouts.
    """

    # What the rows turned out to be: their layout, running totals, or readouts of single units.
    layout = ""
    cumulative = followed = False
    # The column that was read as the status, and what each of its words was taken to mean.
    flags: int | None = None
    meanings: Mapping[str, str] = {}

    def __init__(self, grid: Grid, options: Options, position: int) -> None:
        named = options.named
        self.grid, self.options = grid, options
        self.preamble, self.header = grid.rows[:position], grid.rows[position]
        self.rows: list[Row] = []
        remarks: list[Row] = []
        exact = headers.FORMAT_COLUMN in map(plain, headers.texts(self.header))
        for row in grid.rows[position + 1 :]:
            row = row if exact else _unmarked(row)
            (remarks if _is_remark(row) else self.rows).append(row)
        self.notes = "; ".join(" ".join(headers.texts(row)) for row in self.preamble + remarks)
        self.header = _completed(_unmarked(self.header), self.preamble)
        self.headers = headers.texts(self.header)
        if self.rows and headers.is_units_row(self.rows[0]):
            units = self.rows.pop(0)
            self.headers = [headers.with_unit(h, units.text(i)) for i, h in enumerate(self.headers)]
        self.roles = headers.column_roles(grid.name, self.header, self.headers, named)
        self.notices: list[str] = []
        self.variables: dict[int, str] = {}
        self.across: list[int] = []
        if not self.rows:
            raise self.error("there are no rows below the headers. Add the counts.", self.header)

    def copy(self) -> "Table":
        """A table on which to try another reading."""
        trial = copy.copy(self)
        trial.roles, trial.notices = list(self.roles), []
        return trial

    def layout_is(self, *layouts: str) -> bool:
        return self.layout in layouts

    def rewrite(self, column: int, change: Callable[[Value], Value]) -> None:
        self.rows = [row.with_cell(column, change(row[column])) for row in self.rows]
        vars(self).pop("_decimal_marks", None)

    def add_column(self, header: str, role: str | None, cells: Sequence[Value]) -> int:
        column = len(self.roles)
        self.headers, self.roles = [*self.headers, header], [*self.roles, role]
        if cells:
            self.rows = [r.with_cell(column, c) for r, c in zip(self.rows, cells, strict=True)]
        return column

    def is_named(self, column: int) -> bool:
        """Whether the user gave the column its role."""
        return plain(self.header.text(column)) in self.options.named or column in self.variables

    def naming(self, role: str, *columns: int) -> str:
        """The option that gives these columns a role."""
        names = [self.header.text(column)[:60] for column in columns]
        return f'columns={{"{role}": {names if names[1:] else names[0]!r}}}'

    def listing(self, columns: Sequence[int]) -> str:
        return headers.listing([self.headers[at] or f"column {at + 1}" for at in columns])

    def notes_mention(self, pattern: str) -> bool:
        return bool(re.search(pattern, plain(self.notes[:10_000])))

    def words(self, column: int) -> set[str]:
        """The column's distinct cells, in their bare form."""
        return set(map(vocabulary.bare, {row.text(column) for row in self.rows}))

    @staticmethod
    def is_missing(value: str | float) -> bool:
        return isinstance(value, str) and value.lower() in NO_BOUND

    @property
    def stored(self) -> bool:
        return headers.FORMAT_COLUMN in self.roles

    @property
    def holds_lifetimes(self) -> bool:
        """Whether `write` stored lifetimes, which stay so even if they fit a schedule."""
        version = self.rows[0].text(self.column(headers.FORMAT_COLUMN))
        return version in map(str, headers.LIFETIMES_FORMATS)

    def column(self, *roles: str) -> int | None:
        """The column that has the first of these roles that any has."""
        for role in roles:
            if role in self.roles:
                return self.roles.index(role)
        return None

    def columns(self, *roles: str | None) -> list[int]:
        return [column for column, role in enumerate(self.roles) if role in roles]

    def error(self, problem: str, row: Row | None = None, column: int | None = None) -> CyaltError:
        place = self.grid.name + ("" if row is None else f", row {row.number}")
        if column is not None:
            header = self.headers[column] if column < len(self.headers) else ""
            place += f", column {header!r:.60}" if header else f", column {column + 1}"
        return CyaltError(f"{place}: {problem}")

    @contextmanager
    def blaming(self, row: Row | None = None, column: int | None = None) -> Iterator[None]:
        """Give a place in the file to errors from the model's own checks."""
        try:
            yield
        except CyaltError as error:
            raise self.error(str(error), row, column) from None

    def require(self, *roles: str) -> int:
        if (column := self.column(*roles)) is None:
            raise self.error(
                f"there is no {roles[0]} column among {headers.listing(self.headers)}. Add one, "
                f'or say which it is with columns={{"{roles[0]}": ...}}.',
                self.header,
            )
        return column

    def number(self, row: Row, column: int, value: str | float | None = None) -> float:
        """The finite number in a cell, or in the part of it given as `value`."""
        value = row[column] if value is None else value
        if value == "":
            raise self.blank(row, column)
        number = self._parsed(value, row, column) if isinstance(value, str) else value
        if not math.isfinite(number):
            raise self.error(f"{value} is not finite. Give a number.", row, column)
        return number

    def blank(self, row: Row, column: int, advice: str = "") -> CyaltError:
        return self.error(f"the cell is empty. Fill it in on every row{advice}.", row, column)

    def count(self, row: Row, column: int) -> int:
        if row[column] == "":
            is_size = self.roles[column] in ("units", "tested")
            raise self.blank(row, column, "" if is_size else ", with 0 for a count of none")
        number = self.number(row, column)
        if not (0 <= number <= MAX_COUNT and number.is_integer()):
            raise self.error(
                f"{row.text(column)} is not a count. Give a whole number of units, from 0 to "
                f"{MAX_COUNT:.0e}.",
                row,
                column,
            )
        return int(number)

    def time(self, row: Row, column: int, value: str | float | None = None) -> float:
        if row[column] == "" and self.roles[column] == "time" and self.layout_is("exact"):
            advice = ". For a unit that did not fail, give its last time, as in 500+"
            raise self.blank(row, column, advice)
        if (time := self.number(row, column, value)) < 0:
            problem = f"the time {time:g} is negative. Measure times from the start of the test."
            raise self.error(problem, row, column)
        return time

    def bounds(self, row: Row, column: int | None = None) -> Span:
        """The row's interval. It starts at None for survivors whose time is left unsaid."""
        ends: tuple[str | float | None, str | float] | None
        if (column := self.column("interval") if column is None else column) is not None:
            first = last = column
            if (ends := interval_ends(row.text(column))) is None:
                raise self.error(
                    f"{row.text(column)!r:.60} is not an interval. "
                    'Write "(100, 200]" or "100-200", and ">200" for survivors.',
                    row,
                    column,
                )
        else:
            first, last = self.require("lower"), self.require("upper")
            ends = row[first], row[last]
            if not is_number(row[first]) and str(row[last]).lower() in NO_BOUND:
                ends = interval_ends(row.text(first)) or ends
        start, end = (str(each).lower().removesuffix(".0") for each in ends)
        upper = math.inf if end in _OPEN_END or end in INFINITY else self.time(row, last, ends[1])
        if ends[0] is None:
            return None, upper
        lower = 0.0 if start in _OPEN_END or start == "-inf" else self.time(row, first, ends[0])
        if lower > upper:
            problem = f"the interval ends at {upper:g}, before its start at {lower:g}. Correct it."
            raise self.error(problem, row, last)
        return lower, upper

    def inspection(self, row: Row, times: int) -> Span:
        """The row's interval if the table gives them, or else its time alone."""
        bounded = self.roles[times] == "interval" or "lower" in self.roles
        return self.bounds(row) if bounded else (None, self.time(row, times))

    def _parsed(self, text: str, row: Row, column: int) -> float:
        marks = self._decimal_marks
        if len(marks) == 1 and (number := number_from(text, marks[0])) is not None:
            return number
        readings = {each for mark in marks if (each := number_from(text, mark)) is not None}
        if len(readings) > 1:
            raise self.error(
                f"{text!r} could have a decimal mark or a thousands separator. "
                'State the decimal mark: decimal="." or decimal=",".',
                row,
                column,
            )
        if readings:
            return readings.pop()
        if is_number(text):
            problem = (
                f"{text!r} does not fit the decimal mark {marks[0]!r} of the other numbers or of "
                "the option decimal. Write all numbers in one way."
            )
        elif text.startswith("="):
            problem = f"the formula {text!r:.60} has no value. Recalculate and save the file."
        else:
            problem = f"{text!r:.60} is not a number. Give digits alone, without a unit or a note."
        raise self.error(problem, row, column)

    @cached_property
    def _decimal_marks(self) -> tuple[str, ...]:
        """The marks that the file may be using: one, unless nothing in it tells."""
        if self.options.decimal:
            return (self.options.decimal,)
        skipped = self.columns(*_NOT_NUMERIC)
        columns = {at: self._numerals(at) for at in range(len(self.roles)) if at not in skipped}
        # Times and counts run to thousands, whereas a stress of 1,000 may well be 1.
        large = self.columns(*vocabulary.TIMES, *vocabulary.COUNTS)
        separators = ",." if self.grid.separator == ";" else ","
        proven = [
            mark
            for at, numerals in columns.items()
            for mark in evident_marks(numerals, separators if at in large else "")
        ]
        if proven:
            return (max(DECIMAL_MARKS, key=proven.count),)
        commas = any("," in str(numeral) for numerals in columns.values() for numeral in numerals)
        as_written = self.stored and self.grid.separator != ";" and not commas
        return (".",) if self.grid.separator == "," or as_written else DECIMAL_MARKS

    def _numerals(self, column: int) -> list[str | float]:
        rows = [*filter(headers.describes_groups, self.preamble), *self.rows]
        if self.roles[column] == "interval":
            return [end for row in rows for end in interval_ends(row.text(column)) or () if end]
        cells = (row[column] for row in rows)
        return [cell.removesuffix("%") if isinstance(cell, str) else cell for cell in cells]


def _unmarked(row: Row) -> Row:
    cells = tuple([unmarked(cell) if isinstance(cell, str) else cell for cell in row.cells])
    return row if cells == row.cells else Row(row.number, cells)


def _completed(header: Row, preamble: Sequence[Row]) -> Row:
    """Left of a row of readouts, the other headers may stand one row higher."""
    blanks = next(at for at, cell in enumerate(header.cells) if cell != "")
    if preamble and headers.readout_time(header.text(blanks)):
        for column in range(blanks):
            header = header.with_cell(column, preamble[-1][column])
    return header


def _is_remark(row: Row) -> bool:
    """A serial number such as #12 does not make one of a row of results."""
    first, *others = [str(cell) for cell in row.cells if cell != ""]
    if first[0].isdigit() or is_number(first) or not vocabulary.is_remark(first):
        return False
    return not any(
        is_number(text) or re.fullmatch(r"\d\S*", text) or status_of(plain(text)) for text in others
    )
