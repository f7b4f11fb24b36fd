"""Sheets with a column for each readout, as a long table with a row for each."""

import re

from cyalt_jax.io.columns import headers
from cyalt_jax.io.columns.cells import fill_down
from cyalt_jax.io.columns.notation import fraction_from, is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.totals import without_totals
from cyalt_jax.io.columns.verdicts import status_of
from cyalt_jax.io.columns.vocabulary import CYCLE, TIMES, VARIABLES, bare, is_total, time_unit
from cyalt_jax.io.tables.grid import Row, Value, check_size

_PASSED = ("pass", "passed", "p", "ok", "good")


def lengthen(table: Table) -> None:
    """The readouts' columns give way to one of times and one of results."""
    if not (times := _readout_times(table)):
        _lengthen_groups_across(table)
        return
    columns = list(times)
    _count_verdicts_on_samples(table, columns)
    results = {
        row.text(at) for row in table.rows for at in columns if not table.is_missing(row[at])
    }
    of_units = bool(table.options.codes) or any(status_of(bare(text)) for text in results)
    counted = not of_units and not any(map(fraction_from, results))
    _check_other_columns(table, columns, of_units=of_units, counted=counted)
    rows = without_totals(
        table, [*columns, *_sums(table), *table.columns("units")] if counted else []
    )
    _check_totals_across(table, rows, columns, counted)

    held = [at for at in columns if not all(table.is_missing(row[at]) for row in rows)]
    if first := next((row for row in rows if _skips_readouts(table, row, held, of_units)), None):
        table.notices.append(
            f"Blank cells, as in row {first.number}, are taken for readouts that did not take "
            "place. Write 0 or PASS for a readout without failures."
        )
    table.rows, table.across = rows, columns
    fill_down(table)
    _identify_rows(table, of_units)
    cumulative = any("cum" in table.headers[at].lower() for at in columns)
    _melt(
        table, times, "time", "status" if of_units else "cumulative" if cumulative else "failures"
    )


def _count_verdicts_on_samples(table: Table, columns: list[int]) -> None:
    """PASS says that none of a sample failed. FAIL does not say how many did."""
    sizes = table.column("units", "tested", "count")
    if sizes is None or table.options.codes or table.words(sizes) <= {"", "1"}:
        return
    if table.roles[sizes] == "count" and table.is_named(sizes):
        return
    for at in columns:
        for row in (row for row in table.rows if status_of(bare(row.text(at))) == "failed"):
            problem = "give the number that failed. If all of the row's units did, pass"
            raise table.error(f"{problem} {table.naming('count', sizes)}.", row, at)
        table.rewrite(at, lambda cell: 0.0 if bare(str(cell)) in _PASSED else cell)


def _skips_readouts(table: Table, row: Row, columns: list[int], of_units: bool) -> bool:
    """A single unit's readouts end when it fails or is withdrawn."""
    blank = [table.is_missing(row[at]) for at in columns]
    return blank != sorted(blank) if of_units else any(blank)


def _lengthen_groups_across(table: Table) -> None:
    """Times down the side, and cells such as "3/77" under each stress or lot."""
    columns = [
        at for at in table.columns(None) if any(fraction_from(r.text(at)) for r in table.rows)
    ]
    if len(columns) > 1:
        table.across, names = columns, {at: table.headers[at] for at in columns}
        are_levels = all(re.fullmatch(r"-?[\d.]+ ?°?[CFKV]", name) for name in names.values())
        _melt(table, names, "stress" if are_levels else "group", "failures")


def _melt(table: Table, names: dict[int, str], role: str, result: str) -> None:
    """A row for each filled cell under `names`, with that name and the cell in new columns."""
    long, until_last = [], {*names, *table.columns("survivors")}
    rows = len(table.rows) * len(names)
    check_size(table.grid.name, rows, rows)
    for row in table.rows:
        if not (filled := [at for at in names if not table.is_missing(row[at])]):
            raise table.error("the row has no readout. Fill it in, or remove it.", row, min(names))
        for at in filled:
            # The survivors are those at the last readout.
            cleared = names if at == filled[-1] else until_last
            cells = ("" if each in cleared else row[each] for each in range(len(table.roles)))
            long.append(Row(f"{row.number} at {table.headers[at]}", (*cells, names[at], row[at])))
    for at in names:
        table.roles[at] = "readout"
    table.add_column(role, role, [])
    table.add_column("result", result, [])
    table.rows = long


def _readout_times(table: Table) -> dict[int, str]:
    free = [at for at in range(len(table.roles)) if not table.is_named(at)]
    times = {at: time for at in free if (time := headers.readout_time(table.headers[at]))}
    if set(table.columns(*TIMES)) - set(times) or headers.starts_with_interval(table.rows[0]):
        return {}
    if not times:
        times = {at: time for at in free if (time := headers.bare_time(table.headers[at]))}
        if times:
            table.notices.append(
                f"The headers {table.listing(list(times))} are read as the times of readouts. Add "
                "their unit, as in 168h."
            )
    if added := [at for at in times if re.search(r"\+ ?\d", table.headers[at])]:
        table.notices.append(
            f"The headers {table.listing(added)} are read as times since the start. If they add "
            "to the readout before, write the totals."
        )
    return times


def join_second_header(table: Table) -> None:
    """Readouts may be headed in a row of their own, below a title that spans them."""
    below = table.rows[0]
    filled = [at for at, cell in enumerate(below.cells) if cell != ""]
    spanned = len(filled) > 1 and not any(table.header[at] for at in filled[1:])
    timed = all(is_number(below[at]) or headers.readout_time(below.text(at)) for at in filled)
    if spanned and timed and table.header[filled[0]] and filled[0] and table.rows[1:]:
        title = table.header.text(filled[0])
        table.notes += f"; {title}"
        while len(table.roles) <= filled[-1]:
            table.add_column("", None, [])
        for at in filled:
            unit = time_unit(title) if is_number(below[at]) else None
            table.headers[at], table.roles[at] = f"{below.text(at)} {unit or ''}".strip(), None
        table.rows.pop(0)


def _check_other_columns(
    table: Table, columns: list[int], *, of_units: bool, counted: bool
) -> None:
    for at in (at for at in table.columns(None, "survivors") if at not in columns):
        passes = re.sub(r"(?i)pass(ed)?", "", table.headers[at])
        if not (of_units or table.is_named(at)) and headers.readout_time(passes):
            problem = "remove the columns of passes, and add one headed N with the sample size."
            raise table.error(problem, table.header, at)
    # Beside the readouts, a quantity is the size of the sample.
    for at in table.columns("count", "units", "tested"):
        table.roles[at] = "count" if of_units else "units"
    if counted and not table.columns("units", "survivors"):
        raise table.error(
            "these numbers could count failures or mark single units. For counts, add a column "
            'with the sample size, or name it, as in columns={"units": ...}. For single units, '
            'pass codes={"failed": 1, "censored": 0}, or the reverse.',
            table.header,
            columns[0],
        )
    if (
        counted
        and table.notes_mention("pass|surviv|alive|working|remaining")
        and not table.notes_mention("fail|rej")
    ):
        problem = "the title speaks of units that passed. Give the failures, and say so in it."
        raise table.error(problem, table.header, columns[0])
    for at in table.columns("withdrawn", "cause"):
        raise table.error(
            "it is unclear which readout this belongs to. Give a row for each readout, or pass "
            f"{table.naming('ignore', at)}.",
            table.header,
            at,
        )
    for at in table.columns("status"):
        table.roles[at] = "ignore"


def _sums(table: Table) -> list[int]:
    return [
        at
        for at, (header, role) in enumerate(zip(table.headers, table.roles, strict=True))
        if role in ("failures", "cumulative") or (role is None and is_total(header))
    ]


def _check_totals_across(table: Table, rows: list[Row], columns: list[int], counted: bool) -> None:
    """A total also shows whether the readouts are running totals."""
    for at in _sums(table):
        table.roles[at] = "checked" if counted else "ignore"
        for row in (row for row in rows if counted and row[at] != ""):
            counts = [table.count(row, each) for each in columns if is_number(row[each])]
            if table.count(row, at) not in (sum(counts), *counts[-1:]):
                raise table.error(
                    f"the readouts add up to {sum(counts)}. Correct the row. If this is the "
                    f"sample size, pass {table.naming('units', at)}.",
                    row,
                    at,
                )
            if counts and sum(counts) != counts[-1]:
                running = table.count(row, at) == counts[-1]
                table.notes += "; running totals" if running else "; new failures"


def _identify_rows(table: Table, of_units: bool) -> None:
    """Each row is a unit, or a sample of its own, even if nothing in it says which."""
    numbers: list[Value] = [f"row {row.number}" for row in table.rows]
    if of_units:
        if "serial" not in table.roles:
            table.add_column("row", "serial", numbers)
        return
    if "group" not in table.roles and (serial := table.column("serial")) is not None:
        table.roles[serial] = "group"
    settings = [at for at in table.columns(*VARIABLES, *CYCLE, None) if at not in table.across]
    keys = [tuple(row[at] for at in settings) for row in table.rows]
    if "group" not in table.roles and len(set(keys)) < len(keys):
        table.add_column("row", "group", numbers)
