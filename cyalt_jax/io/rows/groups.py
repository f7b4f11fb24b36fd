"""Which group each row belongs to, and what a layout finds out about a group."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from cyalt_jax.io.columns import stored
from cyalt_jax.io.columns.notation import is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import CYCLE, TIMES, VARIABLES, tidy, words
from cyalt_jax.io.rows.stresses import StressColumns, Variables
from cyalt_jax.io.tables.grid import Row
from cyalt_jax.stress.profile_base import Profile

# Other code pages, read as Western European, give runs of accents and odd symbols.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÿŒœŠšŽž°ºµ±–—’\xa0]")


class Entry(NamedTuple):
    """Units that failed in (lower, upper], with the cell that gives their time.

    Equal ends are an exact time, and an infinite `upper` means still working at `lower`.
    A `lower` of None means since the inspection before.
    """

    lower: float | None
    upper: float
    units: int
    row: Row
    column: int

    @property
    def working(self) -> bool:
        return self.upper == math.inf

    @property
    def time(self) -> float:
        """When the units were last looked at."""
        return (self.lower or 0.0) if self.working else self.upper


@dataclass
class Group:
    """`size` is the number of units where the file states it; any not listed survived."""

    label: str | None
    profile: Profile | None
    variables: Variables
    rows: list[Row] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    size: int | None = None
    one_shot: bool = False


def grouped(table: Table, rows: Sequence[Row]) -> list[Group]:
    """Rows by label, or by stress where there are no labels, in order of first appearance."""
    stresses, labels = StressColumns(table, rows), table.column("group")
    numbers = table.column("group_number")
    groups: dict[Hashable, Group] = {}
    by_label: dict[Hashable, list[Group]] = {}
    settings = table.columns("group", "group_number", "profile") + stresses.columns
    by_cells: dict[Hashable, Group] = {}
    for row in rows:
        # Hashing a profile is slow, and most rows repeat the cells of an earlier one.
        if (group := by_cells.get(cells := tuple([row[at] for at in settings]))) is not None:
            group.rows.append(row)
            continue
        profile = stresses.profile(row)
        label = None if labels is None else label_from(table, row, labels)
        key = (row[numbers], label if label is None or table.stored else label.casefold(), profile)
        if (group := groups.get(key)) is None:
            group = groups[key] = Group(label, profile, stresses.variables)
            by_label.setdefault(key[:2], []).append(group)
        by_cells[cells] = group
        group.rows.append(row)
    for parts in by_label.values() if labels is not None else ():
        if parts[1:]:
            _divide_lot(table, parts, alone=len(by_label) == 1)
    return list(groups.values())


def _divide_lot(table: Table, parts: list[Group], *, alone: bool) -> None:
    """A lot may be tested at several stresses side by side. A group has only one."""
    labels = table.require("group")
    if (
        table.stored
        or not {"lot", "batch"} & set(words(table.headers[labels]))
        or _in_turn(table, parts)
    ):
        raise table.error(
            f"group {parts[0].label} has another stress in row {parts[0].rows[0].number}. If these "
            f"are other units, pass {table.naming('factor', labels)}. For a stress that changes "
            'with time, skip the stress column with columns={"ignore": ...} and give the profile '
            "in stresses.",
            parts[1].rows[0],
            labels,
        )
    for part in parts:
        levels = ", ".join(part.rows[0].text(at) for at in table.columns(*VARIABLES, *CYCLE))
        part.label = None if alone else f"{part.label} at {levels}"


def _in_turn(table: Table, parts: list[Group]) -> bool:
    """Whether the inspections under each stress begin when those under another have ended."""
    spans = []
    for part in parts:
        cells = ((row, at) for row in part.rows for at in table.columns(*TIMES))
        times = [table.number(row, at) for row, at in cells if is_number(row[at])]
        spans.append((min(times, default=0), max(times, default=0)))
    in_turn = all(first[1] <= second[0] != first[0] for first, second in pairwise(sorted(spans)))
    return in_turn and not table.layout_is("exact", "one-shot")


def label_from(table: Table, row: Row, column: int, text: str | None = None) -> str:
    text = row.text(column) if text is None else text
    if not text:
        raise table.error("the group's label is missing. Fill it in on every row.", row, column)
    if table.grid.guessed_encoding and _GARBLED.search(text):
        table.notices.append(
            "The file is not UTF-8 and was read as Western European, which may garble its labels. "
            'State its code page, as in encoding="cp1251".'
        )
    if table.stored:
        return stored.label_from(text)
    text = tidy(text)
    # Results put the word "Group" before a label themselves.
    numbered = re.fullmatch(r"group[\s_]*(\d+)(?:\s*\$?\(.*\)\$?)?", text, re.IGNORECASE)
    return numbered[1] if numbered else text


def stated_size(table: Table, group: Group, column: int | None) -> int | None:
    """The number of units that a column gives the group, on one of its rows or on all."""
    if column is None:
        return None
    sizes = {table.count(row, column): row for row in group.rows if row[column] != ""}
    if len(sizes) > 1:
        first, second, *_ = sizes
        raise table.error(
            f"the group has {second} units here but {first} in row {sizes[first].number}. "
            "Give its size at the start of the test.",
            sizes[second],
            column,
        )
    return next(iter(sizes), None)


def split_by_time(group: Group) -> list[Group]:
    """A one-shot group for each time at which some of the units were inspected."""
    by_time: dict[float, list[Entry]] = {}
    for entry in group.entries:
        by_time.setdefault(entry.time, []).append(entry)
    relabel = group.label is not None and len(by_time) > 1
    return [
        Group(
            f"{group.label} at {time:g}" if relabel else group.label,
            group.profile,
            group.variables,
            [entry.row for entry in entries],
            entries,
            one_shot=True,
        )
        for time, entries in by_time.items()
    ]
