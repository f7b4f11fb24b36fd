"""A kernel mapped over a buffer of replications, one block of vector lanes at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cyalt_jax.arrays import Live
from cyalt_jax.runtime.compiled import backend, built_once, compiled
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.runtime.options import Optimising

Kernel = Callable[..., Any]

# A block loops as long as its slowest lane, and on a CPU should stay in cache. A GPU wants width.
_MOST_LANES, _LEAST_BLOCKS = 64, 32
_CPU_BUFFER, _GPU_BUFFER = 4096, 65536
_LIGHT_WORK = 512
# Rows times the work in each, on a GPU. Our fits take about 150 bytes for each.
_GPU_WORK = 2**22


def buffer_size(work: int = 1, rows: int | None = None) -> int:
    """Replications per compiled call, for a run of `rows` that each take this much `work`.

    It is halved for each doubling of the work, which bounds the memory. A CPU skips the blocks
    that are not live, so the number of rows never recompiles. A GPU computes a whole buffer at
    once, and takes the smallest of a few sizes that holds the rows.
    """
    if backend() == "cpu":
        return max(_CPU_BUFFER >> (work // _LIGHT_WORK).bit_length(), _LEAST_BLOCKS)
    size = _GPU_BUFFER
    while size > 1 and size * work > _GPU_WORK:
        size //= 2
    while rows is not None and size // 4 >= max(rows, _LEAST_BLOCKS):
        size //= 4
    return size


def lanes_for(work: int, rows: int) -> int:
    """The rows that are computed side by side: a block of a buffer on a CPU, and else all of it."""
    size = buffer_size(work, rows)
    return _lanes_in(size) if backend() == "cpu" else size


def _lanes_in(size: int) -> int:
    return min(max(size // _LEAST_BLOCKS, 1), _MOST_LANES)


def one_by_one(kernel: Kernel) -> Kernel:
    """For a kernel that fills the lanes by itself, and so takes a block of one row on a CPU."""

    def mapped(*own: Any) -> Any:
        found = kernel(*jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: leaf[None], found)

    return mapped


def blockwise(kernel: Kernel, vectorised: Callable[[Kernel], Kernel] = vmap_lanes) -> Kernel:
    """`run(live, shared, own)`: `kernel(*shared, *own[i])` for the first `live` rows of `own`.

    A scalar in `own` stands for every row. Rows from `live` on hold nothing of use. A kernel whose
    work is in large matrix products is better `vectorised` by `jax.vmap`.
    """
    return _mapped(kernel, vectorised, backend() != "cpu")


@built_once
def _mapped(kernel: Kernel, vectorised: Callable[[Kernel], Kernel], is_one_block: bool) -> Kernel:
    def run(live: Live, shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        size = max(len(leaf) for leaf in jax.tree.leaves(own) if leaf.ndim)
        own = jax.tree.map(lambda leaf: leaf if leaf.ndim else jnp.full(size, leaf), own)
        one = functools.partial(kernel, *shared)
        if is_one_block:
            return jax.vmap(one)(*own)
        lanes = 1 if vectorised is one_by_one else _lanes_in(size)

        def block(i: jax.Array) -> Any:
            cut = functools.partial(
                jax.lax.dynamic_slice_in_dim, start_index=i * lanes, slice_size=lanes
            )
            return vectorised(one)(*jax.tree.map(cut, own))

        # Under jit the block is traced once, for its shapes and for the loop alike.
        block = jax.jit(block)

        def fill(i: jax.Array, results: object) -> Any:
            paste = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=i * lanes, axis=0
            )
            return jax.tree.map(paste, results, block(i))

        first = jnp.zeros((), int)
        empty = jax.tree.map(
            lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype),
            jax.eval_shape(block, first),
        )
        return jax.lax.fori_loop(first, (live + lanes - 1) // lanes, fill, empty)

    run.__name__ = kernel.__name__
    return compiled(run, Optimising.BATCH)
