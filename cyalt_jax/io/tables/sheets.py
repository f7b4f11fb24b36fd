"""The sheets of .xlsx, .xls and .ods workbooks, each through its own library."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

from cyalt_jax.io.tables.grid import MAX_UNPACKED_BYTES, check_size, too_large

ZIP_SIGNATURE, XLS_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
# In a number format: quoted text, an escaped or padding character, or a currency.
_LITERAL = r'"[^"]*"|[\\_*].|\[\$[^\]]*\]'

Records = Iterator[tuple[int, list[Any]]]


class Sheet(NamedTuple):
    """`look` gives the numbers of the hidden rows, and whether any cells are merged."""

    records: Callable[[], Records]
    look: Callable[[], tuple[set[int], bool]]


def sheets_of(name: str, content: bytes) -> dict[str, Sheet]:
    if content.startswith(XLS_SIGNATURE):
        return _xls_sheets(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    # zipfile never unpacks more than a member's declared size.
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise too_large(name, f"{MAX_UNPACKED_BYTES // 10**6} MB once unpacked")
    if "content.xml" in archive.namelist():
        return _ods_sheets(name, content, archive)
    return _xlsx_sheets(content, archive)


def _as_shown(number: float, number_format: str) -> float | str:
    """A number that is shown as a percentage becomes that text, as it would in a CSV file."""
    if "%" not in number_format:
        return number
    sections = re.findall(rf"(?:{_LITERAL}|[^;])+", number_format)
    section = next((each for each in sections if _applies(each, number)), "")
    if "%" in re.sub(_LITERAL, "", section):
        return f"{100 * number:.12g}%"
    # A sign in quotes or after a backslash is shown without scaling the number.
    return f"{number:.12g}%" if re.search(r'" ?%"|\\%', section) else number


def _applies(section: str, number: float) -> bool:
    """Whether a number meets the condition, such as [<1], that a format's section may have."""
    if not (condition := re.search(r"\[([<>=]+) *(-?\d*\.?\d+)\]", section)):
        return True
    limit = float(condition[2])
    return ("<" if number < limit else ">" if number > limit else "=") in condition[1]


def _xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    import openpyxl

    def look(sheet: Any) -> tuple[set[int], bool]:
        # In its quick mode, openpyxl tells nothing of how a sheet looks.
        xml = archive.read(sheet._worksheet_path)
        hidden = re.findall(rb"""<(?:\w+:)?row (?=[^<>]*\bhidden=.[1t])[^<>]*?\br=.(\d+)""", xml)
        return set(map(int, hidden)), b"mergeCell " in xml

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
        for cached in (True, False)
    )
    return {
        sheet.title: Sheet(
            partial(_xlsx_records, sheet, formulas[sheet.title]), partial(look, sheet)
        )
        for sheet in values.worksheets
    }


def _xlsx_records(values: Any, formulas: Any) -> Records:
    # Some programs declare too small a range, which would drop rows.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, (cells, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        yield number, [_xlsx_cell(*pair) for pair in zip(cells, typed, strict=True)]


def _xlsx_cell(cell: Any, typed: Any) -> Any:
    if cell.value is None:
        # A formula that was never calculated must not pass for a blank.
        return str(typed.value) if typed.data_type == "f" and cell.data_type == "n" else None
    return _as_shown(cell.value, cell.number_format) if cell.data_type == "n" else cell.value


def _xls_sheets(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _as_shown(cell.value, shown)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def records(sheet: Any) -> Records:
        return enumerate((list(map(value, row)) for row in sheet.get_rows()), 1)

    def look(sheet: Any) -> tuple[set[int], bool]:
        hidden = {at + 1 for at, row in sheet.rowinfo_map.items() if row.hidden}
        return hidden, bool(sheet.merged_cells)

    return {each.name: Sheet(partial(records, each), partial(look, each)) for each in book.sheets()}


def _ods_sheets(name: str, content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    import python_calamine

    tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_ODS}table")
    looks = {table.get(f"{_ODS}name"): _ods_look(name, table) for table in tables}
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def records(title: str) -> Records:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        for number, column in looks[title][2]:
            rows[number - 1][column] = _as_shown(rows[number - 1][column], "0%")  # type: ignore[arg-type]
        return enumerate(rows, 1)

    return {
        title: Sheet(partial(records, title), partial(lambda each: each[:2], looks[title]))
        for title in book.sheet_names
    }


def _ods_look(
    name: str, table: ElementTree.Element
) -> tuple[set[int], bool, list[tuple[int, int]]]:
    """Hidden rows, merging and percentages, which calamine does not report.

    A few bytes can repeat a cell without end, so the size is checked before calamine unpacks it.
    """
    hidden: set[int] = set()
    percentages: list[tuple[int, int]] = []
    start, widest = 1, 0
    for row in table.iter(f"{_ODS}table-row"):
        numbers, column = range(start, start + int(row.get(f"{_ODS}number-rows-repeated", 1))), 0
        for cell in row:
            columns = range(column, column + int(cell.get(f"{_ODS}number-columns-repeated", 1)))
            if kind := cell.get(f"{_OFFICE}value-type") or len(cell):
                widest = max(widest, columns.stop)
                check_size(name, numbers.stop, numbers.stop * widest)
                hidden.update(
                    numbers if row.get(f"{_ODS}visibility", "visible") != "visible" else ()
                )
            if kind == "percentage":
                percentages += [(number, at) for number in numbers for at in columns]
            column = columns.stop
        start = numbers.stop
    return hidden, table.find(f".//{_ODS}covered-table-cell") is not None, percentages
