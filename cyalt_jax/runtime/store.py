"""A private folder of checked entries. Whatever goes wrong with it only loses an entry."""

import hashlib
import os
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from cyalt_jax.atomic import write_atomically
from cyalt_jax.errors import CyaltError

_OFF = ("off", "0", "no", "false")
_MOST_BYTES = 256 * 2**20
_SUFFIX = ".cyalt"


@dataclass(frozen=True)
class Store:
    """Past `most_bytes`, the entries that have gone unused the longest are deleted."""

    folder: Path
    most_bytes: int = _MOST_BYTES

    def read(self, key: str) -> bytes | None:
        path = self.folder / f"{key}{_SUFFIX}"
        try:
            with open(path, "rb") as file:
                if not _is_own(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(32), file.read()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)
        return content if checksum == _checksum(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        # One entry must not push out all the others.
        if len(content) > self.most_bytes // 4:
            return
        with suppress(CyaltError, OSError):
            write_atomically(self.folder / f"{key}{_SUFFIX}", _checksum(key, content) + content)
            self._trim()

    def _trim(self) -> None:
        files = []
        # A process that is killed while it writes leaves a temporary file.
        for path in [*self.folder.glob(f"*{_SUFFIX}"), *self.folder.glob(".cyalt-*.tmp")]:
            with suppress(OSError):
                files.append((path.stat(), path))
        total = 0
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
            total += status.st_size
            if total > self.most_bytes:
                path.unlink(missing_ok=True)


def users_store() -> Store | None:
    """None if CYALT_CACHE turns it off, or if no folder can be had that only this user can open."""
    setting = os.environ.get("CYALT_CACHE", "").strip()
    if setting.lower() in _OFF:
        return None
    try:
        parent = setting or platformdirs.user_cache_dir("cyalt-jax", appauthor=False)
        folder = Path(parent, "compiled").expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    # Entries are machine code, so whoever could write one could run anything as this user.
    is_open = os.name == "posix" and status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return Store(folder) if _is_own(status) and not is_open else None


def _is_own(status: os.stat_result) -> bool:
    return os.name != "posix" or status.st_uid == os.geteuid()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
