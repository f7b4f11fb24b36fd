"""The built-in stress profiles, whose mixes have closed forms."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from types import ModuleType
from typing import Any, TypeGuard, TypeVar

import numpy as np
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray, array_module
from cyalt_jax.errors import CyaltError, not_defined
from cyalt_jax.runtime.component import (
    is_built_in,
    overrides,
)
from cyalt_jax.stress import quadrature
from cyalt_jax.stress.profile_base import Level, Mix, Profile

Kind = TypeVar("Kind", bound="Profile")


class _BuiltIn(Profile):
    """A profile that is checked once and cannot be changed afterwards.

    Its closed forms hold for its own `stress` only. A subclass with another is integrated.
    """

    def __setattr__(self, name: str, value: object) -> None:
        if is_built_in(self) or name in self._stress_fields + self._timing_fields:
            raise AttributeError(f"A {type(self).__name__} is read-only. Make a new one instead.")
        vars(self)[name] = value

    def stress(self, t: Array) -> EitherArray:
        levels = self._closed_levels(array_module(t).asarray(t, float))
        return levels[..., 0] if levels.shape[-1] == 1 else levels

    def _levels(self, times: EitherArray) -> EitherArray:
        return super()._levels(times) if has_own_stress(self) else self._closed_levels(times)

    def _mix(self, times: Float[Array, " time"]) -> Mix:
        return super()._mix(times) if has_own_stress(self) else self._closed_mix(times)

    def _closed_levels(self, times: EitherArray) -> EitherArray:
        raise not_defined(self, "_closed_levels")

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        return super()._mix(times)


def has_own_stress(profile: Profile) -> bool:
    """Whether the stress comes from a user's code."""
    return not isinstance(profile, _BuiltIn) or overrides(profile, _BuiltIn, "stress")


def is_plain(profile: Profile, kind: type[Kind]) -> TypeGuard[Kind]:
    """Whether the profile is of a built-in kind, so that its attributes describe it."""
    return isinstance(profile, kind) and not has_own_stress(profile)


class Constant(_BuiltIn):
    """One stress `level` throughout: a number, or a sequence for several stress variables."""

    level: Level
    _stress_fields = ("level",)

    def __init__(self, level: Level) -> None:
        vars(self).update(level=_stress_levels([level], "The stress level")[0])

    def _closed_levels(self, times: EitherArray) -> EitherArray:
        xp = array_module(self, times)
        return xp.zeros((*times.shape, 1)) + _table([self.level], xp)[0]

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        xp = array_module(self)
        return _table([self.level], xp)[None], xp.ones((1, 1))


class _Repeating(_BuiltIn):
    def _phases(self) -> tuple[Sequence[Level], Sequence[float]]:
        """The levels of one cycle in order, and their shares of it."""
        raise not_defined(self, "_phases")

    def _is_stepwise(self) -> bool:
        return not has_own_stress(self)

    def _jumps(self) -> Sequence[float]:
        period = self.period
        return () if period is None else [period * x for x in accumulate(self._phases()[1][:-1])]

    def _closed_levels(self, times: EitherArray) -> EitherArray:
        xp = array_module(self, times)
        levels, shares = self._phases()
        phase = (times / (1.0 if self.period is None else self.period)) % 1
        position = (xp.cumsum(xp.asarray(shares))[:-1] <= phase[..., None]).sum(-1)
        return _table(levels, xp)[position]

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        xp = array_module(self, times)
        levels, fractions = self._phases()
        shares = xp.asarray(fractions)[None]
        if self.period is not None:
            cycles = (times / self.period)[:, None]
            started = xp.cumsum(shares, axis=1) - shares
            shares = (xp.floor(cycles) * shares + xp.clip(cycles % 1 - started, 0, shares)) / cycles
        return _table(levels, xp)[None], shares


class Cyclic(_Repeating):
    """The paper's cycle between two levels of stress.

    Args:
        floor: The lower level.
        ceiling: The upper level.
        tau: The share of each cycle that is spent at the ceiling.
        period: The length of a cycle. With none, cycles are short against the inspections and
            exposure grows evenly. With one, each cycle starts at the ceiling and part-cycles count
            exactly.

    Example:
        >>> cy.Cyclic(20, 80, tau=0.25, period=24).stress([1, 12]).tolist()
        [80.0, 20.0]
    """

    floor: Level
    ceiling: Level
    tau: float
    _stress_fields = ("floor", "ceiling")
    _timing_fields = ("tau", "period")

    def __init__(
        self, floor: Level, ceiling: Level, tau: float, *, period: float | None = None
    ) -> None:
        floor, ceiling = _stress_levels([floor, ceiling], "The floor and ceiling")
        if not validation.is_traced(floor) and np.all(np.greater(floor, ceiling)):
            raise CyaltError(f"The floor {floor} is above the ceiling {ceiling}. Swap them.")
        if not validation.is_traced(tau):
            tau = validation.number(tau, "tau, the share of a cycle at the ceiling,", 0, 1)
        vars(self).update(
            floor=floor, ceiling=ceiling, tau=tau, period=_optional_time(period, "period")
        )

    def _phases(self) -> tuple[Sequence[Level], Sequence[float]]:
        return (self.ceiling, self.floor), (self.tau, 1 - self.tau)


class MultiCyclic(_Repeating):
    """A cycle through several levels of stress.

    Args:
        levels: The levels, in order.
        shares: Each level's share of the cycle. They sum to 1.
        period: As in `Cyclic`.
    """

    levels: Sequence[Level]
    shares: Sequence[float]
    _stress_fields = ("levels",)
    _timing_fields = ("shares", "period")

    def __init__(
        self, levels: Sequence[Level], shares: Sequence[float], *, period: float | None = None
    ) -> None:
        levels = _stress_levels(levels, "The levels")
        parts = validation.numbers_or_traced(shares, "The shares")
        are_shares = validation.is_traced(parts) or (
            (parts >= 0).all() and abs(parts.sum() - 1) <= 1e-9
        )
        if parts.shape != (len(levels),) or not are_shares:
            raise CyaltError(f"Give one share per level, none negative, summing to 1: {shares}.")
        vars(self).update(
            levels=levels,
            shares=validation.as_tuple(parts),
            period=_optional_time(period, "period"),
        )

    def _phases(self) -> tuple[Sequence[Level], Sequence[float]]:
        return self.levels, self.shares


class Steps(_BuiltIn):
    """Step stress: `levels[0]` until the time `changes[0]`, then `levels[1]`, and so on.

    Args:
        levels: The levels, in order. The last holds to the end.
        changes: The increasing times at which the stress changes: one fewer than the levels.
    """

    levels: Sequence[Level]
    changes: Sequence[float]
    _stress_fields = ("levels",)
    _timing_fields = ("changes",)

    def __init__(self, levels: Sequence[Level], changes: Sequence[float]) -> None:
        levels = _stress_levels(levels, "The levels")
        changes = validation.increasing_times(changes, "The times of the stress changes")
        if len(changes) != len(levels) - 1:
            raise CyaltError(
                f"{len(levels)} levels need {len(levels) - 1} change times, but got "
                f"{len(changes)}. The last level holds to the end."
            )
        vars(self).update(levels=levels, changes=changes)

    def _jumps(self) -> Sequence[float]:
        return self.changes

    def _closed_levels(self, times: EitherArray) -> EitherArray:
        xp = array_module(self, times)
        return _table(self.levels, xp)[xp.searchsorted(xp.asarray(self.changes), times)]

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        xp = array_module(self, times)
        return _table(self.levels, xp)[None], quadrature.pieces(self.changes, times, xp)[1] / times[
            :, None
        ]


class Ramp(_BuiltIn):
    """A stress that changes linearly with time.

    Args:
        start: The stress at time 0.
        rate: Its rise per unit of time.
        until: The time from which it is held; by default never.
    """

    start: Level
    rate: Level
    until: float | None
    nodes = 32
    _stress_fields = ("start", "rate")
    _timing_fields = ("until",)

    def __init__(self, start: Level, rate: Level, *, until: float | None = None) -> None:
        start, rate = _stress_levels([start, rate], "The ramp's start and rate")
        vars(self).update(start=start, rate=rate, until=_optional_time(until, "until"))

    @property
    def breaks(self) -> Sequence[float]:  # type: ignore[override]
        """The time of the corner, if there is one."""
        return () if self.until is None else (self.until,)

    def _closed_levels(self, times: EitherArray) -> EitherArray:
        xp = array_module(self, times)
        start, rate = _table([self.start, self.rate], xp)
        elapsed = times if self.until is None else xp.minimum(times, self.until)
        return start + rate * elapsed[..., None]


class Waveform(_BuiltIn):
    """Any periodic stress.

    Args:
        function: The stress at one time from 0 to `period`, written with jax.numpy.
        period: The length of a cycle.
        breaks: The times within a cycle at which the stress jumps or has a corner.
    """

    function: Callable[[Array], Any]
    period: float

    def __init__(
        self, function: Callable[[Array], Any], period: float, *, breaks: Sequence[float] = ()
    ) -> None:
        if not callable(function):
            raise CyaltError("A waveform is a function of time, such as lambda t: jnp.sin(t).")
        period = validation.positive(period, "period")
        breaks = validation.increasing_times(breaks, "The breaks")
        vars(self).update(function=function, period=period, breaks=breaks)

    def stress(self, t: Array) -> EitherArray:
        return self.function(t % self.period)


def _table(levels: Sequence[Level], xp: ModuleType) -> Any:
    return xp.asarray(levels).reshape(len(levels), -1)


def _stress_levels(levels: object, what: str) -> tuple[Any, ...]:
    array = validation.numbers_or_traced(levels, what)
    if array.ndim not in (1, 2) or not array.size:
        raise CyaltError(f"{what} must be numbers, or one sequence of stress variables each.")
    if array.ndim == 2 and array.shape[1] > 1:
        return tuple(map(validation.as_tuple, array))
    return validation.as_tuple(array.ravel())


def _optional_time(time: float | None, what: str) -> float | None:
    return time if time is None or validation.is_traced(time) else validation.positive(time, what)
