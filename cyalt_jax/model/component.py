"""The base of distributions, links and profiles."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np


def value_key(value: Any) -> Any:
    """A hashable stand-in that is equal for equal settings."""
    if isinstance(value, Component):
        return type(value), value_key(vars(value))
    if isinstance(value, Mapping):
        return tuple((name, value_key(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(value_key(item) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, np.asarray(value).tobytes()
    return value if isinstance(value, Hashable) else id(value)


def program_key(traced: Any) -> Hashable:
    """Equal for functions that trace to the same program, with the same constants."""
    return str(traced), value_key([np.asarray(constant) for constant in traced.consts])


def current_program(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """What a user's function computes now, global variables included.

    None if JAX cannot trace it: the check that precedes its first use says why.
    """
    try:
        # JAX caches traces by function, so it gets a new one.
        return program_key(jax.make_jaxpr(lambda *values: function(*values))(*arguments))
    except (TypeError, ValueError, LookupError):
        return None


class Component:
    """Equal by class and attributes, so that equal models share their compiled code."""

    def __init_subclass__(cls) -> None:
        # `@dataclass` replaces inherited methods, which would leave the class unhashable.
        for name in {"__eq__", "__hash__"} - set(vars(cls)):
            setattr(cls, name, getattr(cls, name))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and value_key(self) == value_key(other)

    def __hash__(self) -> int:
        return hash(value_key(self))

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in vars(self).items()
            if value is not None and name not in ("parameters", "_program")
        )
        return f"{type(self).__name__}({settings})"


def overrides(component: Component, base: type, method: str) -> bool:
    return getattr(type(component), method) is not getattr(base, method)
