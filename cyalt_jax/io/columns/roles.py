"""The roles that headers suggest, settled by what the columns hold and what a formula names."""

import re
from collections import Counter

from cyalt_jax.io.columns import headers
from cyalt_jax.io.columns.checks import is_harmless
from cyalt_jax.io.columns.notation import is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import NO, YES, says_survived, status_of
from cyalt_jax.io.columns.vocabulary import COUNTS, STRESSES, TIMES, plain, time_unit

_QUALIFIER = r"\d\d|1e|hundred|thousand|million|\blog|\bln\b|\bk\b"
_IN_WORDS = {None: "left out", "ignore": "left out", "checked": "left out, as others say the same"}


def settle_roles(table: Table) -> None:
    if "stress_names" not in table.roles:
        _find_variables(table)
    for column, role in enumerate(table.roles):
        if not table.is_named(column):
            table.roles[column] = _settled(table, column, role)


def roles_in_words(table: Table) -> list[tuple[str, str]]:
    """Each of the file's columns, with what it was taken for."""
    width = max(len(table.header.cells), max(table.across, default=-1) + 1)
    return [
        (table.headers[at] or f"column {at + 1}", _in_words(table, at))
        for at in range(width)
        if table.headers[at] or table.words(at) != {""}
    ]


def stated_time_unit(table: Table) -> str | None:
    """The unit that the headers of the times name, unless they qualify it, as in "1000 h"."""
    texts = [table.headers[at] for at in table.columns(*TIMES)]
    if any(re.search(_QUALIFIER, plain(text)) for text in texts):
        return None
    # A bound may be headed "hoursL".
    spellings = (each for text in texts for each in (text, re.sub(r"(?i)(?<=s)[lu]$", "", text)))
    units = set(map(time_unit, spellings)) - {None}
    return units.pop() if len(units) == 1 else None


def _in_words(table: Table, column: int) -> str:
    role = table.roles[column]
    if role == "readout":
        return f"{_in_words(table, table.require('status', 'cumulative', 'failures'))} at a readout"
    if column == table.flags:
        meanings = ", ".join(f"{word or 'blank'} = {kind}" for word, kind in table.meanings.items())
        return f"status ({meanings:.200})"
    if role is None and table.layout == "paper" and not is_harmless(table, column):
        return "a group's running totals" if table.cumulative else "a group's counts"
    if role == "cumulative" or (table.cumulative and role in ("count", "failures")):
        return "failures as running totals"
    if role in ("units", "tested") and table.layout == "one-shot":
        return "units, inspected once"
    if role in STRESSES[:-1]:
        return f"stress ({role})"
    if role in TIMES and "since the start" in table.headers[column]:
        return f"{role}, from dates"
    return _IN_WORDS.get(role) or str(role)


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
    # R's Surv calls its bounds time and time2.
    if role == "time" and "time2" in map(plain, table.headers) and "lower" not in table.roles:
        return "lower"
    if role == "group" and table.columns("group")[1:] and "cond" in plain(table.headers[column]):
        levels = all(re.fullmatch(r"(-?[\d.]+ ?°?[cfkv])?", word) for word in table.words(column))
        return "stress" if levels else "factor"
    if _holds_statuses(table, column, role):
        return "status"
    if role == "count" and _gives_group_sizes(table, column):
        return "units"
    if role not in (None, "factor", "cause", "serial", "ignore", *COUNTS):
        return role
    words = table.words(column)
    if column == 0 and _are_row_names(table, words):
        return "ignore"
    if role == "ignore":
        table.notes += "; " + "; ".join(sorted(words)[:100])
    if role == "serial":
        if len(units := set(map(time_unit, words))) > 1 and None not in units:
            problem = "the times are in different units. Convert them to one, and remove this."
            raise table.error(problem, table.header, column)
        is_second = "serial" in table.roles[:column] or "serial" in table.options.named.values()
        return "ignore" if is_second or (len(words) == 1 and table.rows[1:]) else role
    if role in COUNTS:
        # A column headed Pass holds a count, or else each unit's verdict.
        if role == "survivors" and not table.columns("status", "failures", "count", "cumulative"):
            return "status" if all(status_of(w) or w in YES | NO for w in words) else role
        unfilled = all(map(table.is_missing, words))
        return None if unfilled and role == "failures" and "status" in table.roles else role
    if role == "factor" and (len(words) == 1 or words <= {"", "total"}):
        return None
    # A "mode" that is the same on every row describes the test, unless it says censored.
    if role == "cause" and (len(words) == 1 and not re.match(r"[-+.]?\d", next(iter(words)))):
        censored = re.search("censored|suspended|surviv", plain(table.rows[0].text(column)))
        return role if censored else None
    return role


def _are_row_names(table: Table, words: set[str]) -> bool:
    """R and pandas keep the numbers that rows had before they were sorted or picked."""
    unheaded = re.fullmatch("(unnamed: 0)?", plain(table.headers[0])) and "status" in table.roles
    distinct = len(words) == len(table.rows) and all(map(str.isdigit, words))
    return bool(unheaded and table.columns(*TIMES)) and distinct and not is_harmless(table, 0)


def _gives_group_sizes(table: Table, column: int) -> bool:
    """Whether "Number in group" is the size of the whole group, and not each row's own count."""
    if not re.search("gro?u?p", plain(table.headers[column])):
        return False
    if table.columns("count", "failures")[1:] and table.columns("lower", "interval"):
        return True
    rows = Counter(row.text(column) for row in table.rows)
    each_unit = all(n.isdecimal() and int(n[:15]) > 1 and rows[n] % int(n[:15]) == 0 for n in rows)
    return each_unit or len(table.columns("count")) > 1


def _holds_statuses(table: Table, column: int, role: str | None) -> bool:
    """Whether the cells say which units failed, whatever the header says."""
    if "status" in table.roles or role in COUNTS or table.stored:
        return False
    # Beside numbers of failures, such words are remarks or labels.
    is_counted = bool(table.columns("failures", "cumulative", "survivors", "withdrawn"))
    if is_counted and role not in (None, "factor"):
        return False
    said = table.words(column) - {""}
    kinds = set(map(status_of, said))
    if None not in kinds and "censored" in kinds and len(kinds) > 1:
        # Single letters may as well name lots, and left and right may be sides.
        is_plain = role == "ignore" or said == {"f", "s"} or min(map(len, said)) > 1
        return is_plain and not said <= {"left", "right", "l", "r"}
    # A remark such as "Runout" may be all that tells a survivor from a failure.
    times = table.column("time")
    all_fail = times is not None and all(is_number(row[times]) for row in table.rows)
    is_only_sign = all_fail and not is_counted and "cause" not in table.roles
    return is_only_sign and role in (None, "ignore") and any(map(says_survived, said))
