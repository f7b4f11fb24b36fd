"""Digests of all that a compiled program depends on: the machine, our code, and the call."""

import enum
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from cyalt_jax import _IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")
_PLAIN = (type(None), bool, int, float, str, bytes)
_KNOWN_PACKAGES = {"cyalt_jax", "jax", "jaxlib", "numpy", *sys.stdlib_module_names}
_NEVER_TRACED = (__name__, "cyalt_jax.cli.", "cyalt_jax.io.", "cyalt_jax.reports.")
_FIRST_SEEN: dict[str, str] = {}
_Jitted = type(jax.jit(abs))


class NotBuiltIn(Exception):
    """Only tracing can tell what this call computes."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


@functools.cache
def machine() -> str:
    """What turns a lowered program into machine code, and what runs it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    compiler = jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    return digest(compiler, sys.version, sys.platform, platform.machine(), _processor(), cores)


def _processor() -> list[str]:
    """Its model and instructions. Where the system does not list them, the host's name."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
        if any(line.startswith(("flags", "Features")) for line in lines):
            return sorted({line for line in lines if line.startswith(_CPU_FIELDS)})
    return [platform.node(), platform.processor()]


def source() -> str:
    """Our files, and the versions of the libraries whose code is traced along with them."""
    try:
        paths = _files_in(_PACKAGE)
        # After an edit there is no telling which version of a file this process has imported.
        if paths and max(path.stat().st_ctime for path in paths) < _IMPORTED_AT:
            return _contents(paths)
    except (OSError, metadata.PackageNotFoundError):
        pass
    raise NotBuiltIn


@functools.cache
def _files_in(folder: Path) -> tuple[Path, ...]:
    return tuple(sorted(folder.rglob("*.py")))


@functools.cache
def _contents(paths: tuple[Path, ...]) -> str:
    files = [hashlib.sha256(path.read_bytes()).digest() for path in paths]
    return digest(files, [metadata.version(name) for name in ("numpy", "scipy", "jaxopt", "optax")])


def loaded_modules() -> dict[str, str]:
    """The constants and functions that our modules hold now. A user may have replaced some."""
    modules = {
        name: _LOOKS[-1](name)
        for name, module in sys.modules.copy().items()
        if _is_ours(name) and not name.startswith(_NEVER_TRACED) and not hasattr(module, "__path__")
    }
    # JAX keeps its traces, so a change that has been undone can still reach a program.
    if any(_FIRST_SEEN.setdefault(name, now) != now for name, now in modules.items()):
        _FIRST_SEEN.update(dict.fromkeys(modules, "changed"))
        raise NotBuiltIn
    return modules


@contextmanager
def modules_untouched() -> Iterator[None]:
    """Where no user's code runs, each module is looked through once, and not for every program."""
    _LOOKS.append(functools.cache(_digest_of))
    try:
        yield
    finally:
        _LOOKS.pop()


def seal(module: str) -> None:
    """The last line of a module that only tracing imports, and so no later process can compare."""
    _FIRST_SEEN[module] = _digest_of(module)


def _digest_of(module: str) -> str:
    return digest(*_members(vars(sys.modules[module]), module))


# The last of these is how a module is looked through now.
_LOOKS: list[Callable[[str], str]] = [_digest_of]


def _members(namespace: Mapping[str, object], module: str) -> Iterator[object]:
    for name, value in sorted(namespace.items()):
        if isinstance(value, type) and value.__module__ == module and module:
            yield name, *_members(vars(value), "")
        elif callable(value) or not name.startswith("__"):
            yield name, _outline(value)


def _outline(value: object) -> object:
    if type(value) in _PLAIN or isinstance(value, np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [_outline(item) for item in value]
    if isinstance(value, dict):
        return [_outline(item) for item in value.items()]
    if isinstance(value, FunctionType):
        return _origin(value.__globals__.get("__name__", "")), value.__code__.co_qualname
    if isinstance(value, property):
        return _outline(value.fget)
    if isinstance(value, functools.partial):
        return _outline((value.func, value.args, value.keywords))
    if isinstance(value, staticmethod | classmethod | _Jitted):
        return _outline(getattr(value, "__wrapped__", None))
    kind = value if isinstance(value, type) else type(value)
    return _origin(kind.__module__), kind.__qualname__


@functools.cache
def _origin(module: str) -> object:
    """A module's name. A user's module may hold anything, so it matches in no other process."""
    if module not in sys.modules or module.partition(".")[0] in _KNOWN_PACKAGES:
        return module
    folders = Path(getattr(sys.modules[module], "__file__", None) or "").parts
    return module if {"site-packages", "dist-packages"} & {*folders} else _IMPORTED_AT


def built_in_call(function: Callable[..., object], arguments: PyTreeDef) -> str:
    """A digest of a kernel and of all in its arguments that is not traced."""
    try:
        return digest(source(), _spelled_out(function), _spelled_out(arguments))
    except (RecursionError, ValueError):
        raise NotBuiltIn from None


def _spelled_out(value: object) -> object:
    """The value in plain data. Any kind of value that is not listed here is taken for a user's."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if any(value is container for container in (tuple, list, dict, type(None), Partial)):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and kind.__module__ == "numpy":
        if value.dtype.kind in "biuf":
            return kind.__name__, str(value.dtype), value.shape, value.tobytes()
    elif isinstance(value, PyTreeDef):
        return _spelled_out((value.node_data(), value.children()))
    elif isinstance(value, FunctionType) and _is_ours(value.__globals__.get("__name__", "")):
        # Positions tell two lambdas on one line apart.
        place = value.__globals__["__name__"], digest(*value.__code__.co_positions())
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return place, _spelled_out((enclosed, value.__defaults__, value.__kwdefaults__))
    elif isinstance(value, type):
        if _is_our_class(value):
            return value.__module__, value.__qualname__
    elif kind in (tuple, list, dict) or _is_our_class(kind):
        return kind.__module__, kind.__qualname__, [_spelled_out(part) for part in _parts(value)]
    raise NotBuiltIn


def _parts(value: object) -> list[object]:
    if isinstance(value, enum.Enum):
        return [value.name]
    attributes = list(getattr(value, "__dict__", {}).items())
    if isinstance(value, Mapping):
        return [*value.items(), *attributes]
    if isinstance(value, tuple | list):
        return [*value, *attributes]
    if type(value).__new__ is not object.__new__ or hasattr(value, "__slots__"):
        raise NotBuiltIn  # It has state that is not among its attributes.
    return [*attributes]


def _is_ours(module: str) -> bool:
    return module.startswith("cyalt_jax.")


def _is_our_class(kind: type) -> bool:
    """A class that a function of ours has made on request may hold a user's code."""
    module = sys.modules.get(kind.__module__)
    return _is_ours(kind.__module__) and getattr(module, kind.__qualname__, None) is kind
