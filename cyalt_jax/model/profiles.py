"""Stress profiles: the stress on a unit as a function of time.

Cumulative exposure does not depend on the order in which stresses come. All that a model needs
from a profile is its `mix`: which levels make up the time from 0 to t, and in what shares.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from types import ModuleType
from typing import Any, ClassVar, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.component import Component, current_program, is_built_in, overrides, value_key

Kind = TypeVar("Kind", bound="Profile")
Level = float | Sequence[float]
Mix = tuple[Float[Array, "#time node stress"], Float[Array, "#time node"]]


def array_module(*values: Any) -> ModuleType:
    """NumPy for concrete values, which spares a compilation per operation; else jax.numpy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


class _Untraced:
    """A profile's class and its untraced attributes, compared by value."""

    def __init__(self, kind: type["Profile"], attributes: dict[str, Any]) -> None:
        self.kind, self.attributes, self.key = kind, attributes, (kind, value_key(attributes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Untraced) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _flatten(profile: "Profile") -> tuple[list[Any], _Untraced]:
    attributes = dict(vars(profile))
    traced = [attributes.pop(name) for name in profile._stress_fields + profile._timing_fields]
    return traced, _Untraced(type(profile), attributes)


def _unflatten(untraced: _Untraced, traced: Sequence[Any]) -> "Profile":
    names = untraced.kind._stress_fields + untraced.kind._timing_fields
    return _rebuilt(untraced.kind, dict(zip(names, traced, strict=True)) | untraced.attributes)


def _rebuilt(kind: type["Profile"], attributes: dict[str, Any]) -> "Profile":
    profile = object.__new__(kind)
    vars(profile).update(attributes)
    return profile


class Profile(Component):
    """Subclass with `stress(t)`, written with jax.numpy for a scalar time.

    Set `period` if it repeats, and list in `breaks` the times (within a period) at which it jumps
    or has a corner. Each smooth piece is integrated on `nodes` Gauss-Legendre points.
    """

    period: float | None = None
    breaks: Sequence[float] = ()
    nodes: int = 64
    # Attributes that JAX traces, so that other values reuse compiled code. Stresses come first.
    _stress_fields: ClassVar[tuple[str, ...]] = ()
    _timing_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    def stress(self, t: Array) -> Any:
        raise NotImplementedError

    def _levels(self, times: Any) -> Any:
        """Stress[..., variable] at an array of times."""
        flat = jax.vmap(lambda t: jnp.asarray(self.stress(t), float))(jnp.ravel(times))
        return array_module(times).asarray(flat).reshape(*times.shape, -1)

    def _mix(self, times: Float[Array, " time"]) -> Mix:
        xp = array_module(self, times)
        if self.period is None:
            levels, durations = self._quadrature(times, xp)
            return levels, durations / times[:, None]
        periods = xp.floor(times / self.period)
        whole_levels, whole = self._quadrature(xp.full_like(times, self.period), xp)
        rest_levels, rest = self._quadrature(xp.maximum(times - periods * self.period, 0), xp)
        # An empty remainder would sample the stress at exactly 0, which a link may not take.
        rest_levels = xp.where(rest[..., None] > 0, rest_levels, whole_levels)
        durations = xp.concatenate([whole * periods[:, None], rest], axis=1)
        return xp.concatenate([whole_levels, rest_levels], axis=1), durations / times[:, None]

    def _jumps(self) -> Sequence[float]:
        """The jumps of a built-in profile, which a subclass keeps besides its own `breaks`."""
        return ()

    def _quadrature(self, ends: Any, xp: ModuleType) -> tuple[Any, Any]:
        starts, lengths = _pieces(xp.sort(xp.asarray([*self._jumps(), *self.breaks])), ends, xp)
        points, weights = _gauss_legendre(self.nodes)
        times = (starts[..., None] + lengths[..., None] * points).reshape(len(ends), -1)
        return self._levels(times), (lengths[..., None] * weights).reshape(len(ends), -1)


class _BuiltIn(Profile):
    """A profile that is checked once and cannot be changed afterwards.

    Its closed forms hold for its own `stress` only. A subclass with another is integrated.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if is_built_in(self) or name in self._stress_fields + self._timing_fields:
            raise AttributeError(f"A {type(self).__name__} is read-only. Make a new one instead.")
        vars(self)[name] = value

    def stress(self, t: Array) -> Any:
        levels = self._closed_levels(array_module(t).asarray(t, float))
        return levels[..., 0] if levels.shape[-1] == 1 else levels

    def _levels(self, times: Any) -> Any:
        return super()._levels(times) if has_own_stress(self) else self._closed_levels(times)

    def _mix(self, times: Float[Array, " time"]) -> Mix:
        return super()._mix(times) if has_own_stress(self) else self._closed_mix(times)

    def _closed_levels(self, times: Any) -> Any:
        raise NotImplementedError

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        return super()._mix(times)


def has_own_stress(profile: Profile) -> bool:
    """Whether the stress comes from a user's code."""
    return not isinstance(profile, _BuiltIn) or overrides(profile, _BuiltIn, "stress")


def is_plain(profile: Profile, kind: type[Kind]) -> TypeGuard[Kind]:
    """Whether the profile is of a built-in kind, so that its attributes describe it."""
    return isinstance(profile, kind) and not has_own_stress(profile)


class Constant(_BuiltIn):
    """One stress throughout: a number, or a sequence for several stress variables."""

    level: Level
    _stress_fields = ("level",)

    def __init__(self, level: Level) -> None:
        vars(self).update(level=_stress_levels([level], "The stress level")[0])

    def _closed_levels(self, times: Any) -> Any:
        xp = array_module(self, times)
        return xp.zeros((*times.shape, 1)) + _table([self.level], xp)[0]

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        xp = array_module(self)
        return _table([self.level], xp)[None], xp.ones((1, 1))


class _Repeating(_BuiltIn):
    def _phases(self) -> tuple[Sequence[Level], Sequence[float]]:
        """The levels of one cycle in order, and their shares of it."""
        raise NotImplementedError

    def _jumps(self) -> Sequence[float]:
        period = self.period
        return () if period is None else [period * x for x in accumulate(self._phases()[1][:-1])]

    def _closed_levels(self, times: Any) -> Any:
        xp = array_module(self, times)
        levels, shares = self._phases()
        phase = (times / (1.0 if self.period is None else self.period)) % 1
        position = xp.searchsorted(xp.cumsum(xp.asarray(shares))[:-1], phase, side="right")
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
    """The paper's cycle: a share `tau` of each cycle at the `ceiling`, the rest at the `floor`.

    With no `period`, cycles are short against the inspections and exposure grows evenly.
    With one, each cycle starts at the ceiling and part-cycles count exactly.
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
        if np.all(np.greater(floor, ceiling)):
            raise CyaltError(f"The floor {floor} is above the ceiling {ceiling}. Swap them.")
        tau = validation.number(tau, "tau, the share of a cycle at the ceiling,", 0, 1)
        vars(self).update(floor=floor, ceiling=ceiling, tau=tau, period=_period(period))

    def _phases(self) -> tuple[Sequence[Level], Sequence[float]]:
        return (self.ceiling, self.floor), (self.tau, 1 - self.tau)


class MultiCyclic(_Repeating):
    """A cycle through several `levels`, each for its share of it. `period` is as in `Cyclic`."""

    levels: Sequence[Level]
    shares: Sequence[float]
    _stress_fields = ("levels",)
    _timing_fields = ("shares", "period")

    def __init__(
        self, levels: Sequence[Level], shares: Sequence[float], *, period: float | None = None
    ) -> None:
        levels = _stress_levels(levels, "The levels")
        parts = validation.numbers(shares, "The shares")
        if parts.shape != (len(levels),) or (parts < 0).any() or abs(parts.sum() - 1) > 1e-9:
            raise CyaltError(f"Give one share per level, none negative, summing to 1: {shares}.")
        vars(self).update(levels=levels, shares=tuple(parts.tolist()), period=_period(period))

    def _phases(self) -> tuple[Sequence[Level], Sequence[float]]:
        return self.levels, self.shares


class Steps(_BuiltIn):
    """Step stress: `levels[0]` until the time `changes[0]`, then `levels[1]`, and so on."""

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

    def _closed_levels(self, times: Any) -> Any:
        xp = array_module(self, times)
        return _table(self.levels, xp)[xp.searchsorted(xp.asarray(self.changes), times)]

    def _closed_mix(self, times: Float[Array, " time"]) -> Mix:
        xp = array_module(self, times)
        return _table(self.levels, xp)[None], _pieces(self.changes, times, xp)[1] / times[:, None]


class Ramp(_BuiltIn):
    """Stress `start + rate·t`, held from the time `until` on if that is given."""

    start: Level
    rate: Level
    until: float | None
    nodes = 32
    _stress_fields = ("start", "rate")
    _timing_fields = ("until",)

    def __init__(self, start: Level, rate: Level, *, until: float | None = None) -> None:
        start, rate = _stress_levels([start, rate], "The ramp's start and rate")
        until = None if until is None else validation.positive(until, "until")
        vars(self).update(start=start, rate=rate, until=until)

    @property
    def breaks(self) -> Sequence[float]:  # type: ignore[override]
        return () if self.until is None else (self.until,)

    def _closed_levels(self, times: Any) -> Any:
        xp = array_module(self, times)
        start, rate = _table([self.start, self.rate], xp)
        elapsed = times if self.until is None else xp.minimum(times, self.until)
        return start + rate * elapsed[..., None]


class Waveform(_BuiltIn):
    """Any periodic stress: `function(t)` for t from 0 to `period`, written with jax.numpy."""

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

    def stress(self, t: Array) -> Any:
        return self.function(t % self.period)


def as_profile(stress: Any, what: str = "A stress") -> Profile:
    """A plain level as a `Constant`; a profile as it computes now, which keys compiled code."""
    if not isinstance(stress, Profile | type):
        return Constant(stress)
    profile = validation.instance(stress, Profile, what)
    if not has_own_stress(profile):
        return profile
    program = current_program(profile.stress, np.ones(()))
    return _rebuilt(type(profile), vars(profile) | {"_program": program})


def checked_mix(profile: Profile, times: Any) -> tuple[np.ndarray, ...]:
    """The profile's mix, with a function of the user's checked for being integrable."""
    if not has_own_stress(profile):
        return tuple(map(np.asarray, profile._mix(times)))
    name = type(profile).__name__
    finer = _rebuilt(type(profile), vars(profile) | {"nodes": 2 * profile.nodes + 1})
    try:
        with jax.enable_x64(True):
            mixes = [tuple(map(np.asarray, each._mix(times))) for each in (profile, finer)]
            _require_periodic(profile, times[-1])
    except (NotImplementedError, TypeError) as error:
        raise CyaltError(
            f"{name} needs a method stress(t) that JAX can trace. Write it with jax.numpy, "
            f"and jnp.where in place of `if`. It raised {type(error).__name__}."
        ) from error
    if not np.isfinite(mixes[1][0]).all():
        raise CyaltError(f"{name} gives a NaN or infinite stress before time {times[-1]:g}.")
    middle = mixes[1][0].mean((0, 1))
    spread = np.ptp(mixes[1][0], axis=(0, 1)) + 1e-6 * np.abs(middle) + 1e-100
    rough, fine = (
        np.einsum("tn,tns->ts", shares, np.exp(4 * (levels - middle) / spread))
        for levels, shares in mixes
    )
    if np.abs(rough / fine - 1).max() > 1e-6:
        raise CyaltError(
            f"{name} is not smooth enough to integrate. List the times of its jumps and corners "
            "in `breaks` (these also split a wiggly stretch), and set `period` if it repeats."
        )
    return mixes[0]


def _require_periodic(profile: Profile, end: float) -> None:
    """Only the first period is integrated, so a drift in later ones would go unseen."""
    if profile.period is None:
        return
    phases = profile.period * _gauss_legendre(16)[0]
    cycles = np.floor(np.linspace(0, end / profile.period, 33))
    levels = profile._levels(profile.period * cycles[:, None] + phases)
    if np.abs(levels - levels[0]).max() > 1e-6 * np.abs(levels).max():
        raise CyaltError(
            f"{type(profile).__name__} has the period {profile.period:g}, but its stress does not "
            "repeat. Subclass cy.Profile with no `period`, and list every jump in `breaks`."
        )


def _pieces(breaks: Sequence[float], ends: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Starts and lengths [end, piece] of the pieces into which `breaks` cut 0 to each end."""
    edges = xp.minimum(xp.asarray([0.0, *breaks, np.inf]), ends[:, None])
    return edges[:, :-1], xp.diff(edges, axis=1)


@cache
def _gauss_legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def _table(levels: Sequence[Level], xp: ModuleType) -> Any:
    return xp.asarray(levels).reshape(len(levels), -1)


def _stress_levels(levels: Any, what: str) -> tuple[Any, ...]:
    array = validation.numbers(levels, what)
    if array.ndim not in (1, 2) or not array.size:
        raise CyaltError(f"{what} must be numbers, or one sequence of stress variables each.")
    if array.ndim == 2 and array.shape[1] > 1:
        return tuple(map(tuple, array.tolist()))
    return tuple(array.ravel().tolist())


def _period(period: float | None) -> float | None:
    return None if period is None else validation.positive(period, "period")
