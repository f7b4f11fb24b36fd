"""Records of units that were each inspected once, as one-shot groups."""

from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import status_of
from cyalt_jax.io.columns.vocabulary import bare
from cyalt_jax.io.rows.groups import Group, split_by_time


def split_if_inspected_once(table: Table, groups: list[Group]) -> list[Group]:
    if table.holds_lifetimes or table.cumulative or table.followed:
        return groups
    if (column := table.column("inspected_at")) is not None:
        for group in groups:
            _check_inspection_times(table, group, column)
        return [part for group in groups for part in split_by_time(group)]
    plainly = [_is_plainly_one_shot(table, group) for group in groups]
    parts = []
    for group, plain in zip(groups, plainly, strict=True):
        lone = any(plainly) and _starts_at_zero(group) and len(_failure_times(group)) < 2
        if not plain:
            _refuse_running_totals(table, group)
        parts += split_by_time(group) if plain or lone else [group]
    return parts


def _starts_at_zero(group: Group) -> bool:
    return all(entry.working or entry.lower == 0 for entry in group.entries)


def _failure_times(group: Group) -> set[float]:
    return {entry.time for entry in group.entries if not entry.working}


def _is_plainly_one_shot(table: Table, group: Group) -> bool:
    """Whether intervals from 0 overlap. Unlike running totals, each has its own survivors."""
    failed, working = _failure_times(group), {e.time for e in group.entries if e.working}
    if not failed or not _starts_at_zero(group) or min(failed | working) == max(failed):
        return False
    words = {bare(entry.row.text(table.column("status"))) for entry in group.entries}
    kinds = {table.options.codes.get(word) or status_of(word) for word in words}
    return failed <= working or "left" in kinds


def _refuse_running_totals(table: Table, group: Group) -> None:
    if not _starts_at_zero(group):
        return
    failures = sorted((e for e in group.entries if not e.working), key=lambda entry: entry.time)
    counts = [entry.units for entry in failures]
    rising = 1 < len(counts) == len(_failure_times(group)) and counts == sorted(counts)
    settled = table.options.cumulative is False or "status" in table.roles
    if rising and table.columns("count", "failures") and not settled:
        raise table.error(
            "the intervals all start at 0. If these are running totals, pass cumulative=True. If "
            "each row counts other units, pass cumulative=False.",
            failures[1].row,
            failures[1].column,
        )


def _check_inspection_times(table: Table, group: Group, column: int) -> None:
    for entry in group.entries:
        if table.time(entry.row, column) != entry.time or (entry.lower and not entry.working):
            raise table.error(
                "units inspected once either failed between 0 and this time, or were working at "
                "it. Correct the interval, or skip the column with "
                f"{table.naming('ignore', column)}.",
                entry.row,
                column,
            )
