"""Safeguarded scoring under bounds and equality constraints.

Each step solves the KKT system of a quadratic model. Its curvature is J plus a secant estimate of
what J misses, which keeps convergence fast where the model fits badly and needs no second
derivative. Steps stay in the box and in a trust region, are pulled back onto h = 0, and count only
if they lower the loss.

Lengths are measured in log lifetimes and standard deviations, never in the parameters' own units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.geometry import Box, Constraint, Point, Quadratic, project
from cyalt_jax.solver.jaxopt_import import IterativeSolver, OptStep
from cyalt_jax.solver.linalg import SINGULAR, Matrix, diagonal, outer, solve_kkt

_FIRST_RADIUS = 1.5
_ROUNDING = 1e-12
_SECANT_RANGE = 0.3


class State(NamedTuple):
    iter_num: Array
    error: Array  # the length of the next full step
    best: Quadratic
    trial: Point
    secant: Matrix
    radius: Array
    pinned: Bool[Array, " parameter"]
    multipliers: Float[Array, " constraint"]
    best_conditioning: (
        Array  # the highest `flatness` along the way; tiny if no data could hold theta
    )


@dataclass(eq=False)
class ScoringSolver(IterativeSolver):
    quadratic: Callable[[Point], Quadratic]
    constraint: Constraint | None
    tol: ArrayLike
    maxiter: ArrayLike

    def __post_init__(self) -> None:
        """The base class would jit `update`; callers compile the whole run."""

    def init_state(self, init_params: Point, box: Box) -> State:
        size = len(init_params)
        rows = 0 if self.constraint is None else jax.eval_shape(self.constraint, init_params).size
        zero, zeros = jnp.zeros(()), jnp.zeros((size, size))
        return State(
            iter_num=jnp.zeros((), int),
            error=zero + jnp.inf,
            best=Quadratic(zero + jnp.inf, jnp.zeros(size), zeros, zero + 1),
            trial=init_params,
            secant=zeros,
            radius=zero + _FIRST_RADIUS,
            pinned=jnp.zeros(size, bool),
            multipliers=jnp.zeros(rows),
            best_conditioning=zero,
        )

    def run(self, init_params: Point, box: Box) -> OptStep:
        """The base class's loop, without the unrolled first step that doubles compile time."""

        def unfinished(step: OptStep) -> Array:
            state = step.state
            return (state.error > self.tol) & (state.radius > 0) & (state.iter_num < self.maxiter)

        start = OptStep(init_params, self.init_state(init_params, box))
        return jax.lax.while_loop(unfinished, lambda s: self.update(s.params, s.state, box), start)

    def update(self, params: Point, state: State, box: Box) -> OptStep:
        """Judge the trial point, then propose the next."""
        params, state = self._judge(params, state, box)
        state = self._propose(params, state, box)
        return OptStep(jnp.where(state.error <= self.tol, state.trial, params), state)

    def _judge(self, params: Point, state: State, box: Box) -> tuple[Point, State]:
        trial, old = state.trial, state.best
        feasible = jnp.asarray(True)
        if self.constraint is not None:
            on_bound = (trial <= box.lower) | (trial >= box.upper)
            trial, feasible = project(self.constraint, trial, box, on_bound & (state.iter_num > 0))
        new = self.quadratic(trial)
        step = trial - params
        promised = jnp.minimum(old.gradient @ step, 0)
        accepted = (
            feasible
            & jnp.isfinite(new.loss + diagonal(new.curvature).sum())
            & (new.loss <= old.loss + 1e-4 * promised + _ROUNDING * old.scale)
        )
        length = _length(state.trial - params, old, box)

        change = new.gradient - old.gradient
        if self.constraint is not None:
            normals = [value_and_slopes(self.constraint, x)[1] for x in (trial, params)]
            change += (normals[0] - normals[1]) @ state.multipliers
        secant = _secant_update(state.secant, (old.curvature + new.curvature) / 2, step, change)
        # Far from the minimum, or within rounding of it, a secant only misleads.
        secant = jnp.where(length > 1e-10, secant, state.secant)
        secant = jnp.where(accepted & (length < _SECANT_RANGE), secant, 0.0)

        shrunk = jnp.where(length > _ROUNDING, length / 4, 0.0)
        params, best = jax.tree.map(
            lambda a, b: jnp.where(accepted, a, b), (trial, new), (params, old)
        )
        radius = jnp.where(accepted, jnp.maximum(state.radius, 2 * length), shrunk)
        return params, state._replace(best=best, secant=secant, radius=radius)

    def _propose(self, params: Point, state: State, box: Box) -> State:
        best, movable = state.best, box.lower < box.upper
        at_lower, at_upper = params <= box.lower, params >= box.upper
        normals = offsets = None
        if self.constraint is not None:
            residual, slopes = value_and_slopes(self.constraint, params)
            normals, offsets = slopes.T, -residual[:, None]

        def pressing(multipliers: Array) -> Array:
            force = best.gradient if normals is None else best.gradient + multipliers @ normals
            return (at_lower & (force > 0)) | (at_upper & (force < 0))

        free = movable & ~pressing(state.multipliers) & ~state.pinned
        strengths = diagonal(best.curvature)
        ridge = jnp.eye(len(params)) * (1e-14 * strengths + 1e-100)
        curvature = best.curvature + state.secant + ridge
        step, multipliers, pivots = solve_kkt(
            curvature, -best.gradient[:, None], free, normals, offsets
        )
        step, multipliers = step[:, 0], multipliers[:, 0]
        sizes, flatness = diagonal(box.metric), _weakest(pivots, free, best, box)
        length = _length(step, best, box)

        # A step out through a bound, or from an indefinite model, is redone on the next turn.
        matters = jnp.abs(step) * jnp.sqrt(sizes) > _ROUNDING
        outward = matters & ((at_lower & (step < 0)) | (at_upper & (step > 0)))
        definite = (flatness > 0) & jnp.isfinite(length)
        usable = definite & ~outward.any()
        settled = usable & ~(movable & ~free & ~pressing(multipliers)).any()

        wall = jnp.where(step > 0, box.upper, box.lower)
        room = jnp.where(matters, (wall - params) / step, jnp.inf)
        share = jnp.minimum(jnp.minimum(state.radius / length, 1.0), room.min())
        trial = jnp.clip(
            jnp.where(room <= share, wall, params + share * step), box.lower, box.upper
        )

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

    def flatness(self, params: Point, state: State, box: Box) -> Array:
        """J's weakest curvature at the solution: tiny where the data do not hold theta."""
        movable, best = box.lower < box.upper, state.best
        normals = offsets = None
        if self.constraint is not None:
            normals = value_and_slopes(self.constraint, params)[1].T
            offsets = normals[:, :1]
        pivots = solve_kkt(best.curvature, best.gradient[:, None], movable, normals, offsets)[2]
        return _weakest(pivots, movable, best, box)


def _weakest(pivots: Point, free: Bool[Array, " parameter"], at: Quadratic, box: Box) -> Array:
    yardstick = jnp.maximum(diagonal(at.curvature), at.scale * diagonal(box.metric))
    return jnp.where(free, pivots / yardstick, 1.0).min()


def _length(step: Point, at: Quadratic, box: Box) -> Array:
    return jnp.sqrt(jnp.abs(step @ (box.metric + at.curvature / at.scale) @ step))


def _secant_update(secant: Matrix, curvature: Matrix, step: Point, change: Point) -> Matrix:
    """The least change to `secant`, in J's metric, that explains the gradient's `change`."""
    expected = curvature @ step
    direction = expected / (expected @ step)
    missed = change - expected - secant @ step
    half = missed - (missed @ step) / 2 * direction
    return secant + outer(half, direction) + outer(direction, half)
