"""What the solvers share: points, bounds, constraints, and the way back onto a constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import Matrix, diagonal, solve_kkt

Point = Float[Array, " parameter"]
Constraint = Callable[[Point], Float[Array, " constraint"]]


class Quadratic(NamedTuple):
    """The loss at a point, its gradient U and curvature J, each over 1 + beta, and its scale.

    The solver only carries `peak` along, for its caller to judge the minimum by.
    """

    loss: Array
    gradient: Point
    curvature: Matrix
    scale: Array
    peak: Array


class Tangent(NamedTuple):
    """A point that has been pulled onto a constraint, and the constraint's plane there."""

    x: Point
    is_feasible: Array
    residual: Float[Array, " constraint"]
    normals: Float[Array, "constraint parameter"]


class Box(NamedTuple):
    """Bounds, and the metric that turns a step into a change of log lifetimes."""

    lower: Point
    upper: Point
    metric: Matrix


def project(
    constraint: Constraint, start: Point, box: Box, held: Bool[Array, " parameter"]
) -> Tangent:
    """A nearby point in the box with h = 0, by Newton's method."""
    sizes = diagonal(box.metric) + 1e-100
    metric = box.metric + jnp.eye(len(start)) * 1e-10 * sizes

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, held, _, turns = carry
        x, (residual, slopes) = old.x, value_and_slopes(constraint, old.x)
        step = solve_kkt(metric, jnp.zeros_like(x)[:, None], ~held, slopes.T, -residual[:, None])[0]
        step = step[:, 0] * jnp.minimum(1.0, 3 / jnp.sqrt(step[:, 0] @ metric @ step[:, 0]))
        steepness = jnp.sqrt(jnp.sum(slopes**2 / sizes[:, None], 0))
        moved = jnp.clip(x + step, box.lower, box.upper)
        distance = jnp.max(jnp.abs(residual) / steepness)
        new = Tangent(moved, distance <= 1e-9, residual + (moved - x) @ slopes, slopes.T)
        return new, held | (moved != x + step), distance, turns + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (carry[2] > 1e-11) & (carry[3] < 60)

    zeros = jnp.zeros(jax.eval_shape(constraint, start).shape)
    blank = Tangent(start, jnp.asarray(False), zeros, jnp.zeros((len(zeros), len(start))))
    first: Any = blank, held | (box.lower >= box.upper), jnp.inf + jnp.zeros(()), jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, improve, first)[0]
