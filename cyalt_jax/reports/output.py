"""Folders, tables and figures as the commands write them."""

import io
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyalt_jax import validation
from cyalt_jax.atomic import write_atomically
from cyalt_jax.errors import CyaltError
from cyalt_jax.io.tables.output import csv_text
from cyalt_jax.runtime.locks import locked

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CyaltError(
            f"Cannot make the folder {path}: {error.strerror}. Name another."
        ) from None


def figure_formats(formats: Sequence[str] | None) -> list[str]:
    names = [name.strip().lower() for text in formats or ["png"] for name in text.split(",")]
    return [validation.choice(name, ("png", "pdf", "svg"), "figure format") for name in names]


def rendered(figure: "Figure", kind: str) -> bytes:
    buffer = io.BytesIO()
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
    figure.savefig(buffer, format=kind, dpi=200, **options)
    return buffer.getvalue()


def write_figure(figure: "Figure", stem: Path, formats: Sequence[str]) -> None:
    import matplotlib

    # Journals ask for TrueType fonts in PDF. The setting is the process's, so it is for commands.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for kind in formats:
            write_atomically(f"{stem}.{kind}", rendered(figure, kind))


def write_table(table: "pd.DataFrame", path: Path) -> None:
    write_atomically(path, csv_text(table))


@contextmanager
def results_in(out: Path, scratch: Path | None) -> Iterator[None]:
    """Holds `out` for this run. Its checkpoints in `scratch` are removed once it has succeeded."""
    make_folder(out)
    with locked(out, "results"):
        yield
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
