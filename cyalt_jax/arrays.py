"""Names for the kinds of arrays that pass between the layers."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

# On the host or on the device: kernels take either.
EitherArray: TypeAlias = np.ndarray | jax.Array
# As a user gives them: one number, an array, or lists of either.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]


def array_module(*values: object) -> ModuleType:
    """NumPy for values on the host, which spares a compilation per operation; else jax.numpy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np
