"""A study's figures laid out as a paper prints them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError

if TYPE_CHECKING:
    import pandas as pd

_SYMBOLS = {"beta": r"$\beta$", "epsilon": r"$\varepsilon$"}
_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": "$<$", ">": "$>$", "|": "$|$"}
# The end of the row before would take the first two as its options, and hyphens join into a dash.
_ESCAPES |= {"[": "{[}", "*": "{*}", "-": "-{}", "\n": " "}
# With more zeros than this before or after the point, a figure gets an exponent.
_MOST_ZEROS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """What `Study.table` returns. It prints as text, and a notebook shows it as HTML.

    A figure's last digit is the first of its own Monte Carlo standard error. A dash is no figure.
    """

    _values: "pd.DataFrame"
    _texts: "pd.DataFrame"

    def to_frame(self) -> "pd.DataFrame":
        """The figures as numbers, not rounded."""
        return self._values.copy()

    def to_string(self) -> str:
        """Plain text."""
        return self._texts.to_string()

    def to_html(self) -> str:
        """An HTML table."""
        return self._texts.to_html(border=0)

    def to_latex(self) -> str:
        """A `tabular`, which needs no package."""
        texts, stubs = self._texts, self._texts.index.nlevels
        heads = [tuple(each) for each in texts.columns.to_frame().to_numpy()]
        lines = []
        for level, name in enumerate(texts.columns.names):
            spans = groupby(heads, lambda head, level=level: head[: level + 1])  # type: ignore[misc]
            cells = [_spanning(len(list(own)), _escaped(key[-1])) for key, own in spans]
            lines.append([*[""] * (stubs - 1), _heading(name), *cells])
        lines.append([*map(_heading, texts.index.names), *[""] * len(heads)])
        head, before = len(lines), np.full(stubs, None)
        for labels, row in zip(texts.index.to_frame().to_numpy(), texts.to_numpy(), strict=True):
            is_new, before = np.logical_or.accumulate(labels != before), labels
            stub = [_escaped(x) if new else "" for x, new in zip(labels, is_new, strict=True)]
            lines.append([*stub, *map(_in_mathematics, row)])
        rows, rule = [" & ".join(line) + r" \\" for line in lines], r"\hline"
        begin = rf"\begin{{tabular}}{{{'l' * stubs}{'r' * len(heads)}}}"
        return "\n".join([begin, rule, *rows[:head], rule, *rows[head:], rule, r"\end{tabular}"])

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        return self.to_html()


def settings_of(frame: "pd.DataFrame") -> list[str]:
    """The columns of a study's table that say what a row is of."""
    return list(frame.loc[:, :"epsilon"])


def figures_of(frame: "pd.DataFrame") -> list[str]:
    return list(frame.columns[len(settings_of(frame)) :])


def errors_of(frame: "pd.DataFrame", figure: str) -> np.ndarray:
    """Its Monte Carlo standard errors, or NaN if it has none."""
    name = "stderr" if figure == "rate" else f"{figure}_stderr"
    return frame[name].to_numpy(float) if name in frame else np.full(len(frame), np.nan)


def selected(frame: "pd.DataFrame", where: Mapping[str, Any]) -> "pd.DataFrame":
    for name, wanted in where.items():
        labels = frame[validation.choice(name, settings_of(frame), "setting")].map(label_of)
        kept = [label_of(value) for value in validation.listed(wanted, name)]
        for label in kept:
            validation.choice(label, dict.fromkeys(labels), f"value of {name}:")
        frame = frame[labels.isin(kept)]
    return frame


def label_of(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def laid_out(
    frame: "pd.DataFrame", figures: list[str], rows: list[str], columns: list[str], errors: bool
) -> Table:
    import pandas as pd

    for name in (named := [*rows, *columns]):
        validation.choice(name, settings_of(frame), "setting")
    if len(set(named)) < len(named):
        raise CyaltError(f"Name each setting once in `rows` and `columns`, but got {named}.")
    others = (name for name in settings_of(frame) if name not in named)
    rows = [*(name for name in others if frame[name].nunique() > 1), *rows]
    parts = []
    for figure in figures:
        values, spreads = frame[figure].to_numpy(float), errors_of(frame, figure)
        texts = [
            _rounded(value, spread)
            + (f" ({_rounded(spread, spread)})" if errors and spread >= 0 else "")
            for value, spread in zip(values, spreads, strict=True)
        ]
        parts.append(frame[settings_of(frame)].assign(figure=figure, value=values, text=texts))
    cells = pd.concat(parts, ignore_index=True).assign(none="")
    columns = [*columns, "figure"] if len(figures) > 1 or not columns else columns
    (down, row), (across, column) = _axis(cells, rows or ["none"]), _axis(cells, columns)
    numbers = np.full((len(down), len(across)), np.nan)
    strings = np.full(numbers.shape, "-", object)
    numbers[row, column], strings[row, column] = cells["value"], cells["text"]
    labels = (_index(axis.map(label_of)) for axis in (down, across))
    return Table(
        pd.DataFrame(numbers, _index(down), _index(across)), pd.DataFrame(strings, *labels)
    )


def _axis(cells: "pd.DataFrame", names: list[str]) -> tuple["pd.DataFrame", np.ndarray]:
    """The distinct labels, in the study's own order, and each cell's place among them."""
    codes = np.column_stack([cells[name].factorize()[0] for name in names])
    _, first, places = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return cells[names].iloc[first], places.ravel()


def _index(labels: "pd.DataFrame") -> "pd.Index":
    import pandas as pd

    index = pd.MultiIndex.from_frame(labels)
    index.names = [None if name in ("figure", "none") else name for name in index.names]
    return index if index.nlevels > 1 else index.get_level_values(0)


def _rounded(value: float, error: float) -> str:
    """To the place of the first digit of its `error`, if it has one."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else f"{value:g}"
    if not 0 < error < math.inf:
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.4g}"
    decimals = -math.floor(math.log10(error))
    value = round(value, decimals) + 0.0
    size = math.floor(math.log10(abs(value))) if value else 0
    if abs(size) > _MOST_ZEROS:
        return f"{value:.{min(max(decimals + size, 0), 5)}e}"
    return f"{value:.{max(decimals, 0)}f}" if value or decimals < _MOST_ZEROS else "0"


def _heading(name: Any) -> str:
    return _SYMBOLS.get(name) or _escaped(name or "")


def _spanning(columns: int, text: str) -> str:
    return rf"\multicolumn{{{columns}}}{{c}}{{{text}}}"


def _escaped(text: str) -> str:
    special = r"[&%$#_{}\\~^<>|[*\n]|-(?=-)"
    return re.sub(special, lambda found: _ESCAPES.get(found[0], "\\" + found[0]), text)


def _in_mathematics(text: str) -> str:
    text = re.sub(r"e([+-]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", text)
    return "--" if text == "-" else "$" + text.replace("inf", r"\infty").replace(" (", r"\,(") + "$"
