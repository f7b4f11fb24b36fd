"""Stress profiles: the stress on a unit as a function of time.

Cumulative exposure does not depend on the order in which stresses come. All that it needs
from a profile is its `mix`: which levels make up the time from 0 to t, and in what shares.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.arrays import EitherArray, array_module
from cyalt_jax.errors import not_defined
from cyalt_jax.runtime.component import Component, value_key
from cyalt_jax.runtime.frozen import arguments_read
from cyalt_jax.stress import quadrature

Level = float | Sequence[float]
# A function of time and of the stress variables.
Rate = Callable[[Array, Array], Array]
Mix = tuple[Float[Array, "#time node stress"], Float[Array, "#time node"]]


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


def changed(profile: "Profile", **attributes: Any) -> "Profile":
    return _rebuilt(type(profile), vars(profile) | attributes)


class Profile(Component):
    """The stress on a unit as a function of time. Subclass with `stress(t)`.

    Attributes:
        period: The length of a cycle, if the stress repeats.
        breaks: The times, within a period, at which the stress jumps or has a corner.
        nodes: The number of Gauss-Legendre points on which each smooth piece is integrated.
    """

    period: float | None = None
    breaks: Sequence[float] = ()
    nodes: int = 64
    # Scales the nodes of integrals over time: up as a check on them, and down for starting values.
    _refinement: float = 1
    _spans_all_time: bool = False
    # Attributes that JAX traces, so that other values reuse compiled code. Stresses come first.
    _stress_fields: ClassVar[tuple[str, ...]] = ()
    _timing_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    def stress(self, t: Array) -> EitherArray:
        """The stress at one time `t`, in jax.numpy: a vector if there are several variables."""
        raise not_defined(self, "stress")

    def integrate(self, function: Callable[[Array, Array], Array], t: Array) -> Array:
        """The integral over time of a function of time and stress.

        Args:
            function: Takes `(time, stress)`, with the stress at that time. It may be infinite at
                time 0, and should be smooth between the changes of stress.
            t: The end of the integral, which starts at 0.
        """

        def at(time: Array, level: Array) -> Array:
            return jnp.asarray(function(time, level[0] if len(level) == 1 else level), float)

        t = jnp.asarray(t, float)
        levels, shares = map(jnp.asarray, self._mix(t[None]))
        reads_time, _ = arguments_read(jax.make_jaxpr(at)(t, levels[0, 0]))
        if not reads_time:
            # A level that is not reached by `t` may be one at which the function overflows.
            levels = jnp.where(shares[0, :, None] > 0, levels[0], levels[0, jnp.argmax(shares)])
            return t * jnp.tensordot(shares[0], jax.vmap(at, (None, 0))(t, levels), 1)
        times, levels, weights = self._nodes(t)
        return jnp.tensordot(weights, jax.vmap(at)(times, levels), 1)

    def _for_all_time(self) -> "Profile":
        """The same stress, to be read at times that can lie far beyond those of any test."""
        return changed(self, _spans_all_time=True)

    def _is_stepwise(self) -> bool:
        """Whether the stress is known to be constant between its jumps."""
        return False

    def _is_steady(self) -> bool:
        """Whether every stretch of time has the same mix, as in cycles with no period."""
        levels, shares = jax.eval_shape(lambda times: self._mix(times), np.ones(2))
        return len(levels) == len(shares) == 1

    def _just_before(self, times: Array) -> Array:
        """A failure at the very moment of a change in stress belongs to the stress before it."""
        return times if self._is_steady() else times * (1 - 1e-13)

    @property
    def _nodes_per_panel(self) -> int:
        return int(max(8, self.nodes // 8) * self._refinement)

    def _rule_from_a_change(self, lengths: Array) -> quadrature.UnitRule:
        """For each piece after a change of stress, at whose start a hazard may be infinite."""
        if self._spans_all_time:
            return quadrature.over_all_scales(self._nodes_per_panel, lengths)
        return quadrature.crowded_at_zero(self._nodes_per_panel)

    def _rule_within_a_cycle(self, _: Array) -> quadrature.UnitRule:
        """For each piece of a cycle after the first, where time itself changes little."""
        nodes = (8 if self._is_stepwise() else self.nodes) * self._refinement
        return quadrature.gauss_legendre(int(max(nodes, 1)))

    def _sorted_breaks(self) -> Array:
        """The times at which the stress jumps or has a corner, in order."""
        return jnp.sort(jnp.asarray([] if self._is_steady() else [*self._jumps(), *self.breaks]))

    def _nodes(self, t: Array) -> tuple[Array, Array, Array]:
        """Times, levels and weights for integrating a function of both time and stress."""
        rule = self._rule_from_a_change
        if self._is_steady():
            (levels,), (shares,) = self._mix(t[None])
            times, weights = quadrature.over_pieces(rule, (), t)
            levels = jnp.repeat(levels, len(times), 0)
            return jnp.tile(times, len(shares)), levels, jnp.outer(shares, weights).ravel()
        breaks = self._sorted_breaks()
        if self.period is None:
            times, weights = quadrature.over_pieces(rule, breaks, t)
            return times, self._levels(times), weights

        def in_cycles(
            cycles: Array, counts: Array, rule: quadrature.Rule, until: Array
        ) -> tuple[Array, Array, Array]:
            phases, weights = quadrature.over_pieces(rule, breaks, until)
            times = (cycles[:, None] * period + phases).ravel()
            levels = jnp.tile(self._levels(phases), (len(cycles), 1))
            return times, levels, jnp.outer(counts, weights).ravel()

        whole, one, period = jnp.floor(t / self.period), jnp.ones(1), jnp.asarray(self.period)
        smooth = self._rule_within_a_cycle
        rest = jnp.clip(t - whole * period, 0, period)
        later = quadrature.over_cycles(self._nodes_per_panel, whole, self._spans_all_time)
        parts = (
            in_cycles(0 * one, one, rule, jnp.where(whole > 0, period, rest)),
            in_cycles(*later, smooth, period),
            in_cycles(whole * one, one * (whole > 0), smooth, rest),
        )
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)

    def _levels(self, times: EitherArray) -> Any:
        """Stress[..., variable] at an array of times."""
        stress = vars(self).get("_frozen_stress", self.stress)
        flat = jax.vmap(lambda t: jnp.asarray(stress(t), float))(jnp.ravel(times))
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

    def _quadrature(self, ends: EitherArray, xp: ModuleType) -> tuple[Any, Any]:
        starts, lengths = quadrature.pieces(
            xp.sort(xp.asarray([*self._jumps(), *self.breaks])), ends, xp
        )
        points, weights = quadrature.gauss_legendre(self.nodes)
        if self._spans_all_time and self.period is None:
            points, weights = quadrature.over_all_scales(
                max(16, self.nodes // 4), lengths[..., None]
            )
        times = (starts[..., None] + lengths[..., None] * points).reshape(len(ends), -1)
        return self._levels(times), (lengths[..., None] * weights).reshape(len(ends), -1)


# A condition as a user states it: a profile, or a constant level.
Stress = Profile | Level
