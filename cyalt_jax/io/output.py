"""Output that is safe to keep: never half-written, and never run as a spreadsheet formula."""

import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyalt_jax.errors import CyaltError

if TYPE_CHECKING:
    import pandas as pd

# Text that already starts with apostrophes gains one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at `path` with `content` (text as UTF-8), or leave it as it was."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".cyalt-{uuid.uuid4().hex}.tmp"
    payload = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        if target.exists() and not target.is_file():
            raise CyaltError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
        with open(temporary, "xb") as file:
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise CyaltError(
            f"Cannot write {path}: {error.strerror or error}. Check that the folder exists and is "
            "writable, and that no other program has the file open."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def csv_text(frame: "pd.DataFrame", *, separator: str = ",") -> str:
    """`frame` as CSV without its index. Text that looks like a formula gains an apostrophe."""
    safe = frame.astype(object).map(guarded).rename(columns=guarded)
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def unguarded(text: str) -> str:
    """Text from a cell of `csv_text`, as it was before."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def guarded(value: Any) -> Any:
    """`value`, with an apostrophe in front if it is text that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
