"""Importing this makes JAX compile in much less time, for code that runs more slowly.

Tracing and compiling are most of the tests' time.
"""

import contextlib
import gc

import jax
from jax._src import compiler

_QUICK = {"xla_cpu_parallel_codegen_split_count": 1, "xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False
# These passes only tidy loops, and take a third of the time that a fit takes to compile.
_SKIPPED = ["while-loop-invariant-code-motion", "simplify-while-loops"]
_usual_options = compiler.get_compile_options


def _quick_options(*arguments, env_options_overrides=None, **keywords):
    """XLA_FLAGS cannot do this: it is read once, and a kernel's own settings replace it."""
    settings = dict(env_options_overrides or {})
    if jax.config.read("jax_disable_most_optimizations"):
        skipped = [*settings.get("xla_disable_hlo_passes", "").split(","), *_SKIPPED]
        settings |= _QUICK | {"xla_disable_hlo_passes": ",".join(filter(None, skipped))}
    return _usual_options(*arguments, env_options_overrides=settings, **keywords)


@contextlib.contextmanager
def users_settings():
    """What is first compiled in here is optimised, and stays so for the rest of the process."""
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", True)


compiler.get_compile_options = _quick_options
jax.config.update("jax_disable_most_optimizations", True)
# Source lines in compiled code serve only profilers.
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that all stay.
gc.set_threshold(200_000, 50, 100)
