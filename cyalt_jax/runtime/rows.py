"""A kernel for one row, run on any number of rows by one compiled program.

The program takes a buffer of fixed size, with the rows on the last axis, and works through as many
blocks of vector lanes as hold rows. Under a JAX transformation the same calls are simply traced.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cyalt_jax.runtime.compiled import backend, built_once, compiled, usable_devices
from cyalt_jax.runtime.lanes import in_lanes, vmap_lanes
from cyalt_jax.runtime.memory import usable_bytes
from cyalt_jax.runtime.trees import joined, rows_of, where_rows, with_rows
from cyalt_jax.validation import is_traced

T = TypeVar("T")
Kernel = Callable[..., Any]

# On a CPU, for rows of up to so much work: the size of a buffer, and the lanes of a block. A block
# should stay in the cache. A size that is a power of two would make its rows collide there.
_CPU_SHAPES = {
    48: (4160, 64),
    512: (320, 32),
    2048: (64, 8),
    8192: (32, 4),
    32_768: (4, 4),
    np.inf: (1, 1),
}
_WIDEST = _ALIGNMENT = 64
# Beyond this, a turn of a finished row costs more than moving the others to a new buffer does.
_QUICK_WORK = 160
# A GPU computes a whole buffer at once. It has few sizes, as each is compiled apart.
_GPU_SIZES = (1, 64, 1024, 16_384, 131_072)
# What a row holds on the device for each unit of its work, in each of a few threads.
_BYTES_PER_WORK = 2000


class Mapped(Protocol):
    def __call__(self, kernel: Callable[..., T], work: int, shared: tuple, *own: Any) -> T: ...


class Looping(Protocol):
    @property
    def is_running(self) -> Any: ...


State = TypeVar("State", bound=Looping)


def buffer_size(work: int, rows: float = np.inf) -> int:
    """The rows in one call of a program, if each takes this much `work`."""
    if backend() == "cpu":
        return _cpu_shape(work)[0]
    fitting = [size for size in _GPU_SIZES if size * work * _BYTES_PER_WORK <= device_bytes()]
    return next((size for size in fitting if size >= rows), max(fitting, default=1))


def device_bytes() -> int:
    """What JAX may take of the smallest device's memory."""
    statistics = (device.memory_stats() or {} for device in usable_devices())
    return min(each.get("bytes_limit") or usable_bytes() for each in statistics)


def lanes_for(work: int, rows: int) -> int:
    """The rows that are computed side by side."""
    return _cpu_shape(work)[1] if backend() == "cpu" else buffer_size(work, rows)


def _cpu_shape(work: int) -> tuple[int, int]:
    return next(shape for most, shape in _CPU_SHAPES.items() if work <= most)


def over_rows(
    kernel: Callable[..., T], work: int, shared: tuple, *own: Any, vectorised: Kernel = in_lanes
) -> T:
    """`kernel(*shared, *own[i])` for each row of `own`, in which a scalar stands for every row.

    A kernel whose work is in large matrix products is better `vectorised` by `in_plain_vmap`.
    """
    if is_traced(shared):
        return _traced(kernel, work, shared, *own)

    def call(mapped: Mapped, *own: Any) -> T:
        return mapped(kernel, work, shared, *own)

    return in_buffers(call, work, *own, vectorised=vectorised)


def in_buffers(calls: Callable[..., T], work: int, *own: Any, vectorised: Kernel = in_lanes) -> T:
    """`calls(mapped, *own)`, where `mapped` is like `over_rows` but leaves arrays on the device."""
    if is_traced(own):
        return calls(_traced, *own)
    count, parts = _count(own), []
    for first in range(0, count, size := buffer_size(work, count)):
        live = min(size, count - first)
        buffer = _packed(rows_of(own, slice(first, first + live)), live, size)
        parts.append(_unpacked(calls(_on_buffer(live, size, vectorised), *buffer), live))
    return joined(parts)


def iterated(turn: Callable[..., State], work: int, state: State, *own: Any) -> State:
    """Repeat `turn(mapped, state, *own)` until no row of the state `is_running`.

    `mapped` is as in `in_buffers`. A turn must keep the state of a finished row. Once a part of a
    buffer has finished, the rest waits for company.
    """
    if is_traced((state, own)):
        return until_done(functools.partial(turn, _traced), state, *own)

    def in_buffer(state: State, own: Any, size: int) -> State:
        live = len(state.is_running)
        state, own = _packed((state, own), live, size)
        own = own if backend() == "cpu" else jax.device_put(own)
        mapped, share = _on_buffer(live, size), 0.5 if work <= _QUICK_WORK else 0.8
        enough = share * live * (live > lanes_for(work, live))
        while np.count_nonzero(np.asarray(state.is_running)[:live]) > enough:
            state = turn(mapped, state, *own)
        return _unpacked(state, live)

    def regrouped(state: State, *own: Any) -> State:
        size = buffer_size(work, count := len(state.is_running))
        parts = (slice(first, first + size) for first in range(0, count, size))
        return joined([in_buffer(*rows_of((state, own), part), size) for part in parts])

    return until_done(regrouped, state, *own)


def until_done(step: Callable[..., State], state: State, *own: Any) -> State:
    """Repeat `step(state, *own)` on those rows of the state that are running."""
    if is_traced((state, own)):
        return jax.lax.while_loop(
            lambda old: old.is_running.any(),
            lambda old: where_rows(old.is_running, step(old, *own), old),
            state,
        )
    while np.all(state.is_running):
        state = step(state, *own)
    if len(rows := np.flatnonzero(state.is_running)):
        return with_rows(state, rows, until_done(step, *rows_of((state, *own), rows)))
    return state


def rows_last(rows: np.ndarray) -> np.ndarray:
    """The same numbers as floats, laid out in memory as the buffers are, and so quick to pack."""
    return np.moveaxis(np.asarray(np.moveaxis(rows, 0, -1), float, "C"), -1, 0)


def in_plain_vmap(kernel: Kernel) -> Kernel:
    return jax.vmap(kernel, -1, -1)


def _count(own: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(own) if np.ndim(leaf))


def _traced(kernel: Callable[..., T], work: int, shared: tuple, *own: Any) -> T:
    count = _count(own)
    own = jax.tree.map(lambda x: jnp.asarray(x) if np.ndim(x) else jnp.full(count, x), own)
    return (vmap_lanes if count > 1 else jax.vmap)(functools.partial(kernel, *shared))(*own)


def _packed(tree: T, live: int, size: int) -> T:
    """The spare lanes of the last block repeat a row, so that any loop in them ends."""

    def packed(leaf: Any) -> np.ndarray:
        rows = np.atleast_1d(leaf)
        rows = rows.transpose(*range(1, rows.ndim), 0)
        buffer = _aligned((*rows.shape[:-1], size), rows.dtype)
        buffer[..., :live], buffer[..., live : live + _WIDEST] = rows, rows[..., -1:]
        return buffer

    return jax.tree.map(packed, tree)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that a program on the CPU can read where they lie."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % _ALIGNMENT)


def _unpacked(tree: T, live: int) -> T:
    return jax.tree.map(lambda x: np.asarray(x)[..., :live].transpose(-1, *range(x.ndim - 1)), tree)


def _on_buffer(live: int, size: int, vectorised: Kernel = in_lanes) -> Mapped:
    is_cpu = backend() == "cpu"

    def mapped(kernel: Callable[..., T], work: int, shared: tuple, *own: Any) -> T:
        lanes = min(_cpu_shape(work)[1], size) if is_cpu else size
        way = vectorised if is_cpu and lanes > 1 else in_plain_vmap
        return _program(kernel, way, lanes)(np.int64(live), shared, own)

    return mapped


@built_once
def _program(kernel: Kernel, vectorised: Kernel, lanes: int) -> Kernel:
    def run(live: jax.Array, shared: tuple, own: tuple) -> Any:
        size = jax.tree.leaves(own)[0].shape[-1]
        # Under jit the block is traced once, for its shapes and for the loop alike.
        compute = jax.jit(vectorised(functools.partial(kernel, *shared)))
        if lanes == size:
            return compute(*own)

        def block(i: jax.Array) -> Any:
            cut = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
            return compute(*jax.tree.map(lambda x: cut(x, i * lanes, lanes, -1), own))

        def fill(i: jax.Array, results: object) -> Any:
            paste = functools.partial(
                jax.lax.dynamic_update_slice_in_dim,
                start_index=i * lanes,
                axis=-1,
                allow_negative_indices=False,
            )
            return jax.tree.map(paste, results, block(i))

        first = jnp.zeros((), int)
        shapes = jax.eval_shape(block, first)
        empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), shapes)
        return jax.lax.fori_loop(first, (live + lanes - 1) // lanes, fill, empty)

    run.__name__ = kernel.__name__
    return compiled(run)
