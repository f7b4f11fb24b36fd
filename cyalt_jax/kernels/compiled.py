"""`jax.jit` with the compiler settings that suit many small operations."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

_WANTED: dict[str, Any] = {
    # The older CPU code generator compiles our kernels in half the time, and they run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # JAX 0.10 would drop the barriers of `vmap_lanes` before they have had their effect.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _options() -> dict[str, Any]:
    """The settings that this version of XLA knows. Other back ends keep their defaults."""
    known = {}
    for name, value in _WANTED.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    nested = jax.jit(function)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_options()))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return outermost()(*args, **kwargs)
        except ValueError as error:
            # JAX takes compiler settings on the outermost jit only.
            if "compiler_options" not in str(error):
                raise
        return nested(*args, **kwargs)

    return call
