"""A user's function as a value, by which compiled code can be cached."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from cyalt_jax.model.component import program_key


@jax.tree_util.register_static
@dataclass(frozen=True)
class FrozenFunction:
    """Computes what a function did when it was traced, for arguments of the same shapes.

    Two are equal when their programs are. So a changed global variable never meets stale code, and
    one lambda typed twice compiles once.
    """

    program: Hashable
    traced: ClosedJaxpr = field(compare=False)
    recipe: tuple[Any, ...] = field(compare=False)

    def __call__(self, *arguments: object) -> jax.Array:
        leaves = (jnp.asarray(leaf, float) for leaf in jax.tree.leaves(arguments))
        return jaxpr_as_fun(self.traced)(*leaves)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # A traced program cannot be pickled.
        return freeze, self.recipe

    @property
    def size(self) -> int:
        return self.traced.out_avals[0].size


def freeze(function: Callable[..., jax.Array], *examples: object) -> FrozenFunction:
    """`function` must return one array. `examples` are float arguments of the right shapes."""
    # JAX caches traces by function, so it gets a new one.
    traced = jax.make_jaxpr(lambda *values: function(*values))(*examples)
    return FrozenFunction(program_key(traced), traced, (function, *examples))
