"""Runs a study's chunks on threads or a Dask cluster, through the checkpoint if there is one."""

import functools
import itertools
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from tqdm import tqdm

from cyalt_jax.errors import CyaltError
from cyalt_jax.runtime.parallel import in_order, in_parallel
from cyalt_jax.simulation.checkpoint import Checkpoint
from cyalt_jax.simulation.chunks import Arrays, Chunk, Plan, merged, run_chunk, run_pickled


def execute(
    plan: Plan,
    replications: int,
    chunk_size: int,
    workers: int | None,
    client: object,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Arrays:
    """The arrays of every setting, stacked. Chunks are merged in order, wherever they ran."""
    chunks = [
        Chunk(setting, start, min(start + chunk_size, replications))
        for setting in range(len(plan.populations))
        for start in range(0, replications, chunk_size)
    ]
    stored = set() if checkpoint is None else set(filter(checkpoint.has, chunks))
    missing = [chunk for chunk in chunks if chunk not in stored]
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    bar = tqdm(
        total=replications * len(plan.populations),
        initial=sum(chunk.stop - chunk.start for chunk in stored),
        unit=" replications",
        unit_scale=True,
        leave=False,
        disable=not progress,
    )
    computed: Any = (
        in_parallel(functools.partial(run_chunk, plan), missing, workers)
        if client is None
        else _on_cluster(client, plan, missing)
    )

    def result_of(chunk: Chunk) -> Arrays:
        if checkpoint is not None and chunk in stored:
            return checkpoint.load(chunk)
        arrays = next(computed)
        if checkpoint is not None:
            checkpoint.store(chunk, arrays)
        bar.update(chunk.stop - chunk.start)
        return arrays

    with bar, closing(computed):
        by_setting = itertools.groupby(chunks, lambda chunk: chunk.setting)
        settings = [merged(map(result_of, group)) for _, group in by_setting]
    return {name: np.stack([arrays[name] for arrays in settings]) for name in settings[0]}


def _on_cluster(client: object, plan: Plan, chunks: Sequence[Chunk]) -> Iterator[Arrays]:
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise CyaltError(f"client must be a dask.distributed.Client, but got {client!r:.80}.")
    import cloudpickle

    # Every task carries the plan, so that a lost worker takes nothing with it.
    pickled = cloudpickle.dumps(plan)
    ahead = max(512, 4 * sum(client.nthreads().values()))
    yield from in_order(
        lambda chunk: client.submit(run_pickled, pickled, chunk, pure=False), chunks, ahead
    )
