"""A row per interval."""

import math

from cyalt_jax.io.grid import Row
from cyalt_jax.io.groups import Entry, Group, grouped, split_by_time, stated_size
from cyalt_jax.io.layouts.exact import has_failed
from cyalt_jax.io.table import Table


def standard_groups(table: Table) -> list[Group]:
    counts = table.require("count", "failures", "units")
    sizes = next((at for at in table.columns("units", "tested") if at != counts), None)
    bounds = ("interval",) if "interval" in table.roles else ("lower", "upper")
    used = (str(table.roles[at]) for at in (counts, sizes) if at is not None)
    table.allow_only("standard", *bounds, *used, "inspected_at", "status")
    groups = grouped(table, table.without_totals([counts]))
    for group in groups:
        for row in group.rows:
            group.entries.append(_entry(table, row, counts, group.entries))
    if "inspected_at" in table.roles or any(map(_is_plainly_one_shot, groups)):
        groups = [part for group in groups for part in _one_shot_parts(table, group)]
    for group in groups:
        group.size = stated_size(table, group, sizes)
    return groups


def _entry(table: Table, row: Row, counts: int, earlier: list[Entry]) -> Entry:
    lower, upper = table.bounds(row)
    if lower is None:
        lower = max((entry.time for entry in earlier), default=0.0)
    if (status := table.column("status")) is not None:
        failed = has_failed(table, row, status)
        if not failed and lower == upper:
            upper = math.inf
        if failed == (upper == math.inf):
            raise table.error(
                f"{row.text(status)!r} contradicts the interval. Leave the upper bound blank for "
                "working units, and only for them.",
                row,
                status,
            )
    column = table.require("interval", "lower" if upper == math.inf else "upper")
    return Entry(lower, upper, table.count(row, counts), row, column)


def _starts_at_zero(group: Group) -> bool:
    return all(entry.working or entry.lower == 0 for entry in group.entries)


def _is_plainly_one_shot(group: Group) -> bool:
    """Whether intervals from 0 overlap. Unlike running totals, each has its own survivors."""
    failed = {entry.time for entry in group.entries if not entry.working}
    working = {entry.time for entry in group.entries if entry.working}
    overlap = bool(failed and working) and min(working) < max(failed)
    return overlap and failed <= working and _starts_at_zero(group)


def _one_shot_parts(table: Table, group: Group) -> list[Group]:
    if (column := table.column("inspected_at")) is None:
        failed = {entry.time for entry in group.entries if not entry.working}
        splits = _is_plainly_one_shot(group) or (_starts_at_zero(group) and len(failed) < 2)
        return split_by_time(group) if splits else [group]
    for entry in group.entries:
        if table.time(entry.row, column) != entry.time or (entry.lower and not entry.working):
            raise table.error(
                "units inspected once either failed between 0 and this time, or were working at "
                'it. Correct the interval, or skip the column with columns={"ignore": ...}.',
                entry.row,
                column,
            )
    return split_by_time(group)
