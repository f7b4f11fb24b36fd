"""How much memory there is, and plain words for when it is too little."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from cyalt_jax.errors import CyaltError

# Any machine that runs JAX has this much to spare.
_SURELY_THERE = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


# What a cluster's worker may use for the task at hand.
task_limit: ContextVar[int | None] = ContextVar("task_limit", default=None)


def usable_bytes() -> int:
    return min(_machine_bytes(), task_limit.get() or _machine_bytes())


@functools.cache
def _machine_bytes() -> int:
    """Three quarters of the machine's memory, or of a container's or a process's limit."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(allowed - process.memory_info().vms, 0))
    return min(limits) * 3 // 4


def how_many_fit(wanted: int, each: int) -> int:
    """Of `wanted` things that take `each` bytes."""
    return wanted if wanted * each <= _SURELY_THERE else min(wanted, usable_bytes() // each)


def require_memory(needed: int, what: str, remedy: str) -> None:
    if not how_many_fit(1, needed):
        raise CyaltError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and this machine can "
            f"spare {usable_bytes() / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def shortage_explained() -> Iterator[None]:
    """For what no estimate foresaw. XLA reports it as a `RuntimeError`, in one of two wordings."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        by_xla = "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
        if not (by_xla or isinstance(error, MemoryError)):
            raise
        raise CyaltError(
            "The memory ran out. Use fewer groups, inspections, units or workers, or a machine "
            "with more memory."
        ) from None
