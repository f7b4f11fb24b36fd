"""Robust inference for accelerated life tests, from inspection counts or exact failure times."""

import os
import sys

import lazy_loader

from cyalt_jax.errors import warn as _warn

__version__ = "0.4.0"

# Double precision goes on without importing JAX, so that `cyalt --help` stays instant.
if os.environ.get("JAX_ENABLE_X64", "1").lower() in ("0", "f", "false", "n", "no", "off"):
    _warn(
        "JAX_ENABLE_X64 asks for single precision, which is too coarse for p-values, so cyalt_jax "
        "has turned double precision on for this process. Unset the variable to silence this, and "
        "run other code in single precision inside `with jax.enable_x64(False):`."
    )
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# JAX would take most of a GPU's memory at once, and leave none for other workers on the card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# The public names are listed in __init__.pyi and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
