"""Compiled programs that outlast the process.

A program is stored under its lowered text and constants, which hold all that it computes, a
user's code and global variables included. A call in which everything is built in also gets a
shortcut to its program, which spares the tracing.
"""

import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from cyalt_jax.runtime import fingerprints
from cyalt_jax.runtime.options import known_options
from cyalt_jax.runtime.store import Store, users_store

_FORMAT = 1
# The gamma functions do not count: they are pure, and ready as soon as JAX is imported.
_OUTSIDE_CALL = re.compile(r"custom_call\W*+(?!cpu_(?:l|di)gamma_ffi)(\w*)")


class Signature(NamedTuple):
    """All of a call that its program depends on, besides the function."""

    structure: PyTreeDef
    types: tuple[object, ...]
    settings: tuple[tuple[str, object], ...]


class _Shortcut(NamedTuple):
    program: str
    results: PyTreeDef
    modules: dict[str, str]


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
    types = [(str(each), getattr(each, "weak_type", None)) for each in signature.types]
    settings = sorted(signature.settings)
    context = fingerprints.digest(_FORMAT, fingerprints.machine(), options, types, settings)
    structure, call = jax.tree.structure((arguments, {})), None
    with suppress(fingerprints.NotBuiltIn):
        call = fingerprints.digest(context, fingerprints.built_in_call(function, structure))
    if call and (program := _by_shortcut(store, call, structure)):
        return program

    # If unused arguments were dropped, the text would not say which ones the program reads.
    lowered = jax.jit(function, keep_unused=True).lower(*arguments)
    text, results = lowered.as_text(), lowered.out_tree
    key = _program_key(context, lowered, text)
    if key is None:
        return lowered.compile(known_options(options))
    program = _load(store, key, structure, results)
    if program is None:
        program = lowered.compile(known_options(options))
        with suppress(Exception):
            store.write(key, serialize_executable.serialize(program)[0])
    # JAX loads LAPACK as it lowers a call to it. Without that step, the call would crash.
    if call and not _OUTSIDE_CALL.search(text):
        with suppress(Exception):
            store.write(call, pickle.dumps(_Shortcut(key, results, fingerprints.loaded_modules())))
    return program


def _program_key(context: str, lowered: Lowered, text: str) -> str | None:
    """None unless all that the program computes is accounted for."""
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
    return fingerprints.digest(context, text, weak, [sha256(each).digest() for each in constants])


def _by_shortcut(store: Store, call: str, structure: PyTreeDef) -> Compiled | None:
    with suppress(Exception):
        if content := store.read(call):
            key, results, then = pickle.loads(content)
            now = fingerprints.loaded_modules()
            if all(now[name] == then[name] for name in now.keys() & then.keys()):
                return _load(store, key, structure, results)
    return None


def _load(store: Store, key: str, structure: PyTreeDef, results: PyTreeDef) -> Compiled | None:
    with suppress(Exception):
        if content := store.read(key):
            return serialize_executable.deserialize_and_load(content, structure, results)
    return None
