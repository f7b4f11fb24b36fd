"""Names for the kinds of arrays that pass between the layers, and a mapping of them."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NoReturn, TypeAlias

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


class Params(dict[str, Any]):
    """A dict that cannot be changed. `dict(params)` gives one that can."""

    def _refuse(self, *args: object, **kwargs: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. Copy it with dict(...) first.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Params, (dict(self),)


def _from_leaves(names: tuple[str, ...], values: tuple[Any, ...]) -> Params:
    return Params(zip(names, values, strict=True))


jax.tree_util.register_pytree_node(Params, lambda p: (tuple(p.values()), tuple(p)), _from_leaves)
