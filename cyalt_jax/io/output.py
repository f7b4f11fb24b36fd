"""CSV text that a spreadsheet never runs as a formula."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# Text that already starts with apostrophes gains one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def csv_text(frame: "pd.DataFrame", *, separator: str = ",") -> str:
    """`frame` as CSV without its index. Text that looks like a formula gains an apostrophe."""
    safe = frame.astype(object).map(guarded).rename(columns=guarded)
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def unguarded(text: str) -> str:
    """Text from a cell of `csv_text`, as it was before."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def guarded(value: Any) -> Any:
    """`value`, with an apostrophe in front if it is text that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
