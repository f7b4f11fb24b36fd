"""`jax.jit` with our compiler settings and a disk cache."""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakSet

import jax
import numpy as np

from cyalt_jax.runtime.mappings import MappingBudget
from cyalt_jax.runtime.notice import announced_if_long
from cyalt_jax.runtime.options import Optimising, compiler_options, known_options, wants_plain_jax
from cyalt_jax.runtime.programs import Signature, stored_program, usable_store
from cyalt_jax.runtime.stopping import stop_if_abandoned
from cyalt_jax.validation import is_traced, require_x64

R = TypeVar("R")

_MOST_PROGRAMS = 256
_LOCK = threading.RLock()
_MAPPINGS = MappingBudget()
_SLOT_CACHES: WeakSet[Any] = WeakSet()


def built_once(build: Callable[..., R]) -> Callable[..., R]:
    """`functools.cache` for which racing threads still get one result, and so compile it once."""
    cached = functools.cache(build)

    def get(*args: object) -> R:
        with _LOCK:
            return cached(*args)

    return get


def usable_devices() -> list[jax.Device]:
    """The devices of this machine, or those that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def backend() -> str:
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else usable_devices()[0].platform


@dataclass
class _Slot:
    """The program for one signature. Threads that need it wait for the first to make it."""

    program: Callable[..., Any] | None = None
    lock: threading.RLock = field(default_factory=threading.RLock)


def compiled(function: Callable[..., R], level: Optimising = Optimising.LIGHT) -> Callable[..., R]:
    """For a kernel whose running time matters."""
    nested = jax.jit(function)
    slot_for = functools.lru_cache(_MOST_PROGRAMS)(lambda signature: _Slot())
    with _LOCK:
        _SLOT_CACHES.add(slot_for)

    @built_once
    def outermost(platform: str) -> Callable[..., R]:
        return jax.jit(function, compiler_options=known_options(compiler_options(level, platform)))

    def through_jit(*args: object) -> R:
        try:
            return outermost(backend())(*args)
        except ValueError as error:
            # JAX takes compiler settings on the outermost jit only.
            if "compiler_options" not in str(error):
                raise
        return nested(*args)

    def first_call(signature: Signature, args: tuple[object, ...]) -> tuple[Callable[..., R], R]:
        if store := usable_store():
            options = compiler_options(level, "cpu")
            # The store leans on JAX's internals. A fault of the function's own shows again below.
            with suppress(Exception):
                with announced_if_long(is_kept=True):
                    program = stored_program(store, function, options, signature, args)
                # JAX can serialise a program without its machine code, which shows only here.
                return program, jax.block_until_ready(program(*args))
        with announced_if_long(is_kept=False):
            return through_jit, through_jit(*args)

    @functools.wraps(function)
    def call(*args: object) -> R:
        require_x64()
        stop_if_abandoned()
        leaves, structure = jax.tree.flatten(args)
        if wants_plain_jax():
            return nested(*args)
        if _is_being_traced(leaves):
            return through_jit(*args)
        types, settings = tuple(map(_type_of, leaves)), tuple(jax.config.values.items())
        signature = Signature(structure, types, settings)
        with _LOCK:
            slot = slot_for(signature)
            if slot.program is None:
                _MAPPINGS.make_room(_forget_programs)
                # Making room may have dropped this slot too.
                slot = slot_for(signature)
        with slot.lock:
            if slot.program is None:
                slot.program, result = first_call(signature, args)
                return result
        return slot.program(*args)

    return call


def _forget_programs() -> None:
    for cache in _SLOT_CACHES:
        cache.cache_clear()


def _type_of(leaf: object) -> object:
    """`jax.typeof`, which for NumPy's arrays would take longer than all the rest of a call."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return _numpy_type(leaf.shape, leaf.dtype)
    return jax.typeof(leaf)


@functools.lru_cache(_MOST_PROGRAMS)
def _numpy_type(shape: tuple[int, ...], dtype: np.dtype) -> object:
    return jax.typeof(np.broadcast_to(np.zeros((), dtype), shape))


def _is_being_traced(leaves: list[object]) -> bool:
    """A user's model can hold a tracer in a closure, so the arguments alone do not tell."""
    try:
        from jax.extend.core import find_top_trace

        is_eager = type(find_top_trace(())).__name__ == "EvalTrace"
    except Exception:
        # Then every call goes to `jax.jit`, which is always right.
        return True
    return not is_eager or is_traced(leaves)


@built_once
def compiled_fully(function: Callable[..., R]) -> Callable[..., R]:
    """For a kernel that works through large arrays."""
    return compiled(function, Optimising.FULL)


@built_once
def compiled_quickly(function: Callable[..., R]) -> Callable[..., R]:
    """For a kernel that runs in microseconds, where optimising it would cost more than it saves."""
    return compiled(function, Optimising.NONE)
