"""Text, numbers, tables and figures as pieces of HTML."""

import base64
import math
from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cyalt_jax.reports.output import rendered

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 54rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.findings { background: #eef5fa; border-left: 4px solid #0072B2; padding: .8rem 1rem .8rem 2rem }
.notes { background: #fdf5e3; border-left: 4px solid #E69F00; padding: .8rem 1rem .8rem 2rem }
li + li { margin-top: .4rem } .table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; text-align: left }
.number { text-align: right } .flagged { background: #fbe3c0; font-weight: 600 }
figure { margin: 1.2rem 0 } img { max-width: 100% }
figcaption, footer { color: #555; font-size: .9rem }
dt { font-weight: 600 } dd { margin: 0 0 .4rem } footer { margin-top: 2rem }
"""
_TITLES = {"stderr": "Standard error", "pvalue": "p-value", "beta": "β", "df": "Degrees of freedom"}


def figure_of(figure: Figure, caption: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def table_of(table: pd.DataFrame) -> str:
    styles = {name: ' class="number"' * (table[name].dtype.kind in "iuf") for name in table}

    def row(tag: str, texts: Mapping[str, str], flagged: Any = False) -> str:
        cells = "".join(f"<{tag}{styles[k]}>{escape(text)}</{tag}>" for k, text in texts.items())
        return f'<tr class="flagged">{cells}</tr>' if flagged else f"<tr>{cells}</tr>"

    rows = [row("th", {name: _TITLES.get(name, name.capitalize()) for name in table})]
    for record in table.to_dict("records"):
        texts = {name: shown(value) for name, value in record.items()}
        texts |= (
            {"pvalue": pvalue_text(record["pvalue"]).removeprefix("= ")}
            if "pvalue" in record
            else {}
        )
        rows.append(row("td", texts, record.get("outlying")))
    return '<div class="table"><table>' + "\n".join(rows) + "</table></div>"


def shown(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    # A reliability just under 1 must not read as a certainty.
    if 0.999 < value < 1:
        return f"{value:.{min(2 - math.floor(math.log10(1 - value)), 16)}f}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def pvalue_text(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else f"= {value:.2g}"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: list[str], style: str) -> str:
    return f'<ul class="{style}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"
