"""The cells of an xlsx workbook, in and out."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.grid import MAX_UNPACKED_BYTES, Grid, Row, filled_rows, shown, too_large
from cyalt_jax.io.output import guarded


def workbook_grid(
    name: str, content: bytes, rate: Callable[[Sequence[Row]], float], sheet: str | None
) -> Grid:
    """The named sheet, or else the only one that holds a table of counts."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never unpacks more than a member's declared size.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise too_large(name, f"{MAX_UNPACKED_BYTES // 10**6} MB once unpacked")
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            titles = [each.title for each in values.worksheets]
            if sheet is None and len(titles) > 1:
                tops = (islice(_records(values[each], formulas[each]), 100) for each in titles)
                rated = zip(titles, (rate(filled_rows(name, top)) for top in tops), strict=True)
                titles = [title for title, rating in rated if rating] or titles
            title = _chosen(name, titles, sheet)
            name = f"{name}, sheet {title!r}"
            return Grid(name, filled_rows(name, _records(values[title], formulas[title])))
    except CyaltError:
        raise
    except Exception as error:
        # A damaged archive can raise nearly anything from the zip, XML and workbook layers.
        raise CyaltError(
            f"{name} is damaged, or is not an .xlsx workbook ({type(error).__name__}). "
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


def _records(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    # Some programs declare too small a range, which would drop rows.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, (cells, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        yield number, [_content(*pair) for pair in zip(cells, typed, strict=True)]


def _content(cell: Any, typed: Any) -> Any:
    if cell.value is None:
        # A formula that was never calculated must not pass for a blank.
        return str(typed.value) if typed.data_type == "f" and cell.data_type == "n" else None
    if (
        cell.data_type == "n"
        and cell.number_format.endswith("%")
        and "\\" not in cell.number_format
    ):
        return f"{100 * cell.value:.12g}%"
    return cell.value
