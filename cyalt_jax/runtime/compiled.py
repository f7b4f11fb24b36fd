"""`jax.jit` with the compiler settings that suit many small operations."""

import functools
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import jax

from cyalt_jax.runtime.cache import use_disk_cache
from cyalt_jax.runtime.mappings import MappingBudget
from cyalt_jax.runtime.stopping import stop_if_abandoned
from cyalt_jax.validation import require_x64

R = TypeVar("R")

_LEVEL = "xla_backend_optimization_level"
_ON_A_CPU = {
    # JAX 0.10 would drop the barriers of the lanes before they have had their effect, and cannot
    # compile one in a hoisted loop. Each of our threads has rows of its own, so that sharing
    # one's work only holds it up.
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner"
    ),
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The older code generator compiles our kernels in half the time, and they run as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
_LOCK = threading.RLock()
_MAPPINGS = MappingBudget()


def built_once(build: Callable[..., R]) -> Callable[..., R]:
    """`functools.cache` for which racing threads still get one result, and so compile it once."""
    cached = functools.cache(build)

    def get(*args: object) -> R:
        with _LOCK:
            return cached(*args)

    return get


def wants_plain_jax() -> bool:
    """Whether CYALT_PLAIN_JAX asks for `jax.vmap` and `jax.jit` alone, with nothing of our own."""
    return os.environ.get("CYALT_PLAIN_JAX", "").lower() not in ("", "0", "off", "no", "false")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def usable_devices() -> list[jax.Device]:
    """The devices of this machine, or those that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def backend() -> str:
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else usable_devices()[0].platform


@built_once
def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """For a kernel whose running time matters. XLA's higher levels make ours no faster."""
    return _at_level(function, 1)


@built_once
def compiled_quickly(function: Callable[..., R]) -> Callable[..., R]:
    """For a kernel that runs in microseconds, where optimising it would cost more than it saves."""
    return _at_level(function, 0)


def _at_level(function: Callable[..., R], level: int) -> Callable[..., R]:
    @functools.wraps(function)
    def traced(*args: object) -> R:
        _MAPPINGS.has_grown = True
        return function(*args)

    @built_once
    def jitted(platform: str | None) -> Callable[..., R]:
        use_disk_cache()
        # Each part is compiled by a thread of its own. Many parts take longer in all.
        parts = {"xla_cpu_parallel_codegen_split_count": min(usable_cores(), 4)}
        wanted = {_LEVEL: level} | _ON_A_CPU | parts if platform == "cpu" else {}
        options = {name: value for name, value in wanted.items() if _is_known(name, value)}
        return jax.jit(traced, compiler_options=options or None)

    @functools.wraps(function)
    def call(*args: object) -> R:
        require_x64()
        stop_if_abandoned()
        try:
            result = jitted(None if wants_plain_jax() else backend())(*args)
        except ValueError as error:
            # JAX takes compiler settings on the outermost jit only.
            if "compiler_options" not in str(error):
                raise
            return jitted(None)(*args)
        _MAPPINGS.free_mappings()
        return result

    return call


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the compiler setting."""
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: 0).lower().compile({name: value})
        return True
    return False
