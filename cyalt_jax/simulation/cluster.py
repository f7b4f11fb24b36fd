"""Chunks on a Dask cluster, whose workers can differ from this machine and from each other."""

import functools
import itertools
import pkgutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.runners import PILOT_ROWS
from cyalt_jax.runtime.chunks import chunk_size
from cyalt_jax.runtime.compiled import usable_devices
from cyalt_jax.runtime.memory import task_limit
from cyalt_jax.runtime.parallel import Pool, awaited
from cyalt_jax.simulation.chunks import Chunk, Finished, Plan, run_chunk, samples_of
from cyalt_jax.simulation.fingerprint import code_of, fingerprint_of

# The relative accuracy to which a GPU and a CPU surely agree.
_ACROSS_BACK_ENDS = 1e-6
_TASKS = itertools.count()


def chunk_size_on(client: Any, work: int) -> int:
    """The size that suits a worker's back end. It waits for the first worker to arrive."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise CyaltError(f"client must be a dask.distributed.Client, but got {client!r:.80}.")
    with _missing_code_explained():
        # Dask could not even open a task of ours without the package, and says so obscurely.
        awaited(client.submit(pkgutil.resolve_name, "cyalt_jax:__version__", pure=False))
        return awaited(client.submit(chunk_size, work, pure=False))


@contextmanager
def cluster_pool(client: Any, plans: Sequence[Plan]) -> Iterator[Pool]:
    import cloudpickle

    travelling = [_with_first_samples(plan) for plan in plans]
    fingerprint = fingerprint_of(plans) if code_of(plans) else None
    # The scheduler keeps what a task was given, so a lost worker takes nothing with it.
    study = client.submit(bytes, cloudpickle.dumps((travelling, fingerprint)), pure=False)

    def submit(chunk: Chunk) -> Any:
        return client.submit(run_pickled, study, chunk, samples_of(plans, chunk), pure=False)

    with _missing_code_explained():
        yield Pool(submit, ahead=max(512, 4 * sum(client.nthreads().values())))


def _with_first_samples(plan: Plan) -> Plan:
    """Every worker learns its starts from the first rows, and needs no others for that."""
    if plan.samples is None:
        return plan
    return replace(plan, samples=plan.samples[:PILOT_ROWS])


def run_pickled(study: bytes, chunk: Chunk, samples: np.ndarray | None) -> Finished:
    """A cluster's task. The study is opened only here, after the import has set 64-bit mode."""
    with _share_of_the_worker():
        return run_chunk(_opened(study), chunk, samples)


@contextmanager
def _share_of_the_worker() -> Iterator[None]:
    """Tasks take the worker's devices in turn, and each of its threads a share of its memory."""
    from distributed import get_worker

    worker, devices = get_worker(), usable_devices()
    limit = (worker.memory_manager.memory_limit or 0) * 3 // (4 * worker.state.nthreads)
    token = task_limit.set(limit)
    try:
        with jax.default_device(devices[next(_TASKS) % len(devices)] if devices[1:] else None):
            yield
    finally:
        task_limit.reset(token)


@functools.lru_cache(maxsize=8)
def _opened(study: bytes) -> Sequence[Plan]:
    """What was imported travels by name, so this worker has its own copy, which may differ."""
    import cloudpickle

    try:
        plans, sent = cloudpickle.loads(study)
    except AttributeError as error:
        # The worker has another edition of the module.
        raise ImportError(str(error)) from None
    if sent is None:
        return plans
    own = fingerprint_of(plans)
    part = own.changed_code(sent.code)
    if part or not own.has_numbers(sent.numbers, _ACROSS_BACK_ENDS):
        raise CyaltError(
            f"A worker's copy of your code differs from this one: see the {part or 'model'}. A "
            "worker imports a module afresh, without any change made to its variables here. Keep "
            "such settings in attributes or closures, send an edited file with "
            'client.upload_file("my_module.py"), and use the same JAX and cyalt-jax everywhere.'
        )
    return plans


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
