"""Where JAX keeps compiled programs between processes.

It looks each up by its traced text, which holds all that it computes, a user's code and global
variables included. So no process can be served old code.
"""

import functools
import os
import stat
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_OFF = ("off", "0", "no", "false")
_MOST_BYTES = 256 * 2**20


@functools.cache
def use_disk_cache() -> None:
    """A user who has set up JAX's cache gets just that."""
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := private_folder()):
        trim(folder, _MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        compilation_cache.reset_cache()


def private_folder() -> Path | None:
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
    is_exposed = os.name == "posix" and (
        status.st_uid != os.geteuid() or status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    )
    return folder if os.access(folder, os.W_OK) and not is_exposed else None


def trim(folder: Path, most_bytes: int) -> None:
    """Drop the oldest entries. JAX's own limit stops the cache for good after a killed write."""
    with suppress(OSError):
        total, files = 0, [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
            total += status.st_size
            if total > most_bytes:
                path.unlink()
