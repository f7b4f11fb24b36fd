"""Work spread over the cores and devices of this machine. Compiled code releases the GIL."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from cyalt_jax.model import validation

Item = TypeVar("Item")
Result = TypeVar("Result")


def worker_count(workers: int | None) -> int:
    """By default two threads per core or GPU, so that one computes while the other dispatches."""
    if workers is not None:
        return validation.whole(workers, "workers", 1)
    if jax.default_backend() != "cpu":
        return 2 * jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2 * (cores or 1), jax.local_device_count())


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """`map(function, items)` on threads, each of which keeps to one device."""
    threads, devices = worker_count(workers), jax.local_devices()
    next_device, thread = itertools.cycle(devices), threading.local()

    def on_own_device(item: Item) -> Result:
        if len(devices) == 1:
            return function(item)
        if not hasattr(thread, "device"):
            thread.device = next(next_device)
        with jax.default_device(thread.device):
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        yield from in_order(lambda item: pool.submit(on_own_device, item), items, 2 * threads)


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
