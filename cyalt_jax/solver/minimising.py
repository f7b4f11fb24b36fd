"""Many local minimisations side by side: a loop that reads the losses and steps the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.runtime.rows import Mapped, iterated, over_rows
from cyalt_jax.solver.geometry import Box, Point, Quadratic, Tangent, project
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.solver.scoring import ScoringSolver, State, inverse_and_flatness, length_of

# Relative to the size of the loss, which a search finds to within the square of its tolerance.
SAME_LOSS = 1e-7
# In the solver's lengths. In simulations a lower minimum was first lost at twice this.
_NEAR = 0.15


class Equations(NamedTuple):
    """`function(x)` must equal each row's `targets`."""

    function: Partial
    targets: Any


class Known(NamedTuple):
    """A minimum that each row has already, or NaN. A descent stops once it is on its way there."""

    x: Any
    loss: Any


class Minimum(NamedTuple):
    """Where a descent ended. `inverse` and `flatness` are those of its curvature there."""

    x: Point
    at: Quadratic
    converged: Array
    inverse: Matrix
    flatness: Array
    is_known: Array
    best_conditioning: Array


class _Progress(NamedTuple):
    x: Point
    state: State
    is_running: Array


def minimised(
    read: Callable[..., Quadratic],
    work: int,
    own: tuple[Any, ...],
    starts: Point,
    box: Box,
    tolerance: Any,
    steps: Any,
    equations: Equations | None = None,
    known: Known | None = None,
) -> Minimum:
    """For each row of `starts`, the local minimum of `read(mapped, x, *own)`.

    The rows share the bounds of the `box`. Each has its own metric, and can have its own `steps`.
    """
    (lower, upper, metrics), (function, targets) = box, equations or (None, None)
    known = known or Known(np.broadcast_to(np.nan, starts.shape), np.float64(np.nan))
    solver = ScoringSolver(tolerance, steps)
    state = solver.init_state(starts, 0 if targets is None else targets.shape[-1])

    def turn(mapped: Mapped, old: _Progress, metric: Matrix, target: Any, *rest: Any) -> _Progress:
        (stops, own), x, tangent = rest, old.state.trial, None
        if function is not None:
            where = x, old.state.iter_num, metric, target
            tangent = mapped(_projected, work, (function, lower, upper), *where)
        new = read(mapped, x if tangent is None else tangent.x, *own)
        return mapped(_stepped, 1, (lower, upper), old, metric, *stops, new, tangent)

    first = _Progress(starts, state, solver.is_running(state))
    x, state, _ = iterated(turn, work, first, metrics, targets, (tolerance, steps, known), own)
    last = state.best, state.tangent, state.trial, metrics, known
    ending = over_rows(_ending, work, (lower, upper), *last)
    return Minimum(x, state.best, state.error <= tolerance, *ending, state.best_conditioning)


def _projected(
    function: Partial,
    lower: Point,
    upper: Point,
    x: Point,
    turn: Array,
    metric: Matrix,
    target: Any,
) -> Tangent:
    held = ((x <= lower) | (x >= upper)) & (turn > 0)
    return project(lambda y: function(y) - target, x, Box(lower, upper, metric), held)


def _stepped(
    lower: Point,
    upper: Point,
    old: _Progress,
    metric: Matrix,
    tolerance: Array,
    steps: Array,
    known: Known,
    *reading: Any,
) -> _Progress:
    solver = ScoringSolver(tolerance, steps)
    x, state = solver.update(old.x, old.state, box := Box(lower, upper, metric), *reading)
    is_known = _leads_to(known, state.best, state.trial, box)
    new = _Progress(x, state, solver.is_running(state) & ~is_known)
    return jax.tree.map(lambda a, b: jnp.where(old.is_running, a, b), new, old)


def _leads_to(known: Known, best: Quadratic, trial: Point, box: Box) -> Array:
    is_higher = best.loss > known.loss - SAME_LOSS * best.scale
    return is_higher & (length_of(trial - known.x, best, box) < _NEAR)


def _ending(
    lower: Point,
    upper: Point,
    best: Quadratic,
    tangent: Tangent | None,
    trial: Point,
    metric: Matrix,
    known: Known,
) -> tuple[Matrix, Array, Array]:
    box = Box(lower, upper, metric)
    return *inverse_and_flatness(best, tangent, box), _leads_to(known, best, trial, box)
