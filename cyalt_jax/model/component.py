"""The base of models, distributions, links and profiles."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from cyalt_jax.errors import CyaltError


def value_key(value: object) -> Any:
    """A hashable stand-in that is equal for equal settings."""
    if isinstance(value, Component):
        return type(value), value_key({k: v for k, v in vars(value).items() if k != "_program"})
    if isinstance(value, Mapping):
        return tuple((name, value_key(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(value_key(item) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        return value.shape, str(value.dtype), np.asarray(value).tobytes()
    return value if isinstance(value, Hashable) else id(value)


def program_key(traced: ClosedJaxpr) -> Hashable:
    """Equal for functions that trace to the same program, with the same constants."""
    return str(traced), value_key(list(_constants(traced)))


def _constants(part: object) -> Iterator[object]:
    """The constants at every depth. A program's text leaves out those of nested programs."""
    if isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, Literal):
        yield np.asarray(part.val)
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        for constant in getattr(part, "consts", ()):
            yield constant if isinstance(constant, jax.Array) else np.asarray(constant)
        program = getattr(part, "jaxpr", part)
        yield from _constants(program.outvars)
        for equation in program.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])


def current_program(function: Callable[..., Any], *arguments: object) -> Hashable:
    """What a user's function computes now, global variables included.

    None if JAX cannot trace it: the check that precedes its first use says why.
    """
    try:
        with jax.enable_x64(True):
            # JAX caches traces by function, so it gets a new one.
            return program_key(jax.make_jaxpr(lambda *values: function(*values))(*arguments))
    except (
        TypeError,
        ValueError,
        LookupError,
        AttributeError,
        NotImplementedError,
        RecursionError,
        CyaltError,
    ):
        return None


def arguments_read(traced: ClosedJaxpr) -> list[bool]:
    """For each argument of a traced function, whether it is used."""
    program = traced.jaxpr
    used = [*program.outvars, *(each for equation in program.eqns for each in equation.invars)]
    return [any(each is argument for each in used) for argument in program.invars]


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
