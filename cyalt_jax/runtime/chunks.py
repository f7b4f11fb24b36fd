"""Any number of replications, cut into the chunks that threads take."""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import jax
import numpy as np

from cyalt_jax.runtime.memory import how_many_fit, require_memory
from cyalt_jax.runtime.parallel import in_parallel
from cyalt_jax.runtime.progress import progress_bar
from cyalt_jax.runtime.rows import buffer_size

_QUIET_SECONDS = 2
_USUAL_ROWS, _USUAL_WORK = 4096, 512
# What a chunk holds on the host, for each unit of work in each of its rows.
_BYTES_PER_WORK = 400


def chunk_size(work: int = 1) -> int:
    """Whole buffers, for replications that each take this much `work`, if the memory allows."""
    size = buffer_size(work)
    wanted = size * max(round(_USUAL_ROWS / (1 + work // _USUAL_WORK) / size), 1)
    return max(how_many_fit(wanted, work * _BYTES_PER_WORK), 1)


def chunks(start: int, stop: int, work: int = 1) -> Iterator[np.ndarray]:
    """The numbers of the replications in each."""
    size = chunk_size(work)
    return (np.arange(first, min(first + size, stop)) for first in range(start, stop, size))


def over_chunks(
    compute: Callable[[np.ndarray], Any],
    replications: int,
    workers: int | None = None,
    work: int = 1,
    progress: bool | None = False,
) -> Any:
    """Join `compute(numbers)` over all replications, on threads."""
    whole, done = None, 0
    parts = in_parallel(compute, chunks(0, replications, work), workers, work)
    with progress_bar(replications, progress, _QUIET_SECONDS) as bar, closing(parts):
        for part in parts:
            whole = _empty_like(part, replications) if whole is None else whole
            for array, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                array[done : done + len(leaf)] = leaf
            done += len(leaf)
            bar.update(len(leaf))
    return whole


def _empty_like(part: Any, replications: int) -> Any:
    """Callers make one more copy, so that must fit in memory too."""
    needed = 2 * replications * sum(leaf[:1].nbytes for leaf in jax.tree.leaves(part))
    remedy = "Ask for fewer, or use cy.simulate, which keeps only tallies."
    require_memory(needed, f"{replications:,} replications", remedy)
    return jax.tree.map(lambda leaf: np.empty((replications, *leaf.shape[1:]), leaf.dtype), part)
