"""Tables as LaTeX, with the rules of the booktabs package."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from cyalt_jax.errors import CyaltError

# A heading's plain text, and the number of columns that it spans.
Heading = tuple[str, int]

_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_ESCAPES |= {character: "\\" + character for character in "&%$#_{}"}
# The end of the row before would take these as its options.
_ESCAPES |= {character: f"{{{character}}}" for character in "[]*"}
# pdfLaTeX has no Greek letters in text.
_ESCAPES |= {c: rf"$\{unicodedata.name(c).split()[-1].lower()}$" for c in "αβγδηθμστ"}
_ESCAPES |= {"ε": r"$\varepsilon$", "λ": r"$\lambda$"}


def escaped(text: str) -> str:
    """LaTeX that prints `text` as it is, on one line."""
    text = " ".join(text.split()).translate(str.maketrans(_ESCAPES))
    # Hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", text)


def mathematics(number: str) -> str:
    """A number as Python prints it, perhaps with its error in brackets. "-" stands for none."""
    if number == "-":
        return "--"
    number = number.replace(",", "{,}").replace("inf", r"\infty").replace(" (", r"\,(")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", number) + "$"


def latex_table(
    head: Sequence[Sequence[Heading]],
    body: Sequence[Sequence[str]],
    alignment: str,
    *,
    caption: str | None = None,
    label: str | None = None,
    is_long: bool = False,
) -> str:
    """The `body` is LaTeX already. A table that `is_long` breaks across pages."""
    title = _title(caption, label)
    top = [r"\toprule", *(line for row in head for line in _head_lines(row)), r"\midrule"]
    rows = [*map(_line, body), r"\bottomrule"]
    if is_long:
        opening = [rf"{{\small\begin{{longtable}}{{{alignment}}}", title + r" \\"]
        heads = [*top, r"\endfirsthead", *top, r"\endhead"]
        return "\n".join([*opening, *heads, *rows, r"\end{longtable}}"])
    lines = [rf"\begin{{tabular}}{{{alignment}}}", *top, *rows, r"\end{tabular}"]
    if title:
        lines = [r"\begin{table}", r"\centering\small", title, *lines, r"\end{table}"]
    return "\n".join(lines)


def _title(caption: str | None, label: str | None) -> str:
    if caption is None:
        if label is not None:
            raise CyaltError("LaTeX numbers a table by its caption. Give a `caption` with `label`.")
        return ""
    if label is not None and not re.fullmatch(r"[\w:./ -]+", str(label)):
        raise CyaltError(
            f'LaTeX cannot take the label {label!r:.60}. Use letters and digits, as in "tab:bias".'
        )
    return rf"\caption{{{escaped(str(caption))}}}" + (rf"\label{{{label}}}" if label else "")


def _head_lines(headings: Sequence[Heading]) -> Iterator[str]:
    """The row, and then a rule under each heading that spans several columns."""
    cells, rules, last = [], [], 0
    for text, span in headings:
        last += span
        if span > 1:
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escaped(text)}}}")
            rules.append(rf"\cmidrule(lr){{{last - span + 1}-{last}}}")
        else:
            cells.append(escaped(text))
    yield _line(cells)
    if rules:
        yield " ".join(rules)


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
