"""Nodes for integrals over log time, placed where the model has its failures.

With nodes at fixed times, a narrow density could hide between them and seem to fit perfectly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout
from cyalt_jax.errors import EstimationError
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.hazard_rates import read_at
from cyalt_jax.model.life import bisect
from cyalt_jax.model.lifetime import LifetimeModel, Times
from cyalt_jax.model.model import Model, layout_under
from cyalt_jax.model.peaks import can_have_two_peaks, with_one_peak
from cyalt_jax.model.values import Named
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.quadrature import gauss_legendre
from cyalt_jax.validation import is_traced

NODES_PER_PANEL = 5
# The panels' edges, as logits of the share that has failed.
_EDGES = np.array([-26, -15, -9, -5.3, -2.8, -1, 0.6, 2.2, 4.5, 9, 21])
_HALVINGS, _STEPS, _CUT_PANELS = 8, 22, 8
# Beyond this log time from the data, a unit that still works is taken never to fail.
_FOREVER = 60.0
# The largest log exposure that is looked at.
_REACH = 1e4
_AROUND_THE_DATA = np.array([-12.0, 0.0, 12.0])
# A stress that changes smoothly is itself integrated at every node, so it affords fewer panels.
_PANELS_PER_WAVE, _MOST_STEP_PANELS, _MOST_WAVE_PANELS = 4, 4096, 1024


def log_times_at(
    model: LifetimeModel, p: Named, profile: Profile, hazards: Times, near: Array, steps: int
) -> Times:
    """The log times at which the cumulative hazard reaches `hazards`. They have no derivative."""
    p = jax.lax.stop_gradient(p)
    if isinstance(model, Model) and not model.varying and profile._is_steady():
        # The exposure is the same at every stress, so one search serves all groups.
        z = bisect(lambda z: model._hazards_of(p, z) - hazards, hazards, _REACH, steps)
        return _in_log_time(model, p, profile, z, near)

    def excess(offsets: Times) -> Times:
        return model._hazards(p, profile, jnp.exp(near + offsets)) - hazards

    return near + bisect(excess, hazards, _FOREVER, steps)


def _in_log_time(model: Model, p: Named, profile: Profile, z: Times, near: Array) -> Times:
    """When a steady stress gives the log exposures `z`."""
    found = z - model._log_exposure(p, layout_under(profile, jnp.ones(1)))[0, 0]
    return jnp.clip(found, near - 10 * _FOREVER, near + 10 * _FOREVER)


def _bracketed(hazards_at: Callable[[Times], Times], wanted: Any, reach: float, least: int) -> Any:
    """Where the cumulative hazard reaches each of `wanted`, and a bracket around that.

    Its log is nearly straight within a panel, so a few halvings and an interpolation find it.
    """
    first, widest_ratio = np.arcsinh(reach) / 2, jnp.maximum(2, wanted ** (-1 / 3))

    def is_wide(bracket: tuple[Array, ...]) -> Array:
        _, width, below, above = bracket
        is_narrow = jnp.all(above <= widest_ratio * below) & (width <= first / 2**least)
        return ~is_narrow & (width > first / 2**_STEPS)

    def halve(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        middle, width, below, above = bracket
        hazards = hazards_at(jnp.sinh(middle))
        is_low = hazards < wanted
        below, above = jnp.where(is_low, hazards, below), jnp.where(is_low, above, hazards)
        return middle + jnp.where(is_low, width, -width), width / 2, below, above

    zeros = jnp.zeros(len(wanted))
    start: tuple[Array, ...] = zeros, jnp.asarray(first), zeros, zeros + jnp.inf
    middle, width, below, above = jax.lax.while_loop(is_wide, halve, start)
    share = jnp.nan_to_num(jnp.log(wanted / below) / jnp.log(above / below))
    lower, upper = jnp.sinh(middle - 2 * width), jnp.sinh(middle + 2 * width)
    return lower + share * (upper - lower), lower, upper


def _standard_edges(model: Model, p: Named) -> Times:
    """The edges in log exposure. One of Newton's steps makes up for the fewest halvings."""
    wanted = np.logaddexp(0, _EDGES)
    z, lower, upper = _bracketed(lambda z: model._hazards_of(p, z), wanted, _REACH, 0)
    logs, slopes = jax.jvp(lambda z: jnp.log(model._hazards_of(p, z)), (z,), (jnp.ones_like(z),))
    return jnp.clip(z + jnp.nan_to_num((np.log(wanted) - logs) / slopes), lower, upper)


def panel_edges(
    model: LifetimeModel,
    p: Named,
    profile: Profile,
    ends: Float[Array, " end"],
    near: Array,
    cycles: int,
) -> tuple[Float[Array, " edge"], Float[Array, " end"]]:
    """Edges in log time up to the last of `ends`; and the ends, none beyond the last failure."""
    p, last = jax.lax.stop_gradient(p), ends.max()
    if (family := with_one_peak(model)) and profile._is_steady():
        edges = _in_log_time(family, p, profile, _standard_edges(family, p), near)
    else:
        # Edges need not be exact, so one wide table serves the whole search for them.
        model = model._tabulated(p, profile, jnp.exp(near + _AROUND_THE_DATA))
        last = jnp.minimum(last, near + _FOREVER)
        at_last = model._hazards(p, profile, jnp.exp(last)[None])[0]
        positions = np.arange(0, len(_EDGES) - 0.9, 1 if with_one_peak(model) else 0.5)
        logits = np.interp(positions, np.arange(len(_EDGES)), _EDGES)
        wanted = -jnp.log1p(jnp.expm1(-at_last) / (1 + np.exp(-logits)))
        edges = (
            near
            + _bracketed(
                lambda at: model._hazards(p, profile, jnp.exp(near + at)),
                wanted,
                _FOREVER,
                _HALVINGS,
            )[0]
        )
        last = jnp.where(at_last > _EDGES[-1], edges[-1], last)
        edges = jnp.append(edges[:-1], last)
    breaks = jnp.log(_changes(profile, cycles))
    # A test that ends before the first edge has no panels, but still has its survivors.
    ends, last = jnp.minimum(ends, edges[-1]), jnp.clip(last, edges[0], edges[-1])
    if len(breaks) or len(ends) > 1:
        edges = jnp.sort(
            jnp.concatenate([edges, jnp.maximum(jnp.append(breaks, ends[:-1]), edges[0])])
        )
    edges = jnp.minimum(edges, last)
    # Refining would make any other model three times as slow.
    if can_have_two_peaks(model):
        edges = _refined(model, p, profile, edges)
    return edges, ends


def _changes(profile: Profile, cycles: int) -> Array:
    """The times at which the stress, and so the density, jumps or swings."""
    first = jnp.asarray([*profile._jumps(), *profile.breaks], float)
    if profile.period is None:
        return first
    cuts = 1 if profile._is_stepwise() else _PANELS_PER_WAVE
    first = jnp.append(first, profile.period * np.arange(1, cuts + 1) / cuts)
    starts = profile.period * np.arange(min(cycles, _most_cycles(profile)))
    return (starts[:, None] + first).ravel()


def _most_cycles(profile: Profile) -> int:
    pieces = len(profile._jumps()) + len(profile.breaks)
    if profile._is_stepwise():
        return _MOST_STEP_PANELS // (pieces + 1)
    return _MOST_WAVE_PANELS // (pieces + _PANELS_PER_WAVE)


def too_many_cycles(groups: Layout, if_traced: int = 0) -> str | None:
    """Why the integrals of a robust fit cannot follow these groups' stresses, if they cannot.

    Traced groups do not show their cycles, and are taken to have `if_traced`.
    """
    for profile, times, _ in groups.profiles:
        if profile.period is None:
            continue
        cycles = if_traced if is_traced(times) else np.max(times[:, -1] / profile.period)
        if cycles > (most := _most_cycles(profile)):
            return (
                f"A robust fit of exact times follows every cycle of the stress, up to {most:,}, "
                f"and the test has {cycles:,.0f}. Among so many, a failure's place in its cycle "
                "says little: use cy.Cyclic or cy.MultiCyclic with no period, or count the "
                "failures on a schedule."
            )
    return None


def require_followable(groups: Layout, loss: Loss) -> None:
    if loss.compares_densities and (reason := too_many_cycles(groups)):
        raise EstimationError(f"This test allows only beta = 0, maximum likelihood. {reason}")


def _refined(model: LifetimeModel, p: Named, profile: Profile, edges: Array) -> Array:
    """Between two peaks the quantiles lie far apart. So the worst panels are cut into four."""
    cuts = np.array([0.25, 0.5, 0.75])

    def cut_worst(_: int, edges: Array) -> Array:
        nodes, widths = nodes_between(edges)
        hazard, rate, _shares = read_at(model, p, profile, jnp.exp(jnp.append(edges, nodes)), False)
        density = (rate * jnp.exp(-hazard))[len(edges) :].reshape(nodes.shape)
        errors = jnp.sum(density * widths, 1) + jnp.diff(jnp.exp(-hazard[: len(edges)]))
        worst = jnp.argmax(jnp.nan_to_num(jnp.abs(errors)))
        added = edges[worst] + cuts * (edges[worst + 1] - edges[worst])
        return jnp.sort(jnp.append(edges[: -len(cuts)], added))

    # Copies of the last edge hold the places of the new ones.
    spare = jnp.pad(edges, (0, _CUT_PANELS * len(cuts)), "edge")
    return jax.lax.fori_loop(0, _CUT_PANELS, cut_worst, spare)


def nodes_between(edges: Float[Array, " edge"]) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and their widths, [panel, node]."""
    points, weights = gauss_legendre(NODES_PER_PANEL)
    lengths = jnp.diff(edges)[:, None]
    return edges[:-1, None] + lengths * points, lengths * weights
