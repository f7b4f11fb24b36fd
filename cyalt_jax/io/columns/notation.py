"""Numbers and intervals as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

DECIMAL_MARKS = (".", ",")
# What statistical programs and typists put in place of a bound that does not exist.
NO_BOUND = {"", "na", "nan", "n/a", "<na>", "null", ".", "*", "•", "-", "–", "—"}
INFINITY = {"inf", "+inf", "infinity", "+infinity", "infinite", "∞", "+∞"}

_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?P<mark>[{thousands} '’])\d{{3}}(?:(?P=mark)\d{{3}})*|\d+)"
        rf"(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for decimal, thousands in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d{1,40}(?:\.\d{1,40})?(?:e[+-]?\d{1,3})?", re.ASCII)
_DIGITS = str.maketrans("23456789", "1" * 8)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
DATE = (
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]+(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"
    r"(?:[T, ]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:Z|[+-]\d\d:?\d\d)?)?"
)
_MARKUP = re.compile(
    r"(\*{1,3}|_{1,3}|`+)(?P<a>[^\s*_`](?:.*[^\s*_`])?)\1|<(\w+)>(?P<b>.+)</\3>|\\(?:text[a-z]{2}|emph|math[a-z]{2})\{(?P<c>.+)\}"
)
_WORKING = re.compile(
    r"(?:surviv\w+|still working|working|censored|suspended|withdraw\w+|removed|not failed)"
    r"(?: units)?:?\s*"
)


@lru_cache(maxsize=4096)
def number_from(text: str, decimal: str) -> float | None:
    """The value of `text` where `decimal` is the decimal mark, if it has one."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text) + 0.0
    # NFKC would turn the power in 10³, or a footnote's mark, into one more digit.
    if len(text) > 100 or not (text.isascii() or "No" not in map(unicodedata.category, text)):
        return None
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if not (match := _NUMBER[decimal].fullmatch(text)):
        return None
    return float(text.replace(match["mark"] or " ", "").replace(decimal, ".")) + 0.0


def is_number(value: str | float) -> bool:
    if not isinstance(value, str):
        return True
    return number_from(value, ".") is not None or number_from(value, ",") is not None


def is_date(text: str) -> bool:
    return 6 <= len(text) <= 50 and bool(re.fullmatch(DATE, text, re.IGNORECASE))


def fraction_from(text: str) -> tuple[float, float] | None:
    """The two counts in "3/77" or "3 of 77"."""
    match = re.fullmatch(r"([0-9]{1,12})\s*(?:/|(?:out )?of)\s*([0-9]{1,12})", text)
    return (float(match[1]), float(match[2])) if match else None


def unmarked(text: str) -> str:
    """`text` without the emphasis of Markdown, HTML or LaTeX around it."""
    while text[:1] in "*_`<\\" and (match := _MARKUP.fullmatch(text[:200])) and len(text) <= 200:
        text = (match["a"] or match["b"] or match["c"]).strip()
    return text


def evident_marks(column: Iterable[str | float], separators: str) -> set[str]:
    """The decimal marks that a column's numbers prove.

    `separators` are the marks that may be taken to separate thousands when 000 follows them.
    """
    values = set(column)
    texts = [value for value in values if isinstance(value, str)]
    has_integers = any(v.isdigit() if isinstance(v, str) else v.is_integer() for v in values)
    proven = set()
    # Whether a mark fits depends on where the digits are, and hardly on which they are.
    for text in {text.translate(_DIGITS) for text in texts}:
        marks = [mark for mark in DECIMAL_MARKS if number_from(text, mark) is not None]
        if len(marks) == 2 and has_integers:
            # Nobody writes 25 as 25,000 in a column whose other whole numbers have no decimals.
            marks = [m for m in marks if not (m in separators and text.endswith(f"{m}000"))]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven


def interval_ends(text: str) -> tuple[str | None, str] | None:
    """The two ends of an interval such as "(0, 25,000]", "10-20" or "Survivors (>65,000)".

    An open end is blank. The lower end is None for survivors whose time is left unsaid.
    """
    if len(text) > 100:
        return None
    text = re.sub(r"\\[, ]|\s+", " ", re.sub(r"[${}]", "", text)).lower().strip()
    text = text.replace("\\infty", "inf")
    if working := _WORKING.match(text):
        rest = text[working.end() :].strip("()[] ")
        time = re.sub(r"^(?:>=?|≥|at|after|beyond)\s*", "", rest)
        return (time or None, "") if not time or is_number(time) else None
    if match := re.fullmatch(r"(?:>=?|≥|after|over)\s*(.+)|(.+?)\s*\+", text):
        options = [(match[1] or match[2], "")]
    elif match := re.fullmatch(r"(?:<=?|≤|up to|before)\s*(.+)", text):
        options = [("0", match[1])]
    else:
        options = _splits(text)
    valid = [(a, b) for a, b in options if is_number(a) and (is_number(b) or b in {"", *INFINITY})]
    return valid[0] if len(valid) == 1 else None


def _splits(text: str) -> list[tuple[str, str]]:
    inner = text.strip("()[] ")
    parts = re.split(r"\s*(?:;|\bto\b|(?<!e)-+|[–—]|, )\s*", inner)
    if len(parts) == 2:
        return [(parts[0], parts[1])] if parts[1] else []
    if inner == text:
        return []
    # Any of the commas in (25,000,35,000] might be the one between the ends.
    pairs = ((inner[: at.start()], inner[at.end() :]) for at in re.finditer(",", inner))
    return [
        (lower, upper)
        for lower, upper in pairs
        if number_from(lower, ".") is not None
        and (upper in INFINITY or number_from(upper, ".") is not None)
    ]
