"""Any number of replications, cut into the buffers that the kernels take."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cyalt_jax.runtime.blocks import buffer_size
from cyalt_jax.runtime.parallel import in_parallel


class Buffer(NamedTuple):
    """The first `live` of `indices` are replications. Spare rows repeat the last."""

    indices: np.ndarray
    live: np.int64


def buffers(start: int, stop: int, work: int = 1) -> Iterator[Buffer]:
    size = buffer_size(work)
    for first in range(start, stop, size):
        indices = np.minimum(np.arange(first, first + size), stop - 1)
        yield Buffer(indices, np.int64(min(size, stop - first)))


def over_buffers(
    compute: Callable[[np.ndarray, Any], Any],
    replications: int,
    workers: int | None = None,
    work: int = 1,
) -> Any:
    """Join `compute(indices, live)` over all replications, on threads. See `buffer_size`."""

    def run(buffer: Buffer) -> Any:
        return live_rows(compute(*buffer), int(buffer.live))

    return joined(list(in_parallel(run, buffers(0, replications, work), workers)))


def live_rows(results: Any, live: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:live], results)


def joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
