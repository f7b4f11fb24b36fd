"""CSV text that a spreadsheet shows as it is, and never runs as a formula."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# Text that already starts with apostrophes gains one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
# What a spreadsheet would rewrite as a number, a date, a time or a truth value.
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_CONVERTED = re.compile(
    rf"0\d+|\d{{12,}}|\d*\.\d*0|[\d.]+(?:e[+-]?\d+|%)|\d+(?:[-/:]\d+){{1,2}}|\d+(?:,\d{{3}})+"
    rf"|\(\d+\)|{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}(?:[-/ ]\d+)?|true|false",
    re.IGNORECASE,
)
_LABELS = ("group", "cause")


def would_be_converted(label: object) -> bool:
    return isinstance(label, str) and bool(_CONVERTED.fullmatch(label[:100]))


def csv_text(frame: "pd.DataFrame", *, separator: str = ",") -> str:
    """`frame` as CSV without its index.

    Text that looks like a formula gains an apostrophe, as does a label such as 007 or 3-4.
    """
    safe = frame.astype(object).map(guarded).rename(columns=guarded)
    for name in set(_LABELS) & set(safe):
        safe[name] = safe[name].map(lambda text: f"'{text}" if would_be_converted(text) else text)
    text = safe.to_csv(index=False, sep=separator, lineterminator="\n")
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text if text.isascii() else f"\ufeff{text}"


def unguarded(text: str) -> str:
    """Text from a cell of `csv_text`, as it was before."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def guarded(value: Any) -> Any:
    """`value`, with an apostrophe in front if it is text that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
