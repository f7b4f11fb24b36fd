"""Cells as labs fill them in: with units, as "3/77", or left blank below their value."""

import re
from functools import partial
from itertools import pairwise

from cyalt_jax.io.columns import vocabulary
from cyalt_jax.io.columns.headers import with_unit
from cyalt_jax.io.columns.notation import fraction_from, is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import (
    CYCLE,
    STRESSES,
    TEMPERATURES,
    TIMES,
    VARIABLES,
    role_of,
    words,
)
from cyalt_jax.io.tables.grid import Value

Pair = tuple[float, float]
_UNIT = re.compile(r"(?<=\d)\s*(%\s*RH|[°º]\s*[CFK]|deg\.?\s*[CFK]|%|[^\W\d_]+)(?!\w)", re.I)


def lift_units(table: Table) -> None:
    """Move a unit that a column's cells share, as in "125C" or "168h", to its header."""
    for column in table.columns(*TIMES, "entry", *STRESSES, *CYCLE, None):
        role, texts = table.roles[column], {row.text(column)[:100] for row in table.rows}
        is_time = role in (*TIMES, "entry", "period")
        unit_of = vocabulary.time_unit if is_time else vocabulary.stress_unit
        spellings = {match[1] for text in texts for match in _UNIT.finditer(text)}
        units = {spelling: unit for spelling in spellings if (unit := unit_of(spelling))}
        if not units or (role in ("tau", "humidity") and set(units) == {"%"}):
            continue

        without = partial(_without_units, units)
        numeric = all(is_number(without(t)) or vocabulary.is_total(t) for t in texts - {""})
        if is_time or numeric:
            _settle_unit(table, column, set(units.values()), varies=len(texts) > 1)
            if table.roles[column] is not None:
                table.rewrite(column, without)


def _without_units(units: dict[str, str], cell: Value) -> Value:
    if not isinstance(cell, str):
        return cell
    return _UNIT.sub(lambda match: "" if match[1] in units else match[0], cell)


def _settle_unit(table: Table, column: int, units: set[str], *, varies: bool) -> None:
    role, header = table.roles[column], table.headers[column]
    is_time = role in (*TIMES, "entry", "period")
    last_word = words(header)[1:][-1:]
    stated = vocabulary.time_unit(header) if is_time else vocabulary.stress_unit("".join(last_word))
    stated = role if role in TEMPERATURES[:-1] else stated
    unit, *others = sorted(units | ({stated} if stated else set()))
    if others and role is not None:
        problem = f"the values are in {' and '.join([unit, *others])}."
        raise table.error(f"{problem} Convert them to one unit.", table.header, column)
    if others or stated:
        return
    headed = with_unit(header, unit)
    measured = {"v": "voltage", "kv": "voltage", "mv": "voltage", "rh": "humidity"}.get(unit)
    if role is None and varies:
        table.roles[column] = measured or (unit if role_of(headed) == unit else None)
    elif role in ("stress", "temperature") and unit in TEMPERATURES:
        table.roles[column] = unit
    if is_time or role in CYCLE:
        table.headers[column] = headed


def fill_down(table: Table) -> None:
    """A stress or label that is written once, or in merged cells, holds for the rows below."""
    timed = table.columns(*TIMES, "date") or table.across
    rows = [row for row in table.rows if any(row[at] != "" for at in timed)]
    for column in table.columns("group", "serial", "start_date", *VARIABLES, *CYCLE[:3]):
        cells = [row[column] for row in rows]
        # A value that is repeated elsewhere shows that a blank is an omission.
        repeated = any(above == below != "" for above, below in pairwise(cells))
        if "" not in cells or cells[0] == "" or repeated:
            continue
        if 2 * cells.count("") < len(cells) and not table.grid.merged:
            if table.roles[column] == "serial":
                continue
            table.notices.append(
                f"Blank cells in column {table.headers[column]!r}, as in row "
                f"{rows[cells.index('')].number}, are taken to repeat the value above."
            )
        filled, above = {}, cells[0]
        for row in rows:
            above = above if row[column] == "" else row[column]
            filled[id(row)] = row.with_cell(column, above)
        table.rows = [filled.get(id(row), row) for row in table.rows]
        rows = list(filled.values())


def split_fractions(table: Table) -> None:
    """A column of cells such as "3/77" becomes the failures, and the units on test."""
    for column in table.columns("failures", "count", "cumulative", "status", "survivors", None):
        texts = {row.text(column) for row in table.rows} - {""}
        pairs = {text: pair for text in texts if (pair := fraction_from(text))}
        if table.roles[column] and len(texts) / 2 <= len(pairs) < len(texts):
            row = next(row for row in table.rows if row.text(column) in texts - set(pairs))
            problem = f"write {row.text(column)!r:.60} like the other cells, such as {min(pairs)}."
            raise table.error(problem, row, column)
        if not pairs or len(pairs) < len(texts):
            continue
        pairs = _as_failures_of_units(table, column, pairs)
        stated = (
            table.column("units", "tested", "count") if table.roles[column] != "count" else None
        )
        sizes = table.add_column(
            table.headers[column],
            "units",
            [pairs.get(row.text(column), ("", ""))[1] for row in table.rows],
        )
        failures: dict[Value, Value] = {text: pair[0] for text, pair in pairs.items()}
        table.rewrite(column, ({"": ""} | failures).__getitem__)
        if table.roles[column] != "cumulative":
            table.roles[column] = "failures"
        if stated is not None:
            _check_sizes(table, stated, sizes)


def _as_failures_of_units(table: Table, column: int, pairs: dict[str, Pair]) -> dict[str, Pair]:
    """Labs also write units/failures, passes/failures and passes/units."""
    said = " ".join(words(table.headers[column]))
    legend = re.search(r"(pass\w*|good|fail\w*|rej\w*|ss|size|tested) ?/ ?\w+", table.notes.lower())
    said = " ".join(words(legend[0])) if legend and said == "result" else said
    first, second = (
        bool(re.match("pass|good|surviv", word)) for word in (said + " - -").split()[:2]
    )
    # "Pass/fail" may as well be the name of the kind of test.
    verdicts = first and re.search(" (fail|rej)", said)
    if verdicts and sum(a - b for a, b in pairs.values()) > 0:
        return {text: (b, a + b) for text, (a, b) in pairs.items()}
    if second and re.match("fail|rej", said):
        return {text: (a, a + b) for text, (a, b) in pairs.items()}
    if first and not verdicts:
        return {text: (b - a, b) for text, (a, b) in pairs.items()}
    example = min(pairs)
    if any(a > b for a, b in pairs.values()) and all(a >= b for a, b in pairs.values()):
        if not re.search(" (fail|rej)", said):
            table.notices.append(
                f'Cells such as {example!r} are read as units/failures. A note "tested/fail" '
                'confirms that, and "pass/fail" says otherwise.'
            )
        return {text: (b, a) for text, (a, b) in pairs.items()}
    mostly = all(2 * a > b for a, b in pairs.values())
    titled = table.notes_mention("fail|rej") and not table.notes_mention("pass|surviv")
    if verdicts or (mostly and not re.match("fail|rej", said) and not titled):
        raise table.error(
            f"{example!r} could count the failures or the passes. Say which in the header or in a "
            'note, as "fail/tested" or "pass/tested".',
            table.header,
            (table.across or [column])[0],
        )
    return pairs


def _check_sizes(table: Table, stated: int, sizes: int) -> None:
    """A sample size beside the fractions must be one from which they start."""
    starts = {row[sizes] for row in table.rows}
    for row in table.rows:
        if row[stated] != "" and table.count(row, stated) not in starts:
            problem = "no readout is out of this many units. Correct it, or pass"
            raise table.error(f"{problem} {table.naming('ignore', stated)}.", row, stated)
    table.roles[stated] = "checked"
