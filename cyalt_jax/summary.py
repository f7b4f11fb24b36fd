"""How results print, in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cyalt_jax.errors import not_defined

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 100
_MOST_ROWS = 120


def format_number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


class Summary(str):
    """A title, labelled facts, a table and notes: plain text that a notebook shows as HTML."""

    _html: str

    def __new__(
        cls,
        title: str,
        facts: Sequence[tuple[str, str]] = (),
        table: "pd.DataFrame | None" = None,
        notes: Sequence[str] = (),
    ) -> "Summary":
        indent = max((len(label) for label, _ in facts), default=0) + 1
        lines = [title, *(f"  {label + ':':{indent}} {value}" for label, value in facts)]
        markup = [f"<p><strong>{html.escape(title)}</strong>"]
        markup += [f"<br>{html.escape(label)}: {html.escape(value)}" for label, value in facts]
        markup.append("</p>")
        if table is not None:
            style: dict[str, Any] = {"float_format": format_number, "max_rows": _MOST_ROWS}
            lines += ["", table.to_string(index=False, na_rep="-", **style)]
            markup.append(table.to_html(index=False, na_rep="-", border=0, **style))
        if notes:
            lines += ["", *(textwrap.fill(f"Note: {note}", _WIDTH) for note in notes)]
            markup += [f"<p><em>Note:</em> {html.escape(note)}</p>" for note in notes]
        summary = super().__new__(cls, "\n".join(lines))
        summary._html = "".join(markup)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Summarised:
    """Prints as its `summary()`."""

    def summary(self) -> Summary:
        """The result as it prints: a string, which a notebook shows as HTML."""
        raise not_defined(self, "summary")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
