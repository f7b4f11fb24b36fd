"""Counts and lifetimes to a file in the standard layout."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.atomic import write_atomically
from cyalt_jax.data.counts import Data, observed_by_cause
from cyalt_jax.data.design import Design, cell_table
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns import headers, stored
from cyalt_jax.io.reader import read_content
from cyalt_jax.io.rows.causes import cause_text
from cyalt_jax.io.tables.output import csv_text
from cyalt_jax.io.tables.workbook import workbook_bytes
from cyalt_jax.stress.profiles import Constant, Cyclic

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_COLUMNS = ("entry", "lower", "upper", "cause", "count", "planned_end")


def write(data: Data | Lifetimes, path: str | os.PathLike[str]) -> None:
    """Save a life test so that `read` gives it back equal.

    Args:
        data: `Data` or `Lifetimes`. A `Waveform` or a profile of your own cannot be saved.
        path: A path that ends in .csv, .tsv or .xlsx. A file that is already there is replaced
            whole, or left as it was.
    """
    if not isinstance(data, Lifetimes):
        validation.instance(data, Data, "data")
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (*_SEPARATORS, ".xlsx"):
        raise CyaltError(f"Cannot write {path}: give a path that ends in .csv, .tsv or .xlsx.")
    content = _content(_records(data), str(suffix))
    if read_content(f"Cannot write {path}: the result", content) != data:
        raise CyaltError(
            f"Cannot write {path}: the data would not read back the same. Use simpler labels, or "
            "write .csv."
        )
    write_atomically(path, content)


def _content(records: list[dict[str, Any]], suffix: str) -> bytes:
    if suffix == ".xlsx":
        return workbook_bytes([list(records[0]), *(list(each.values()) for each in records)])
    import pandas as pd

    return csv_text(pd.DataFrame(records, dtype=object), separator=_SEPARATORS[suffix]).encode()


def _records(data: Data | Lifetimes) -> list[dict[str, Any]]:
    design, causes = data.design, {name: cause_text(name) for name in data.causes}
    if isinstance(data, Lifetimes):
        version, cells = headers.LIFETIMES_FORMATS[-1], _lifetime_cells(data)
    else:
        split, counts = observed_by_cause(data, tuple(data.causes))
        version, cells = headers.COUNTS_FORMATS[-1], cell_table(split)
        cells["count"] = counts[cells["group"], cells["cell"]]
    stresses = _stress_cells(design, of_counts=isinstance(data, Data))
    stated = {"stress_names": design.stress_names, "categories": dict(design.categories)}
    once = {name: json.dumps(value) for name, value in stated.items() if value}
    numbered = len(set(design.labels)) < len(design.labels)
    groups = [
        {"group": stored.label_text(label), **({"group_number": at} if numbered else {}), **stress}
        for at, (label, stress) in enumerate(zip(design.labels, stresses, strict=True), 1)
    ]
    columns = {name: cells[name].tolist() for name in _COLUMNS if name in cells}
    columns["cause"] = [causes.get(cause, "") for cause in columns["cause"]]
    if not causes:
        del columns["cause"]
    return [
        {
            **{name: _tidy(value) for name, value in groups[group].items()},
            **{name: _tidy(column[row]) for name, column in columns.items()},
            **(dict.fromkeys(once, "") if row else once),
            headers.FORMAT_COLUMN: version,
        }
        for row, group in enumerate(cells["group"].tolist())
    ]


def _lifetime_cells(data: Lifetimes) -> dict[str, np.ndarray]:
    causes = np.full(len(data), "", object)
    for name, failures in data.causes.items():
        causes[failures > 0] = name
    cells = {"group": data.group, "lower": data.lower, "upper": data.upper, "count": data.counts}
    if data._has_ends:
        cells["planned_end"] = data.until
    return cells | {"cause": causes} | ({"entry": data.entry} if data.entry.any() else {})


def _stress_cells(design: Design, *, of_counts: bool) -> list[dict[str, Any]]:
    """Each group's stress in the columns that people write, if those can say all of it."""
    kinds, settings = set(map(type, design.stresses)), list(map(vars, design.stresses))
    is_plain = design.stress_names is None and isinstance(settings[0].get("floor"), float)
    if kinds == {Cyclic} and is_plain and of_counts:
        timed = any(each["period"] for each in settings)
        return [{k: v for k, v in each.items() if timed or k != "period"} for each in settings]
    if kinds == {Constant}:
        levels = [np.atleast_1d(each["level"]).tolist() for each in settings]
        names = design.stress_names or ("stress",)
        keys = list(zip(levels, design.labels, strict=True))
        # Lifetimes put groups that are read from such columns in the order of their levels.
        if len(set(names)) == len(levels[0]) and (of_counts or keys == sorted(keys)):
            texts = {k: list(map(stored.label_text, v)) for k, v in design.categories.items()}
            columns = list(zip(stored.variable_headers(names), map(texts.get, names), strict=True))
            return [
                {
                    header: categories[int(value)] if categories else value
                    for (header, categories), value in zip(columns, level, strict=True)
                }
                for level in levels
            ]
    return [{"profile": stored.profile_text(profile)} for profile in design.stresses]


def _tidy(value: Any) -> Any:
    if value in (None, math.inf):
        return ""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value
