"""Each group fitted alone, with a scale of its own, and left out. docs/methods.md has the tests."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cyalt_jax.data.counts import Data
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation.arranging import arranged
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.separate_fits import Comparison, Mask, Parts, Points, identifiable
from cyalt_jax.estimation.surface import Surface, Vector
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.observations import Observations, failures_by_group, problem_and_counts
from cyalt_jax.inference.roles import roles_of
from cyalt_jax.model.hypothesis import Region, region_of
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.schemes.scheme import Kept
from cyalt_jax.status import succeeded
from cyalt_jax.stress.profile_base import Profile

MOST_PARTS = 24
_LEAST_MEAN_UNITS, _FAILURES_FOR_A_SHAPE = 3, 3


class OwnScale(NamedTuple):
    """One part with a scale of its own: the test against the joint fit, and both sets of values."""

    test: Comparison
    own: Vector
    others: Vector


def parts_of(data: Observations) -> list[Kept]:
    """Each group, or each stress if the groups are too many or too small to be fitted alone."""
    design = data.design
    groups, units = len(design.units), sum(design.units)
    is_one_shot = isinstance(data, Data) and design.layout.inspections == 1
    most = min(MOST_PARTS, units // _LEAST_MEAN_UNITS)
    if groups == 1:
        raise EstimationError("There is one group, so there is none to check it against.")
    if groups <= most and not is_one_shot:
        return list(np.eye(groups, dtype=bool))
    positions: dict[Profile, int] = {}
    stress = np.array([positions.setdefault(each, len(positions)) for each in design.stresses])
    if not 1 < len(positions) <= most:
        raise EstimationError(
            f"Groups are checked at 2 to {MOST_PARTS} stresses with an average of "
            f"{_LEAST_MEAN_UNITS} units or more, but the {units:,} units have {len(positions):,}. "
            "Judge the link by the residuals, or test a further term of a formula."
        )
    return [stress == position for position in positions.values()]


class GroupFits:
    """Points are in the solver's coordinates. None stands for a fit with no estimate."""

    def __init__(self, fit: Fitted) -> None:
        if fit._region.constraint is not None:
            raise CyaltError("Groups are not checked under a function's restriction. Leave it out.")
        self.fit, self.members = fit, parts_of(fit.data)
        failures = failures_by_group(fit.data)[0]
        self.failures = np.array([failures[kept].sum() for kept in self.members])
        runner, theta = fit._runner, fit._theta
        if not runner.problem.loss.sums_over_groups:
            # The tests add up the losses of parts, so the log-time loss stands in.
            runner = runner.with_dpd()
            found = runner.fit(fit._region, np.float64(fit.beta))
            if not succeeded(int(found.status)):
                raise EstimationError(
                    "Groups are checked under the log-time loss, which gives no estimate here. "
                    "Check them at a smaller beta."
                )
            theta = np.asarray(found.theta)
        self._whole = problem_and_counts(fit.data, fit.model, runner.problem.loss)
        self.parts = Parts([self._surface(kept) for kept in self.members])
        self.rests = [self._surface(~kept) for kept in self.members]
        self.joint = self.rests[0].point(theta)
        roles = roles_of(fit.model, fit._theta, fit._region.free, fit.data.design)
        self.link, self.scale = roles != "shape", roles == "scale"
        # An estimate on a bound counts as known.
        self.free = np.asarray((fit._region.lower < theta) & (theta < fit._region.upper))

    @cached_property
    def left_out(self) -> list[Vector | None]:
        return [rest.lowest(self.fit._region) for rest in self.rests]

    @cached_property
    def with_scales(self) -> Points:
        """The fit with a scale for each part."""
        if not self.scale.any():
            return np.tile(self.joint, (len(self.members), 1))
        starts = [self._rescaled(part, self.joint) for part in range(len(self.members))]
        directions = self.parts.directions(self.free, [self.scale] * len(starts))
        found = self.parts.fitted(directions, np.array(starts))
        if found is None:
            raise EstimationError(
                "The groups cannot be checked, as they give no estimate with a scale for each. "
                "That needs more failures, or a known shape."
            )
        return found

    @cached_property
    def alone(self) -> dict[int, tuple[Vector, Mask]]:
        """The parts that can show a shape as well: the fit of each, and what it estimates."""
        if not self.scale.any():
            return {}
        # A part may show only some shapes. Which ones must not turn on how a user lists them.
        model = self.fit.model
        rank = np.array(range(len(self.free)) if is_built_in(model) else list(model.parameters))
        order = np.lexsort((rank, self.link, ~self.scale))
        candidates, fits = order[(self.free | self.scale)[order]].tolist(), {}
        for part in np.flatnonzero(self.failures >= _FAILURES_FOR_A_SHAPE).tolist():
            surface, start = self.parts.surfaces[part], self.with_scales[part]
            own = identifiable(surface, start, candidates)
            if (own & ~self.scale).any() and (x := self._lowest(part, start, own)) is not None:
                fits[part] = x, own
        return fits

    def test_of_link(self) -> Comparison:
        """The joint fit against a scale for each part."""
        return self._against_joint(self.parts, self.with_scales, [self.scale] * len(self.members))

    def test_of_shapes(self) -> Comparison:
        """A scale for each part against all parameters for each, among the parts fitted alone."""
        if len(self.alone) > 1:
            parts = Parts([self.parts.surfaces[part] for part in self.alone])
            points, masks = zip(*self.alone.values(), strict=True)
            narrow = parts.directions(self.free, [self.scale] * len(masks))
            null = parts.fitted(narrow, self.with_scales[list(self.alone)])
            if null is not None:
                wide = parts.directions(self.free, masks)
                return parts.compared(null, narrow, np.array(points), wide)
        return Comparison(0.0, np.zeros(0))

    def own_scale(self, part: int) -> OwnScale | None:
        pair, own = Parts([self.parts.surfaces[part], self.rests[part]]), [self.scale, self._none]
        others = [x for x in (self.joint, self.left_out[part]) if x is not None]
        starts = [np.array([self._rescaled(part, x), x]) for x in others]
        found = pair.fitted(pair.directions(self.free, own), *starts)
        return None if found is None else OwnScale(self._against_joint(pair, found, own), *found)

    @property
    def _none(self) -> Mask:
        return np.zeros_like(self.free)

    def _against_joint(self, parts: Parts, found: Points, own: list[Mask]) -> Comparison:
        narrow, wide = (parts.directions(self.free, m) for m in ([self._none] * len(own), own))
        return parts.compared(np.tile(self.joint, (len(own), 1)), narrow, found, wide)

    def _rescaled(self, part: int, x: Vector) -> Vector:
        """`x` with the scale that suits this part best, however far off that is."""
        found = self._lowest(part, x, self.scale) if self.failures[part] else None
        return x if found is None else found

    def _lowest(self, part: int, x: Vector, free: Mask) -> Vector | None:
        surface, space = self.parts.surfaces[part], region_of(self.fit.model)
        lower, upper = (np.where(free, end, surface.theta(x)) for end in space[:2])
        return surface.lowest(Region(lower, upper))  # type: ignore[arg-type]

    def _surface(self, kept: Kept) -> Surface:
        problem, counts = self._whole
        scheme, counts = problem.scheme.only_groups(counts, kept)
        runner = arranged(Runner(problem._replace(scheme=scheme), counts, self.fit._theta))
        return Surface(runner, np.float64(self.fit.beta))
