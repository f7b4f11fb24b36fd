"""What a model with a user's code in it has run, so that compiled code can never be stale.

Kernels reach a user's code only through the methods that are marked `recorded`. The first call with
each kind of argument is traced and kept in the model's `Edition`, and it is this trace that runs.
Compiled code is cached by the edition. A model keeps its edition for as long as every call in
it, traced afresh, gives the same program with the same derivatives.
"""

import functools
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from cyalt_jax.runtime.frozen import FrozenFunction, freeze

Method = TypeVar("Method", bound=Callable[..., Any])

# Each analysis traces these again, so they must not pile up.
_MOST_CALLS, _MOST_EDITIONS = 16, 4


class Call(NamedTuple):
    """A method's name, and all of its arguments but their numbers."""

    method: str
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def frozen(self, model: object) -> FrozenFunction:
        unrecorded = getattr(type(model), self.method).__wrapped__
        examples = jax.tree.unflatten(self.structure, map(np.ones, self.shapes))
        return freeze(functools.partial(unrecorded, model), *examples)


class Edition:
    """One edition of a model's code. It is equal only to itself."""

    def __init__(self, programs: list[tuple[Call, Hashable]] | None = None) -> None:
        self.programs = programs or []
        self._functions: dict[Call, FrozenFunction] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Edition, (self.programs,)

    def function_for(self, call: Call, model: object) -> FrozenFunction:
        if call not in self._functions:
            function = self._functions.setdefault(call, call.frozen(model))
            self.programs.append((call, function.program))
        return self._functions[call]

    def holds_for(self, model: object) -> bool:
        """Whether the code is still what it was when it was traced."""
        return all(_program_now(call, model) == then for call, then in self.programs)

    def describes(self, model: object) -> bool:
        """The same for a model that may come from another process, where addresses differ."""

        def text(program: Hashable) -> str:
            return re.sub(r" at 0x\w+", "", repr(program))

        return all(text(_program_now(call, model)) == text(then) for call, then in self.programs)


def recorded(method: Method) -> Method:
    """Marks a model's method that calls a user's code. Its arguments are trees of floats."""

    @functools.wraps(method)
    def run(model: object, *arguments: object) -> Any:
        identity = vars(model).get("_identity")
        if identity is None or identity.edition is None:
            return method(model, *arguments)
        leaves, structure = jax.tree.flatten(arguments)
        call = Call(method.__name__, structure, tuple(map(np.shape, leaves)))
        return identity.edition.function_for(call, model)(*arguments)

    return cast(Method, run)


def edition_of(model: object, settings: Hashable) -> Edition:
    """The edition that holds for the model now, among those of models with equal `settings`."""
    editions = _editions(settings)
    for edition in editions[::-1]:
        if len(edition.programs) <= _MOST_CALLS and edition.holds_for(model):
            return edition
    editions[:] = [*editions[1 - _MOST_EDITIONS :], edition := Edition()]
    return edition


@functools.lru_cache(256)
def _editions(settings: Hashable) -> list[Edition]:
    return []


def _program_now(call: Call, model: object) -> Hashable:
    """None if the code no longer traces. The checks that precede a fit then say why."""
    try:
        return call.frozen(model).program
    except Exception:
        return None
