"""Counts or lifetimes from a file or a DataFrame."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import PerGroup
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import warn
from cyalt_jax.io import headers, sources, stored
from cyalt_jax.io.assembly import assembled
from cyalt_jax.io.checks import check_shape
from cyalt_jax.io.layouts.choice import groups_in
from cyalt_jax.io.options import Options, coded_kinds, named_roles
from cyalt_jax.io.roles import settle_roles
from cyalt_jax.io.table import Table
from cyalt_jax.model.profile_base import Level, Profile

if TYPE_CHECKING:
    import pandas as pd


def read(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    schedule: PerGroup | None = None,
    stresses: Profile | float | Sequence[Profile | Level] | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    codes: Mapping[str, object] | None = None,
    variables: Sequence[str] = (),
) -> Data | Lifetimes:
    """The life test in `source`: a CSV, TSV or xlsx file, or a DataFrame.

    The result is `Data` if the rows are counts on a schedule, or `schedule` gives the inspection
    times to count them into. Otherwise it is `Lifetimes`.

    `columns` maps roles to headers that are not recognised, as in {"count": "Broken"}; the role
    "ignore" skips columns. `variables` are the names in a formula: their columns become stresses
    or factors under those names. `stresses` gives the profiles of a file that states none. It and
    `schedule` are given once, or once per group in order of first appearance.

    The other options settle what a file leaves open. `codes` explains a status column, as in
    {"failed": 2, "censored": 1}. `layout` is "standard", "readout", "one-shot", "paper" or
    "exact"; `decimal` is "." or ","; `encoding` names a text file's encoding, and `sheet` a
    workbook's sheet.
    """
    options = Options(
        named=named_roles(columns),
        codes=coded_kinds(codes),
        variables=[variables] if isinstance(variables, str) else list(map(str, variables)),
        layout=layout,
        decimal=decimal,
        scheduled=schedule is not None,
    )
    rate = partial(headers.header_rating, named=options.named)
    table = Table(sources.load(source, rate, encoding, sheet), options)
    data = _data(table, schedule, stresses)
    for notice in dict.fromkeys(table.notices):
        warn(f"{table.grid.name}: {notice}")
    return data


def read_content(name: str, content: bytes) -> Data | Lifetimes:
    """What `read` would find in a file with this content."""
    grid = sources.content_grid(name, content, partial(headers.header_rating, named={}), None, None)
    return _data(Table(grid, Options()), None, None)


def _data(table: Table, schedule: Any, stresses: Any) -> Data | Lifetimes:
    stored.check_version(table)
    stored.find_variables(table)
    settle_roles(table)
    check_shape(table)
    return assembled(table, groups_in(table), schedule, stresses)
