"""Work spread over the cores and devices of this machine. Compiled code releases the GIL."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from typing import Any, NamedTuple, TypeVar

import jax

from cyalt_jax import validation
from cyalt_jax.runtime.compiled import backend, usable_cores, usable_devices
from cyalt_jax.runtime.memory import how_many_fit, shortage_explained
from cyalt_jax.runtime.stopping import abandoned, interruptible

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
# A thread holds a buffer, and may search one of its rows from many starts at once.
_BYTES_PER_WORK = 5000
_WAKE_SECONDS = 0.25


class Pool(NamedTuple):
    """`submit(item)` gives a future, and `ahead` pending ones keep every worker busy."""

    submit: Callable[[Any], Future[Any]]
    ahead: int


def worker_count(workers: int | None) -> int:
    """By default two threads per core or GPU, so that one computes while the other dispatches."""
    if workers is not None:
        return validation.whole(workers, "workers", 1)
    if backend() != "cpu":
        return 2 * len(usable_devices())
    return max(2 * usable_cores(), len(usable_devices()))


@contextmanager
def thread_pool(
    function: Callable[[Item], object], workers: int | None = None, work: int = 1
) -> Iterator[Pool]:
    """Threads for `function`, each on one device and with the caller's context and JAX settings.

    There are fewer if the memory is too small for the `work` in so many. Leaving does not wait for
    them: they stop before their next kernel.
    """
    threads = max(how_many_fit(worker_count(workers), work * _BYTES_PER_WORK), 1)
    devices, left = usable_devices(), threading.Event()
    next_device, thread = itertools.cycle(devices), threading.local()
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}
    default_device = jax.default_device.value

    def as_the_caller(item: Item) -> object:
        if not hasattr(thread, "device"):
            thread.device = next(next_device) if len(devices) > 1 else default_device
        abandoned.set(left)
        with shortage_explained(), ExitStack() as stack:
            for name, value in (settings | {"default_device": thread.device}).items():
                stack.enter_context(getattr(jax, name)(value))
            return function(item)

    def submit(item: Item) -> Future[object]:
        return executor.submit(copy_context().run, as_the_caller, item)

    executor = ThreadPoolExecutor(threads)
    try:
        yield Pool(submit, 2 * threads)
    finally:
        left.set()
        executor.shutdown(wait=False, cancel_futures=True)


def in_parallel(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    workers: int | None = None,
    work: int = 1,
) -> Generator[Result, None, None]:
    """`map(function, items)` on a `thread_pool`."""
    with interruptible(), thread_pool(function, workers, work) as pool:
        yield from in_order(pool.submit, items, pool.ahead)


def in_order(
    submit: Callable[[Item], Future[Result]],
    items: Iterable[Item],
    ahead: int,
    meanwhile: Callable[[], object] = lambda: None,
) -> Generator[Result, None, None]:
    """The results of futures in order, with at most `ahead` pending, so that memory is bounded."""
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= ahead:
                yield awaited(pending.popleft(), meanwhile)
        while pending:
            yield awaited(pending.popleft(), meanwhile)
    finally:
        for future in pending:
            future.cancel()


def awaited(future: Future[Result], meanwhile: Callable[[], object] = lambda: None) -> Result:
    """Its result. One long wait would miss a Ctrl-C on Windows, or one that is sent again."""
    while not future.done():
        with suppress(TimeoutError):
            return future.result(_WAKE_SECONDS)
        meanwhile()
    return future.result()
