"""The roles that headers suggest, settled by what the columns hold and what a formula names."""

import re

from cyalt_jax.io import headers
from cyalt_jax.io.table import Table
from cyalt_jax.io.vocabulary import COUNTS, STRESSES, TIMES, plain, status_of


def settle_roles(table: Table) -> None:
    if "stress_names" not in table.roles:
        _find_variables(table)
    for column, role in enumerate(table.roles):
        if not table.is_named(column):
            table.roles[column] = _settled(table, column, role)


def _find_variables(table: Table) -> None:
    for variable in table.options.variables:
        column = headers.variable_column(variable, table.headers, table.roles)
        if column is None or table.roles[column] in TIMES:
            continue
        if table.roles[column] not in STRESSES and not table.is_named(column):
            table.roles[column] = "stress"
        if table.roles[column] in (*STRESSES, "factor"):
            table.variables[column] = variable


def _settled(table: Table, column: int, role: str | None) -> str | None:
    if role not in (None, "factor", "cause", *COUNTS):
        return role
    words = table.words(column)
    if role in COUNTS:
        unfilled = all(map(table.is_missing, words))
        return None if unfilled and "status" in table.roles else role
    if role in (None, "factor") and "status" not in table.roles and _are_statuses(words - {""}):
        return "status"
    if role == "factor" and (len(words) == 1 or words <= {"", "total"}):
        return None
    # A "mode" that is the same on every row describes the test, unless it says censored.
    if role == "cause" and (len(words) == 1 and not re.match(r"[-+.]?\d", next(iter(words)))):
        censored = re.search("censored|suspended|surviv", plain(table.rows[0].text(column)))
        return role if censored else None
    return role


def _are_statuses(words: set[str]) -> bool:
    """Whole words only, since single letters may as well name lots."""
    kinds = {status_of(word) if len(word) > 3 else None for word in words}
    return (
        None not in kinds and "censored" in kinds and words != {"left", "right"} and len(kinds) > 1
    )
