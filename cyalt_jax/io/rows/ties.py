"""Whether the failure times that tie in a table are readouts."""

import numpy as np

from cyalt_jax.data.readouts import readouts_in
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import bare, words
from cyalt_jax.io.rows.groups import Entry, Group

_READOUT_WORDS = {"readout", "readpoint", "read", "inspection"}


def tied_readouts(table: Table, groups: list[Group], *, countable: bool) -> list[float] | None:
    """The schedule that the exact times turn out to be. `countable` is whether one can be given."""
    if table.stored or table.options.scheduled or table.options.layout == "exact":
        return None
    entries = [entry for group in groups for entry in group.entries]
    exact = [entry for entry in entries if entry.lower == entry.upper and entry.units]
    if not exact:
        return None
    first = exact[0]
    if "exact" in words(f"{table.headers[first.column]} {first.row.text(table.flags)}"):
        return None
    lower, upper, units = np.array([(e.lower or 0.0, e.upper, e.units) for e in entries]).T
    members = np.repeat(np.arange(len(groups)), [len(group.entries) for group in groups])
    if (found := readouts_in(lower, upper, units, members)) is None:
        _note_few_ties(table, exact)
        return None
    as_bounds = "" if countable else "give the readout before each in a column headed lower"
    advice = found.advice('layout="exact"', as_bounds) + _if_inspected_once(table, first)
    if not found.certain:
        raise table.error(advice, table.header, first.column)
    table.notices.append(advice)
    return found.times


def _note_few_ties(table: Table, exact: list[Entry]) -> None:
    """Too few ties prove nothing, but the table's words may speak of readouts."""
    tied = len({entry.time for entry in exact}) < sum(entry.units for entry in exact)
    if tied and table.flags is not None and table.layout_is("exact"):
        headed = _READOUT_WORDS & set(words(table.headers[exact[0].column]))
        if headed or _has_passes(table):
            table.notices.append(
                "The failure times are read as exact. If failures were found at readouts, give "
                f"those times as schedule.{_if_inspected_once(table, exact[0])}"
            )


def _has_passes(table: Table) -> bool:
    return any(bare(word).startswith("pass") for word in table.meanings)


def _if_inspected_once(table: Table, failure: Entry) -> str:
    if table.flags is None:
        return ""
    word = failure.row.text(table.flags)
    return f' If each unit was inspected only once, pass codes={{"left": {word!r}}}.'
