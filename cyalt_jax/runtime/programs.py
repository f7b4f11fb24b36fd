"""Compiled programs that outlast the process.

A program is stored under its lowered text and constants, which hold all that it computes, a
user's code and global variables included. So every process traces it again, and none can be
served old code.
"""

import copyreg
import functools
import os
import platform
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from cyalt_jax.runtime.options import known_options
from cyalt_jax.runtime.store import Store, users_store

_FORMAT = 3
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")
# The gamma functions do not count: they are pure, and ready as soon as JAX is imported.
_OUTSIDE_CALL = re.compile(r"custom_call\W*+(?!cpu_(?:l|di)gamma_ffi)(\w*)")

# JAX 0.12 compares this marker by identity, yet pickles a copy. The results of a stored program
# would then be refused as the state of a loop. A name makes pickle refer to the marker itself.
if _marker := getattr(sys.modules.get("jax._src.layout"), "AutoLayout", None):
    copyreg.pickle(type(_marker), lambda _: "AutoLayout")


class Signature(NamedTuple):
    """All of a call that its program depends on, besides the function."""

    structure: PyTreeDef
    types: tuple[object, ...]
    settings: tuple[tuple[str, object], ...]


def usable_store() -> Store | None:
    """None where `jax.jit` is better left to itself: on other devices, and when debugging.

    A user who has set up JAX's own cache, or forbidden it, gets just that.
    """
    setting = jax.config.values.get
    overruled = ("compilation_cache_dir", "disable_jit", "debug_nans", "debug_infs")
    if any(setting(f"jax_{name}") for name in overruled):
        return None
    on_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return users_store() if on_one_cpu and setting("jax_enable_compilation_cache", True) else None


def stored_program(
    store: Store,
    function: Callable[..., Any],
    options: dict[str, Any],
    signature: Signature,
    arguments: tuple[object, ...],
) -> Compiled:
    """`function` compiled for these arguments: from the store if it is there, else added to it."""
    from jax.experimental import serialize_executable

    types = [(str(each), getattr(each, "weak_type", None)) for each in signature.types]
    settings = sorted(signature.settings)
    context = digest(_FORMAT, machine(), options, types, settings)
    # If unused arguments were dropped, the text would not say which ones the program reads.
    lowered = jax.jit(function, keep_unused=True).lower(*arguments)
    if (key := _program_key(context, lowered)) is None:
        return lowered.compile(known_options(options))
    with suppress(Exception):
        if content := store.read(key):
            structure = jax.tree.structure((arguments, {}))
            return serialize_executable.deserialize_and_load(content, structure, lowered.out_tree)
    program = lowered.compile(known_options(options))
    with suppress(Exception):
        store.write(key, serialize_executable.serialize(program)[0])
    return program


def _program_key(context: str, lowered: Lowered) -> str | None:
    """None unless all that the program computes is accounted for."""
    text = lowered.as_text()
    # A callback into Python is no part of the text, and means nothing in another process.
    if not all(name.startswith("lapack_") for name in _OUTSIDE_CALL.findall(text)):
        return None
    # From JAX 0.12, large constants leave the text and become further arguments.
    try:
        constants = [np.asarray(each).tobytes() for each in lowered._lowering.const_args]
    except (AttributeError, TypeError):
        return None
    header = text.partition("@main(")[2].partition("\n")[0]
    if header.count("%arg") != len(constants) + len(jax.tree.leaves(lowered.args_info)):
        return None
    weak = [getattr(each, "weak_type", None) for each in jax.tree.leaves(lowered.out_info)]
    return digest(context, text, weak, [sha256(each).digest() for each in constants])


def digest(*parts: object) -> str:
    return sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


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
