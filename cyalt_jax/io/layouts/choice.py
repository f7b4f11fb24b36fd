"""Telling a table's layout from its columns."""

import math
from collections.abc import Callable

from cyalt_jax.io import headers
from cyalt_jax.io.checks import is_harmless
from cyalt_jax.io.groups import Group
from cyalt_jax.io.layouts.paper import paper_groups
from cyalt_jax.io.layouts.readout import one_shot_groups, readout_groups, readout_or_one_shot_groups
from cyalt_jax.io.layouts.records import exact_groups, standard_groups
from cyalt_jax.io.notation import interval_ends, is_number
from cyalt_jax.io.table import Table
from cyalt_jax.io.vocabulary import COUNTS, CYCLE, TIMES, VARIABLES, is_total, words

Layout = Callable[[Table], list[Group]]
LAYOUTS: dict[str, Layout] = {
    "standard": standard_groups,
    "readout": readout_groups,
    "one-shot": one_shot_groups,
    "paper": paper_groups,
    "exact": exact_groups,
}


def groups_in(table: Table) -> list[Group]:
    _find_interval_column(table)
    layout = table.options.layout
    return (LAYOUTS[layout] if layout else _evident_layout(table))(table)


def _find_interval_column(table: Table) -> None:
    """Intervals may stand under "Hours", or under a corner that names nothing."""
    column = table.column("time") if table.columns(*TIMES) else 0
    if column is not None and "interval" not in table.roles:
        ends = (
            interval_ends(c)
            for row in table.rows
            if isinstance(c := row[column], str) and not is_number(c)
        )
        if any(each and each[1] for each in ends):
            table.roles[column] = "interval"


def _evident_layout(table: Table) -> Layout:
    def has(*roles: str) -> bool:
        return bool(table.columns(*roles))

    if not has(*COUNTS, *VARIABLES, *CYCLE, "group", "status") and _has_groups_across(table):
        return paper_groups
    counts_units = has("units", "tested", "survivors", "withdrawn")
    per_inspection = has("failures", "count", "cumulative") and counts_units and not has("status")
    if has("lower", "interval"):
        is_life_table = per_inspection and not has("inspected_at") and not _lists_survivors(table)
        return readout_groups if is_life_table else standard_groups
    if not per_inspection:
        return readout_groups if has("inspected_at", "cumulative", "survivors") else exact_groups
    if has("withdrawn") and not has("failures", "cumulative"):
        _refuse_flags(table)
    follows_units = has("withdrawn", "cumulative", "upper") or any(
        {"risk", "on"} & set(words(table.headers[column])) for column in table.columns("units")
    )
    if has("inspected_at", "tested") and not follows_units:
        return readout_or_one_shot_groups
    return readout_groups


def _has_groups_across(table: Table) -> bool:
    """Whether unknown columns hold counts, rather than the stresses of single units."""
    unknown = [column for column in table.columns(None) if not is_harmless(table, column)]
    if not any(is_number(row[column]) for column in unknown for row in table.rows):
        return False
    times = [tuple(row[at] for at in table.columns(*TIMES)) for row in table.rows]
    if "interval" in table.roles or any(map(headers.describes_groups, table.preamble)):
        return True
    if "lower" in table.roles:
        return len(set(times)) == len(times)
    return not all(is_number(cell) for cells in times for cell in cells)


def _lists_survivors(table: Table) -> bool:
    column = table.require("interval", "lower")
    rows = (row for row in table.rows if not any(is_total(str(cell)) for cell in row.cells))
    return any(row[column] != "" and table.bounds(row)[1] == math.inf for row in rows)


def _refuse_flags(table: Table) -> None:
    column = table.require("withdrawn")
    if not any(is_number(row[column]) and table.number(row, column) > 1 for row in table.rows):
        raise table.error(
            'if this counts units, pass layout="readout". If it marks rows whose units did not '
            'fail, pass layout="exact".',
            table.header,
            column,
        )
