"""The folder that a study command writes to."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cyalt_jax.reports.output import make_folder
from cyalt_jax.runtime.locks import locked


@contextmanager
def results_in(out: Path, scratch: Path | None) -> Iterator[None]:
    """Holds `out` for this run. Its checkpoints in `scratch` are removed once it has succeeded."""
    make_folder(out)
    with locked(out, "results"):
        yield
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
