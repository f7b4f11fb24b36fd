"""A first look at a table's columns, to tell what kind of study it records."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from cyalt_jax.io.columns.dates import parsed_dates
from cyalt_jax.io.columns.notation import DECIMAL_MARKS, is_date, number_from
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import CYCLE, VARIABLES, bare, role_of, time_unit, words

SETTINGS = ("group", *VARIABLES, *CYCLE)
# Things that are repaired. A sample or a part is not, and its label often names a type.
FLEET = (
    "machine|system|engine|aircraft|(air|aero)?plane|vehicle|truck|bus|car|locomotive|loco|ship|"
    "(work)?station|computer|server|pump|compressor|generator|turbine|asset|equipment|unit|serial|"
    "sn|subject|patient|^id$"
)
_TIME = r"time\w?|age|age?ing|exposure|duration|mileage|odometer|runtime|tbf|^t$"
_UNIT_AFTER = re.compile(r"(?<=\d) ?(%|°?[^\W\d_]+)$")

# The positions of one unit's rows, in the file's order.
Rows = list[int]


class Column:
    """Setting a column aside, or making it a stress, does not change its `role` here."""

    def __init__(self, table: Table, at: int) -> None:
        self.header, self.role = table.headers[at], table.roles[at]
        self.is_time = self.role in ("time", "upper", "interval", "inspected_at")
        if self.role in ("ignore", "stress", "factor", "group"):
            self.role = role_of(self.header)
        self.name = " ".join(words(self.header[:200]))
        self.cells = [bare(row.text(at)) for row in table.rows]
        self.values = {cell for cell in set(self.cells) if not table.is_missing(cell)}

    def says(self, pattern: str) -> bool:
        """Whether the header has one of these words."""
        return bool(re.search(rf"\b(?:{pattern})\b", self.name))

    @property
    def names_time(self) -> bool:
        return self.says(_TIME) or any(time_unit(w) for w in self.name.split() if w not in "sd")

    @cached_property
    def labels(self) -> list[str]:
        """The cells, with each blank standing for the one above."""
        labels = self.cells[:1]
        for cell in self.cells[1:]:
            labels.append(cell or labels[-1])
        return labels

    @cached_property
    def numbers(self) -> np.ndarray:
        """NaN where a cell holds no number. A date is its day's number."""
        numerals = {cell: _UNIT_AFTER.sub("", cell[:100]) for cell in self.values}
        readings = [
            {cell: n for cell, text in numerals.items() if (n := number_from(text, m)) is not None}
            for m in DECIMAL_MARKS
        ]
        dates = set(filter(is_date, self.values))
        moments = parsed_dates(dates, day_first=True) or parsed_dates(dates, day_first=False) or {}
        readings.append({cell: moment.toordinal() for cell, moment in moments.items()})
        best = max(readings, key=len)
        return np.array([best.get(cell, np.nan) for cell in self.cells], float)

    @cached_property
    def is_numeric(self) -> bool:
        filled = sum(cell in self.values for cell in self.cells)
        return bool(np.isfinite(self.numbers).sum() > 0.8 * filled)

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.numbers[np.isfinite(self.numbers)] % 1 == 0))


def time_column(columns: Sequence[Column]) -> Column | None:
    """The column of times, even under a header such as "Ageing (weeks)" that has no role."""
    candidates = [
        *(column for column in columns if column.is_time),
        *(column for column in columns if column.role is None and column.names_time),
        *(column for column in columns if column.role == "date"),
    ]
    return next((column for column in candidates if column.is_numeric), None)


def rows_by(columns: Iterable[Column], times: np.ndarray) -> list[Rows]:
    """The rows that have a time, in sets that agree in these columns."""
    labels = [column.labels for column in columns]
    sets: dict[Hashable, Rows] = defaultdict(list)
    for row in np.flatnonzero(np.isfinite(times)).tolist():
        sets[tuple([each[row] for each in labels])].append(row)
    return list(sets.values())


def share_a_schedule(units: Sequence[Rows], times: np.ndarray) -> bool:
    """Whether most steps from one time to the next are taken by several units."""
    steps = Counter(step for rows in units for step in pairwise(sorted(set(times[rows]))))
    return 2 * sum(count for count in steps.values() if count > 1) > steps.total()


def numbered_series(columns: Sequence[Column]) -> tuple[str, list[float], list[Column]]:
    """The most columns whose headers differ in a number alone: their words, and those numbers."""
    series: dict[str, list[tuple[float, Column]]] = defaultdict(list)
    for column in columns:
        parts = re.split(r"(\d+(?:\.\d+)?)", re.sub(r"(?<=\d)[, ](?=\d{3})", "", column.header))
        if len(parts) == 3 and column.is_numeric:
            series[" ".join(words(f"{parts[0]} {parts[2]}"))].append((float(parts[1]), column))
    stem = max(series, key=lambda each: len(series[each]), default="")
    return stem, [number for number, _ in series[stem]], [column for _, column in series[stem]]
