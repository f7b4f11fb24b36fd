"""The fit under "quantity = value", and the divergence test of that value.

A batch has the scoring solver find it. That is compiled for each quantity, which would take far
longer than the few fits of a single data set do with SciPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.estimation.equations import Sums
from cyalt_jax.estimation.readings import samples_of, sums_at
from cyalt_jax.estimation.sandwich import inverse_in
from cyalt_jax.estimation.search.descent import SCORING, descend_from
from cyalt_jax.estimation.surface import Local, Surface, Vector, is_finite, minimum, whitened
from cyalt_jax.inference.limits.delta import values_and_slopes
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import with_slopes
from cyalt_jax.inference.limits.inversion import PerRow, Trial
from cyalt_jax.model.coordinates import point_rates, to_theta
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.trees import stacked
from cyalt_jax.status import succeeded

T = TypeVar("T")

_STEPS, _TOLERANCE, _REMEMBERED_POINTS = 40, 1e-6, 16
_PARALLEL = 1e-6
# In standard errors.
_AT_EDGE = _ALIKE = 0.01
# A usual path takes about thirty readings of the loss. It is given up after so many a parameter.
_MOST_READINGS, _MOST_IN_A_BATCH = 2000, 700


class Entry(NamedTuple):
    """One of the values of `function(theta)`."""

    function: Partial
    position: Any

    def held(self, region: Region, theta: Theta) -> Array:
        """The entry, and then the residuals of any restriction of the fit itself."""
        values = self.function(theta)
        own = jnp.sum(jnp.where(np.arange(len(values)) == self.position, values, 0.0))[None]
        if region.constraint is None:
            return own
        return jnp.concatenate([own, region.constraint(theta) - region.target])


@dataclass
class OnDevice:
    rows: FittedRows
    entry: Entry
    accuracy: float = 1e-4
    most_failures: float = 6

    def __call__(self, chosen: np.ndarray, starts: np.ndarray, values: PerRow) -> Trial:
        rows = self.rows.picked(chosen)
        problem, region, beta = rows.problem, rows.region, rows.beta[0]
        samples = samples_of(problem, rows.data.astype(float), beta)
        others = 0 if region.constraint is None else region.constraint.size
        equations = Partial(Entry.held, self.entry, region)
        targets = np.pad(values[:, None], ((0, 0), (0, others)))
        restricted = Region(region.lower, region.upper, cast(Any, equations), targets)
        found = descend_from(problem, SCORING, restricted, samples, starts, _TOLERANCE, _STEPS)
        theta, divergence, status = found.estimate
        sums = sums_at(problem, theta, samples)
        weight = np.ones(len(rows))
        if beta or not problem.loss.is_likelihood_at_zero:
            weight = rows.map(_weight, (region, equations), theta, sums)
        with np.errstate(invalid="ignore", over="ignore"):
            rise = 2 * sums.units * np.maximum(divergence - rows.divergence, 0) / (1 + beta)
            rise = np.where(succeeded(status) & (weight > 0), rise, np.nan)
            return Trial(theta, rise, np.sqrt(rise / weight))


def _weight(region: Region, equations: Partial, theta: Theta, sums: Sums) -> Array:
    """The statistic is this multiple of a chi-square variable."""
    shift = (
        inverse_in(region, theta, sums.sensitivity) @ value_and_slopes(equations, theta)[1][:, 0]
    )
    return (shift @ sums.variability @ shift) / (shift @ sums.sensitivity @ shift)


class GivenUp(Exception):
    """A path has used up its readings of the loss."""


class ByScipy:
    """For one row, on the side of `z`. `error` is the entry's standard error."""

    accuracy, most_failures = 1e-7, np.inf

    def __init__(self, rows: FittedRows, row: int, entry: Entry, error: float, z: float) -> None:
        self.surface, region = Surface(rows.runner_of(row), rows.beta[row]), rows.region
        self.error, self.z = error, z
        self.readings = (_MOST_READINGS if rows.single else _MOST_IN_A_BATCH) * len(region.free)
        self.local = _remembering(self._reading)
        self.variability = _remembering(self.surface.variability)
        self.held = _remembering(partial(_with_slopes, rows.problem.model, entry, region))
        self.least = self.local(self.surface.point(rows.theta[row])).loss
        self.box = [self.surface.point(end) for end in (region.lower, region.upper)]
        self.directions = np.eye(len(region.free))[:, region.free]
        self.last_rejected: list[Vector] = []
        self.last_found: tuple[float, Vector | None] = np.nan, None

    def __call__(self, _: np.ndarray, starts: np.ndarray, values: PerRow) -> Trial:
        start = np.clip(self.surface.point(starts[0]), *self.box)
        tried = (self._tried(origin, values[0]) for origin in (start, *self.last_rejected))
        left, failed = self._left_to_go(start), Trial(start, np.nan, np.nan)
        is_at_edge = left < _AT_EDGE * self.error
        # A descent towards a value that cannot be reached takes hundreds of readings to fail.
        is_beyond = np.sign(self.z) * (values[0] - self.held(start)[0][0]) > 1.01 * left
        x, loss, root = failed if is_at_edge and is_beyond else next(filter(None, tried), failed)
        if np.isnan(root):
            root = np.inf if is_at_edge else np.nan
        elif root > abs(self.z):
            # A rejected fit can lie far off, so it is only the second start of the next.
            x, self.last_rejected = start, [x]
        elif self._is_near_pole(x):
            root = -np.inf
        return stacked([Trial(self.surface.theta(x), loss, root)])

    def _tried(self, start: Vector, value: float) -> Trial | None:
        """In the solver's coordinates."""

        def equations(x: Vector) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = map(np.array, self.held(x))
            values[0], slopes[:, 0] = (values[0] - value) / self.error, slopes[:, 0] / self.error
            return values, slopes

        last_value, known = self.last_found
        known = known if abs(value - last_value) < _ALIKE * self.error else None
        if (x := minimum(self.local, start, self.directions, equations, self.box, known)) is None:
            return None
        self.last_found = value, x
        local, weight = self.local(x), 1.0
        if not self.surface.is_likelihood:
            shift, variability = self._steepest(x), self.variability(x)
            with np.errstate(invalid="ignore", divide="ignore"):
                weight = (shift @ variability @ shift) / (shift @ local.sensitivity @ shift)
        if not 0 < weight < np.inf:
            return None
        return Trial(x, local.loss, np.sqrt(2 * max(local.loss - self.least, 0) / weight))

    def _reading(self, x: Vector) -> Local:
        self.readings -= 1
        if self.readings < 0:
            raise GivenUp
        return self.surface(x)

    def _steepest(self, x: Vector) -> Vector:
        """J⁻¹ times the entry's gradient, within the fit's own restrictions."""
        basis = whitened(self.directions, self.local(x).sensitivity)
        slopes = basis.T @ self.held(x)[1]
        both = np.column_stack([slopes[:, 0], self.local(x).gradient @ basis])
        others = slopes[:, 1:]
        own, pull = (both - others @ np.linalg.lstsq(others, both)[0]).T
        # On a corner the entry has several gradients. The one that holds the fit there is the
        # loss's own, unless a bound helps to hold it.
        gaps = np.minimum(x - self.box[0], self.box[1] - x)
        is_inside = (gaps > _TOLERANCE * np.linalg.norm(basis, axis=1))[
            self.directions.any(1)
        ].all()
        is_turned = (own @ pull) ** 2 < (1 - _PARALLEL) * (own @ own) * (pull @ pull)
        if is_inside and is_turned and pull @ pull > _PARALLEL:
            own = pull * np.sign(own @ pull)
        return basis @ own

    def _is_near_pole(self, x: Vector) -> bool:
        """Whether the entry is about to become infinite, as a mean can."""
        shift, slope = self._steepest(x), self.held(x)[1][:, 0]
        if not shift @ slope > 0:
            return False
        nearby = x + 0.01 * self.z * shift / np.sqrt(shift @ slope)
        return not np.isfinite(self.held(np.clip(nearby, *self.box))[0][0])

    def _left_to_go(self, x: Vector) -> float:
        """How much further the entry can go nearby: nothing at a bound, or at its own extreme."""
        if not is_finite(self.local(x)):
            return np.inf
        slope, movable = self.held(x)[1][:, 0], self.directions.any(1)
        room = np.where(self.z * slope > 0, self.box[1] - x, x - self.box[0])
        basis = whitened(self.directions, self.local(x).sensitivity)
        reach = np.minimum(room, np.linalg.norm(basis, axis=1))
        return float(np.abs(slope * reach)[movable].sum())


def _remembering(function: Callable[[Vector], T]) -> Callable[[Vector], T]:
    """A descent and its checks ask about the same point several times."""
    at_bytes = lru_cache(_REMEMBERED_POINTS)(lambda x: function(np.frombuffer(x)))
    return lambda x: at_bytes(np.asarray(x, float).tobytes())


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _with_slopes(model: LifetimeModel, entry: Entry, region: Region, x: Vector) -> tuple[Any, Any]:
    """`Entry.held` in the solver's coordinates, by the program that the delta method has."""
    theta, at = to_theta(model, x), [entry.position]
    values, slopes = map(np.asarray, compiled_quickly(values_and_slopes)((entry.function,), theta))
    values, slopes = values[at], slopes[:, at]
    if region.constraint is not None:
        more, normals = with_slopes(region.constraint, theta)
        values, slopes = (
            np.append(values, np.asarray(more) - region.target),
            np.hstack([slopes, normals]),
        )
    return values, slopes / point_rates(model, theta)[:, None]
