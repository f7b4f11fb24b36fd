"""The designs within a planner's limits, as the image of a unit cube."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.design import Design, apportion, one_per_group, withdrawal_array
from cyalt_jax.data.layout import Layout, build_layout
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.planning.budget import Budget, require_binding
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant, Cyclic, MultiCyclic, Steps


class Point(NamedTuple):
    """Coordinates in [0, 1]. What does not vary has none, or has a range of no length."""

    weights: Array | None
    stresses: list[Array]
    schedules: list[Array] | None


class Space(NamedTuple):
    units: Any
    least_units: int
    lowest: list[Profile]
    highest: list[Profile]
    times: list[Any]
    earliest: float
    latest: float
    gap: float
    withdrawals: Any
    budget: Budget | None

    def units_at(self, point: Point) -> Array:
        least = self._least(point)
        weights = self.units if point.weights is None else point.weights + 1e-9
        shares = weights / weights.sum()
        if self.budget is None:
            return least + (self.units.sum() - least.sum()) * shares
        return least + self.budget.spare(least, shares, self.times_at(point)) * shares

    def overrun(self, point: Point) -> Array:
        """By what share even the fewest units would exceed the budget. Above 0, none can be had."""
        if self.budget is None:
            return jnp.zeros(())
        return self.budget.cost(self._least(point), self.times_at(point)) / self.budget.limit - 1

    def _least(self, point: Point) -> Array:
        proportions = self.units / self.units.min()
        return self.least_units * (proportions if point.weights is None else 0 * proportions + 1)

    def profiles_at(self, point: Point) -> list[Profile]:
        profiles = []
        for low, high, shares in zip(self.lowest, self.highest, point.stresses, strict=True):
            ends = zip(jax.tree.leaves(low), jax.tree.leaves(high), shares, strict=True)
            leaves = [a + (b - a) * share for a, b, share in ends]
            profiles.append(jax.tree.unflatten(jax.tree.structure(low), leaves))
        return profiles

    def times_at(self, point: Point) -> list[Array]:
        if point.schedules is None:
            return self.times
        times = []
        for shares in point.schedules:
            gaps = self.gap * np.arange(len(shares))
            slack = self.latest - self.earliest - gaps[-1]
            times.append(self.earliest + gaps + slack * jnp.sort(shares))
        return times if len(times) > 1 else times * len(self.times)

    def layout_at(self, point: Point) -> Layout:
        times = self.times_at(point)
        profiles = self.profiles_at(point)
        mixes = [p._mix(t) for p, t in zip(profiles, times, strict=True)]
        return build_layout(mixes, times, self.withdrawals, profiles)

    def design_at(self, point: Point, start: Design) -> Design:
        times = [np.asarray(row) for row in self.times_at(point)]
        times = times if point.schedules is None else [row.clip(max=self.latest) for row in times]
        units = start.units
        if point.weights is not None or self.budget is not None:
            units = self._whole(np.asarray(self.units_at(point)), times)
        stresses = [
            low if low == high else type(low)(**vars(jax.tree.map(float, profile)))
            for low, high, profile in zip(
                self.lowest, self.highest, self.profiles_at(point), strict=True
            )
        ]
        moved: dict[str, Any] = {"stresses": stresses}
        if point.schedules is not None:
            is_monitored = isinstance(start, Monitoring)
            moved |= {"until": np.ravel(times)} if is_monitored else {"inspections": times}
        return start._with_units(units).replace(**moved)

    def allows(self, design: Design, nearest: Point) -> bool:
        """Whether the design is within the limits, so that it is its `nearest` point."""
        if min(design.units) < self.least_units:
            return False
        within = self._replace(budget=None).design_at(nearest, design)
        own, near = (
            jax.tree.leaves((d.units, d.stresses, d.inspections)) for d in (design, within)
        )
        if not np.allclose(own, near, 1e-9, 1e-12):
            return False
        units, times = np.array(design.units), list(map(np.array, design.inspections))
        return self.budget is None or bool(self.budget.cost(units, times) <= self.budget.limit)

    def _whole(self, units: np.ndarray, times: list[np.ndarray]) -> Any:
        """Rounding can favour dear groups, and then the budget buys fewer."""
        for total in range(int(units.sum() + 1e-6), len(units) * self.least_units - 1, -1):
            whole = apportion(units, total, self.least_units)
            if self.budget is None or self.budget.cost(whole, times) <= self.budget.limit:
                return whole.tolist()
        raise EstimationError(
            f"The budget does not buy {self.least_units} unit(s) for each group. Raise it, lower "
            "`least_units`, or allow earlier `inspections`."
        )


def space_of(
    design: Design,
    allocation: bool,
    least_units: int,
    stresses: Sequence[Any] | None,
    inspections: tuple[float, float] | None,
    least_gap: float,
    same_inspections: bool | None,
    budget: Budget | None,
) -> tuple[Space, Point]:
    """The space, and its point nearest to `design`."""
    units, groups = np.array(design.units, float), len(design.units)
    least_units = validation.whole(least_units, "least_units", 1)
    if least_units * groups > units.sum() and budget is None:
        raise CyaltError(f"{units.sum():g} units cannot give {groups} groups {least_units} each.")
    ranges = [None] * groups if stresses is None else one_per_group(stresses, groups, "stresses")
    ends = [_stress_range(*pair) for pair in zip(design.stresses, ranges, strict=True)]
    may_vary = allocation or inspections is not None or budget is not None
    if not may_vary and all(low == high for low, high in ends):
        raise CyaltError("Nothing may vary. Allow `allocation`, `stresses` or `inspections`.")

    times = [np.array(row) for row in design.inspections]
    earliest = latest = gap = 0.0
    schedules = None
    if inspections is not None:
        window = validation.increasing_times(inspections, "The earliest and latest inspection")
        if len(window) != 2:
            raise CyaltError("inspections is a pair: the earliest and the latest time allowed.")
        earliest, latest = window
        gap = max(validation.number(least_gap, "least_gap", 0), 1e-6 * (latest - earliest))
        if gap * (max(map(len, times)) - 1) > latest - earliest:
            raise CyaltError("The inspections do not fit the window at this least_gap. Shorten it.")
        shared = len(set(design.inspections)) == 1 if same_inspections is None else same_inspections
        if shared and len(set(map(len, times))) > 1:
            raise CyaltError("same_inspections needs the same number of inspections in each group.")
        schedules = [
            _position(row - gap * np.arange(len(row)), earliest, latest - gap * (len(row) - 1))
            for row in (times[:1] if shared else times)
        ]

    lowest, highest = map(list, zip(*ends, strict=True))
    withdrawals = design.withdrawals and withdrawal_array(design.withdrawals)
    if budget is not None:
        require_binding(budget, units, times)
    timing = times, earliest, latest, gap
    space = Space(units, least_units, lowest, highest, *timing, withdrawals, budget)
    spare: Any = np.maximum(units - least_units, 1e-9)
    positions = [
        _position(*(np.array(jax.tree.leaves(profile), float) for profile in triple))
        for triple in zip(design.stresses, lowest, highest, strict=True)
    ]
    return space, Point(spare / spare.max() if allocation else None, positions, schedules)


def _position(value: object, low: Any, high: Any) -> Any:
    return np.clip((value - low) / np.where(high != low, high - low, 1), 0, 1)


def _stress_range(profile: Profile, limits: object) -> tuple[Profile, Profile]:
    if limits is None:
        return profile, profile
    if not jax.tree.leaves(profile):
        raise CyaltError(
            f"{profile!r} has no levels that can be optimised. Give None to keep it, or use a "
            "Constant, Cyclic, MultiCyclic, Steps or Ramp profile."
        )
    if len(pair := validation.listed(limits, "A stress range")) != 2:
        raise CyaltError(
            "stresses needs an entry for each group: None to keep its stress, or (lowest, highest)."
        )
    low, high = (end if isinstance(end, Profile) else _at_level(profile, end) for end in pair)
    alike = {jax.tree.structure(each) for each in (profile, low, high)}
    if len(alike) > 1 or getattr(low, "shares", None) != getattr(high, "shares", None):
        raise CyaltError(
            f"The ends of a stress range must be built-in profiles like the group's, {profile!r}, "
            "and differ only in levels, tau or times."
        )
    return low, high


def _at_level(profile: Profile, level: Any) -> Profile:
    if isinstance(profile, Constant):
        return Constant(level)
    if isinstance(profile, Cyclic):
        return Cyclic(**vars(profile) | {"ceiling": level})
    if isinstance(profile, Steps | MultiCyclic):
        fields: dict[str, Any] = vars(profile) | {"levels": [level] * len(profile.levels)}
        return type(profile)(**fields)
    raise CyaltError(f"Give the range of {profile!r} as two profiles of its kind.")
