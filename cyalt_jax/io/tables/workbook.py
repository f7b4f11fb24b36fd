"""The table in a workbook, in and out."""

import io
import threading
import warnings
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.tables.grid import Grid, Row, filled_rows, shown
from cyalt_jax.io.tables.output import guarded
from cyalt_jax.io.tables.sheets import sheets_of

# Python's filters belong to the process, and two threads would each restore the other's.
_filtering = threading.Lock()


def workbook_grid(
    name: str, content: bytes, rate: Callable[[Sequence[Row]], float], sheet: str | None
) -> Grid:
    """The named sheet, or else the only one that holds a table of counts."""
    try:
        with _filtering, warnings.catch_warnings():
            # Its warnings are about styles and extensions, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = sheets_of(name, content)
            titles = list(sheets)
            if sheet is None and len(titles) > 1:
                tops = (islice(each.records(), 100) for each in sheets.values())
                rated = zip(titles, (rate(filled_rows(name, top)) for top in tops), strict=True)
                titles = [title for title, rating in rated if rating] or titles
            title = _chosen(name, titles, sheet)
            name, (hidden, merged) = f"{name}, sheet {title!r}", sheets[title].look()
            rows = filled_rows(name, sheets[title].records())
            return Grid(name, rows, hidden=frozenset(hidden), merged=merged)
    except CyaltError:
        raise
    except Exception as error:
        # A damaged archive can raise nearly anything from the zip, XML and workbook layers.
        raise CyaltError(
            f"{name} is damaged, has a password, or is no workbook ({type(error).__name__}). "
            "Open it in a spreadsheet program and save it as .xlsx or CSV."
        ) from error


def workbook_bytes(rows: Sequence[Sequence[Any]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    book.active.title = "counts"
    for row in rows:
        book.active.append([_storable(cell) for cell in row])
    for cells in book.active.iter_rows():
        for cell in cells:
            if isinstance(cell.value, str):
                cell.data_type = "s"
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _storable(cell: Any) -> Any:
    # openpyxl writes 16 digits, and some numbers need 17.
    if isinstance(cell, float) and float(f"{cell:.16g}") != cell:
        return shown(cell)
    return None if cell == "" else guarded(cell)


def _chosen(name: str, titles: list[str], sheet: str | None) -> str:
    matches = [each for each in titles if sheet is None or each.lower() == str(sheet).lower()]
    if len(matches) == 1:
        return matches[0]
    cause = "has several sheets" if sheet is None else f"has no sheet {sheet!r}"
    raise CyaltError(f"{name} {cause}. Set sheet to one of: {', '.join(map(repr, titles))}.")
