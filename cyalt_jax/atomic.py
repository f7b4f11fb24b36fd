"""Files that are written whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from cyalt_jax.errors import CyaltError

_unfinished: set[Path] = set()


def expanded(path: str | os.PathLike[str]) -> Path:
    """With a leading ~ as the home folder, which a shell does not supply in quotes or after =."""
    if not isinstance(path, str | os.PathLike):
        raise CyaltError(f'Expected a path, such as "results", but got {path!r:.80}.')
    return Path(os.path.expanduser(path))


def discard_unfinished() -> None:
    """For a process that is about to end without unwinding."""
    for temporary in _unfinished.copy():
        with suppress(OSError):
            temporary.unlink()


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at `path` with `content` (text as UTF-8), or leave it as it was."""
    target = Path(os.path.realpath(expanded(path)))
    temporary = target.parent / f".cyalt-{uuid.uuid4().hex}.tmp"
    payload = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    _unfinished.add(temporary)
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
        _unfinished.discard(temporary)
        with suppress(OSError):
            temporary.unlink()
