"""Runs a study's chunks on threads or a Dask cluster, through the checkpoint if there is one."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing

import numpy as np

from cyalt_jax.errors import warn
from cyalt_jax.inference.limits.methods import rows_at_a_time
from cyalt_jax.runtime.chunks import chunk_size as usual_size
from cyalt_jax.runtime.parallel import in_order, thread_pool
from cyalt_jax.runtime.progress import progress_bar
from cyalt_jax.simulation.archive import Versions, library_versions
from cyalt_jax.simulation.checkpoint import Checkpoint
from cyalt_jax.simulation.chunks import Arrays, Chunk, Finished, Plan, merged, run_chunk
from cyalt_jax.simulation.cluster import chunk_size_on, cluster_pool

# Each chunk is a file in a checkpoint, so a setting has no more than this unless asked.
_MOST_CHUNKS = 20_000


def usual_chunk_size(plans: Sequence[Plan], client: object) -> int:
    """Whole buffers of the back end that does the work, unless each row takes many fits."""
    work = max(plan.most_work for plan in plans)
    size = usual_size(work) if client is None else chunk_size_on(client, work)
    size = rows_at_a_time([way for plan in plans for way in plan.estimands.methods.values()], size)
    return size * -(-plans[0].replications // (size * _MOST_CHUNKS))


def execute(
    plans: Sequence[Plan],
    chunk_size: int,
    workers: int | None,
    client: object,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> tuple[list[Arrays], list[Versions]]:
    """Each plan's arrays, stacked by setting, and each set of library versions that computed some.

    Chunks are merged in order, wherever they ran, and only those under way are held in memory.
    """
    replications, work = plans[0].replications, max(plan.most_work for plan in plans)
    settings = range(sum(len(plan.populations) for plan in plans))
    starts = range(0, replications, chunk_size)
    chunks = (
        Chunk(setting, start, min(start + chunk_size, replications))
        for setting in settings
        for start in starts
    )
    opened = (
        thread_pool(functools.partial(run_chunk, plans), workers, work)
        if client is None
        else cluster_pool(client, plans)
    )
    versions: list[Versions] = []
    contents: set[frozenset[str]] = set()

    def submit(chunk: Chunk) -> Future[Finished]:
        if checkpoint is None or (stored := checkpoint.load(chunk)) is None:
            return pool.submit(chunk)
        ready: Future[Finished] = Future()
        ready.set_result(stored)
        return ready

    def taken(results: Iterator[Finished]) -> Iterator[Arrays]:
        for finished in itertools.islice(results, len(starts)):
            if checkpoint is not None and not finished.is_stored:
                checkpoint.store(finished)
            if finished.versions not in versions:
                versions.append(finished.versions)
                _warn_if_foreign(finished, checkpoint)
            contents.add(frozenset(finished.arrays))
            bar.update(finished.chunk.stop - finished.chunk.start)
            yield finished.arrays

    with (
        progress_bar(replications * len(settings), progress) as bar,
        opened as pool,
        closing(in_order(submit, chunks, pool.ahead, lambda: bar.update(0))) as results,
    ):
        merges = [[merged(taken(results)) for _ in plan.populations] for plan in plans]
    # An array that some stored chunk lacks would be short of replications.
    names = sorted(frozenset.intersection(*contents))
    arrays = [{name: np.stack([each[name] for each in own]) for name in names} for own in merges]
    return arrays, versions


def _warn_if_foreign(finished: Finished, checkpoint: Checkpoint | None) -> None:
    own, theirs = library_versions(), finished.versions
    # Opening the checkpoint has warned of the versions that began it.
    if theirs == own or (checkpoint and finished.is_stored and theirs == checkpoint.versions):
        return
    differences = ", ".join(
        f"{name} {version} (here {own.get(name)})"
        for name, version in theirs.items()
        if version != own.get(name)
    )
    warn(
        f"A worker computed part of this study with other library versions: {differences}. Its "
        "results are kept, and `worker_versions` records them. For a result that can be "
        "reproduced, install the same versions everywhere."
    )
