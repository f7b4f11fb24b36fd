"""The compiler settings that suit many small operations."""

import enum
import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax

_LEVEL, _HASTY = "xla_backend_optimization_level", "jax_disable_most_optimizations"


class Optimising(enum.Enum):
    """How hard a kernel is optimised."""

    NONE = enum.auto()
    # A third less time to compile than in full, and as fast on small arrays.
    LIGHT = enum.auto()
    FULL = enum.auto()
    # In full, and for one thread: each has a buffer of its own, and sharing one only holds it up.
    BATCH = enum.auto()


def wants_plain_jax() -> bool:
    """Whether CYALT_PLAIN_JAX asks for `jax.vmap` and `jax.jit` alone, with nothing of our own."""
    return os.environ.get("CYALT_PLAIN_JAX", "").lower() not in ("", "0", "off", "no", "false")


def compiler_options(level: Optimising, platform: str) -> dict[str, Any]:
    options: dict[str, Any] = {_LEVEL: 0} if level is Optimising.NONE else {}
    if platform != "cpu":
        return options
    # JAX 0.10 would drop the barriers of `vmap_lanes` before they have had their effect.
    skipped = ["cse_barrier_expander"]
    if level is Optimising.BATCH:
        skipped.append("cpu-parallel-task-assigner")
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if is_in_haste():
        skipped += ["while-loop-invariant-code-motion", "simplify-while-loops"]
    elif level is Optimising.LIGHT:
        options[_LEVEL] = 1
    return options | {
        "xla_disable_hlo_passes": ",".join(skipped),
        # The older code generator compiles our kernels in half the time, and they run as fast.
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_prefer_vector_width": 512,
    }


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the compiler settings that this version of XLA knows."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: str | bool) -> bool:
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: 0).lower().compile({name: value})
        return True
    return False


def is_in_haste() -> bool:
    return bool(jax.config.values.get(_HASTY))


@contextmanager
def in_haste() -> Iterator[None]:
    """Kernels compile several times faster, and run about five times as long.

    This changes a setting of the whole process, so it is for the command and not the library.
    """
    if (before := jax.config.values.get(_HASTY)) is None:
        yield
        return
    jax.config.update(_HASTY, True)
    try:
        yield
    finally:
        jax.config.update(_HASTY, before)
