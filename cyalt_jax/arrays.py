"""Names for the kinds of arrays that pass between the layers."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

# On the host or on the device: kernels take either.
EitherArray: TypeAlias = np.ndarray | jax.Array
# As a user gives them: one number, an array, or lists of either.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
# How many rows of a buffer hold replications.
Live: TypeAlias = np.int64 | jax.Array
