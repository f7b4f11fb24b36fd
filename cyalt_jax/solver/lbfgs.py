"""Stock L-BFGS, from jaxopt or optax, under bounds and equality constraints.

Bounds are kept by a change of variables, and constraints by an augmented Lagrangian. Each round
of that is one run of L-BFGS, in coordinates that are scaled by the curvature at its start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.geometry import Box, Constraint, Point, Quadratic
from cyalt_jax.solver.linalg import diagonal, outer, whiten

Objective = Callable[[Point], Array]
Minimiser = Callable[[Objective, Point], Point]

_STEPS, _ROUNDS, _LINE_STEPS = 30, 14, 12
# A line search cannot resolve the minimum more finely than the square root of rounding.
_GRADIENT, _SETTLED = 1e-7, 1e-6
_FIRST_PENALTY, _LAST_PENALTY = 100.0, 1e7


class _Round(NamedTuple):
    x: Point
    multipliers: Float[Array, " constraint"]
    penalty: Array
    moved: Array
    number: Array


def _jaxopt_lbfgs(objective: Objective, start: Point) -> Point:
    from cyalt_jax.solver.jaxopt_import import LBFGS  # It is slow to import.

    solver = LBFGS(
        objective,
        maxiter=_STEPS,
        tol=_GRADIENT,
        linesearch_init="max",
        maxls=_LINE_STEPS,
        stop_if_linesearch_fails=True,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(start).params


def _optax_lbfgs(objective: Objective, start: Point) -> Point:
    import optax  # It is slow to import.

    optimiser = optax.lbfgs(
        linesearch=optax.scale_by_backtracking_linesearch(
            _LINE_STEPS, decrease_factor=0.3, store_grad=True
        )
    )

    def step(carry: tuple) -> tuple:
        turn, x, state, _ = carry
        value, gradient = optax.value_and_grad_from_state(objective)(x, state=state)
        update, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=objective
        )
        return turn + 1, x + update, state, jnp.linalg.norm(gradient)

    first = 0, start, optimiser.init(start), jnp.inf
    return jax.lax.while_loop(lambda c: (c[0] < _STEPS) & (c[3] > _GRADIENT), step, first)[1]


MINIMISERS: dict[str, Minimiser] = {"jaxopt-lbfgs": _jaxopt_lbfgs, "optax-lbfgs": _optax_lbfgs}


def minimise(
    minimiser: Minimiser,
    quadratic: Callable[[Point], Quadratic],
    constraint: Constraint | None,
    start: Point,
    box: Box,
    rounds: ArrayLike,
) -> Point:
    """The local minimum in the box with `constraint` = 0. The caller judges whether it is one."""
    identity, movable = jnp.eye(len(start)), box.lower < box.upper
    metric = box.metric + identity * (1e-9 * diagonal(box.metric) + 1e-100)
    scale = quadratic(start).scale
    residual = constraint or (lambda x: x[:0])
    # Each constraint is measured as the distance to it, whatever its own units.
    steepness = jnp.linalg.norm(
        whiten(metric, value_and_slopes(residual, start)[1], movable), axis=0
    )
    steepness = jnp.where(steepness > 0, steepness, 1.0)

    def distances(x: Point) -> Array:
        return residual(x) / steepness

    def next_round(state: _Round) -> _Round:
        def lagrangian(x: Point) -> tuple[Array, Point, Array]:
            at, (h, normals) = quadratic(x), value_and_slopes(distances, x)
            value = at.loss / scale + h @ (state.multipliers + state.penalty / 2 * h)
            gradient = at.gradient / scale + normals @ (state.multipliers + state.penalty * h)
            return value, gradient, at.curvature / scale + state.penalty * normals @ normals.T

        y = _unfold(state.x, box)
        x, slopes = jax.jvp(lambda y: _fold(y, box), (y,), (jnp.ones_like(y),))
        _, gradient, curvature = lagrangian(x)
        walled = jnp.isfinite(box.lower) | jnp.isfinite(box.upper)
        bend = identity * (2 * walled * jnp.abs(gradient) + 1e-100)
        axes = whiten(outer(slopes, slopes) * (curvature + 1e-3 * metric) + bend, identity, movable)
        objective = _with_gradient(lambda x: lagrangian(x)[:2])
        step = minimiser(lambda z: objective(_fold(y + z @ axes, box)), jnp.zeros_like(y))
        x = _onto_walls(_fold(y + step @ axes, box), box)
        x = jnp.where(jnp.isfinite(x).all(), x, state.x)
        h = distances(x)
        return _Round(
            x=x,
            multipliers=state.multipliers + state.penalty * h,
            penalty=jnp.minimum(10 * state.penalty, _LAST_PENALTY),
            moved=jnp.sqrt((x - state.x) @ metric @ (x - state.x)) + 100 * jnp.abs(h).sum(),
            number=state.number + 1,
        )

    def unfinished(state: _Round) -> Array:
        return (state.moved > _SETTLED) & (state.number < jnp.minimum(rounds, _ROUNDS))

    zero = jnp.zeros(())
    first = _Round(start, 0 * steepness, zero + _FIRST_PENALTY, zero + jnp.inf, zero)
    return jax.lax.while_loop(unfinished, next_round, first).x


def _with_gradient(value_and_gradient: Callable[[Point], tuple[Array, Point]]) -> Objective:
    """An objective that uses this gradient, and is a high plateau wherever it is not finite."""

    def guarded(x: Point) -> tuple[Array, Point]:
        value, gradient = value_and_gradient(x)
        finite = jnp.isfinite(value + gradient.sum())
        return jnp.where(finite, value, 1e30), jnp.where(finite, gradient, 0.0)

    def objective(x: Point) -> Array:
        value, gradient = jax.lax.stop_gradient(guarded(jax.lax.stop_gradient(x)))
        return value + gradient @ (x - jax.lax.stop_gradient(x))

    return objective


def _fold(y: Point, box: Box) -> Point:
    """Map free coordinates smoothly onto the box, reaching its walls."""
    below, above = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    low, high = jnp.where(below, box.lower, 0.0), jnp.where(above, box.upper, 0.0)
    one_sided = jnp.where(below, low + y**2, jnp.where(above, high - y**2, y))
    return jnp.where(below & above, low + (high - low) * jnp.sin(y) ** 2, one_sided)


def _unfold(x: Point, box: Box) -> Point:
    """The inverse of `_fold`, kept off the walls, where its slope vanishes."""
    below, above = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    share = jnp.clip(jnp.nan_to_num((x - box.lower) / (box.upper - box.lower)), 1e-4, 1 - 1e-4)
    one_sided = jnp.sqrt(jnp.maximum(jnp.minimum(x - box.lower, box.upper - x), 1e-4))
    return jnp.where(
        below & above, jnp.arcsin(jnp.sqrt(share)), jnp.where(below | above, one_sided, x)
    )


def _onto_walls(x: Point, box: Box) -> Point:
    return jnp.where(x - box.lower < 1e-9, box.lower, jnp.where(box.upper - x < 1e-9, box.upper, x))
