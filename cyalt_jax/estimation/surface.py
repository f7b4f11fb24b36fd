"""The divergence as a plain function of the parameters, for SciPy to minimise.

Profile limits and checks of groups each need many small descents, all under different
restrictions. Compiling the solver for each would take far longer than these descents do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cyalt_jax.estimation.readings import checked_readings, quadratics_at
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.solver.scoring import secant_update
from cyalt_jax.status import succeeded

Vector = Float[np.ndarray, " coordinate"]
Square = Float[np.ndarray, "coordinate coordinate"]
Directions = Float[np.ndarray, "coordinate direction"]
# Functions that must be zero, in standard errors, and their slopes [coordinate, function].
Equations = Callable[[Vector], tuple[np.ndarray, np.ndarray]]

_RESTARTS, _STEPS, _PROJECTIONS, _SCORING_STEPS = 8, 40, 12, 15
# In standard errors.
_ON_CONSTRAINT, _CORNER_GAP, _NEAR, _LONGEST_STEP = 1e-12, 0.01, 0.15, 3
# In radians. A smooth equation turns less than this within the gap.
_LEAST_TURN = 0.03
_SETTLED, _FEASIBLE = 1e-7, 1e-8
_AT_REST = 1e-12
# Relative to J.
_FLAT, _LEAST_CURVATURE = 1e-10, 0.05
# Stands in for a value that is not finite, so that the line search steps back.
_WORST = 1e20
# Products of larger numbers overflow.
_VAST = 1e100


class Local(NamedTuple):
    """n times each of: the divergence over 1 + beta, U and J, in the solver's coordinates.

    At beta = 0, `loss` is minus the log-likelihood, up to a constant.
    """

    loss: Any
    gradient: Any
    sensitivity: Any


@dataclass(frozen=True)
class Surface:
    """The loss of one data set at one beta."""

    runner: Runner
    beta: np.float64

    def __call__(self, x: Vector) -> Local:
        problem, samples = self.runner.problem.at(self.beta), self.runner.samples(self.beta)
        at = quadratics_at(problem, x[None], samples)
        with np.errstate(invalid="ignore", over="ignore"):
            return Local(*(self._units * each[0] for each in at[:3]))

    def variability(self, x: Vector) -> Square:
        """n times K."""
        problem, samples = self.runner.problem.at(self.beta), self.runner.samples(self.beta)
        with np.errstate(invalid="ignore", over="ignore"):
            return self._units * checked_readings(problem, x[None], samples)[1].variability[0]

    @cached_property
    def _units(self) -> Any:
        return self.runner.scheme.units(self.runner.data)

    @property
    def is_likelihood(self) -> bool:
        return bool(self.beta == 0) and self.runner.problem.loss.is_likelihood_at_zero

    def point(self, theta: Any) -> Vector:
        return to_point(self.runner.model, np.asarray(theta))

    def theta(self, x: Vector) -> Vector:
        return to_theta(self.runner.model, x)

    def lowest(self, region: Region) -> Vector | None:
        """The result of the full search, if there is an estimate."""
        found = self.runner.fit(region, self.beta)
        return self.point(found.theta) if succeeded(int(found.status)) else None


def whitened(directions: Directions, sensitivity: Square) -> Directions:
    """A basis of `directions` in which J is the identity, without those that the data do not see.

    Times its own transpose, it is the inverse of J along them.
    """
    lengths = np.sqrt(np.abs(np.einsum("id,ij,jd->d", directions, sensitivity, directions)))
    scaled = directions[:, lengths > 0] / lengths[lengths > 0]
    strengths, axes = np.linalg.eigh(scaled.T @ sensitivity @ scaled)
    seen = strengths > _FLAT
    return scaled @ axes[:, seen] / np.sqrt(strengths[seen])


def is_finite(local: Local) -> bool:
    return all(np.isfinite(part).all() for part in local)


def minimum(
    surface: Callable[[Vector], Local],
    start: Vector,
    directions: Directions,
    equations: Equations | None = None,
    box: Sequence[Vector] | None = None,
    known: Vector | None = None,
) -> Vector | None:
    """The local minimum from `start` along `directions`, or None if no descent settles on one.

    A descent that comes close to the `known` minimum of a like problem goes on from there.
    """
    x, here = start, surface(start)
    if (found := _scored(surface, x, here, directions, equations, box, known)) is not None:
        return found
    for restart in range(_RESTARTS):
        if not is_finite(here):
            return None
        if equations and (found := _on_corner(surface, x, directions, equations, box)) is not None:
            return found
        # The first is short, in case it has met a corner.
        steps = _STEPS // 4 if equations and not restart else _STEPS
        x = _descent(
            surface, x, here, whitened(directions, here.sensitivity), equations, box, steps
        )
        before, here = here, surface(x)
        is_feasible = not equations or np.abs(equations(x)[0]).max() < _FEASIBLE
        if restart and not is_feasible:
            return None
        # SciPy's own verdict is unreliable within rounding, so a fresh descent is the judge.
        if is_feasible and abs(before.loss - here.loss) < _SETTLED:
            return x
    return None


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _scored(
    surface: Callable[[Vector], Local],
    x: Vector,
    here: Local,
    directions: Directions,
    equations: Equations | None,
    box: Sequence[Vector] | None,
    known: Vector | None,
) -> Vector | None:
    """A few steps of scoring, which usually spare SciPy's descent.

    It holds one coordinate on a wall of the box, if a step would lead out through that.
    """
    held = equations or (lambda at: (np.zeros(0), np.zeros((len(at), 0))))
    lower, upper = box or (-np.inf, np.inf)
    (values, normals), radius = held(x), np.inf
    secant: Any = np.zeros((len(x), len(x)))
    if not _is_usable(here, values, normals):
        return None
    for _ in range(_SCORING_STEPS):
        change, forces = _scoring_step(here, secant, directions, values, normals)
        if np.sum(presses := np.where(change > 0, x >= upper, x <= lower) & (change != 0)) == 1:
            along = directions * ~presses[:, None]
            change, forces = _scoring_step(here, secant, along, values, normals)
        square = change @ (here.sensitivity + normals @ normals.T) @ change
        if square < _AT_REST and (np.abs(values) < _FEASIBLE).all():
            return x
        walls = np.where(change > 0, upper, lower)
        shares = np.divide(walls - x, change, out=np.full(len(x), np.inf), where=change != 0)
        if not (square > 0 and (share := min(shares.min(), 1, radius / square**0.5)) > 0):
            break
        moved, length = np.where(shares <= share, walls, x + share * change), share * square**0.5
        if known is not None and (moved - known) @ here.sensitivity @ (moved - known) < _NEAR**2:
            return _scored(surface, known, surface(known), directions, equations, box, None)

        # The Lagrangian is what must fall, and its gradient shows the curvature that J misses.
        there, (new_values, new_normals) = surface(moved), held(moved)
        if not _is_usable(there, new_values, new_normals):
            break
        if _AT_REST < length**2 < 1:
            turn = there.gradient - here.gradient + (new_normals - normals) @ forces
            curvature = (here.sensitivity + there.sensitivity) / 2
            secant = secant_update(secant, curvature, moved - x, turn)
        if there.loss - here.loss + (new_values - values) @ forces < _SETTLED:
            x, here, values, normals, radius = moved, there, new_values, new_normals, 2 * radius
        else:
            radius = length / 2
    return None


def _is_usable(local: Local, values: Any, normals: Any) -> bool:
    return all(np.all(np.abs(part) < _VAST) for part in (*local, values, normals))


def _scoring_step(
    here: Local, secant: Square, directions: Directions, values: Any, normals: Any
) -> tuple[Vector, Any]:
    """The step onto the equations' tangents, and their multipliers."""
    # The normals change no step, but keep a ridge in view that only the equations hold.
    basis = whitened(directions, here.sensitivity + normals @ normals.T)
    curvature, slopes = np.eye(basis.shape[1]) + basis.T @ secant @ basis, basis.T @ normals
    if not (np.isfinite(curvature).all() and all(np.linalg.eigvalsh(curvature) > _LEAST_CURVATURE)):
        curvature = np.eye(len(curvature))
    system = np.block([[curvature, slopes], [slopes.T, np.diag(0 * values)]])
    solution = np.linalg.lstsq(system, -np.append(here.gradient @ basis, values))[0]
    step, forces = np.split(solution, [len(curvature)])
    return basis @ step, forces - values


def _on_corner(
    surface: Callable[[Vector], Local],
    x: Vector,
    directions: Directions,
    equations: Equations,
    box: Sequence[Vector] | None,
) -> Vector | None:
    """The minimum, if it lies on a corner of the first equation that passes close by `x`.

    SciPy would zigzag across it. So scoring keeps to the tangents from either side at once.
    """
    gap, basis = _CORNER_GAP, whitened(directions, surface(x).sensitivity)
    slopes, pull = basis.T @ equations(x)[1], surface(x).gradient @ basis
    if not np.isfinite(slopes).all():
        return None
    across = pull - slopes @ np.linalg.lstsq(slopes, pull)[0]
    for _ in range(_STEPS):
        if not across.any():
            break
        offset = gap * basis @ across / np.linalg.norm(across)
        (left, to_left), (right, to_right) = equations(x - offset), equations(x + offset)
        values = np.append((left + offset @ to_left)[0], right - offset @ to_right)
        slopes = basis.T @ np.column_stack([to_left[:, 0], to_right])
        pull = surface(x).gradient @ basis
        if not np.isfinite(values.sum() + slopes.sum() + pull.sum()):
            break
        lengths = np.linalg.norm(slopes, axis=0) + _FLAT
        values, slopes = values / lengths, slopes / lengths
        forces = np.linalg.lstsq(slopes.T @ slopes, slopes.T @ pull - values)[0]
        step, across = slopes @ forces - pull, slopes[:, 1] - slopes[:, 0]
        x = x + basis @ step
        is_outside = box is not None and (np.clip(x, *box) != x).any()
        if is_outside or np.linalg.norm(across) < _LEAST_TURN:
            break
        if step @ step < _AT_REST and gap < _CORNER_GAP**2:
            # Unless both sides press the same way, the loss falls away from the corner.
            return x if forces[0] * forces[1] > 0 else None
        gap = np.clip(np.linalg.norm(step) / 2, _AT_REST**0.5, _LONGEST_STEP)
    return None


def _descent(
    surface: Callable[[Vector], Local],
    start: Vector,
    first: Local,
    basis: Directions,
    equations: Equations | None,
    box: Sequence[Vector] | None,
    steps: int,
) -> Vector:
    from scipy.optimize import minimize

    if not basis.size:
        return start

    def point(z: Vector) -> Vector:
        return start + basis @ z if box is None else np.clip(start + basis @ z, *box)

    def objective(z: Vector) -> tuple[float, Vector]:
        here = surface(point(z)) if z.any() else first
        if not is_finite(here):
            return _WORST, 0 * z
        return float(here.loss - first.loss), here.gradient @ basis

    def residuals(z: Vector) -> np.ndarray:
        assert equations is not None, "Only a constraint has equations."
        values = equations(start + basis @ z)[0]
        return np.nan_to_num(values, nan=_WORST, posinf=_WORST, neginf=-_WORST)

    def normals(z: Vector) -> np.ndarray:
        assert equations is not None, "Only a constraint has equations."
        return np.nan_to_num(equations(start + basis @ z)[1], posinf=0, neginf=0).T @ basis

    constraints = [{"type": "eq", "fun": residuals, "jac": normals}] if equations else []
    if box is not None:
        room, slopes = np.hstack([start - box[0], box[1] - start]), np.vstack([basis, -basis])
        walls = np.isfinite(room) & slopes.any(1)
        room, slopes = room[walls], slopes[walls]
        inside = {"type": "ineq", "fun": lambda z: room + slopes @ z, "jac": lambda _: slopes}
        constraints += [inside] if walls.any() else []
    options = {"ftol": max(1e-11, 1e-14 * abs(first.loss)), "maxiter": steps}
    origin = np.zeros(basis.shape[1])
    # SLSQP creeps towards a curved constraint, so Newton's method goes there first.
    for _ in range(_PROJECTIONS if equations else 0):
        if not _ON_CONSTRAINT < np.abs(off := residuals(origin)).max() < _WORST:
            break
        step = np.linalg.lstsq(normals(origin), -off)[0]
        nearer = origin + step / max(np.linalg.norm(step) / _LONGEST_STEP, 1)
        # Beyond a wall the loss is read on the wall, which would mislead the line search.
        if (point(nearer) != start + basis @ nearer).any():
            break
        origin = nearer
    found = minimize(
        objective, origin, method="SLSQP", jac=True, constraints=constraints, options=options
    )
    return point(found.x)
