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
from cyalt_jax.reports.wording import facts, groups_in_words, headings, use_by_name
from cyalt_jax.summary import Summary, format_number

JSON_VERSION = 1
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
    cells = analysis.tables["cells"].drop(columns=["residual", "weight", "influence"])
    cells = cells.round({"expected": 2}).assign(flag=cells["flag"].map({True: "yes", False: ""}))
    tables = {**analysis.tables, "groups": groups_in_words(analysis), "cells": cells}
    for name, heading in headings(analysis.request.confidence).items():
        if name in tables:
            parts.append(Summary(heading, table=tables[name]))
    parts += [textwrap.fill(f"Note: {note}", 100) for note in analysis.notes]
    # A label must not reach the terminal as a control sequence.
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", "\n\n".join(parts))


def as_json(analysis: Analysis) -> str:
    """Infinite values, such as the survivors' upper bound, are null."""

    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    request, model = analysis.request, analysis.fits[0].model
    content = {
        "format": "cyalt-jax analysis",
        "version": JSON_VERSION,
        "cyalt_jax": cy.__version__,
        "source": analysis.source,
        "model": {"name": str(model), "equation": model.equation, "known": analysis.known},
        "use": analysis.use and (use_by_name(analysis) or repr(analysis.use)),
        "temperature_unit": analysis.unit,
    }
    content |= {"causes": model.causes} if model.causes else {}
    options = ("confidence", "covariance", "tolerate", "bootstrap", "seed")
    content |= {name: getattr(request, name) for name in options}
    for name, table in analysis.tables.items():
        content[name] = [{k: finite(v) for k, v in row.items()} for row in table.to_dict("records")]
    return json.dumps(content | {"notes": analysis.notes}, indent=1, allow_nan=False) + "\n"


def as_latex(analysis: Analysis) -> str:
    parts = ["% These tables need \\usepackage{booktabs}."]
    parts += [f"% Note: {' '.join(note.split())}" for note in analysis.notes]
    for name, heading in headings(analysis.request.confidence).items():
        if name in analysis.tables:
            parts.append(_latex_table(analysis.tables[name], heading))
    return "\n".join(parts)


def _latex_table(table: pd.DataFrame, caption: str) -> str:
    def row(values: Any) -> str:
        return " & ".join(map(_latex, values)) + r" \\"

    columns = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{_latex(caption)}}}"]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row(table.columns), r"\midrule"]
    lines += map(row, table.itertuples(index=False))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _latex(value: Any) -> str:
    if not isinstance(value, float):
        return "".join(
            _LATEX.get(character, character) for character in " ".join(str(value).split())
        )
    text = format_number(value).replace(",", "{,}").replace("inf", r"\infty")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text) + "$"
