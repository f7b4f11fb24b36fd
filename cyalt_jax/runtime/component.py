"""The base of models, distributions, links and profiles."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import jax
import numpy as np

# Attributes that follow from a component's settings and its code.
_DERIVED = ("_identity", "_frozen_stress")


def value_key(value: object) -> Any:
    """A hashable stand-in that is equal for equal settings."""
    if isinstance(value, Component):
        return type(value), value_key({k: v for k, v in vars(value).items() if k not in _DERIVED})
    if isinstance(value, Mapping):
        return tuple((name, value_key(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(value_key(item) for item in value)
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, np.ndarray | jax.Array):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        return value.shape, str(value.dtype), np.asarray(value).tobytes()
    return value if isinstance(value, Hashable) else id(value)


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
            if value is not None and name not in ("parameters", *_DERIVED)
        )
        return f"{type(self).__name__}({settings})"


def overrides(component: Component, base: type, method: str) -> bool:
    return getattr(type(component), method) is not getattr(base, method)


def is_built_in(component: object) -> bool:
    """Whether none of its code is a user's, that of its parts included."""
    parts = [
        part
        for value in vars(component).values()
        for part in (value.values() if isinstance(value, Mapping) else [value])
        if isinstance(part, Component)
    ]
    return type(component).__module__.startswith("cyalt_jax.") and all(map(is_built_in, parts))


def defining_class(kind: type, names: Collection[str]) -> type:
    """The class that has the last word on any of these attributes."""
    return next(each for each in kind.__mro__ if any(name in vars(each) for name in names))


def forget_outdated(kind: type, changed: Collection[str], defaults: Mapping[str, object]) -> None:
    """Reset what a class would inherit from before its functions `changed`, such as a mean."""
    position = kind.__mro__.index
    for name, default in defaults.items():
        if position(defining_class(kind, [name])) > position(defining_class(kind, changed)):
            setattr(kind, name, default)
