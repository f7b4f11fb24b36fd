"""Safeguarded scoring under bounds and equality constraints.

Each step solves the KKT system of a quadratic model. Its curvature is J plus a secant estimate of
what J misses, which keeps convergence fast where the model fits badly and needs no second
derivative. Steps stay in the box and in a trust region, are pulled back onto h = 0, and count only
if they lower the loss.

The solver holds no function. It proposes a point, and is told what the loss and the constraint are
there. So it is compiled once for all problems with the same number of parameters.

Lengths are measured in log lifetimes and standard deviations, never in the parameters' own units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from cyalt_jax.solver.geometry import Box, Point, Quadratic, Tangent
from cyalt_jax.solver.jaxopt_import import IterativeSolver, OptStep
from cyalt_jax.solver.linalg import SINGULAR, Matrix, diagonal, outer, solve_kkt

_FIRST_RADIUS = 1.5
_ROUNDING = 1e-12
_SECANT_RANGE = 0.3


class State(NamedTuple):
    iter_num: Array
    error: Array  # the length of the next full step
    best: Quadratic
    tangent: Tangent | None
    trial: Point
    secant: Matrix
    radius: Array
    pinned: Bool[Array, " parameter"]
    multipliers: Float[Array, " constraint"]
    # The highest flatness along the way. It is tiny if no data could hold theta.
    best_conditioning: Array


@dataclass(eq=False)
class ScoringSolver(IterativeSolver):
    tol: ArrayLike
    maxiter: ArrayLike

    def __post_init__(self) -> None:
        """The base class would jit `update`; callers compile it for many rows at once."""

    def init_state(self, init_params: Point, constraints: int = 0) -> State:
        """For one start, or for many along leading axes."""
        *rows, size = init_params.shape

        def full(value: Any, *shape: int) -> Any:
            return np.broadcast_to(value, (*rows, *shape))

        zero, zeros, residual = full(0.0), full(0.0, size, size), full(0.0, constraints)
        tangent = Tangent(init_params, full(False), residual, full(0.0, constraints, size))
        return State(
            iter_num=full(0),
            error=full(np.inf),
            best=Quadratic(full(np.inf), full(0.0, size), zeros, full(1.0), zero),
            tangent=tangent if constraints else None,
            trial=init_params,
            secant=zeros,
            radius=full(_FIRST_RADIUS),
            pinned=full(False, size),
            multipliers=residual,
            best_conditioning=zero,
        )

    def is_running(self, state: State) -> Array:
        return (state.error > self.tol) & (state.radius > 0) & (state.iter_num < self.maxiter)

    def update(
        self, params: Point, state: State, box: Box, new: Quadratic, tangent: Tangent | None
    ) -> OptStep:
        """Judge the trial point, then propose the next.

        Under a constraint, `tangent` is where the trial was projected to, and `new` is read there.
        """
        params, state = _judged(params, state, box, new, tangent)
        state = _proposed(params, state, box)
        return OptStep(jnp.where(state.error <= self.tol, state.trial, params), state)


def _judged(
    params: Point, state: State, box: Box, new: Quadratic, tangent: Tangent | None
) -> tuple[Point, State]:
    trial, old = state.trial if tangent is None else tangent.x, state.best
    step, change = trial - params, new.gradient - old.gradient
    promised = jnp.minimum(old.gradient @ step, 0)
    accepted = jnp.isfinite(new.loss + diagonal(new.curvature).sum()) & (
        new.loss <= old.loss + 1e-4 * promised + _ROUNDING * old.scale
    )
    if tangent is not None and state.tangent is not None:
        accepted &= tangent.is_feasible
        change += state.multipliers @ (tangent.normals - state.tangent.normals)
    length = length_of(state.trial - params, old, box)
    secant = secant_update(state.secant, (old.curvature + new.curvature) / 2, step, change)
    # Far from the minimum, or within rounding of it, a secant only misleads.
    secant = jnp.where(length > 1e-10, secant, state.secant)
    secant = jnp.where(accepted & (length < _SECANT_RANGE), secant, 0.0)
    shrunk = jnp.where(length > _ROUNDING, length / 4, 0.0)
    params, best, tangent = jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), (trial, new, tangent), (params, old, state.tangent)
    )
    radius = jnp.where(accepted, jnp.maximum(state.radius, 2 * length), shrunk)
    return params, state._replace(best=best, tangent=tangent, secant=secant, radius=radius)


def _proposed(params: Point, state: State, box: Box) -> State:
    best, movable = state.best, box.lower < box.upper
    at_lower, at_upper = params <= box.lower, params >= box.upper
    normals = offsets = None
    if state.tangent is not None:
        normals, offsets = state.tangent.normals, -state.tangent.residual[:, None]

    def pressing(multipliers: Array) -> Array:
        force = best.gradient if normals is None else best.gradient + multipliers @ normals
        return (at_lower & (force > 0)) | (at_upper & (force < 0))

    free = movable & ~pressing(state.multipliers) & ~state.pinned
    ridge = jnp.eye(len(params)) * (1e-14 * diagonal(best.curvature) + 1e-100)
    curvature = best.curvature + state.secant + ridge
    step, multipliers, pivots = solve_kkt(
        curvature, -best.gradient[:, None], free, normals, offsets
    )
    step, multipliers = step[:, 0], multipliers[:, 0]
    sizes, flatness = diagonal(box.metric), _weakest(pivots, free, best, box)
    length = length_of(step, best, box)

    # A step out through a bound, or from an indefinite model, is redone on the next turn.
    matters = jnp.abs(step) * jnp.sqrt(sizes) > _ROUNDING
    outward = matters & ((at_lower & (step < 0)) | (at_upper & (step > 0)))
    definite = (flatness > 0) & jnp.isfinite(length)
    usable = definite & ~outward.any()
    settled = usable & ~(movable & ~free & ~pressing(multipliers)).any()

    wall = jnp.where(step > 0, box.upper, box.lower)
    to_wall = jnp.where(matters, (wall - params) / step, jnp.inf)
    share = jnp.minimum(jnp.minimum(state.radius / length, 1.0), to_wall.min())
    trial = jnp.clip(jnp.where(to_wall <= share, wall, params + share * step), box.lower, box.upper)

    pure = jnp.abs(state.secant).sum() == 0
    hopeless = ~definite & pure
    exhausted = (flatness < SINGULAR) & (-best.gradient @ step < 1e-14 * best.scale)
    return state._replace(
        iter_num=state.iter_num + 1,
        error=jnp.where(settled, length, jnp.inf),
        trial=jnp.where(usable, trial, params),
        secant=jnp.where(definite, state.secant, 0.0),
        radius=jnp.where(hopeless | (usable & exhausted), 0.0, state.radius),
        pinned=(outward | state.pinned) & ~usable & definite,
        multipliers=jnp.where(definite, multipliers, state.multipliers),
        best_conditioning=jnp.fmax(
            state.best_conditioning, jnp.where(pure & (free == movable).all(), flatness, 0)
        ),
    )


def inverse_and_flatness(
    best: Quadratic, tangent: Tangent | None, box: Box
) -> tuple[Matrix, Array]:
    """J⁻¹ within the restrictions, and J's weakest curvature, which is tiny if theta is loose."""
    movable, identity = box.lower < box.upper, jnp.asarray(np.eye(len(box.lower)))
    constraint = () if tangent is None else (tangent.normals, 0 * tangent.normals)
    inverse, _, pivots = solve_kkt(best.curvature, identity, movable, *constraint)
    return inverse, _weakest(pivots, movable, best, box)


def _weakest(pivots: Point, free: Bool[Array, " parameter"], at: Quadratic, box: Box) -> Array:
    yardstick = jnp.maximum(diagonal(at.curvature), at.scale * diagonal(box.metric))
    return jnp.where(free, pivots / yardstick, 1.0).min()


def length_of(step: Point, at: Quadratic, box: Box) -> Array:
    return jnp.sqrt(jnp.abs(step @ (box.metric + at.curvature / at.scale) @ step))


def secant_update(secant: Matrix, curvature: Matrix, step: Point, change: Point) -> Matrix:
    """The least change to `secant`, in J's metric, that explains the gradient's `change`."""
    expected = curvature @ step
    direction = expected / (expected @ step)
    missed = change - expected - secant @ step
    half = missed - (missed @ step) / 2 * direction
    return secant + outer(half, direction) + outer(direction, half)
