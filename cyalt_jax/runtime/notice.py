"""A line on the terminal that tells a long compilation from a hang."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE_SECONDS = 1.5
_said = threading.Event()


@contextmanager
def announced_if_long(is_kept: bool) -> Iterator[None]:
    """It is said once in a process, and never into a file or a pipe."""

    def say() -> None:
        if not _said.is_set():
            _said.set()
            later = " Later runs reuse the result." if is_kept else ""
            tqdm.write(f"Compiling for this model and size of data.{later}", file=sys.stderr)

    timer = threading.Timer(_PATIENCE_SECONDS, say)
    if not _said.is_set() and _is_terminal():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
