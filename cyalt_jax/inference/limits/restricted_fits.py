"""Profile limits: the values of a quantity that the divergence test does not reject.

From the estimate, the fit under "quantity = value" is followed outwards until the test rejects it.
docs/methods.md has the method.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.surface import Surface, Vector, minimum, whitened
from cyalt_jax.inference.fitted import Estimated
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.solver.crossing import first_crossing

T = TypeVar("T")

_MOST_TRIALS, _REMEMBERED_POINTS = 120, 16
# In standard errors.
_ACCURACY, HORIZON = 1e-8, 300
# Fits at these betas lie near the other minima, if there are any.
OTHER_BETAS = 0.01, 1.0
# They serve every quantity of a fit.
_OTHER_STARTS: WeakKeyDictionary[Estimated, list[Vector]] = WeakKeyDictionary()


class Trial(NamedTuple):
    """The fit under "quantity = value". `root` is the test's statistic, as a normal deviate."""

    value: float
    x: Vector
    root: float


class _Lost(Exception):
    """A fit between two others that were found has failed."""


def has_one_minimum(problem: Problem, beta: float) -> bool:
    is_likelihood = beta == 0 and problem.loss.is_density_power
    return bool(is_likelihood and on_probability_paper(problem.model))


class Profiler:
    """The restricted fits of one `Fit`, for the entries of `quantity(theta)`."""

    def __init__(self, fit: Estimated, quantity: Partial) -> None:
        self.fit, region = fit, fit._region
        self.surface = Surface(fit._runner, np.float64(fit.beta))
        self.estimate = self.surface.point(fit._theta)
        self.local = _remembering(self.surface)
        self.with_slopes = _remembering(partial(_with_slopes, fit.model, quantity, region))
        self.least = self.local(self.estimate).loss
        self.box = [self.surface.point(end) for end in (region.lower, region.upper)]
        self.directions = np.eye(len(self.estimate))[:, region.free]

    @property
    def other_starts(self) -> list[Vector]:
        """Other starts, from which a restricted fit may be lower than the one that is followed."""
        if has_one_minimum(self.surface.runner.problem, self.fit.beta):
            return []
        if self.fit not in _OTHER_STARTS:
            others = (replace(self.surface, beta=np.float64(beta)) for beta in OTHER_BETAS)
            found = [other.lowest(self.fit._region) for other in others]
            _OTHER_STARTS[self.fit] = [self.estimate, *(x for x in found if x is not None)]
        return _OTHER_STARTS[self.fit]

    def limit(self, entry: int, centre: float, error: float, z: float, end: float) -> float:
        """The limit on the side of z, and at most `end`. It is infinite if none is found."""
        if not error > 0:
            return centre
        path = _Path(self, entry, error, z, end)
        try:
            found = path.follow(Trial(centre, self.estimate, 0.0))
            while np.isfinite(found) and (further := path.past(found)):
                found = path.follow(further)
        except _Lost:
            return z * np.inf
        return found


@dataclass(frozen=True)
class _Path:
    """The restricted fits on one side of one entry. `error` is that entry's standard error."""

    profiler: Profiler
    entry: int
    error: float
    z: float
    end: float

    def follow(self, inside: Trial) -> float:
        """The limit beyond `inside`. Each fit starts from the last that was not rejected."""
        origin, roots, if_none = inside.value, {inside.value: inside.root}, self.z * np.inf
        outside: Trial | None = None

        def excess(value: float) -> float:
            nonlocal inside, outside
            if value not in roots:
                trial = self._tried(value, inside.x) or (outside and self._tried(value, outside.x))
                if not trial and outside:
                    raise _Lost
                if not trial:
                    return np.nan
                roots[value] = trial.root
                inside, outside = (inside, trial) if trial.root > abs(self.z) else (trial, outside)
            return roots[value] - abs(self.z)

        def trials() -> Iterator[float]:
            """Longer steps after a fit that is found, and shorter ones after one that is not."""
            nonlocal if_none
            step = self.z * self.error
            for _ in range(_MOST_TRIALS):
                is_far = abs(inside.value - origin) > HORIZON * self.error
                if inside.value == self.end or is_far or self._is_near_pole(inside):
                    return
                yield (value := (min if self.z > 0 else max)(inside.value + step, self.end))
                step *= 1.5 if inside.value == value else 0.25
                if abs(step) < _ACCURACY * self.error:
                    if_none = inside.value if self._is_at_edge(inside) else if_none
                    return

        limit = first_crossing(excess, origin, trials(), _ACCURACY * self.error)
        if limit is None:
            return self.end if inside.value == self.end else if_none
        return limit

    def past(self, limit: float) -> Trial | None:
        """A fit from another start that is not rejected just beyond `limit`."""
        if limit == self.end:
            return None
        value = (min if self.z > 0 else max)(limit + 1e-3 * self.z * self.error, self.end)
        trials = (self._tried(value, start) for start in self.profiler.other_starts)
        lowest = min(filter(None, trials), key=self._loss, default=None)
        return lowest if lowest and lowest.root < abs(self.z) else None

    def _tried(self, value: float, start: Vector) -> Trial | None:
        profiler = self.profiler

        def equations(x: Vector) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self._read(x)
            values[0], slopes[:, 0] = (values[0] - value) / self.error, slopes[:, 0] / self.error
            return values, slopes

        x = minimum(profiler.local, start, profiler.directions, equations, profiler.box)
        if x is None:
            return None
        local, weight = profiler.local(x), 1.0
        if not profiler.surface.is_likelihood:
            # The statistic is this multiple of a chi-square variable.
            shift = self._steepest(x)
            with np.errstate(invalid="ignore", divide="ignore"):
                weight = (shift @ local.variability @ shift) / (shift @ local.sensitivity @ shift)
        if not 0 < weight < np.inf:
            return None
        return Trial(value, x, np.sqrt(2 * max(local.loss - profiler.least, 0) / weight))

    def _loss(self, trial: Trial) -> float:
        return float(self.profiler.local(trial.x).loss)

    def _read(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The entry, and then any restriction of the fit itself, with their slopes."""
        fit = self.profiler.fit
        values, slopes = map(np.asarray, self.profiler.with_slopes(x))
        restrictions = 0 if fit._region.constraint is None else fit._region.constraint.size
        rows = [self.entry, *range(len(values) - restrictions, len(values))]
        return values[rows], slopes[:, rows]

    def _steepest(self, x: Vector) -> Vector:
        """J⁻¹ times the entry's gradient, within the fit's own restrictions."""
        basis = whitened(self.profiler.directions, self.profiler.local(x).sensitivity)
        slopes = basis.T @ self._read(x)[1]
        own, held = slopes[:, 0], slopes[:, 1:]
        return basis @ (own - held @ np.linalg.lstsq(held, own)[0])

    def _is_near_pole(self, inside: Trial) -> bool:
        """Whether the quantity is about to become infinite, as a mean can."""
        shift, slope = self._steepest(inside.x), self._read(inside.x)[1][:, 0]
        if not shift @ slope > 0:
            return False
        nearby = inside.x + 0.01 * self.z * shift / np.sqrt(shift @ slope)
        return not np.isfinite(self._read(np.clip(nearby, *self.profiler.box))[0][0])

    def _is_at_edge(self, inside: Trial) -> bool:
        """Whether the quantity can take no further value: at a bound, or at its own extreme."""
        x, slope = inside.x, self._read(inside.x)[1][:, 0]
        movable = self.profiler.directions.any(1)
        room = np.where(self.z * slope > 0, self.profiler.box[1] - x, x - self.profiler.box[0])
        basis = whitened(self.profiler.directions, self.profiler.local(x).sensitivity)
        reach = np.minimum(room, np.linalg.norm(basis, axis=1))
        return bool(np.abs(slope * reach)[movable].sum() < 0.01 * self.error)


def _remembering(function: Callable[[Vector], T]) -> Callable[[Vector], T]:
    """A descent and its checks ask about the same point several times."""
    at_bytes = lru_cache(_REMEMBERED_POINTS)(lambda x: function(np.frombuffer(x)))
    return lambda x: at_bytes(np.asarray(x, float).tobytes())


@compiled_quickly
def _with_slopes(
    model: LifetimeModel, quantity: Partial, region: Region, x: Array
) -> tuple[Array, Array]:
    def values(y: Array) -> Array:
        theta = to_theta(model, y)
        if region.constraint is None:
            return quantity(theta)
        return jnp.concatenate([quantity(theta), region.constraint(theta) - region.target])

    return value_and_slopes(values, x)
