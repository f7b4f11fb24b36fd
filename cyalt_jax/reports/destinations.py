"""Where `cyalt analyze` writes its outputs."""

from pathlib import Path
from typing import NamedTuple

import cyalt_jax as cy
from cyalt_jax.atomic import write_atomically
from cyalt_jax.io.tables.output import csv_text
from cyalt_jax.reports.exports import as_json, as_latex, as_text
from cyalt_jax.reports.output import make_folder
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.reports.wording import TABLES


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
