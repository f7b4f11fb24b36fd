"""An analysis as text, JSON, CSV and LaTeX."""

import json
import math
import re
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import cyalt_jax as cy
from cyalt_jax.atomic import write_atomically
from cyalt_jax.io.output import csv_text
from cyalt_jax.reports.analysis import Analysis
from cyalt_jax.reports.output import make_folder
from cyalt_jax.reports.wording import facts, groups_in_words, headings, rows_in_words, use_by_name
from cyalt_jax.summary import Summary, format_number

# Version 2 has `records` in place of `cells`, so counts are still written as version 1.
_JSON_VERSIONS = {cy.Data: 1, cy.Lifetimes: 2}
_ROWS_ON_A_PAGE = 40
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"} | {"*": "{*}"}


class Destinations(NamedTuple):
    json: Path | None
    csv: Path | None
    latex: Path | None
    html: Path | None

    def check(self, source: Path) -> None:
        """Refuse now what could not be written, or would overwrite the data or another output."""
        files = [path for path in (self.json, self.latex, self.html) if path and str(path) != "-"]
        for path in files:
            if path.is_dir() or not path.parent.is_dir():
                raise cy.CyaltError(f"Cannot write {path}. Name a file in a folder that exists.")
        if self.csv is not None:
            if self.csv.is_file():
                raise cy.CyaltError(f"--csv takes a folder, but {self.csv} is a file.")
            files += [self.csv / f"{name}.csv" for name in headings(0.95)]
        if len({path.resolve() for path in [source, *files]}) <= len(files):
            raise cy.CyaltError("An output would overwrite the data or another output. Rename it.")
        if "-" in (str(self.csv), str(self.latex), str(self.html)):
            raise cy.CyaltError("Only --json can go to standard output. Name a file.")

    def write(self, analysis: Analysis) -> None:
        """Everything is rendered before anything is written."""
        files: dict[Path, str] = {}
        if self.html is not None:
            from cyalt_jax.reports.html import as_html

            files[self.html] = as_html(analysis)
        if self.latex is not None:
            files[self.latex] = as_latex(analysis)
        if self.json is not None and str(self.json) != "-":
            files[self.json] = as_json(analysis)
        if self.csv is not None:
            files |= {self.csv / f"{k}.csv": csv_text(v) for k, v in analysis.tables.items()}
            make_folder(self.csv)
        for path, text in files.items():
            write_atomically(path, text)
        print(as_json(analysis) if str(self.json) == "-" else as_text(analysis))


def as_text(analysis: Analysis) -> str:
    parts = [str(Summary(f"Analysis of {analysis.source}", facts(analysis)))]
    rows, remark = rows_in_words(analysis)
    excerpts = dict.fromkeys(["cells", "records"], (rows.drop(columns="weight"), remark))
    excerpts["groups"] = groups_in_words(analysis)
    for name, heading in headings(analysis.settings.confidence).items():
        if name in analysis.tables:
            table, remark = excerpts.get(name, (analysis.tables[name], ""))
            parts.append(f"{Summary(heading, table=table)}\n{remark}".rstrip("\n"))
    parts += [textwrap.fill(f"Note: {note}", 100) for note in analysis.notes]
    # A label must not reach the terminal as a control sequence.
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", "\n\n".join(parts))


def as_json(analysis: Analysis) -> str:
    """Infinite values, such as the survivors' upper bound, are null."""

    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    settings, fit = analysis.settings, analysis.fits[0]
    model, known = fit.model, analysis.fit_options["known"]
    content = {
        "format": "cyalt-jax analysis",
        "version": _JSON_VERSIONS[type(fit.data)],
        "cyalt_jax": cy.__version__,
        "source": analysis.source,
        "model": {"name": str(model), "equation": model.equation, "known": known},
        "use": analysis.settings.use and (use_by_name(analysis) or repr(analysis.settings.use)),
        "temperature_unit": analysis.settings.unit,
    }
    content |= {"causes": model.causes} if model.causes else {}
    options = ("confidence", "covariance", "tolerate", "bootstrap", "seed")
    content |= {name: getattr(settings, name) for name in options}
    content |= {"loss": fit.loss} if fit.loss != "dpd" else {}
    if isinstance(fit.data, cy.Lifetimes):
        # Each row of `fits` names the covariance that it has.
        del content["covariance"], content["tolerate"]
    for name, table in analysis.tables.items():
        content[name] = [{k: finite(v) for k, v in row.items()} for row in table.to_dict("records")]
    return json.dumps(content | {"notes": analysis.notes}, indent=1, allow_nan=False) + "\n"


def as_latex(analysis: Analysis) -> str:
    tables, of_lifetimes = analysis.tables, "records" in analysis.tables
    long = [name for name in tables if of_lifetimes and len(tables[name]) > _ROWS_ON_A_PAGE]
    parts = [f"% These tables need \\usepackage{{booktabs{',longtable' if long else ''}}}."]
    parts += [f"% Note: {' '.join(note.split())}" for note in analysis.notes]
    for name, heading in headings(analysis.settings.confidence).items():
        if name in tables:
            parts.append(_latex_table(tables[name], heading, name in long))
    return "\n".join(parts)


def _latex_table(table: pd.DataFrame, caption: str, breaks_pages: bool) -> str:
    def row(values: Any) -> str:
        return " & ".join(map(_latex, values)) + r" \\"

    columns = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    caption = rf"\caption{{{_latex(caption)}}}"
    head = [r"\toprule", row(table.columns), r"\midrule"]
    body = [*map(row, table.itertuples(index=False)), r"\bottomrule"]
    if breaks_pages:
        opening = [rf"{{\small\begin{{longtable}}{{{columns}}}", caption + r" \\"]
        heads = [*head, r"\endfirsthead", *head, r"\endhead"]
        return "\n".join([*opening, *heads, *body, r"\end{longtable}}", ""])
    opening = [r"\begin{table}", r"\centering\small", caption, rf"\begin{{tabular}}{{{columns}}}"]
    return "\n".join([*opening, *head, *body, r"\end{tabular}", r"\end{table}", ""])


def _latex(value: Any) -> str:
    if not isinstance(value, float):
        return "".join(
            _LATEX.get(character, character) for character in " ".join(str(value).split())
        )
    text = format_number(value).replace(",", "{,}").replace("inf", r"\infty")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text) + "$"
