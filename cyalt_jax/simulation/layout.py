"""A study's figures laid out as a paper prints them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.latex import escaped, latex_table, mathematics

if TYPE_CHECKING:
    import pandas as pd

SYMBOLS = {"beta": "β", "epsilon": "ε"}
# With more zeros than this before or after the point, a figure gets an exponent.
_MOST_ZEROS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """What `Study.table` returns. It prints as text, and a notebook shows it as HTML.

    Unless `digits` was given, a figure's last digit is the first of its own Monte Carlo standard
    error. A dash stands where there is no figure.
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

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """LaTeX, for a document that loads the package booktabs.

        Args:
            caption: Plain text. With it the result is a floating `table`, and else a `tabular`.
            label: The name by which the document refers to the table, such as "tab:bias".
        """
        texts, stubs = self._texts, self._texts.index.nlevels
        columns, head = texts.columns.to_frame().to_numpy(), []
        for level, name in enumerate(texts.columns.names):
            spans = groupby(map(tuple, columns[:, : level + 1]))
            headings = [(labels[-1], len(list(own))) for labels, own in spans]
            head.append([*[("", 1)] * (stubs - 1), _heading(name), *headings])
        if any(texts.index.names):
            head.append([*map(_heading, texts.index.names), *[("", 1)] * len(columns)])
        body, before = [], np.full(stubs, None)
        for labels, row in zip(texts.index.to_frame().to_numpy(), texts.to_numpy(), strict=True):
            is_new, before = np.logical_or.accumulate(labels != before), labels
            stub = [escaped(x) if new else "" for x, new in zip(labels, is_new, strict=True)]
            body.append([*stub, *map(mathematics, row)])
        alignment = "l" * stubs + "r" * len(columns)
        return latex_table(head, body, alignment, caption=caption, label=label)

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
    frame: "pd.DataFrame",
    figures: Mapping[str, str],
    rows: list[str],
    columns: list[str],
    errors: bool,
    digits: int | None = None,
) -> Table:
    """`figures` maps each heading to a column of the `frame`."""
    import pandas as pd

    for name in (named := [*rows, *columns]):
        validation.choice(name, settings_of(frame), "setting")
    if len(set(named)) < len(named):
        raise CyaltError(f"Name each setting once in `rows` and `columns`, but got {named}.")
    others = (name for name in settings_of(frame) if name not in named)
    rows = [*(name for name in others if frame[name].nunique() > 1), *rows]
    parts = []
    for heading, figure in figures.items():
        values, spreads = frame[figure].to_numpy(float), errors_of(frame, figure)
        texts = [
            _rounded(value, spread, digits)
            + (f" ({_rounded(spread, spread, digits)})" if errors and spread >= 0 else "")
            for value, spread in zip(values, spreads, strict=True)
        ]
        parts.append(frame[settings_of(frame)].assign(figure=heading, value=values, text=texts))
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


def _rounded(value: float, error: float, digits: int | None) -> str:
    """To so many decimal `digits`, or else to the place of the first digit of any `error`."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else f"{value:g}"
    if digits is not None:
        return f"{value:z.{digits}f}"
    if not 0 < error < math.inf:
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.4g}"
    decimals = -math.floor(math.log10(error))
    value = round(value, decimals) + 0.0
    size = math.floor(math.log10(abs(value))) if value else 0
    if abs(size) > _MOST_ZEROS:
        return f"{value:.{min(max(decimals + size, 0), 5)}e}"
    return f"{value:.{max(decimals, 0)}f}" if value or decimals < _MOST_ZEROS else "0"


def _heading(setting: Any) -> tuple[str, int]:
    return SYMBOLS.get(setting, setting or ""), 1
