"""Text files, workbooks and tables in memory as grids of cells."""

import csv
import io
import math
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.tables.grid import (
    MAX_BYTES,
    MAX_COLUMNS,
    Grid,
    Row,
    check_size,
    filled_rows,
    too_large,
)
from cyalt_jax.io.tables.sheets import XLS_SIGNATURE, ZIP_SIGNATURE
from cyalt_jax.io.tables.workbook import workbook_grid

# How much the first rows look like the top of a table of counts; 0 if not at all.
Rating = Callable[[Sequence[Row]], float]

# The comma comes last, so that a lone column of decimal commas is not split.
_SEPARATORS = "\t;,"
# Those that a file may have unless told otherwise, each with its rank. Bytes are seldom Unicode by
# chance, though short tables often look more like Western text. Digits and separators are the same
# in every Windows code page, so a wrong guess among those can only garble labels.
_ENCODINGS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "latin_1": 2}
_ENCODINGS |= {"utf_16_le": 3, "utf_16_be": 3}
_END = "end of the file"


def load(source: Any, rate: Rating, encoding: str | None, sheet: str | None) -> Grid:
    if isinstance(source, str | os.PathLike):
        if (name := os.fsdecode(source)) == "-":
            return _open_file_grid("Standard input", sys.stdin, rate, encoding, sheet)
        return content_grid(name, _content(name), rate, encoding, sheet)
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        _refuse_sheet("The DataFrame", sheet)
        return _frame_grid(source)
    if hasattr(source, "to_pydict") or hasattr(source, "iter_rows") and hasattr(source, "schema"):
        _refuse_sheet("The table", sheet)
        return _columnar_grid(source)
    if callable(getattr(source, "read", None)):
        name = given if isinstance(given := getattr(source, "name", None), str) else "The file"
        return _open_file_grid(name, source, rate, encoding, sheet)
    raise CyaltError(
        f"Cannot read a {type(source).__name__}. Give a file's path, an open file, or a table of "
        "pandas, polars or pyarrow."
    )


def _open_file_grid(
    name: str, file: Any, rate: Rating, encoding: str | None, sheet: str | None
) -> Grid:
    try:
        # Standard input may hold a workbook, or text in any encoding.
        content = (getattr(file, "buffer", file) if file is sys.stdin else file).read(MAX_BYTES + 1)
    except (OSError, ValueError, AttributeError) as error:
        raise CyaltError(f'Cannot read {name}: {error}. Open it with the mode "rb".') from None
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    return content_grid(name, bytes(content), rate, encoding, sheet)


def content_grid(
    name: str, content: bytes, rate: Rating, encoding: str | None, sheet: str | None
) -> Grid:
    """The kind of file is told from its content, since names are often wrong."""
    if len(content) > MAX_BYTES:
        raise too_large(name, f"{MAX_BYTES // 10**6} MB")
    if content.startswith((ZIP_SIGNATURE, XLS_SIGNATURE)):
        return workbook_grid(name, content, rate, sheet)
    _refuse_sheet(name, sheet)
    text, guessed = decoded(name, content, encoding)
    separator = max(_SEPARATORS, key=lambda each: _separator_rating(name, text, each, rate))
    return Grid(name, filled_rows(name, _records(name, text, separator)), separator, guessed)


def _content(name: str) -> bytes:
    try:
        path = Path(name).expanduser()
        if path.is_dir():
            raise CyaltError(f"Cannot read {name}: it is a folder. Give a file's path.")
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise CyaltError(f"Cannot read {name:.300}: {cause}. Check the path.") from None


def _refuse_sheet(name: str, sheet: str | None) -> None:
    if sheet is not None:
        raise CyaltError(f"{name} is not a workbook, so it has no sheets. Leave out sheet.")


def decoded(name: str, content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    try:
        if encoding:
            text, guessed = content.decode(encoding), False
        else:
            matches = from_bytes(
                content, cp_isolation=[*_ENCODINGS], threshold=math.inf, preemptive_behaviour=False
            )
            readings = (each for match in matches for each in (match, *match.submatch))
            best = min(readings, key=lambda each: ("\0" in str(each), _ENCODINGS[each.encoding]))
            text, guessed = str(best), not best.encoding.startswith("utf")
    except (LookupError, TypeError):
        raise CyaltError(
            f'Unknown encoding {encoding!r}. Give a name such as "utf-8" or "cp1251".'
        ) from None
    except ValueError:
        raise CyaltError(
            f"{name} is not valid {encoding} text. Give its real encoding, or save it as UTF-8."
        ) from None
    if "\0" in text:
        raise CyaltError(f"{name} is neither text nor a workbook. Save the table as CSV or .xlsx.")
    return text.replace("\ufeff", "").removesuffix("\x1a"), guessed


def _separator_rating(name: str, text: str, separator: str, rate: Rating) -> tuple[float, int]:
    head: list[Row] = []
    # A wrong separator can fail anywhere. The right one fails again when the whole is read.
    with suppress(CyaltError):
        for number, record in islice(_records(name, text, separator), 200):
            head += filled_rows(name, [(number, record[:MAX_COLUMNS])])
    rating = rate(head)
    return rating, 0 if rating else sum(len(row.cells) > 1 for row in head)


def _records(name: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    # An open quotation mark would swallow the remaining rows unnoticed, but for this last line.
    lines = chain(io.StringIO(text, newline=""), [_END])
    last = len(re.findall(r"\r\n?|\n", text)) + bool(text and text[-1] not in "\r\n") + 1
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    with suppress(csv.Error):
        for number, record in enumerate(reader, 1):
            if start == last:
                return
            if reader.line_num == last:
                break
            yield number, record
            start = reader.line_num + 1
    raise CyaltError(
        f"{name}, line {start}: a quotation mark is never closed, or a cell is far too long. "
        "Correct that line."
    )


def _columnar_grid(table: Any) -> Grid:
    """A table of pyarrow or polars, neither of which needs to be installed."""
    name, from_arrow = "The table", hasattr(table, "to_pydict")
    headers = table.column_names if from_arrow else table.columns
    check_size(name, len(table), len(table) * len(headers))
    rows = (
        zip(*(c.to_pylist() for c in table.columns), strict=True)
        if from_arrow
        else table.iter_rows()
    )
    return Grid(name, filled_rows(name, chain([("of headers", headers)], enumerate(rows))))


def _frame_grid(frame: Any) -> Grid:
    import pandas as pd

    name = "The DataFrame"
    check_size(name, len(frame), frame.size)
    headers = [
        " ".join(map(str, header)) if isinstance(header, tuple) else header
        for header in frame.columns
    ]
    columns = [frame.iloc[:, position] for position in range(len(headers))]
    for level, header in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if header not in headers and (header or not pd.api.types.is_integer_dtype(values)):
            headers.insert(0, header)
            columns.insert(0, values)
    cells = [
        [None if blank else cell for cell, blank in zip(each.array, each.isna(), strict=True)]
        for each in columns
    ]
    records = zip(frame.index, zip(*cells, strict=True), strict=False)
    return Grid(name, filled_rows(name, chain([("of headers", headers)], records)))
