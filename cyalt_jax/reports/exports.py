"""An analysis as text, JSON and LaTeX, and the files to which `cyalt analyze` writes it."""

import json
import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cyalt_jax as cy
from cyalt_jax.atomic import write_atomically
from cyalt_jax.io.tables.output import csv_text
from cyalt_jax.latex import escaped, latex_table, mathematics
from cyalt_jax.reports.choice_text import about_the_distribution
from cyalt_jax.reports.forecast import forecast_sentences
from cyalt_jax.reports.gap import explained, gap_of
from cyalt_jax.reports.output import make_folder
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.reports.wording import (
    TABLES,
    Excerpt,
    facts,
    groups_in_words,
    headings,
    possible_tests,
    rows_in_words,
    unsaid,
    use_by_name,
)
from cyalt_jax.summary import Summary, format_number

_JSON_VERSION = 3
_ROWS_ON_A_PAGE = 40


def as_text(analysis: Analysis) -> str:
    parts = [str(Summary(f"Analysis of {analysis.source}", facts(analysis)))]
    parts[:0] = [textwrap.fill(sentence, 100) for sentence in forecast_sentences(analysis)]
    if gap := gap_of(analysis):
        parts.append(textwrap.fill(f"The two fits differ. {explained(analysis, gap)}", 100))
    parts += [textwrap.fill(sentence, 100) for sentence in about_the_distribution(analysis)]
    for name, heading in headings(analysis).items():
        table, remark = _for_reading(analysis, name)
        if len(table):
            parts.append(f"{Summary(heading, table=table)}\n{remark}".rstrip("\n"))
    parts += [textwrap.fill(f"Note: {note}", 100) for note in analysis.worded_notes]
    return _printable("\n\n".join(parts))


def in_brief(analysis: Analysis, findings: Sequence[str]) -> Summary:
    lines = (
        textwrap.fill(each, 100, initial_indent="- ", subsequent_indent="  ") for each in findings
    )
    title = "\n".join([f"Analysis of {analysis.source}", *lines])
    notes = unsaid(analysis.worded_notes, findings)
    return Summary(_printable(title), notes=list(map(_printable, notes)))


def _for_reading(analysis: Analysis, name: str) -> Excerpt:
    table = analysis.tables[name]
    if name == "groups":
        return groups_in_words(analysis)
    if name in ("cells", "records"):
        rows, remark = rows_in_words(analysis)
        return Excerpt(rows.drop(columns="weight"), remark)
    if name in ("group_tests", "group_fits"):
        table = (
            possible_tests(analysis) if "df" in table else table.drop(columns=["stress", "units"])
        )
    marks = {name: table[name].map({True: "yes", False: ""}) for name in table.select_dtypes(bool)}
    return Excerpt(table.assign(**marks), "")


def _printable(text: str) -> str:
    """A label must not reach the terminal as a control sequence."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def as_json(analysis: Analysis) -> str:
    """Infinite values, such as the survivors' upper bound, are null."""

    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    settings, model = analysis.settings, analysis.model
    content = {
        "format": "cyalt-jax analysis",
        "version": _JSON_VERSION,
        "cyalt_jax": cy.__version__,
        "source": analysis.source,
        "model": {"name": str(model), "equation": model.equation, "known": settings.known},
        "use": analysis.settings.use and (use_by_name(analysis) or repr(analysis.settings.use)),
        "temperature_unit": analysis.settings.unit,
        "time_unit": settings.time_unit,
        "limits": settings.kind_of_limits,
        "limits_method": settings.method,
        "distribution_chosen": analysis.is_chosen,
    }
    content |= {"fleet": settings.fleet, "ages": settings.ages} if settings.fleet else {}
    content |= {"causes": model.causes} if model.causes else {}
    options = ("confidence", "side", "covariance", "tolerate", "seed")
    content |= {name: getattr(settings, name) for name in options}
    content["bootstrap"] = None if settings.bootstrap == "auto" else settings.bootstrap
    content |= {"loss": analysis.fits[-1].loss} if analysis.fits else {}
    if isinstance(analysis.data, cy.Lifetimes):
        # Each row of `fits` names the covariance that it has.
        del content["covariance"], content["tolerate"]
    for name, table in analysis.tables.items():
        content[name] = [{k: finite(v) for k, v in row.items()} for row in table.to_dict("records")]
    content["notes"] = analysis.worded_notes
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def as_latex(analysis: Analysis) -> str:
    tables, of_lifetimes = analysis.tables, "records" in analysis.tables
    long = [name for name in tables if of_lifetimes and len(tables[name]) > _ROWS_ON_A_PAGE]
    parts = [f"% These tables need \\usepackage{{booktabs{',longtable' if long else ''}}}."]
    notes = [*about_the_distribution(analysis), *analysis.worded_notes]
    parts += [f"% Note: {' '.join(note.split())}" for note in notes]
    for name, heading in headings(analysis).items():
        table = tables[name]
        head = [[(str(column), 1) for column in table]]
        body = [list(map(_latex_cell, row)) for row in table.itertuples(index=False)]
        alignment = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
        parts += [latex_table(head, body, alignment, caption=heading, is_long=name in long), ""]
    return "\n".join(parts)


def _latex_cell(value: Any) -> str:
    if isinstance(value, float):
        return mathematics("-" if math.isnan(value) else format_number(value))
    return escaped(str(value))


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
            files += [self.csv / f"{name}.csv" for name in TABLES]
        if len({path.resolve() for path in [source, *files]}) <= len(files):
            raise cy.CyaltError("An output would overwrite the data or another output. Rename it.")
        if "-" in (str(self.csv), str(self.latex), str(self.html)):
            raise cy.CyaltError("Only --json can go to standard output. Name a file.")

    def write(self, analysis: Analysis) -> None:
        """Everything is rendered before anything is written."""
        files: dict[Path, str] = {}
        if self.html is not None:
            files[self.html] = cy.Report(analysis).to_html()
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
