"""Many local minimisations side by side: a loop that reads the losses and steps the solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.runtime.rows import Mapped, iterated, over_rows
from cyalt_jax.runtime.trees import bundled, unbundled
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
    """The solver's point and state are in the `bundle`, and what a turn reads of them beside it."""

    bundle: Array
    trial: Point
    is_running: Array


class _Task(NamedTuple):
    metric: Matrix
    tolerance: Any
    steps: Any
    known: Known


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
    solver, (rows, size) = ScoringSolver(tolerance, steps), starts.shape
    constraints = 0 if targets is None else targets.shape[-1]
    state = solver.init_state(starts, constraints)
    tasks = bundled(_Task(metrics, tolerance, steps, known), rows)

    def turn(mapped: Mapped, old: _Progress, task: Array, target: Any, *own: Any) -> _Progress:
        tangent = None
        if function is not None:
            tangent = mapped(_projected, work, (function, lower, upper), old.bundle, task, target)
        new = read(mapped, old.trial if tangent is None else tangent.x, *own)
        return mapped(_stepped, 1, (lower, upper), old, task, new, tangent)

    first = _Progress(bundled((starts, state), rows), starts, solver.is_running(state))
    last = iterated(turn, work, first, tasks, targets, *own).bundle
    x, state = unbundled(last, _blanks(size, constraints)[0])
    ending = over_rows(_ending, work, (lower, upper), last, tasks, targets)
    return Minimum(x, state.best, state.error <= tolerance, *ending, state.best_conditioning)


@functools.cache
def _blanks(size: int, constraints: int) -> tuple[tuple[Point, State], _Task]:
    x: Any = np.zeros(size)
    task = _Task(np.outer(x, x), x[0], np.int64(0), Known(x, x[0]))  # type: ignore[arg-type]
    return (x, ScoringSolver(0, 0).init_state(x, constraints)), task


def _opened(
    lower: Point, upper: Point, bundle: Array, task: Array, constraints: Array | None
) -> tuple[Point, State, _Task, Box]:
    """`constraints` has an entry for each."""
    blanks = _blanks(len(lower), 0 if constraints is None else len(constraints))
    own = unbundled(task, blanks[1])
    return *unbundled(bundle, blanks[0]), own, Box(lower, upper, own.metric)


def _projected(
    function: Partial, lower: Point, upper: Point, bundle: Array, task: Array, target: Array
) -> Tangent:
    _, state, _, box = _opened(lower, upper, bundle, task, target)
    held = ((state.trial <= lower) | (state.trial >= upper)) & (state.iter_num > 0)
    return project(lambda y: function(y) - target, state.trial, box, held)


def _stepped(
    lower: Point, upper: Point, old: _Progress, task: Array, at: Quadratic, tangent: Tangent | None
) -> _Progress:
    x, state, own, box = _opened(lower, upper, old.bundle, task, tangent and tangent.residual)
    solver = ScoringSolver(own.tolerance, own.steps)
    x, state = solver.update(x, state, box, at, tangent)
    is_running = solver.is_running(state) & ~_leads_to(own.known, state, box)
    new = _Progress(bundled((x, state)), state.trial, is_running)
    return jax.tree.map(lambda a, b: jnp.where(old.is_running, a, b), new, old)


def _leads_to(known: Known, state: State, box: Box) -> Array:
    is_higher = state.best.loss > known.loss - SAME_LOSS * state.best.scale
    return is_higher & (length_of(state.trial - known.x, state.best, box) < _NEAR)


def _ending(
    lower: Point, upper: Point, bundle: Array, task: Array, target: Array | None
) -> tuple[Matrix, Array, Array]:
    _, state, own, box = _opened(lower, upper, bundle, task, target)
    return *inverse_and_flatness(state.best, state.tangent, box), _leads_to(own.known, state, box)
