"""Checks that no cell or column of a table would go unread."""

import re

from cyalt_jax.io.columns import headers, vocabulary
from cyalt_jax.io.columns.notation import is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import NO, YES, names_censoring
from cyalt_jax.io.columns.vocabulary import plain

# A column is "checked" if it repeats what others say, as a total does.
_UNREAD = ("ignore", "checked", "readout")
_STATISTIC = r"(mean|average|avg|median|min|max|mttf|mtbf|std?\W*dev|sd)\W*"
_TRANSFORMED = r"(?<![a-z])(log|ln|lg|sqrt)(?![a-z])|\b10*\s*/|\^ ?-1"
_PERCENT_FAILED = (
    r"(?<!\d)(?<!\d )(percent\w*|%) (of )?(units )?(fail|rej)|(fail|rej)\w*\W+(in |as )?(percent|%)"
)


def check_shape(table: Table) -> None:
    """Refuse cells outside the table."""
    width = len(table.headers)
    ragged = table.grid.separator and len({len(row.cells) for row in table.rows}) > 1
    for row in table.rows:
        # A value split at its comma can push nothing but a blank past the last header.
        may_be_blank = table.roles[-1] in ("ignore", "serial", "date", "upper", "cause")
        shifted = ragged and len(row.cells) > width and may_be_blank
        if shifted or any(cell != "" for cell in row.cells[width:]):
            raise table.error(
                "the row has more cells than there are headers. Give each column a header, "
                'and put a value that holds the separator in quotes, as in "25,000".',
                row,
                width,
            )
    for column in table.columns("serial"):
        if re.fullmatch(_STATISTIC, plain(table.rows[-1].text(column))):
            problem = "this row sums up the others. Remove it, and any like it."
            raise table.error(problem, table.rows[-1], column)
    for row in table.preamble:
        numbers = sum(map(is_number, row.cells))
        if numbers >= max(width - 1, 2) and not headers.describes_groups(row):
            raise table.error(
                f"these numbers lie above the headers in row {table.header.number}. "
                "Keep one table, with its headers on top.",
                row,
            )


def check_roles(table: Table) -> None:
    """Refuse roles that two columns claim, and times in different units."""
    for column, role in enumerate(table.roles):
        if role not in (None, *_UNREAD, "stress", "factor") and table.roles.index(role) != column:
            first = table.roles.index(role)
            raise table.error(
                f"this column and {table.headers[first]!r} both mean {role}. Say what it is, "
                f"as in {table.naming('ignore', column)} or {table.naming('stress', column)}.",
                table.header,
                column,
            )
    for column in table.columns(None):
        header = table.headers[column]
        timed = "time" in vocabulary.words(header) and "status" not in table.roles
        if timed and names_censoring(header) and not is_harmless(table, column):
            problem = "put these times below those of the failures, and add a status column."
            raise table.error(problem, table.header, column)
    _check_time_units(table)


def note_transformed(table: Table) -> None:
    """Times and temperatures are taken as they stand, so a header that says otherwise is told."""
    for column in table.columns(*vocabulary.TIMES, "entry", *vocabulary.TEMPERATURES):
        if re.search(_TRANSFORMED, table.headers[column].lower()) and not table.is_named(column):
            kind, other = "times", ""
            if table.roles[column] in vocabulary.TEMPERATURES:
                kind, other = "temperatures", f", or pass {table.naming('stress', column)}"
            table.notices.append(
                f"{table.headers[column]!r} is read as plain {kind}, though its header speaks of "
                f"a log, root or reciprocal. Convert the values{other}."
            )


def _check_time_units(table: Table) -> None:
    columns = table.columns(*vocabulary.TIMES, "entry", "period")
    units = {vocabulary.time_unit(table.headers[column]): column for column in columns}
    units.pop(None, None)
    if len(units) > 1:
        problem = f"the times are in {' and '.join(map(str, units))}. Convert them to one unit."
        raise table.error(problem, table.header, max(units.values()))


def allow_only(table: Table, layout: str, *roles: str) -> None:
    """Refuse every column that the layout would leave unread, unless it is harmless."""
    shared = (
        "group",
        "serial",
        "start_date",
        "cause",
        *_UNREAD,
        *vocabulary.VARIABLES,
        *vocabulary.CYCLE,
    )
    unread = [
        column
        for column, role in enumerate(table.roles)
        if role not in (*roles, *shared, *headers.STORED_COLUMNS) and not is_harmless(table, column)
    ]
    known = [at for at in unread if table.roles[at]]
    if known:
        raise table.error(
            f"the {layout} layout has no use for a {table.roles[known[0]]} column, and it could "
            f"change what the rows mean. Skip it with {table.naming('ignore', known[0])}, or "
            f"give its role, as in {table.naming('stress', known[0])}.",
            table.header,
            known[0],
        )
    doubts = {at: role for at in unread if (role := _possible_role(table, at))}
    # A formula says which columns matter, unless one may be a missing count or status.
    if unread and (not table.variables or "status" in doubts.values()):
        others = f", as are {table.listing(unread[1:])}"
        first = "".join(
            f"If {table.headers[at]!r:.60} holds the {role} of each row, pass "
            f"{table.naming(role, at)}. "
            for at, role in list(doubts.items())[: 1 if len(unread) < 3 else 0]
        )
        raise table.error(
            f"this column is unknown{others if unread[1:] else ''}. {first}For stresses or "
            f"factors, pass {table.naming('stress', *unread[:20])}. To leave out, pass "
            f"{table.naming('ignore', *unread[:20])}.",
            table.header,
            unread[0],
        )
    if unread:
        table.notices.append(
            f"Not in the formula, and left out: {table.listing(unread)}. If one holds counts "
            "or causes, give its role in columns."
        )


def note_unread(table: Table) -> None:
    """Tell of the columns that vary and were left out, unless the user said to leave them out."""
    skipped = [
        column
        for column in table.columns("ignore", *([] if table.followed else ["serial"]))
        if not (table.is_named(column) and table.roles[column] == "ignore")
        and len(words := table.words(column)) > 1
        and not (len(words) == len(table.rows) and _names_rows(table, column))
    ]
    if skipped:
        repeats = ", so each row counts as other units" if table.column("serial") in skipped else ""
        table.notices.append(
            f"The rows differ in {table.listing(skipped)}, which is left out{repeats}. If that "
            f"tells units apart, pass {table.naming('factor', *skipped)}. Otherwise confirm it "
            f"with {table.naming('ignore', *skipped)}."
        )


def possible_groups(table: Table) -> list[int]:
    """The columns that were left out, and might tell groups apart."""
    return [
        column
        for column in table.columns("ignore", "serial")
        if table.header.text(column)
        and len(words := table.words(column)) > 1
        and (len(words) < len(table.rows) or not _names_rows(table, column))
    ]


def note_percentages(table: Table) -> None:
    if table.columns("failures", "cumulative", "count") and table.notes_mention(_PERCENT_FAILED):
        table.notices.append(
            "The text around the table speaks of percentages, but the failures are read as "
            "numbers of units. If they are not, convert them."
        )


def note_hidden(table: Table) -> None:
    if hidden := [str(row.number) for row in table.rows if row.number in table.grid.hidden]:
        rows = f"Rows {', '.join(hidden):.200} are" if hidden[1:] else f"Row {hidden[0]} is"
        table.notices.append(
            f"{rows} hidden in the sheet, but counted. Delete what does not belong."
        )


def _names_rows(table: Table, column: int) -> bool:
    return table.roles[column] == "serial" or plain(table.headers[column]) in ("row", "index")


def _possible_role(table: Table, column: int) -> str | None:
    """A role that no column has, and that this one's cells would suit."""
    words = table.words(column) - {""}
    unflagged = not table.columns("status", "lower", "interval", *vocabulary.COUNTS[1:])
    levels = any(is_number(word) and len(word) > 2 for word in words)
    if unflagged and not levels and (len(words) == 2 or words <= YES | NO):
        return "status"
    uncounted = not table.columns("count", "failures", "cumulative")
    status = table.column("status")
    if uncounted and status is not None and "pass" in table.words(status):
        return None if "serial" in table.roles else "serial"
    return "count" if uncounted and all(map(str.isdigit, words)) else None


def is_harmless(table: Table, column: int) -> bool:
    """Whether a column is blank, repeats one word, or only numbers the rows."""
    cells = [row.text(column) for row in table.rows]
    distinct = {cell for cell in set(cells) if not table.is_missing(cell)}
    header = plain(table.headers[column])
    if table.roles[column] or not distinct:
        return not distinct
    if re.fullmatch(r"(unnamed: \d+|#|no\.?)?", header) and column == 0:
        counted = [str(number) for number in range(len(cells) + 1)]
        return cells in (counted[1:], counted[:-1])
    return len(set(cells)) == 1 and not is_number(cells[0])
