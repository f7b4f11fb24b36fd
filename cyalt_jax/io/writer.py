"""Counts to a file in the standard layout."""

import json
import math
import os
from pathlib import Path
from typing import Any

from cyalt_jax import validation
from cyalt_jax.atomic import write_atomically
from cyalt_jax.data.counts import Data, observed_by_cause
from cyalt_jax.data.design import Design, cell_table
from cyalt_jax.errors import CyaltError
from cyalt_jax.io import stored
from cyalt_jax.io.causes import cause_text
from cyalt_jax.io.headers import FORMAT_COLUMN
from cyalt_jax.io.output import csv_text
from cyalt_jax.io.reader import read_content
from cyalt_jax.io.vocabulary import STRESSES, TEMPERATURES
from cyalt_jax.io.workbook import workbook_bytes
from cyalt_jax.model.profiles import Constant, Cyclic

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def write(data: Data, path: str | os.PathLike[str]) -> None:
    """Save `data` as .csv, .tsv or .xlsx, so that `read` gives it back equal.

    A file already at `path` is replaced whole, or left as it was.
    """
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
    write_atomically(os.path.expanduser(path), content)


def _content(records: list[dict[str, Any]], suffix: str) -> bytes:
    if suffix == ".xlsx":
        return workbook_bytes([list(records[0]), *(list(each.values()) for each in records)])
    import pandas as pd

    text = csv_text(pd.DataFrame(records, dtype=object), separator=_SEPARATORS[suffix])
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _records(data: Data) -> list[dict[str, Any]]:
    design, counts = observed_by_cause(data, tuple(data.causes))
    cells, causes = cell_table(design), {name: cause_text(name) for name in data.causes}
    stresses = _plain_stresses(design) or _described_stresses(design)
    numbered = len(set(design.labels)) < len(design.labels)
    columns = (cells[name].tolist() for name in ("group", "cell", "cause", "lower", "upper"))
    return [
        {
            "group": stored.label_text(design.labels[group]),
            **({"group_number": group + 1} if numbered else {}),
            **{name: _tidy(value) for name, value in stresses[group].items()},
            "lower": _tidy(lower),
            "upper": _tidy(upper),
            **({"cause": causes.get(cause, "")} if causes else {}),
            "count": int(counts[group, cell]),
            FORMAT_COLUMN: 2 if causes else 1,
        }
        for group, cell, cause, lower, upper in zip(*columns, strict=True)
    ]


def _plain_stresses(design: Design) -> list[dict[str, Any]] | None:
    """Each group's stress in the columns that people write, if those can say all of it."""
    kinds = set(map(type, design.stresses))
    settings = [vars(profile) for profile in design.stresses]
    names = design.stress_names
    if kinds == {Cyclic} and names is None and isinstance(settings[0]["floor"], float):
        timed = any(each["period"] for each in settings)
        return [{k: v for k, v in each.items() if timed or k != "period"} for each in settings]
    if kinds != {Constant} or not (names is None or _are_canonical(names)):
        return None
    levels = [each["level"] for each in settings]
    if isinstance(levels[0], float):
        return [{names[0] if names else "stress": level} for level in levels]
    return [dict(zip(names, level, strict=True)) for level in levels] if names else None


def _are_canonical(names: tuple[str, ...]) -> bool:
    in_order = tuple(name for name in STRESSES if name in names and name != "stress")
    return names == in_order and sum(name in TEMPERATURES for name in names) < 2


def _described_stresses(design: Design) -> list[dict[str, Any]]:
    names = {"stress_names": json.dumps(design.stress_names)} if design.stress_names else {}
    return [{"profile": stored.profile_text(profile), **names} for profile in design.stresses]


def _tidy(value: Any) -> Any:
    if value in (None, math.inf):
        return ""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value
