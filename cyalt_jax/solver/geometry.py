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
    """The loss at a point, its gradient U and curvature J, each over 1 + beta, and its scale."""

    loss: Array
    gradient: Point
    curvature: Matrix
    scale: Array


class Box(NamedTuple):
    """Bounds, and the metric that turns a step into a change of log lifetimes."""

    lower: Point
    upper: Point
    metric: Matrix


def project(
    constraint: Constraint, start: Point, box: Box, held: Bool[Array, " parameter"]
) -> tuple[Point, Array]:
    """A nearby point in the box with h = 0, by Newton's method, and whether one was reached."""
    sizes = diagonal(box.metric) + 1e-100
    metric = box.metric + jnp.eye(len(start)) * 1e-10 * sizes

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, held, _, turns = carry
        residual, slopes = value_and_slopes(constraint, x)
        step = solve_kkt(metric, jnp.zeros_like(x)[:, None], ~held, slopes.T, -residual[:, None])[0]
        step = step[:, 0] * jnp.minimum(1.0, 3 / jnp.sqrt(step[:, 0] @ metric @ step[:, 0]))
        steepness = jnp.sqrt(jnp.sum(slopes**2 / sizes[:, None], 0))
        moved = jnp.clip(x + step, box.lower, box.upper)
        return moved, held | (moved != x + step), jnp.max(jnp.abs(residual) / steepness), turns + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[2] > 1e-11) & (carry[3] < 60)

    first: Any = (
        start,
        held | (box.lower >= box.upper),
        jnp.inf + jnp.zeros(()),
        jnp.zeros((), int),
    )
    x, _, distance, _ = jax.lax.while_loop(unfinished, improve, first)
    return x, distance <= 1e-9
