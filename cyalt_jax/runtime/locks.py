"""One run at a time in a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cyalt_jax.errors import CyaltError


@contextmanager
def locked(folder: Path, purpose: str) -> Iterator[None]:
    """The system holds the lock, and releases it however the process ends."""
    lock = FileLock(folder / f".{purpose}.lock", timeout=0)
    # A folder that is read-only, or on a file system with no locks, is used without one.
    with suppress(OSError, NotImplementedError):
        try:
            lock.acquire()
        except Timeout:
            raise CyaltError(
                f"Another run is writing its {purpose} to {folder}. Wait until it ends, stop it, "
                "or give another folder."
            ) from None
    try:
        yield
    finally:
        lock.release()
