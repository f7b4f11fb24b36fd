"""The `cyalt` command. Its modules import JAX only once a command runs."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyalt_jax.cli.commands import app
from cyalt_jax.cli.interrupt import stopped_by_interrupt
from cyalt_jax.errors import CyaltError, CyaltWarning
from cyalt_jax.reports.messages import in_command_terms
from cyalt_jax.runtime.memory import shortage_explained


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one plain message and exit status 1."""
    # Importing and tracing make millions of objects that all stay; scanning them wastes seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    shown: set[str] = set()

    def show_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {in_command_terms(str(message))}", file=sys.stderr)

    # A label that the terminal cannot show must not end the run.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", CyaltWarning)
        warnings.showwarning = show_once
        try:
            given = sys.argv[1:] if arguments is None else arguments
            with stopped_by_interrupt(given), shortage_explained():
                app(arguments, prog_name="cyalt")
        except CyaltError as error:
            print(f"Error: {in_command_terms(str(error))}", file=sys.stderr)
            sys.exit(1)
