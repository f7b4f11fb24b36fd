"""Finding the row of headers, and giving each column its role."""

import re
from collections.abc import Mapping, Sequence

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns import vocabulary
from cyalt_jax.io.columns.notation import interval_ends, is_date, is_number, unmarked
from cyalt_jax.io.columns.vocabulary import CYCLE, STRESSES, TIMES, plain, role_of
from cyalt_jax.io.tables.grid import Grid, Row

FORMAT_COLUMN = "cyalt_format"
# Each version only added columns, so one reader serves for all. The last of each is written.
COUNTS_FORMATS, LIFETIMES_FORMATS = (1, 2, 4), (3, 5)
FORMAT_VERSIONS = sorted(COUNTS_FORMATS + LIFETIMES_FORMATS)
# Columns that have a role only in a file that `write` made.
STORED_COLUMNS = (
    FORMAT_COLUMN,
    "group_number",
    "profile",
    "stress_names",
    "categories",
    "planned_end",
)
_ROWS_SEARCHED = 100
_NUMERAL = r"\d+(?:[.,]\d+|[ '’]\d{3})*"
# The words that may stand beside a readout's time in a header.
_AT = {"at", "after", "t", "readout", "result", "status", "fail", "fails", "failed", "failures"}
_AT |= {"rej", "rejects", "new", "cum", "cumulative"}

# The roles that the user has given, by plain header.
Named = Mapping[str, str]


def header_rating(rows: Sequence[Row], named: Named) -> float:
    found = _best_header(rows, named)
    return found[0] if found else 0


def header_position(grid: Grid, named: Named) -> int:
    if not grid.rows:
        raise CyaltError(f"{grid.name} is empty. Check that it was saved with its table.")
    if found := _best_header(grid.rows, named):
        return found[1]
    widest = max(grid.rows[:_ROWS_SEARCHED], key=lambda row: len(row.cells))
    raise CyaltError(
        f"{grid.name}: no row of headers names a time or an interval. Row {widest.number} holds "
        f"{listing(texts(widest))}. Head the columns time and status, or lower, upper and count, "
        "separated by commas, semicolons or tabs. Or give their roles, as in "
        'columns={"time": "Life", "status": "Broke"}.'
    )


def first_full_row(grid: Grid) -> int:
    """Where the headers would be, whatever they say."""
    filled = [len(row.cells) - row.cells.count("") for row in grid.rows[:_ROWS_SEARCHED]]
    return next((at for at, n in enumerate(filled) if n >= max(max(filled) - 1, 2)), 0)


def texts(row: Row) -> list[str]:
    return [unmarked(row.text(column)) for column in range(len(row.cells))]


def listing(headers: Sequence[str]) -> str:
    return f"{', '.join(f'{header!r:.40}' for header in headers if header):.300}"


def is_units_row(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell != ""]
    return not any(map(is_number, filled)) and all(vocabulary.is_unit(str(c)) for c in filled)


def with_unit(header: str, unit: str) -> str:
    if not (header and vocabulary.words(unit)):
        return header
    return f"{header} {unit}" if unit[0] in "$([" else f"{header} ({unit})"


def column_roles(name: str, header: Row, headers: Sequence[str], named: Named) -> list[str | None]:
    """Each column's role. `headers` are the cells of `header`, joined to any units below."""
    bare = [plain(text) for text in texts(header)]
    if missing := [each for each in named if each not in bare]:
        raise CyaltError(
            f"{name}, row {header.number}: there is no column {missing[0]!r}. "
            f"Correct columns to one of {listing(texts(header))}."
        )
    taken = set(named.values()) - {"ignore"}
    stored = FORMAT_COLUMN in map(_snake_case, bare)
    roles: list[str | None] = []
    for key, text in zip(bare, headers, strict=True):
        if key in named:
            roles.append(named[key])
        elif stored and _snake_case(key) in STORED_COLUMNS:
            roles.append(_snake_case(key))
        else:
            roles.append(None if role_of(text) in taken else role_of(text))
    return roles


def variable_column(
    variable: str, headers: Sequence[str], roles: Sequence[str | None]
) -> int | None:
    """The column that a formula means by a name: by its header, or else as the same stress."""
    role = role_of(variable)
    tests = (
        [plain(header) == plain(variable) for header in headers],
        [vocabulary.identifier(header) == vocabulary.identifier(variable) for header in headers],
        [each == role and role in STRESSES[:-1] for each in roles],
        [each in vocabulary.TEMPERATURES and role == "temperature" for each in roles],
    )
    return next((found.index(True) for found in tests if any(found)), None)


def readout_time(header: str) -> str | None:
    """The time that heads a readout's column, as in "168h", "Fails at 500 hrs" or "Week 2"."""
    if is_date(header):
        return header
    if (
        len(header) > 80
        or len(numbers := re.findall(rf"(?:{_NUMERAL} ?[-–] ?)?{_NUMERAL}", header)) != 1
    ):
        return None
    others = [word for word in vocabulary.words(header.replace(numbers[0], " ")) if word not in _AT]
    unit = vocabulary.time_unit(others[0]) if len(others) == 1 else None
    # Alone before a number, a letter such as S or D is more likely to label a sample.
    if unit and (len(others[0]) > 1 or not header.lower().startswith(others[0])):
        return f"{numbers[0]} {unit}"
    return None


def bare_time(header: str) -> str | None:
    """The number in a header such as "168" or "T168", which may be a readout's time."""
    match = re.fullmatch(r"(?:[tT@] ?=? ?)?([0-9]{1,9})", header)
    return match[1] if match else None


def describes_groups(row: Row) -> bool:
    """Whether a row gives a stress, or the size, of groups that lie across the table."""
    return role_of(row_name(row)) in (*STRESSES, *CYCLE, "units", "tested")


def row_name(row: Row) -> str:
    return next((str(cell) for cell in row.cells if cell != "" and not is_number(cell)), "")


def _snake_case(text: str) -> str:
    return plain(text.replace("-", " ")).replace(" ", "_")


def _best_header(rows: Sequence[Row], named: Named) -> tuple[float, int] | None:
    """The rating and position of the row that names the most roles."""
    rows = rows[:_ROWS_SEARCHED]
    candidates: list[tuple[float, int]] = []
    widest_words = 0
    for position, row in enumerate(rows):
        cells = [text for text in texts(row) if text]
        if FORMAT_COLUMN in map(_snake_case, cells):
            return len(vocabulary.ROLES), position
        roles = {named.get(plain(text)) or role_of(text) for text in cells} - {None}
        if any(is_number(text) or readout_time(text) or bare_time(text) for text in cells):
            # Below a row of words, values beside a word such as "interval" are data.
            spanned = row[0] == "" and all(map(readout_time, cells))
            if widest_words >= len(cells) and role_of(cells[0]) not in TIMES and not spanned:
                continue
            roles |= {"time"} if _heads_readouts(cells, roles) else set()
        else:
            widest_words = max(widest_words, len(cells) if roles else 0)
            roles |= {"time"} if "date" in roles and len(roles) > 1 else set()
        if roles & set(TIMES):
            # Width tells a header from a line such as "Duration,1000" above it.
            candidates.append((len(roles) + len(cells) / (len(cells) + 1), position))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])
    # Where intervals run down the first column, the corner may say anything.
    first = next((at for at, row in enumerate(rows) if starts_with_interval(row)), 0)
    above = [at for at in range(first) if not describes_groups(rows[at])]
    return (0.5, above[-1]) if above else None


def _heads_readouts(cells: Sequence[str], roles: set[str | None]) -> bool:
    """Whether a row ends in times, unlike a line such as "Start date, 2025-01-06"."""
    if readouts := sum(readout_time(text) is not None for text in cells):
        enough = readouts > 1 or (len(cells) > 2 and bool(roles))
        return enough and not any(map(is_number, cells))
    # Without a unit, only rising numbers beside a sample size or a serial number will do.
    times = [int(time) for text in cells if (time := bare_time(text))]
    sized = bool(roles & {"serial", "units", "count", "tested"}) and not is_number(cells[0])
    return sized and len(times) > 1 and times == sorted(set(times))


def starts_with_interval(row: Row) -> bool:
    return interval_ends(row.text(0)) is not None and is_number(row[1])
