"""Telling a table's layout from its columns."""

import math

from cyalt_jax.io.columns import headers
from cyalt_jax.io.columns.checks import is_harmless
from cyalt_jax.io.columns.notation import interval_ends, is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import COUNTS, CYCLE, TIMES, VARIABLES, is_total, words
from cyalt_jax.io.rows.groups import Group
from cyalt_jax.io.rows.layouts.paper import paper_groups
from cyalt_jax.io.rows.layouts.readout import one_shot_groups, readout_groups
from cyalt_jax.io.rows.layouts.records import exact_groups, standard_groups
from cyalt_jax.io.rows.layouts.running import (
    ONE_SHOT,
    RUNNING,
    Layout,
    attempt,
    groups_of_new_failures,
    running_reading,
    said_to_be_one_shot,
    said_to_be_running,
    withdrawals,
)

# With fewer units on a row, a Fail of 0 or 1 is as likely to mark them all.
_SAMPLE = 5
LAYOUTS: dict[str, Layout] = {
    "standard": standard_groups,
    "readout": readout_groups,
    "one-shot": one_shot_groups,
    "paper": paper_groups,
    "exact": exact_groups,
}


def groups_in(table: Table) -> list[Group]:
    _find_interval_column(table)
    if table.options.layout in (None, "readout", "one-shot"):
        _find_sample_sizes(table)
    table.layout = table.options.layout or _evident_layout(table)
    if table.layout == "exact" and table.columns("lower", "interval"):
        # Records may give both bounds, which are equal for an exact time.
        table.layout = "standard"
    return groups_of_new_failures(table, LAYOUTS[table.layout])


def _find_sample_sizes(table: Table) -> None:
    """Beside failures, a quantity is the units on test, or those that a Fail of 0 or 1 marks."""
    sizes, failures = table.column("count"), table.column("failures")
    if sizes is None or failures is None or table.columns("units", "tested", "status"):
        return
    rows = [row for row in table.rows if is_number(row[failures]) and is_number(row[sizes])]
    pairs = {(table.number(row, sizes), table.number(row, failures)) for row in rows}
    if not pairs or (table.columns("lower", "interval") and _lists_survivors(table)):
        return
    trial = table.copy()
    trial.roles[sizes] = "units"
    groups = attempt(trial, readout_groups)
    adds_up = groups and not withdrawals(groups) and any(group.rows[1:] for group in groups)
    proven = adds_up and min(pairs)[0] >= _SAMPLE
    if proven or table.options.layout or max(failed for _, failed in pairs) > 1:
        table.roles[sizes] = "units"
        return
    marked, unmarked = ({size for size, failed in pairs if failed == flag} for flag in (1, 0))
    if min(marked, default=2) > 1 and (groups or (marked and marked <= unmarked)):
        problem = (
            f"1 could be one failure, or say that all the row's units failed. For the first, pass "
            f"{table.naming('units', sizes)}. For the second, pass "
            f"{table.naming('status', failures)}."
        )
        if not table.options.scheduled:
            raise table.error(problem, table.header, failures)
        table.notices.append(f"Under {table.headers[failures]!r}, {problem} The second is assumed.")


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


def _evident_layout(table: Table) -> str:
    def has(*roles: str) -> bool:
        return bool(table.columns(*roles))

    if not has(*COUNTS, *VARIABLES, *CYCLE, "group", "status") and _has_groups_across(table):
        return "paper"
    counts_units = has("units", "tested", "survivors", "withdrawn")
    per_inspection = has("failures", "count", "cumulative") and counts_units and not has("status")
    if has("lower", "interval"):
        is_life_table = per_inspection and not has("inspected_at") and not _lists_survivors(table)
        return "readout" if is_life_table else "standard"
    if not per_inspection:
        return "readout" if has("inspected_at", "cumulative", "survivors") else "exact"
    if has("withdrawn") and not has("failures", "cumulative"):
        _refuse_flags(table)
    follows_units = has("withdrawn", "cumulative", "upper") or any(
        {"risk", "on"} & set(words(table.headers[column])) for column in table.columns("units")
    )
    if has("inspected_at", "tested") and not follows_units:
        return _readout_or_one_shot(table)
    return "readout"


def _readout_or_one_shot(table: Table) -> str:
    """For headers such as "tested", which tests of both kinds use."""
    if not (groups := attempt(table, readout_groups)):
        return "one-shot"
    units = table.require("units", "tested", "survivors")
    repeated = [group for group in groups if len(group.rows) > 1]
    stated = [[row[units] for row in group.rows if row[units] != ""] for group in repeated]
    constant = any(len(column) > 1 for column in stated) and all(len(set(c)) < 2 for c in stated)
    if (constant or withdrawals(groups)) and not said_to_be_running(table):
        if said_to_be_one_shot(table):
            return "one-shot"
        problem = 'if the same units were inspected again and again, pass layout="readout".'
        running = f" {RUNNING}" if running_reading(table, readout_groups) else ""
        raise table.error(f"{problem}{running} {ONE_SHOT}", table.header, units)
    return "readout"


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
