"""`jax.vmap` with the batch axis kept last in memory.

Our arrays are tiny: a few parameters by a few cells. `jax.vmap` puts the batch axis first, which
leaves a CPU's vector units looping over axes of length 3 or 7. Here each operation is batched with
that axis last, so that one vector instruction serves several replications. Operations with no rule
of their own go through `jax.vmap` itself, so any traceable function works.

XLA would recompute a value in every operation that uses it, and stops vectorising around a
concatenation. Barriers at those places make a fit about four times faster.

Differentiate inside the function, not through the result: custom derivative rules are inlined.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cyalt_jax.runtime import elementary
from cyalt_jax.runtime.compiled import wants_plain_jax

_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos digamma div eq erf erfc
    exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne
    neg not or pow rem rsqrt select_n sign sin sinh cosh sqrt square stop_gradient sub tanh
    xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# These name their axes from the front, so a further axis at the back leaves them as they are.
_AXIS_NEUTRAL = frozenset({"squeeze", "split", "stack", "unstack", "rev", "cumsum"})
_STAND_INS = {
    name: getattr(elementary, name) for name in ("erf", "exp", "expm1", "log", "log1p", "sinh")
}
# A value that is read several times is stored once this much work has gone into it.
_WORTH_STORING = 4
_WORK = dict.fromkeys(sorted(_ELEMENTWISE), 1) | {"select_n": 2, "erfc": _WORTH_STORING}
_ALWAYS_STORED = frozenset(
    {"while", "scan", "concatenate", "dot_general", "pow", *_REDUCTIONS, *_STAND_INS}
)
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# XLA vectorises a written-out sum far better than a reduction; long ones would compile slowly.
_LONGEST_WRITTEN_OUT, _FOLDS = 12, 4


class _Value(NamedTuple):
    """`work` is what XLA would repeat for each reader, unless the value is stored."""

    array: Any
    batched: bool
    work: int = 0


def vmap_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over the first axis of every argument, as `jax.vmap` does."""

    def mapped(*args: Any) -> Any:
        found = in_lanes(function)(*jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), args))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)

    return mapped


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over the last axis of every argument and result."""
    if wants_plain_jax():
        return jax.vmap(function, -1, -1)

    def mapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        lanes = leaves[0].shape[-1]
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
        # A fresh lambda keeps JAX from caching a trace that has closed over tracers.
        program, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*one)
        found = _run(program, [_Value(leaf, True) for leaf in leaves], lanes)
        return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(v, lanes) for v in found])

    return mapped


def _run(
    program: Any, inputs: Sequence[_Value], lanes: int, done: dict[Any, Any] | None = None
) -> list[_Value]:
    """`done` has what is computed already, since XLA finds no repeats behind barriers."""
    jaxpr, done = program.jaxpr, {} if done is None else done
    known = dict(zip(jaxpr.constvars, (_Value(c, False) for c in program.consts), strict=True))
    equations = _needed(jaxpr)
    readers = Counter(atom for each in equations for atom in each.invars if not _is_literal(atom))

    def write(names: Sequence[Any], values: Sequence[_Value]) -> None:
        for name, value in zip(names, values, strict=True):
            known[name] = _for_rereading(value, done) if readers[name] > 1 else value

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if _is_literal(atom) else known[atom]

    write(jaxpr.invars, inputs)
    for equation in equations:
        name, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name in _CALLS:
            write(equation.outvars, _run(equation.params[_CALLS[name]], operands, lanes, done))
            continue
        key: Any = name, *equation.params.values(), *(_identity(each, done) for each in operands)
        key = object() if equation.effects else key
        if key not in done:
            # Holding on to the operands keeps their ids from being reused.
            done[key] = operands, _apply(equation, operands, lanes, done)
        write(equation.outvars, done[key][1])
    return [read(atom) for atom in jaxpr.outvars]


def _identity(value: _Value, done: dict[Any, Any]) -> Any:
    """A constant is known by its numbers, and a stored value as the one that it stores."""
    if isinstance(value.array, jax.Array):
        return done.get(id(value.array), id(value.array))
    constant = np.asarray(value.array)
    return constant.dtype, constant.shape, constant.tobytes()


def _needed(jaxpr: Any) -> list[Any]:
    """The equations on which a result depends. Derivatives leave many others behind."""
    read, kept = {atom for atom in jaxpr.outvars if not _is_literal(atom)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not read.isdisjoint(equation.outvars):
            kept.append(equation)
            read.update(atom for atom in equation.invars if not _is_literal(atom))
    return kept[::-1]


def _is_literal(atom: object) -> bool:
    return hasattr(atom, "val")


def _apply(equation: Any, inputs: list[_Value], lanes: int, done: dict[Any, Any]) -> list[_Value]:
    primitive, params = equation.primitive, equation.params
    batched, work = any(value.batched for value in inputs), 0
    if batched:
        # An operand is read several times if it is broadcast, and in a product.
        size = max((math.prod(each.aval.shape) for each in equation.outvars), default=0) * lanes
        is_product = primitive.name == "dot_general"
        inputs = [
            _for_rereading(v, done) if is_product or np.size(v.array) < size else v for v in inputs
        ]
        result = _apply_batched(equation, inputs, lanes)
        if primitive.name not in _ALWAYS_STORED:
            work = _WORK.get(primitive.name, 0) + sum(value.work for value in inputs)
    else:
        result = primitive.bind(*(value.array for value in inputs), **params)
    return [_Value(a, batched, work) for a in (result if primitive.multiple_results else [result])]


def _for_rereading(value: _Value, done: dict[Any, Any]) -> _Value:
    if value.work < _WORTH_STORING:
        return value
    if (key := ("stored", id(value.array))) not in done:
        done[key] = value, (stored := _Value(_stored(value.array), True))
        done[id(stored.array)] = id(value.array)
    return done[key][1]


def _stored(array: Any) -> Any:
    """In a shape of its own: JAX 0.10 does not vectorise a loop that overwrites its operand."""
    return lax.squeeze(lax.optimization_barrier(lax.expand_dims(array, (0,))), (0,))


def _apply_batched(equation: Any, inputs: list[_Value], lanes: int) -> Any:
    name, params = equation.primitive.name, equation.params
    bind = functools.partial(equation.primitive.bind, **params)
    first = inputs[0].array
    if name == "while":
        return _while(params, inputs, lanes)
    if name == "scan":
        return _scan(equation, inputs, lanes)
    if name == "cond" and not inputs[0].batched:
        return _cond(params["branches"], inputs, lanes)
    if name == "concatenate":
        parts = [lax.optimization_barrier(_spread(value, lanes)) for value in inputs]
        return lax.optimization_barrier(bind(*parts))
    if name in _AXIS_NEUTRAL:
        return bind(*(_spread(value, lanes) for value in inputs))
    if name in _REDUCTIONS and first.size:
        return _reduce(first, params["axes"], name)
    if name == "dot_general" and all(np.size(value.array) for value in inputs):
        left, right = (_spread(value, lanes) for value in inputs)
        return _dot(left, right, params["dimension_numbers"])
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name == "pow" and first.dtype == np.float64:
        base, exponent = (_spread(value, lanes, shape) for value in inputs)
        log_size = _stored(elementary.log(jnp.abs(base)))
        return _stored(elementary.power(base, log_size, exponent.astype(base.dtype)))
    if name in _STAND_INS:
        return _stored(_STAND_INS[name](first) if first.dtype == np.float64 else bind(first))
    if name in _ELEMENTWISE:
        return bind(*(_spread(value, lanes, shape) for value in inputs))
    if name == "broadcast_in_dim":
        dimensions = (*params["broadcast_dimensions"], len(shape))
        return lax.broadcast_in_dim(first, (*shape, lanes), dimensions)
    if name == "reshape" and params["dimensions"] is None:
        return first.reshape(*shape, lanes)
    axes = [-1 if value.batched else None for value in inputs]
    return jax.vmap(bind, axes, -1)(*(value.array for value in inputs))


def _spread(value: _Value, lanes: int, shape: tuple[int, ...] | None = None) -> Any:
    """The array broadcast to `shape` (default: its own) and a last axis of lanes."""
    rank = np.ndim(value.array) - value.batched
    shape = np.shape(value.array)[:rank] if shape is None else shape
    if value.batched and np.shape(value.array)[:rank] == shape:
        return value.array
    dimensions = (*range(rank), len(shape)) if value.batched else tuple(range(rank))
    return lax.broadcast_in_dim(value.array, (*shape, lanes), dimensions)


def _reduce(array: Any, axes: Sequence[int], name: str) -> Any:
    for axis in sorted(axes, reverse=True):
        array = lax.squeeze(_written_out(array, axis, _REDUCTIONS[name]), (axis,))
    return _stored(array)


def _written_out(array: Any, axis: int, combine: Callable[[Any, Any], Any]) -> Any:
    """A long axis is first folded onto a part of itself."""
    length = array.shape[axis]
    size = 1 if length <= _LONGEST_WRITTEN_OUT else length // _FOLDS
    whole = _FOLDS * size if size > 1 else length
    parts = [lax.slice_in_dim(array, at, at + size, axis=axis) for at in range(0, whole, size)]
    folded = functools.reduce(combine, parts)
    if size == 1:
        return folded
    rest = [lax.slice_in_dim(array, at, at + 1, axis=axis) for at in range(whole, length)]
    return functools.reduce(combine, rest, _written_out(_stored(folded), axis, combine))


def _dot(left: Any, right: Any, dimension_numbers: Any) -> Any:
    """A product as a broadcast multiplication and a sum, which fuse with their neighbours."""
    (left_summed, right_summed), (left_shared, right_shared) = dimension_numbers
    left_own = [i for i in range(left.ndim - 1) if i not in (*left_summed, *left_shared)]
    right_own = [i for i in range(right.ndim - 1) if i not in (*right_summed, *right_shared)]
    left = left.transpose(*left_summed, *left_shared, *left_own, -1)
    right = right.transpose(*right_summed, *right_shared, *right_own, -1)
    common = len(left_summed) + len(left_shared)
    left = lax.expand_dims(left, range(left.ndim - 1, left.ndim - 1 + len(right_own)))
    right = lax.expand_dims(right, range(common, common + len(left_own)))
    return _reduce(left * right, range(len(left_summed)), "reduce_sum")


def _cond(branches: Sequence[Any], inputs: list[_Value], lanes: int) -> list[Any]:
    """For a choice that all lanes share."""

    def branch(program: Any) -> list[Any]:
        return [_spread(value, lanes) for value in _run(program, inputs[1:], lanes)]

    return lax.switch(inputs[0].array, [functools.partial(branch, each) for each in branches])


def _while(params: dict[str, Any], inputs: list[_Value], lanes: int) -> list[Any]:
    """Loop until every lane is done; a finished lane keeps its state."""
    test_end = params["cond_nconsts"]
    body_end = test_end + params["body_nconsts"]

    def call(program: str, constants: list[_Value], state: list[Any]) -> list[Any]:
        results = _run(params[program], constants + [_Value(a, True) for a in state], lanes)
        return [_spread(value, lanes) for value in results]

    def with_test(state: list[Any]) -> tuple[Any, list[Any]]:
        return call("cond_jaxpr", inputs[:test_end], state)[0], state

    def step(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        running, state = carry
        stepped = call("body_jaxpr", inputs[test_end:body_end], state)
        # A loop that was mapped before has a test for each entry of the state's leading axes.
        flags = _Value(running, True)
        kept = [
            _stored(lax.select(_spread(flags, lanes, old.shape[:-1]), new, old))
            for new, old in zip(stepped, state, strict=True)
        ]
        return with_test(kept)

    start = with_test([_spread(value, lanes) for value in inputs[body_end:]])
    return lax.while_loop(lambda carry: carry[0].any(), step, start)[1]


def _scan(equation: Any, inputs: list[_Value], lanes: int) -> list[Any]:
    """The inputs are constants, state and sequences. A sequence has an axis that the body lacks."""
    params, body = equation.params, equation.params["jaxpr"]

    def unsequenced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unsequenced(equation.outvars, body.jaxpr.outvars)
    last = unsequenced(equation.invars, body.jaxpr.invars)
    constants, state, sequences = (
        inputs[: last - carried],
        inputs[last - carried : last],
        inputs[last:],
    )

    def step(state: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        own = [_Value(item, whole.batched) for item, whole in zip(items, sequences, strict=True)]
        results = _run(body, constants + [_Value(a, True) for a in state] + own, lanes)
        arrays = [_spread(value, lanes) for value in results]
        return arrays[:carried], arrays[carried:]

    start, items = [_spread(value, lanes) for value in state], [each.array for each in sequences]
    end, stacks = lax.scan(step, start, items, params["length"], params["reverse"])
    return end + stacks
