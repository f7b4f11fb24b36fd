"""Counts or lifetimes from a file or a table."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from cyalt_jax import validation
from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import PerGroup
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import warn
from cyalt_jax.io import cells, checks, headers, sources, stored
from cyalt_jax.io.assembly import assembled
from cyalt_jax.io.dates import dates_to_hours
from cyalt_jax.io.layouts.choice import groups_in
from cyalt_jax.io.options import Options, coded_kinds, named_roles
from cyalt_jax.io.roles import roles_in_words, settle_roles, stated_time_unit
from cyalt_jax.io.table import Table
from cyalt_jax.io.wide import join_second_header, lengthen
from cyalt_jax.model.profile_base import Level, Profile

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
    table = Table(sources.load(source, rate, encoding, sheet), options)
    data = _data(table, schedule, stresses)
    for notice in dict.fromkeys(table.notices):
        warn(f"{table.grid.name}: {notice}")
    return Reading(data, roles_in_words(table), stated_time_unit(table))


def read_content(name: str, content: bytes) -> Data | Lifetimes:
    """What `read` would find in a file with this content."""
    grid = sources.content_grid(name, content, partial(headers.header_rating, named={}), None, None)
    return _data(Table(grid, Options()), None, None)


def _data(table: Table, schedule: object, stresses: object) -> Data | Lifetimes:
    stored.check_version(table)
    stored.find_variables(table)
    checks.note_hidden(table)
    settle_roles(table)
    join_second_header(table)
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
