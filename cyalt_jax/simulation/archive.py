"""The container of saved studies and checkpoints: a zip of NumPy arrays and a JSON header."""

import functools
import io
import json
import os
import zipfile
import zlib
from importlib.metadata import version
from typing import Any

import numpy as np

from cyalt_jax import __version__
from cyalt_jax.atomic import expanded, write_atomically
from cyalt_jax.errors import CyaltError

FORMAT_VERSION = 3

Path = str | os.PathLike[str]
Versions = dict[str, str]


@functools.cache
def library_versions() -> Versions:
    return {"cyalt-jax": __version__} | {
        name: version(name) for name in ("jax", "jaxlib", "jaxopt", "numpy")
    }


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": f"cyalt-jax {kind}", "version": FORMAT_VERSION} | header)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_atomically(path, buffer.getvalue())


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The zip's checksums expose any damage."""
    try:
        with open(expanded(path), "rb") as file:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("checksum")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays.pop("header").tobytes())
        found, newer = header["format"], header["version"] > FORMAT_VERSION
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise CyaltError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except _DAMAGE:
        raise CyaltError(f"{path} is damaged, or is not a saved {kind}.") from None
    if found != f"cyalt-jax {kind}":
        raise CyaltError(f"{path} is not a saved {kind}: it holds a {found}.")
    if newer:
        raise CyaltError(f"{path} was saved by a newer cyalt-jax. Upgrade to read it.")
    return header, arrays


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
