"""The cells that only a file made by `write` has: its version, exact labels and any profile."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns.headers import FORMAT_COLUMN, FORMAT_VERSIONS, STORED_COLUMNS
from cyalt_jax.io.columns.notation import number_from
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import VARIABLES, is_total, plain, role_of, tidy
from cyalt_jax.io.tables.grid import Row
from cyalt_jax.io.tables.output import unguarded, would_be_converted
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant, Cyclic, MultiCyclic, Ramp, Steps

_PROFILES = {kind.__name__: kind for kind in (Constant, Cyclic, MultiCyclic, Steps, Ramp)}


def check_version(table: Table) -> None:
    if (column := table.column(FORMAT_COLUMN)) is None:
        return
    for row in table.rows:
        if row.text(column) in map(str, FORMAT_VERSIONS):
            continue
        if row is not table.rows[0] and is_total(row.text(0)):
            continue
        # A row added by hand may leave the version blank.
        version = number_from(row.text(column) or "1", ".")
        if version is not None and version > FORMAT_VERSIONS[-1]:
            raise table.error(
                f"the file is in format {version:g}, but this version of cyalt-jax reads up to "
                f"format {FORMAT_VERSIONS[-1]}. Upgrade cyalt-jax.",
                row,
                column,
            )
        if version not in FORMAT_VERSIONS:
            problem = f"{row.text(column)!r:.60} is not a format version. Write the file again."
            raise table.error(problem, row, column)


def variable_headers(names: Sequence[str]) -> list[str]:
    """The headers of the variables' columns: their names, unless one would mean something else."""
    fits = all(
        name.isidentifier()
        and role_of(name) in (None, *VARIABLES)
        and plain(name) not in STORED_COLUMNS
        for name in names
    )
    fits = fits and len(set(map(plain, names))) == len(names)
    return list(names) if fits else [f"stress {at}" for at in range(1, len(names) + 1)]


def find_variables(table: Table) -> None:
    """Give their roles to the columns that the file's own list of names points to."""
    if "profile" in table.roles or not (names := stress_names(table)):
        return
    factors = categories(table)
    found = list(map(plain, table.headers))
    for name, header in zip(names, variable_headers(names), strict=True):
        if plain(header) not in found:
            raise table.error(f"the column {header!r} is missing. Write the file again.")
        column = found.index(plain(header))
        table.roles[column] = "factor" if name in factors else "stress"
        table.variables[column] = name


def label_text(label: str) -> str:
    """The label itself, or a JSON string where a cell would not keep it exactly."""
    fits = label and label.isprintable() and label == tidy(label) and label[0] != '"'
    return label if fits and not would_be_converted(label) else json.dumps(label)


def label_from(text: str) -> str:
    with suppress(ValueError):
        if text.startswith('"'):
            return json.loads(text)
    return tidy(unguarded(text))


def profile_text(profile: Profile) -> str:
    kind = type(profile).__name__
    if _PROFILES.get(kind) is not type(profile):
        raise CyaltError(
            f"A {kind} profile is defined by code, which a file cannot hold. Save "
            "data.to_frame() as CSV instead, and give the profile in stresses when you read it."
        )
    settings = {name: value for name, value in vars(profile).items() if value is not None}
    return json.dumps({"kind": kind, **settings})


def profile_from(table: Table, row: Row, column: int) -> Profile:
    settings = _json(table, row, column, dict)
    try:
        with table.blaming(row, column):
            return _PROFILES[settings.pop("kind")](**settings)
    except (KeyError, TypeError, OverflowError):
        raise _damaged(table, row, column) from None


def stress_names(table: Table) -> tuple[str, ...] | None:
    names = _stated_once(table, "stress_names", list)
    return tuple(map(str, names)) if names else None


def categories(table: Table) -> dict[str, Sequence[str]]:
    stated = _stated_once(table, "categories", dict) or {}
    if not all(isinstance(each, list) for each in stated.values()):
        raise _damaged(table, table.header, table.require("categories"))
    return {name: list(map(str, each)) for name, each in stated.items()}


def planned_end(table: Table, row: Row) -> float:
    if (column := table.column("planned_end")) is None or not row.text(column):
        return math.inf
    return table.number(row, column)


def _stated_once(table: Table, role: str, kind: type) -> Any:
    """The JSON in a column that says the same of every row, and so may be filled on any."""
    if (column := table.column(role)) is None:
        return None
    return _json(table, next((r for r in table.rows if r[column]), table.rows[0]), column, kind)


def _json(table: Table, row: Row, column: int, kind: type) -> Any:
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(row.text(column)), kind):
            return value
    raise _damaged(table, row, column)


def _damaged(table: Table, row: Row, column: int) -> CyaltError:
    return table.error("the cell is not as cy.write left it. Write the file again.", row, column)
