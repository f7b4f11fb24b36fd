"""The base of distributions, links and profiles."""

from collections.abc import Hashable, Mapping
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


class Component:
    """Equal by class and attributes, so that equal models share their compiled code."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and value_key(self) == value_key(other)

    def __hash__(self) -> int:
        return hash(value_key(self))

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in vars(self).items()
            if value is not None and name != "parameters"
        )
        return f"{type(self).__name__}({settings})"


def overrides(component: Component, base: type, method: str) -> bool:
    return getattr(type(component), method) is not getattr(base, method)
