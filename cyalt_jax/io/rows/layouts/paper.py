"""Intervals down and groups across, as papers print them."""

import math
import re

from cyalt_jax.io.columns import headers
from cyalt_jax.io.columns.checks import is_harmless
from cyalt_jax.io.columns.notation import NO_BOUND, interval_ends, is_number
from cyalt_jax.io.columns.table import Span, Table
from cyalt_jax.io.columns.totals import without_totals
from cyalt_jax.io.columns.vocabulary import CYCLE, STRESSES, is_total, plain, role_of, words
from cyalt_jax.io.rows.groups import Entry, Group, label_from
from cyalt_jax.io.rows.stresses import Setting, Variables, profile_from, stress_names
from cyalt_jax.io.tables.grid import Row

_NUMERAL = r"[-−+]?\d+(?:[.,]\d+)*"
_ASSIGNED = re.compile(rf"([^\W\d]\w*)\s*[=:]\s*({_NUMERAL})\s*(°?\s*[CFK]\b)?", re.IGNORECASE)
_WITH_UNIT = re.compile(rf"(?<![\w.,-])({_NUMERAL})\s*([°º]?\s*[^\W\d_]+|%\s*RH)", re.IGNORECASE)
_UNIT_ROLES = {"c": "celsius", "k": "kelvin", "f": "fahrenheit", "v": "voltage", "%rh": "humidity"}


def paper_groups(table: Table) -> list[Group]:
    if (causes := table.column("cause")) is not None:
        raise table.error(
            "causes cannot be read with groups across. Give a row for each group, interval and "
            "cause, with a count column. If these are not groups, give their roles in columns.",
            table.header,
            causes,
        )
    times = table.require("interval", "time", "upper")
    bounds = {times, *table.columns("lower")} if table.roles[times] == "upper" else {times}
    others = [at for at, role in enumerate(table.roles) if at not in bounds and role != "ignore"]
    totals = [at for at in others if is_total(table.headers[at])]
    columns = [at for at in others if at not in totals and not is_harmless(table, at)]
    if not columns:
        raise table.error("there is no column of counts. Add one for each group.", table.header)
    described = [row for row in (*table.preamble, *table.rows) if _describes(row, columns)]
    set_aside = set(map(id, described))
    rows = [row for row in table.rows if id(row) not in set_aside]
    # A row of unknown meaning is to be reported as such, not as a wrong total further down.
    _spans(table, [row for row in rows if row[times] and not is_total(row.text(times))], times)
    rows = without_totals(table, columns, rows)
    spans = _spans(table, rows, times)
    _check_totals_across(table, rows, columns, totals)
    groups = [_group(table, column, described) for column in columns]
    for group, column in zip(groups, columns, strict=True):
        group.entries = _entries(table, rows, spans, column, times)
        if group.size is None and not any(upper == math.inf for _, upper in spans):
            raise table.error(
                "read as a group's failures, this column lacks its survivors. Add a row "
                "Survivors or Units. If it is not a group, give its role in columns.",
                table.header,
                column,
            )
        stated = (group.profile is None, group.variables)
        if stated != (groups[0].profile is None, groups[0].variables):
            problem = "the groups state different stresses. Give each the same ones, in one unit."
            raise table.error(problem, table.header, column)
    return groups


def _describes(row: Row, columns: list[int]) -> bool:
    return headers.describes_groups(row) and any(is_number(row[column]) for column in columns)


def _spans(table: Table, rows: list[Row], times: int) -> list[Span]:
    spans: dict[Span, Row] = {}
    result = []
    role = table.roles[times]
    for row in rows:
        span: Span
        if role == "interval" or (role == "upper" and "lower" in table.roles):
            span = table.bounds(row)
        elif (ends := interval_ends(row.text(times))) and not ends[1]:
            span = None if ends[0] is None else table.time(row, times, ends[0]), math.inf
        else:
            span = None, table.time(row, times)
        if span != (None, math.inf) and spans.setdefault(span, row) is not row:
            raise table.error(
                f"row {spans[span].number} has the same interval. With groups across, give each "
                'interval once. Otherwise name the counts with columns={"count": ...}.',
                row,
                times,
            )
        result.append(span)
    return result


def _entries(
    table: Table, rows: list[Row], spans: list[Span], column: int, times: int
) -> list[Entry]:
    entries: list[Entry] = []
    latest = 0.0
    for row, (lower, upper) in zip(rows, spans, strict=True):
        latest = latest if upper == math.inf else max(latest, upper)
        if plain(row.text(column)) in NO_BOUND:
            if lower is None:
                raise table.error(
                    "the count is missing. Write 0 for none. If the groups were inspected at "
                    'different times, give each row an interval, such as "100-200" or ">200".',
                    row,
                    column,
                )
            continue
        if lower is None and upper == math.inf:
            if not any(entry.upper == latest for entry in entries):
                raise table.error(
                    f"the group has no count for the interval up to {latest:g}, so the time of "
                    'these units is unclear. Write 0 there, or a time here, as in ">500".',
                    row,
                    column,
                )
            lower = latest
        entries.append(Entry(lower, upper, table.count(row, column), row, times))
    if not entries:
        raise table.error("the group has no counts. Add them.", table.header, column)
    return entries


def _check_totals_across(
    table: Table, rows: list[Row], columns: list[int], totals: list[int]
) -> None:
    for column in totals:
        for row in (row for row in rows if row[column] != ""):
            total = sum(table.count(row, at) for at in columns if is_number(row[at]))
            if table.count(row, column) != total:
                problem = f"the groups on this row add up to {total}. Correct the counts."
                raise table.error(problem, row, column)


def _group(table: Table, column: int, described: list[Row]) -> Group:
    header = table.headers[column]
    settings, size = [], None
    for row in described:
        name = headers.row_name(row)
        if (role := str(role_of(name))) in (*STRESSES, *CYCLE):
            settings.append(Setting(role, name, row[column], row, column))
        else:
            size = table.count(row, column)
    in_header = [] if settings else _header_settings(table, column)
    only_stresses = in_header and not words(_WITH_UNIT.sub("", _ASSIGNED.sub("", header[:200])))
    label = None if only_stresses else label_from(table, table.header, column, header)
    settings += in_header
    profile = profile_from(table, settings)
    return Group(
        label, profile, Variables(stress_names(table, settings)), [table.header], size=size
    )


def _header_settings(table: Table, column: int) -> list[Setting]:
    """The stresses in a header such as "150 °C" or "floor=0.3, ceiling=0.7, tau=0.5"."""
    header = table.headers[column][:200]
    found = [(f"{name} {unit}", value) for name, value, unit in _ASSIGNED.findall(header)]
    for value, unit in _WITH_UNIT.findall(_ASSIGNED.sub(" ", header)):
        # Under "Lot 2C" or "Group 1F", the letter is part of a label.
        if len(unit.strip()) > 1 or re.match(rf"{_NUMERAL}\s*[A-Za-z]\b", header):
            found.append((_UNIT_ROLES.get(plain(unit).replace(" ", ""), unit), value))
    return [
        Setting(role, name, value, table.header, column)
        for name, value in found
        if (role := role_of(name) or "") in (*STRESSES, *CYCLE)
    ]
