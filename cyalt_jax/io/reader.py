"""Counts or lifetimes from a file or a table."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from cyalt_jax import validation
from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import PerGroup
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.io.columns import cells, checks, headers, stored
from cyalt_jax.io.columns.dates import dates_to_hours
from cyalt_jax.io.columns.degradation import sign_of_degradation
from cyalt_jax.io.columns.notation import is_number
from cyalt_jax.io.columns.options import Options, coded_kinds, named_roles
from cyalt_jax.io.columns.repairs import sign_of_repairs
from cyalt_jax.io.columns.roles import roles_in_words, settle_roles, stated_time_unit
from cyalt_jax.io.columns.survey import Column
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import plain
from cyalt_jax.io.columns.wide import join_second_header, lengthen
from cyalt_jax.io.rows.assembly import assembled
from cyalt_jax.io.rows.layouts.choice import groups_in
from cyalt_jax.io.tables import sources
from cyalt_jax.io.tables.grid import Grid
from cyalt_jax.stress.profile_base import Level, Profile

if TYPE_CHECKING:
    import pandas as pd


class Reading(NamedTuple):
    """`columns` pairs each header with the role that it was given."""

    data: Data | Lifetimes
    columns: list[tuple[str, str]]
    time_unit: str | None


def read(
    source: "str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame",
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    schedule: PerGroup | None = None,
    stresses: Profile | float | Sequence[Profile | Level] | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    codes: Mapping[str, object] | None = None,
    cumulative: bool | None = None,
    start_date: str | date | None = None,
    variables: Sequence[str] = (),
    assume_lifetimes: bool = False,
) -> Data | Lifetimes:
    r"""Read a life test from a file or a table.

    What has to be assumed draws a `CyaltWarning`. What cannot be told raises `CyaltError`, which
    names the option that settles it.

    Args:
        source: A path or an open file (CSV, TSV, xlsx, xls or ods), "-" for standard input, or a
            table of pandas, polars or pyarrow.
        columns: Maps roles to headers that are not recognised, as in {"count": "Broken"}. The role
            "ignore" skips columns.
        schedule: The inspection times to count the rows into: one list, or one for each group in
            order of first appearance.
        stresses: The levels or profiles of a file that states none: one, or one for each group.
        layout: "standard", "readout", "one-shot", "paper" or "exact"; by default told from the
            headers.
        decimal: The decimal mark, "." or ",".
        encoding: A text file's encoding.
        sheet: The name of a workbook's sheet.
        codes: Explains a status column, as in {"failed": 2, "censored": 1}. The other kinds are
            "left" and "interval".
        cumulative: Whether the failures are running totals.
        start_date: When a test with dated readouts began.
        variables: The names in a formula. Their columns become stresses or factors by those names.
        assume_lifetimes: Whether to read a table that looks like measurements of degradation or a
            log of repairs, which is otherwise refused.

    Returns:
        `Data` if the rows are counts on a schedule or `schedule` is given, and else `Lifetimes`.

    Example:
        >>> import io
        >>> sheet = io.StringIO("Temp,Sample size,168h,500h\n125C,77,0,2\n150C,77,3,9")
        >>> cy.read(sheet, cumulative=False).headline
        '14 failures among 154 units in 2 groups'
    """
    return reading_of(
        source,
        columns=columns,
        schedule=schedule,
        stresses=stresses,
        codes=codes,
        variables=variables,
        start_date=start_date,
        encoding=encoding,
        sheet=sheet,
        layout=layout,
        decimal=decimal,
        cumulative=cumulative,
        assume_lifetimes=assume_lifetimes,
    ).data


def reading_of(
    source: object,
    *,
    columns: object = None,
    schedule: object = None,
    stresses: object = None,
    codes: object = None,
    variables: Sequence[str] = (),
    start_date: object = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **settled: Any,
) -> Reading:
    """What `read` finds, and how it understood the columns."""
    options = Options(
        named=named_roles(columns),
        codes=coded_kinds(codes),
        variables=list(map(str, validation.listed(variables, "variables") if variables else ())),
        start_date=None if start_date is None else str(start_date).strip(),
        scheduled=schedule is not None,
        **settled,
    )
    rate = partial(headers.header_rating, named=options.named)
    table = _life_table(sources.load(source, rate, encoding, sheet), options)
    try:
        data = _data(table, schedule, stresses)
    except CyaltError as error:
        raise CyaltError(f"{error}{_group_hint(table, str(error), schedule, stresses)}") from None
    for notice in dict.fromkeys(table.notices):
        warn(f"{table.grid.name}: {notice}")
    return Reading(data, roles_in_words(table), stated_time_unit(table))


def read_content(name: str, content: bytes) -> Data | Lifetimes:
    """What `read` would find in a file with this content."""
    grid = sources.content_grid(name, content, partial(headers.header_rating, named={}), None, None)
    return _data(_table(grid, Options()), None, None)


def _life_table(grid: Grid, options: Options) -> Table:
    """Other studies are refused first, since mending their tables would be wasted work."""
    try:
        table = _table(grid, options)
    except CyaltError:
        if grid.rows:
            _refuse_under_other_headers(grid, options)
        raise
    _refuse_other_studies(table)
    # A row of data passes for the headers if it alone has a known word, such as "End".
    if any(map(is_number, table.header.cells)):
        _refuse_under_other_headers(grid, options)
    return table


def _refuse_under_other_headers(grid: Grid, options: Options) -> None:
    try:
        table = _table(grid, options, headers.first_full_row(grid))
    except CyaltError:
        return
    _refuse_other_studies(table)


def _table(grid: Grid, options: Options, position: int | None = None) -> Table:
    if position is None:
        position = headers.header_position(grid, options.named)
    table = Table(grid, options, position)
    stored.check_version(table)
    stored.find_variables(table)
    checks.note_hidden(table)
    settle_roles(table)
    join_second_header(table)
    return table


def _group_hint(table: Table, problem: str, schedule: object, stresses: object) -> str:
    """Names a column that was left out, if the table can be read once it divides the rows."""
    role = "factor" if "group" in table.roles else "group"
    unmentioned = [
        at for at in checks.possible_groups(table) if table.naming("ignore", at) not in problem
    ]
    for column in unmentioned[:3]:
        named = {**table.options.named, plain(table.header.text(column)): role}
        with suppress(CyaltError):
            _data(_table(table.grid, replace(table.options, named=named)), schedule, stresses)
            header = table.headers[column]
            return f" If {header!r:.60} tells the groups apart, pass {table.naming(role, column)}."
    return ""


def _data(table: Table, schedule: object, stresses: object) -> Data | Lifetimes:
    checks.check_shape(table)
    if not table.stored:
        lengthen(table)
        cells.fill_down(table)
        dates_to_hours(table)
        cells.lift_units(table)
        cells.split_fractions(table)
    checks.check_roles(table)
    groups = groups_in(table)
    checks.note_unread(table)
    checks.note_percentages(table)
    checks.note_transformed(table)
    return assembled(table, groups, schedule, stresses)


def _refuse_other_studies(table: Table) -> None:
    if table.options.assume_lifetimes or table.stored:
        return
    columns = [Column(table, at) for at in range(len(table.roles))]
    if sign := sign_of_degradation(table, columns):
        kind = "measurements of degradation"
        remedy = "Give the time at which each unit crossed a failure threshold, and a status."
    elif sign := sign_of_repairs(table, columns):
        kind = "a log of repairs (recurrent events), where the same machines fail again and again"
        remedy = "Keep each machine's first failure, or its last time if it had none."
    else:
        return
    raise table.error(
        f"this looks like {kind}: {sign}. cyalt-jax analyses the time to one failure of each unit. "
        f"{remedy} If the rows are such lifetimes after all, pass assume_lifetimes=True."
    )
