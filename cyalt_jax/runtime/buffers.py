"""Any number of replications, cut into the buffers that the kernels take."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cyalt_jax.runtime.blocks import buffer_size
from cyalt_jax.runtime.parallel import in_parallel


def over_buffers(
    compute: Callable[[np.ndarray, Any], Any], replications: int, workers: int | None = None
) -> Any:
    """Join `compute(indices, live)` over all replications. Spare rows repeat the last index."""
    size = buffer_size()

    def run(first: int) -> Any:
        live = min(size, replications - first)
        indices = np.minimum(np.arange(first, first + size), replications - 1)
        return live_rows(compute(indices, np.int64(live)), live)

    return joined(list(in_parallel(run, range(0, replications, size), workers)))


def live_rows(results: Any, live: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:live], results)


def joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
