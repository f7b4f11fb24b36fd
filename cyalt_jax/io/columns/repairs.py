"""Recognising a log in which the same machines fail again and again."""

import re
from collections.abc import Sequence

import numpy as np

from cyalt_jax.io.columns.survey import (
    FLEET,
    SETTINGS,
    Column,
    Rows,
    numbered_series,
    rows_by,
    share_a_schedule,
    time_column,
)
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import NO, YES, means_working, names_censoring, status_of

_REPAIR = r"repair\w*|replac\w+|maintenance|overhaul\w*|recurr\w+"
_GAPS = r"between (\w+ )?(fail|repair|event|breakdown)\w*|tbf|inter ?(arrival|failure)|since last"
_EVENT = rf"{_REPAIR}|fail\w*|event|enum|breakdown|occurrence|interval|gap|seq\w*|order"
_END = r"(\w+ )?(end|ended|stop)\b.*"


def sign_of_repairs(table: Table, columns: Sequence[Column]) -> str | None:
    """What shows the table to hold recurrent events, if anything does."""
    for column in columns:
        if column.says(_GAPS) and column.says("fail\\w*|repair\\w*|tbf|\\w*arrival|interfailure"):
            return f"{column.header!r:.60} holds the times from one failure to the next"
    machines = [c for c in columns if c.role in (None, "serial", "ignore") and c.says(FLEET)]
    if sign := _sign_across(table, columns, machines):
        return sign
    if (time := time_column(columns)) is None or len(time.values) < 3:
        return None
    others = [column for column in columns if column is not time and column.values]
    known = [c for c in others if c.role in SETTINGS and len(c.values) <= len(c.cells) / 2]
    marks = _marks(table, others)
    logged = table.notes_mention(rf"(?<!non.)(?<!no )(?<!not )\b({_REPAIR}|{_GAPS})") or any(
        column.says(_REPAIR) or _mostly_repairs(column) for column in columns
    )
    candidates = [c for c in others if c.role in (None, "serial", "ignore") and len(c.values) > 1]
    for column in sorted(candidates, key=lambda each: each not in machines)[:8]:
        units = rows_by([column, *known], time.numbers)
        if len(units) == len(time.cells) or _restarts(column, others, time.numbers):
            continue
        is_unit = column in machines or column.role == "serial"
        if _end_once(units, time.numbers, marks, 2 if is_unit else 3) or (
            column in machines and _fail_again(units, time.numbers, marks, others, logged)
        ):
            return f"the same {column.header or 'unit'!r:.60} has several events in turn"
    if not known and _is_one_machine(time.numbers, others, machines):
        return "the rows are one machine's events in turn"
    return None


def _sign_across(table: Table, columns: Sequence[Column], machines: list[Column]) -> str | None:
    """A column for each machine's first, second and later failure, or one for each machine."""
    stem, numbers, series = numbered_series(columns)
    if len(series) < 3 or table.columns("units", "tested", "count", "survivors", "status"):
        return None
    if np.nanmedian([column.numbers for column in series]) < 3:
        return None
    by_event = re.fullmatch(rf"(time )?(to )?((st|nd|rd|th) )?({_EVENT})( \w+)?", stem)
    if by_event and numbers[-1] <= len(series) + 3 and set(machines) - set(series):
        return f"each row has several events in turn, such as {series[1].header!r:.40}"
    ragged = len({np.isfinite(column.numbers).sum() for column in series}) > 1
    of_machines = re.fullmatch(FLEET, stem) or table.notes_mention(f"{_REPAIR}|{_GAPS}")
    if ragged and of_machines and time_column(columns) is None:
        return f"each column, such as {series[0].header!r:.40}, lists one machine's failures"
    return None


def _mostly_repairs(column: Column) -> bool:
    repairs = {cell for cell in column.values if re.search(rf"\b({_REPAIR})", cell[:200])}
    return 3 * sum(cell in repairs for cell in column.cells) > len(column.cells)


def _marks(table: Table, columns: Sequence[Column]) -> np.ndarray | None:
    """What each row is: an "event", a "start", an "end", or an end by a "code" such as 0."""
    flags = [c for c in columns if c.role == "status"] or [
        c
        for c in columns
        if c.role in (None, "cause", "failures", "withdrawn", "count", "factor")
        and (c.values in ({"0", "1"}, {"0", "1", "2"}, {"yes", "no"}, {"true", "false"})
             or any(re.fullmatch(_END, v) or means_working(v) for v in c.values))
    ]  # fmt: skip
    if not flags:
        return None
    flag = flags[0]
    codes = {"1"} if flag.values == {"1", "2"} else YES if names_censoring(flag.header) else NO

    def mark(word: str) -> str:
        if kind := table.options.codes.get(word) or status_of(word):
            return "end" if kind == "censored" else "event"
        if re.fullmatch(_END, word) or means_working(word):
            return "end"
        return "start" if word in ("start", "begin") else "code" if word in codes else "event"

    marks = np.array(list(map({word: mark(word) for word in set(flag.cells)}.get, flag.cells)))
    for counts in (column for column in columns if column.role in ("count", "units")):
        # One machine has one end, so a row of several survivors is a group's.
        marks = np.where(np.isin(marks, ("end", "code")) & (counts.numbers > 1), "group", marks)
    return marks


def _restarts(unit: Column, others: Sequence[Column], times: np.ndarray) -> bool:
    """Whether the numbers start again in each group, so that a repeated one is another unit."""
    splits = [
        column
        for column in others
        if column is not unit
        and column.role in (None, "ignore", "serial", *SETTINGS)
        and len(column.values) <= len(times) / 2
        and not column.says(_EVENT)
    ]
    most = max(map(len, rows_by([unit], times)))
    return any(
        len(rows_by(each, times)) == most and max(map(len, rows_by([unit, *each], times))) == 1
        for each in (splits, *([column] for column in splits[:8]))
    )


def _end_once(units: list[Rows], times: np.ndarray, marks: np.ndarray | None, least: int) -> bool:
    """Whether each unit's events are followed by one row for the end of its observation."""
    if marks is None or "group" in marks or len(units) < least:
        return False
    ends, starts = np.isin(marks, ("end", "code")), marks == "start"
    closed = outlived = 0
    for rows in units:
        last = max(rows, key=lambda row: (times[row], ends[row]))
        if ends[rows].sum() == max(starts[rows].sum(), 1) and (ends[last] or ends[rows[-1]]):
            closed += 1
            outlived += len(set(times[rows])) > 1 and "event" in marks[rows]
    # Codes may be the other way round: passes at each readout, and then a failure.
    readouts = "code" in marks and share_a_schedule(units, times)
    return closed >= 0.9 * len(units) and outlived >= 2 and not readouts


def _fail_again(
    units: list[Rows],
    times: np.ndarray,
    marks: np.ndarray | None,
    others: Sequence[Column],
    logged: bool,
) -> bool:
    """Without such rows, a log differs little from the lives of specimens on several rigs."""
    failed = np.ones(len(times), bool) if marks is None else marks == "event"
    specimens = any(
        column.role == "serial" and len(column.values) == len(times) and not column.says("^id$")
        for column in others
    )
    if (marks is not None and "group" in marks) or any((~failed[rows]).sum() > 1 for rows in units):
        return False
    repeated = [rows for rows in units if len(set(times[rows][failed[rows]])) > 1]
    if len(repeated) < max(2, len(units) / 5):
        return False
    if logged:
        return True
    if specimens or share_a_schedule(units, times):
        return False
    rising = all(np.all(np.diff(times[rows]) >= 0) for rows in repeated)
    together = all(rows[-1] - rows[0] == len(rows) - 1 for rows in repeated)
    chronological = np.all(np.diff(times[np.isfinite(times)]) >= 0)
    unequal = len(set(map(len, units))) > 1
    signs = rising + unequal + (len(units) > 4)
    return bool(together or chronological) and signs >= (1 if len(units) > 2 else 2)


def _is_one_machine(times: np.ndarray, others: Sequence[Column], machines: list[Column]) -> bool:
    """Times in order, of repairs, or of one named machine up to a last row that says "end"."""
    units = [column for column in others if column in machines or column.role == "serial"]
    if any(len(column.values) > 1 for column in units) or not np.all(np.diff(times) >= 0):
        return False
    for column in (c for c in others if c.role in (None, "status", "factor") and len(times) > 3):
        events, ended = set(column.cells[:-1]), column.cells[-1] == "end"
        repairs = all(re.search(_REPAIR, cell) for cell in events - {"start"})
        if repairs or (units and ended and "end" not in events):
            return True
    return False
