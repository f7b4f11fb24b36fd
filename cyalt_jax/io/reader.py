"""Counts from a file or a DataFrame."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from cyalt_jax import validation
from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import PerGroup
from cyalt_jax.errors import warn
from cyalt_jax.io import headers, sources, stored
from cyalt_jax.io.layouts.choice import LAYOUTS, groups_in
from cyalt_jax.io.notation import DECIMAL_MARKS
from cyalt_jax.io.table import Table
from cyalt_jax.io.tally import tallied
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
) -> Data:
    """The counts in a CSV, TSV or xlsx file, or in a DataFrame.

    `columns` maps roles to headers that are not recognised, as in {"count": "Broken"}; the role
    "ignore" skips columns. `schedule` gives the true inspection times, and `stresses` the profiles
    of a file that states none: each once, or once per group in order of first appearance.

    The other options settle what a file leaves open. `layout` is "standard", "readout",
    "one-shot", "paper" or "exact"; `decimal` is "." or ","; `encoding` names a text file's
    encoding, and `sheet` a workbook's sheet.
    """
    named = headers.named_roles(columns)
    if layout is not None:
        validation.choice(layout, LAYOUTS, "layout")
    if decimal is not None:
        validation.choice(decimal, DECIMAL_MARKS, "decimal mark")
    grid = sources.load(source, partial(headers.header_rating, named=named), encoding, sheet)
    table = Table(grid, named, decimal)
    data = _data(table, layout, schedule, stresses)
    for notice in dict.fromkeys(table.notices):
        warn(f"{grid.name}: {notice}")
    return data


def read_content(name: str, content: bytes) -> Data:
    """What `read` would find in a file with this content."""
    grid = sources.content_grid(name, content, partial(headers.header_rating, named={}), None, None)
    return _data(Table(grid, {}, None), None, None, None)


def _data(table: Table, layout: str | None, schedule: Any, stresses: Any) -> Data:
    stored.check_version(table)
    table.check_shape()
    return tallied(table, groups_in(table, layout), schedule, stresses)
