"""Text, tables and figures as pieces of HTML."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cyalt_jax.reports.life import LARGE_SAMPLE_COLUMNS
from cyalt_jax.reports.output import rendered
from cyalt_jax.reports.rounding import pvalue_text, shown, supported

_RULES = {
    "": "font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; "
    "max-width: 54rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word",
    "h1": "font-size: 1.6em",
    "h2": "font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ccc",
    ".findings": "background: #eef5fa; border-left: 4px solid #0072B2; padding: .8em 1em .8em 2em",
    ".notes": "background: #fdf5e3; border-left: 4px solid #E69F00; padding: .8em 1em .8em 2em",
    "li + li": "margin-top: .4em",
    ".rows": "overflow-x: auto; margin: 1em 0",
    "table": "border-collapse: collapse; font-size: .92em; font-variant-numeric: tabular-nums; "
    "color: inherit; margin-left: 0",
    ":is(th, td)": "padding: .2em .6em; border-bottom: 1px solid #e2e2e2; text-align: left",
    ":is(th, td).number": "text-align: right",
    "td.number": "white-space: nowrap",
    "tr.flagged td": "background: #fbe3c0; font-weight: 600",
    "figure": "margin: 1.2em 0",
    "img": "max-width: 100%",
    ":is(figcaption, footer)": "color: #555; font-size: .9em",
    "dt": "font-weight: 600; float: none; width: auto",
    "dd": "margin: 0 0 .4em; float: none",
    "footer": "margin-top: 2em",
}
# Every rule is confined to the report, which a notebook shows among its own elements.
STYLE = "\n".join(f".cyalt-report {selector} {{ {rule} }}" for selector, rule in _RULES.items())

_TITLES = {
    "stderr": "Standard error",
    "pvalue": "p-value",
    "kind_of_pvalue": "Kind of p-value",
    "large_sample_pvalue": "Large-sample p-value",
    "beta": "β",
    "df": "Degrees of freedom",
    "loglik": "Log-likelihood",
    "large_sample_lower": "Large-sample lower",
    "large_sample_upper": "Large-sample upper",
}
_ESTIMATES = ("value", "estimate", "life", "factor")
# These have no limits, and the data seldom support a third digit of them.
_ROUGH = ("stderr", "fitted", "alone", "ratio", "without")


def figure_of(figure: Figure, caption: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def table_of(table: pd.DataFrame, hidden: Iterable[str] = ()) -> str:
    """Rows whose `flag` is set stand out. `hidden` columns still take part in the rounding."""
    names = [name for name in table if name not in set(hidden)]
    styles = {name: ' class="number"' * (table[name].dtype.kind in "iuf") for name in names}

    def row(tag: str, texts: Mapping[str, str], flagged: Any = False) -> str:
        cells = "".join(f"<{tag}{styles[k]}>{escape(texts[k])}</{tag}>" for k in names)
        return f'<tr class="flagged">{cells}</tr>' if flagged else f"<tr>{cells}</tr>"

    rows = [row("th", {k: _TITLES.get(k, k.replace("_", " ").capitalize()) for k in names})]
    for record in table.to_dict("records"):
        rows.append(row("td", _texts(record), record.get("outlying") or record.get("flag")))
    return '<div class="rows"><table>' + "\n".join(rows) + "</table></div>"


def _texts(record: Mapping[str, Any]) -> dict[str, str]:
    texts = {name: shown(value) for name, value in record.items()}
    for name, value in record.items():
        if isinstance(value, bool):
            texts[name] = "yes" if value else ""
        elif name.endswith("pvalue") and isinstance(value, float):
            texts[name] = pvalue_text(value).removeprefix("= ")
        elif name in _ROUGH or name.startswith("own_"):
            texts[name] = supported(value)[0]
        elif name in _ESTIMATES:
            # The estimate is rounded by its leading limits, as in the findings.
            for limits in (LARGE_SAMPLE_COLUMNS, ["lower", "upper"]):
                if limits[0] in record:
                    rounded = supported(value, *(record[limit] for limit in limits))
                    texts |= zip([name, *limits], rounded, strict=True)
    return texts


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str], style: str) -> str:
    return f'<ul class="{style}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"
