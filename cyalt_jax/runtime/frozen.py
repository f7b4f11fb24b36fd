"""A user's function as a value, by which compiled code can be cached."""

import re
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun
from jax.tree_util import Partial

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.runtime.component import value_key


@jax.tree_util.register_static
@dataclass(frozen=True)
class FrozenFunction:
    """Computes what a function did when it was traced, for arguments of the same shapes.

    Two are equal when their programs are, derivative rules included. So a changed global variable
    never meets stale code, and one lambda typed twice compiles once.
    """

    program: Hashable
    traced: ClosedJaxpr = field(compare=False)
    results: Any = field(compare=False)
    recipe: tuple[Any, ...] = field(compare=False)

    def __call__(self, *arguments: object) -> Any:
        leaves = (jnp.asarray(leaf, float) for leaf in jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, jaxpr_as_fun(self.traced)(*leaves))

    def __reduce__(self) -> tuple[Any, ...]:
        # A traced program cannot be pickled.
        return freeze, self.recipe

    @property
    def size(self) -> int:
        return self.traced.out_avals[0].size

    @property
    def digest(self) -> str:
        """Equal for equal programs, in any process that has the same libraries."""
        return sha256(_portable(self.program)).hexdigest()


def freeze(function: Callable[..., Any], *examples: object) -> FrozenFunction:
    """`examples` are float arguments of the right shapes."""
    with jax.enable_x64(True):
        # JAX caches traces by function, so it gets a new one.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        traced, results = _without_idle_constants(traced), jax.tree.structure(shapes)
        program = str(results), *_with_rules(traced)
    return FrozenFunction(program, traced, results, (function, *examples))


def _without_idle_constants(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Whether JAX lists a constant that nothing reads depends on when Python frees it."""
    used, names = _used_in(traced), traced.jaxpr.constvars
    kept = [at for at, name in enumerate(names) if id(name) in used]
    if len(kept) == len(names):
        return traced
    program = traced.jaxpr.replace(constvars=[names[at] for at in kept])
    return ClosedJaxpr(program, [traced.consts[at] for at in kept])


def _used_in(traced: ClosedJaxpr) -> set[int]:
    program = traced.jaxpr
    operands = (each for equation in program.eqns for each in equation.invars)
    return set(map(id, [*program.outvars, *operands]))


def with_numbers_apart(function: FrozenFunction) -> Partial:
    """The same function with its own numbers as traced leaves, so that others need no compiling."""
    program, names, numbers = function.traced.jaxpr, [], []

    def named(atom: Any) -> Any:
        if not hasattr(atom, "val") or atom.aval.dtype != np.float64:
            return atom
        names.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val))
        return names[-1]

    equations = [each.replace(invars=list(map(named, each.invars))) for each in program.eqns]
    opened = program.replace(constvars=[*program.constvars, *names], eqns=equations)
    constants = [np.asarray(each) for each in function.traced.consts]
    apart = [at for at, each in enumerate([*constants, *numbers]) if each.dtype == np.float64]

    def call(given: list[jax.Array], *arguments: jax.Array) -> Any:
        values = dict(enumerate([*constants, *numbers])) | dict(zip(apart, given, strict=True))
        found = jax.core.eval_jaxpr(opened, list(values.values()), *arguments)
        return jax.tree.unflatten(function.results, found)

    given = [[*constants, *numbers][at] for at in apart]
    return Partial(FrozenFunction.__call__, freeze(call, given, *function.recipe[1:]), given)


@contextmanager
def tracing_explained(what: str, usage: str, names: Collection[str] = ()) -> Iterator[None]:
    """Around the trace of a user's function, which must `usage` and can look up these `names`."""
    try:
        yield
    except KeyError as error:
        if names:
            validation.choice(error.args[0], names, "parameter")
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise CyaltError(
            f"JAX cannot trace {what}. It must {usage}, using jax.numpy rather than math or numpy. "
            f"{type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error


def arguments_read(traced: ClosedJaxpr) -> list[bool]:
    """For each argument of a traced function, whether it is used."""
    used = _used_in(traced)
    return [id(argument) in used for argument in traced.jaxpr.invars]


def _portable(part: Any) -> bytes:
    """A program without addresses, or the last bits in which two machines' constants can differ."""
    match part:
        case (_, "float64", bytes(content)):
            fractions, exponents = np.frexp(np.frombuffer(content))
            return np.ldexp(np.round(fractions, 12), exponents).tobytes()
        case tuple():
            return b"(" + b",".join(map(_portable, part)) + b")"
    text = re.sub(r" at 0x\w+", "", str(part))
    text = re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.12g}", text)
    return text.encode(errors="backslashreplace")


def _with_rules(traced: ClosedJaxpr) -> list[Hashable]:
    """The program, then each custom derivative rule in it, then those in the rules, and so on."""
    programs: list[Hashable] = []
    waiting: list[ClosedJaxpr | None] = [traced]
    for each in waiting:
        parts = list(_unprinted(each))
        constants = [part for part in parts if not isinstance(part, JaxprEqn)]
        program = str(each), value_key(constants)
        # A rule often calls its own function, whose rule is then known already.
        if program not in programs:
            waiting += [_rule_of(part) for part in parts if isinstance(part, JaxprEqn)]
        programs.append(program)
    return programs


def _unprinted(part: Any) -> Iterator[object]:
    """What a program's text leaves out: nested constants, and the calls that have custom rules."""
    if isinstance(part, list | tuple):
        for item in part:
            yield from _unprinted(item)
    elif hasattr(part, "val"):
        yield np.asarray(part.val)
    elif hasattr(part, "eqns"):
        for constant in getattr(part, "consts", ()):
            yield constant if isinstance(constant, jax.Array) else np.asarray(constant)
        program = getattr(part, "jaxpr", part)
        yield from _unprinted(program.outvars)
        for equation in program.eqns:
            if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                yield equation
            yield from _unprinted([*equation.invars, *equation.params.values()])


def _rule_of(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The derivative of one call. None if it has none: whatever needs it then says why."""
    primitive, shapes = equation.primitive, [each.aval for each in equation.invars]

    def call(*inputs: jax.Array) -> Any:
        return primitive.bind(*inputs, **primitive.get_bind_params(equation.params))

    def derivative(*inputs: jax.Array) -> Any:
        if primitive.name.startswith("custom_jvp"):
            return jax.jvp(call, inputs, tuple(map(_as_change, inputs)))
        results, pull_back = jax.vjp(call, *inputs)
        return pull_back(list(map(_as_change, results)))

    try:
        return jax.make_jaxpr(derivative)(*shapes)
    except Exception:
        return None


def _as_change(value: jax.Array) -> Any:
    is_real = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if is_real else np.zeros(value.shape, jax.dtypes.float0)
