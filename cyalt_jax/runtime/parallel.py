"""Work spread over the cores and devices of this machine. Compiled code releases the GIL."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import jax

from cyalt_jax import validation
from cyalt_jax.runtime.compiled import backend, usable_devices

Item = TypeVar("Item")
Result = TypeVar("Result")

# JAX keeps these per thread when they are set by `with`, so a worker must be given the caller's.
_THREAD_SETTINGS = (
    "enable_x64",
    "debug_infs",
    "debug_nans",
    "default_matmul_precision",
    "disable_jit",
    "log_compiles",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)


def worker_count(workers: int | None) -> int:
    """By default two threads per core or GPU, so that one computes while the other dispatches."""
    if workers is not None:
        return validation.whole(workers, "workers", 1)
    if backend() != "cpu":
        return 2 * len(usable_devices())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2 * (cores or 1), len(usable_devices()))


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """`map(function, items)` on threads, each on one device and with the caller's JAX settings."""
    threads, devices = worker_count(workers), usable_devices()
    next_device, thread = itertools.cycle(devices), threading.local()
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}
    default_device = jax.default_device.value

    def as_the_caller(item: Item) -> Result:
        if not hasattr(thread, "device"):
            thread.device = next(next_device) if len(devices) > 1 else default_device
        with ExitStack() as stack:
            for name, value in (settings | {"default_device": thread.device}).items():
                stack.enter_context(getattr(jax, name)(value))
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        yield from in_order(lambda item: pool.submit(as_the_caller, item), items, 2 * threads)


def in_order(submit: Callable[[Item], Any], items: Iterable[Item], ahead: int) -> Iterator[Any]:
    """The results of futures in order, with at most `ahead` pending, so that memory is bounded."""
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
