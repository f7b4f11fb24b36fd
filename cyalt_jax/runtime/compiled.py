"""`jax.jit` with the compiler settings that suit many small operations."""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import jax

from cyalt_jax.runtime.stopping import stop_if_abandoned
from cyalt_jax.validation import require_x64

R = TypeVar("R")

_TUNED: dict[str, Any] = {
    # The older CPU code generator compiles our kernels in half the time, and they run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # JAX 0.10 would drop the barriers of `vmap_lanes` before they have had their effect.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_LOCK = threading.RLock()


def built_once(build: Callable[..., R]) -> Callable[..., R]:
    """`functools.cache` for which racing threads still get one result, and so compile it once."""
    cached = functools.cache(build)

    def get(*args: object) -> R:
        with _LOCK:
            return cached(*args)

    return get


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
def _options(platform: str) -> dict[str, Any]:
    """The settings that this version of XLA knows. Other back ends keep their defaults."""
    known = {}
    for name, value in _TUNED.items() if platform == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def compiled(function: Callable[..., R], extra: dict[str, Any] | None = None) -> Callable[..., R]:
    """For a kernel whose running time matters."""
    nested = jax.jit(function)

    @built_once
    def outermost(platform: str) -> Callable[..., R]:
        return jax.jit(function, compiler_options=_options(platform) | (extra or {}))

    @functools.wraps(function)
    def call(*args: object) -> R:
        require_x64()
        stop_if_abandoned()
        try:
            return outermost(backend())(*args)
        except ValueError as error:
            # JAX takes compiler settings on the outermost jit only.
            if "compiler_options" not in str(error):
                raise
        return nested(*args)

    return call


@built_once
def compiled_quickly(function: Callable[..., R]) -> Callable[..., R]:
    """For a kernel that runs in microseconds, where optimising it would cost more than it saves."""
    return compiled(function, _UNOPTIMISED)
