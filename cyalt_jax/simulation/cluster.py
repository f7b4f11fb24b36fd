"""Chunks on a Dask cluster, whose workers can differ from this machine and from each other."""

import functools
import pkgutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cyalt_jax.errors import CyaltError
from cyalt_jax.runtime.blocks import buffer_size
from cyalt_jax.runtime.parallel import Pool, awaited
from cyalt_jax.simulation.chunks import Chunk, Finished, Plan, run_chunk


def buffer_size_on(client: Any, work: int) -> int:
    """The size that suits a worker's back end. It waits for the first worker to arrive."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise CyaltError(f"client must be a dask.distributed.Client, but got {client!r:.80}.")
    with _missing_code_explained():
        # Dask could not even open a task of ours without the package, and says so obscurely.
        awaited(client.submit(pkgutil.resolve_name, "cyalt_jax:__version__", pure=False))
        return awaited(client.submit(buffer_size, work, pure=False))


@contextmanager
def cluster_pool(client: Any, plans: Sequence[Plan]) -> Iterator[Pool]:
    import cloudpickle

    # Every task carries the plan, so that a lost worker takes nothing with it.
    pickled = cloudpickle.dumps(plans)
    ahead = max(512, 4 * sum(client.nthreads().values()))
    with _missing_code_explained():
        yield Pool(lambda chunk: client.submit(run_pickled, pickled, chunk, pure=False), ahead)


def run_pickled(plan: bytes, chunk: Chunk) -> Finished:
    """A cluster's task. The plan is opened only here, after the import has set 64-bit mode."""
    return run_chunk(_opened(plan), chunk)


@functools.lru_cache(maxsize=8)
def _opened(plan: bytes) -> Sequence[Plan]:
    import cloudpickle

    try:
        return cloudpickle.loads(plan)
    except AttributeError as error:
        # The worker has another edition of the module.
        raise ImportError(str(error)) from None


@contextmanager
def _missing_code_explained() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise CyaltError(
            f"A worker lacks code that the study needs: {error}. Install the same cyalt-jax and "
            "the same modules of your own on every worker, or send a file with "
            'client.upload_file("my_module.py").'
        ) from None
