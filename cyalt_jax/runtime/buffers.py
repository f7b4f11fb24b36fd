"""Any number of replications, cut into the buffers that the kernels take."""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from cyalt_jax.runtime.blocks import buffer_size
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.runtime.parallel import in_parallel
from cyalt_jax.runtime.progress import progress_bar
from cyalt_jax.runtime.trees import joined, rows_of

T = TypeVar("T")

_QUIET_SECONDS = 2


class Buffer(NamedTuple):
    """The first `live` of `indices` are replications. Spare rows repeat the last."""

    indices: np.ndarray
    live: np.int64


def buffers(start: int, stop: int, work: int = 1) -> Iterator[Buffer]:
    size = buffer_size(work, stop - start)
    for first in range(start, stop, size):
        indices = np.minimum(np.arange(first, first + size), stop - 1)
        yield Buffer(indices, np.int64(min(size, stop - first)))


def over_rows(run: Callable[..., T], work: int, shared: tuple[Any, ...], *own: Any) -> T:
    """A `blockwise` kernel for any number of rows, on this thread."""
    parts = []
    for indices, live in buffers(0, len(jax.tree.leaves(own)[0]), work):
        parts.append(rows_of(run(live, shared, rows_of(own, indices)), slice(live)))
    return joined(parts)


def over_buffers(
    compute: Callable[[np.ndarray, Any], Any],
    replications: int,
    workers: int | None = None,
    work: int = 1,
    progress: bool | None = False,
) -> Any:
    """Join `compute(indices, live)` over all replications, on threads. See `buffer_size`."""

    def run(buffer: Buffer) -> tuple[slice, Any]:
        first, live = int(buffer.indices[0]), int(buffer.live)
        found = jax.tree.map(lambda leaf: np.asarray(leaf)[:live], compute(*buffer))
        return slice(first, first + live), found

    whole = None
    parts = in_parallel(run, buffers(0, replications, work), workers, work)
    with progress_bar(replications, progress, _QUIET_SECONDS) as bar, closing(parts):
        for rows, part in parts:
            whole = _room_for(replications, part) if whole is None else whole
            for array, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                array[rows] = leaf
            bar.update(rows.stop - rows.start)
    return whole


def _room_for(replications: int, part: Any) -> Any:
    """Empty arrays for every replication. Callers make one more copy, so that must fit too."""
    needed = 2 * replications * sum(leaf[:1].nbytes for leaf in jax.tree.leaves(part))
    remedy = "Ask for fewer, or use cy.simulate, which keeps only tallies."
    require_memory(needed, f"{replications:,} replications", remedy)
    return jax.tree.map(lambda leaf: np.empty((replications, *leaf.shape[1:]), leaf.dtype), part)
