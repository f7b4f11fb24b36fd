"""Recognising a quantity that was measured as units aged.

Lifetimes fall where they will, whereas measurements are taken at times that somebody chose.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cyalt_jax.io.columns.notation import interval_ends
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
from cyalt_jax.io.columns.verdicts import NO, YES, means_working, status_of
from cyalt_jax.io.columns.vocabulary import STRESSES, TEMPERATURES, stress_unit, time_unit

_CHANGE = r"drift|degrad\w*|wear|loss|retention|retained|fade|growth|lumens?|lumin\w+|damage"
_RESPONSE = (
    rf"{_CHANGE}|strength|newtons|breakdown|elongation|hardness|resistance|ohms?|capacit\w+|crack|"
    r"microns|increase|decrease|change|shift|drop|output|response|reading|measure\w*|value"
)
_BEFOREHAND = r"initial|before|pre|pretest|baseline|nominal|applied|rated"
_LIFE = r"fail\w*|life\w*|ttf|surviv\w*|reliability|cdf|broken?|rupture|rej\w*|dead|death"
_APPLIED = r"stress|strain|load|amplitude"
_UNIT = rf"{FLEET}|specimen|sample|device|path|id"
_OUTCOMES = ("status", "failures", "cumulative", "survivors", "withdrawn", "count")
_SIZES = ("units", "tested", "count", "survivors")
_MEASURABLE = {None, "status", "survivors", *STRESSES} - {*TEMPERATURES, "humidity"}


def sign_of_degradation(table: Table, columns: Sequence[Column]) -> str | None:
    """What shows the table to hold measurements, if anything does."""
    if table.options.codes or any(map(_tells_of_failure, columns)):
        return None
    time = time_column(columns)
    sized = any(column.role in _SIZES for column in columns)
    if not sized and not table.notes_mention("(?<!to )fail|surviv|pass"):
        stem, numbers, series = numbered_series(columns)
        if (time is None or time in series) and _are_paths_across(stem, numbers, series, columns):
            return f"each row has a measurement at each time from {series[0].header!r:.40} on"
    if time is None or time.says(_LIFE) or any(map(interval_ends, time.values)):
        return None
    others = [column for column in columns if column is not time]
    measures = [column for column in others if _could_be_measured(column, sized)]
    if not measures:
        return None
    measure = max(measures, key=lambda column: (column.says(_RESPONSE), len(column.values)))
    others.remove(measure)
    if (
        _at_planned_times(measure, time.numbers, others)
        or _follows_units(measure, time.numbers, others)
        or _are_paths_down(measures, time.numbers)
    ):
        return f"{measure.header!r:.60} is measured at set times, and no column says what failed"
    return None


def _tells_of_failure(column: Column) -> bool:
    values = column.values
    if column.role == "status":
        return bool(values) and not (column.is_numeric and len(values) > 4)
    if column.role in _OUTCOMES:
        return bool(values) and column.is_whole and (column.role != "count" or len(values) > 1)
    if column.role in (None, "cause") and len(values) < 20:
        flags = values <= YES | NO or all(map(status_of, values))
        return any(map(means_working, values)) or (flags and len(values) > 1)
    return False


def _could_be_measured(column: Column, sized: bool) -> bool:
    """A stress has a few levels, and whole numbers may be counts or serial numbers."""
    if column.role not in _MEASURABLE or column.says(_BEFOREHAND) or not column.is_numeric:
        return False
    repeats = set(Counter(column.cells).values())
    if len(column.values) < 4 or (len(repeats) == 1 and repeats != {1}):
        return False
    if column.says(_RESPONSE):
        return not column.says("to fail\\w*|life\\w*")
    if column.says(_LIFE) or column.names_time:
        return False
    numbering = np.nanmax(column.numbers) - np.nanmin(column.numbers) == len(column.cells) - 1
    if column.is_whole and (sized or numbering or column.says(f"^({_UNIT})$|id")):
        return False
    return len(column.values) >= min(len(column.cells) / 3, 15)


def _at_planned_times(measure: Column, times: np.ndarray, others: Sequence[Column]) -> bool:
    """Whether about as many units were taken out at each time, or each was seen at all of them."""
    ties = Counter(times[np.isfinite(times)])
    if len(ties) < 2 or sum(count > 1 for count in ties.values()) < 0.7 * len(ties):
        return False
    # Nothing has a life of 0, but a baseline is measured then.
    if ties[0] > 1 and ties[0] >= np.median(list(ties.values())) / 3 and len(ties) <= 30:
        return True
    few = [c for c in others if c.role in (None, "serial") and len(c.values) <= len(times) / 2]
    known = [c for c in others if c.role in SETTINGS and len(c.values) <= len(times) / 2]
    named = measure.says(_RESPONSE)
    for settings in (known, *([*known, column] for column in few[:8]), known + few):
        sets = rows_by(settings, times)
        cells = np.array([count for rows in sets for count in Counter(times[rows]).values()])
        if cells.max() == 1:
            # Whole numbers, one for each stress and time, are as likely to count failures.
            is_count = measure.is_whole and not named and not any(map(_names_units, settings))
            balanced = not is_count and share_a_schedule(sets, times)
        else:
            equal = np.mean(cells == cells.max()) >= 0.75
            balanced = equal or (named and cells.max() <= 3 * cells.min() != 3)
        if balanced and len(cells) >= max(3, 2 * len(sets)):
            return True
    return False


def _names_units(column: Column) -> bool:
    return column.role == "serial" or (column.role is None and column.says(_UNIT))


def _follows_units(measure: Column, times: np.ndarray, others: Sequence[Column]) -> bool:
    """Whether each unit's values drift one way, whenever they were taken."""
    if measure.says(_APPLIED):
        return False
    known = [column for column in others if column.role in SETTINGS]
    for unit in filter(_names_units, others):
        paths = rows_by([unit, *known], times)
        if 3 * len(paths) <= len(times) and _trend(measure.numbers, times, paths) > 0.7:
            return True
    return False


def _are_paths_down(measures: Sequence[Column], times: np.ndarray) -> bool:
    """Whether each column follows one unit. Lifetimes in order follow their stress too."""
    rows = np.flatnonzero(np.isfinite(times)).tolist()
    paths = [
        column
        for column in measures
        if _trend(column.numbers, times, [rows]) > 0.5
        and (column.says(_RESPONSE) or not (column.says(_APPLIED) or np.nanmin(column.numbers) < 20
                                            and column.is_whole))
    ]  # fmt: skip
    steps = np.diff(times[rows])
    if not paths or steps.min() <= 0:
        return False
    regular = np.allclose(steps / steps.min(), np.round(steps / steps.min()))
    regular = regular and steps.max() <= 10 * steps.min() and len(paths) > 2
    alike = len(numbered_series(paths)[2]) > 2
    return times[rows[0]] == 0 or regular or alike or any(path.says(_CHANGE) for path in paths)


def _are_paths_across(
    stem: str, numbers: list[float], series: Sequence[Column], columns: Sequence[Column]
) -> bool:
    """Whether columns headed by times hold values that cannot be numbers of failures."""
    if len(series) < 2 or numbers != sorted(set(numbers)) or re.search(_LIFE, stem):
        return False
    of_units = any(_names_units(column) for column in columns if column not in series)
    timed = time_unit(stem) or numbers[0] == 0 or (of_units and stem in ("", "t", "x"))
    if not timed or stress_unit(stem):
        return False
    if all(column.is_whole for column in series):
        return of_units and np.nanmedian([column.numbers for column in series]) >= 10
    return True


def _trend(values: np.ndarray, times: np.ndarray, paths: Sequence[Rows]) -> float:
    """1 if the values only rise with time or only fall, and near 0 for noise."""
    moves: list[float] = []
    for rows in paths:
        path = values[sorted(rows, key=times.__getitem__)]
        path = path[np.isfinite(path)]
        # Over a third of the path, the drift outweighs errors of measurement.
        lag = max(len(path) // 3, 1)
        moves.extend(np.sign(path[lag:] - path[:-lag]))
    return abs(float(np.mean(moves))) if len(moves) > 2 else 0.0
