"""The integral of a hazard over the cycles of a periodic stress, from the second cycle on.

It is `quadrature.over_cycles` with a table, so that many times can share the work. G(k) stands for
the integral over cycle k, counted from 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.stress import quadrature
from cyalt_jax.stress.profile_base import Profile, Rate
from cyalt_jax.stress.quadrature import AROUND_AN_END, END_CORRECTION, SUMMED_CYCLES

# Each row of the table holds a number of cycles, and the sum of G up to there. Beyond
# `SUMMED_CYCLES`, that sum lacks the correction for its upper end.
Counts = Float[Array, " row"]
Sums = Float[Array, "row cause"]
ByCause = Float[Array, " cause"]

_PANELS = 14
ROWS = SUMMED_CYCLES + _PANELS


def tabulated(rate: Rate, profile: Profile, cycles: Array) -> tuple[Counts, Sums]:
    """For times up to so many `cycles`."""
    first, low = np.arange(1, SUMMED_CYCLES), SUMMED_CYCLES - 0.5
    edges = low * jnp.maximum(cycles / low, 1) ** (np.arange(_PANELS) / _PANELS)
    between, widths = quadrature.in_log_scale(
        profile._nodes_per_panel, edges[:-1, None], edges[1:, None]
    )
    positions = jnp.concatenate([first, low + AROUND_AN_END, between.ravel()])
    # A steep hazard can overflow in cycles that no time needs.
    values = _over_cycles(rate, profile, jnp.where(positions <= cycles + 2, positions, 0.0))
    each, at_low, in_panels = jnp.split(values, [len(first), len(first) + len(AROUND_AN_END)])

    summed = jnp.cumsum(jnp.pad(each, ((1, 0), (0, 0))), 0)
    correction = END_CORRECTION @ at_low
    panels = jnp.sum(in_panels.reshape(*widths.shape, -1) * widths[..., None], 1)
    integrated = summed[-1] - correction + jnp.cumsum(jnp.pad(panels, ((1, 0), (0, 0))), 0)
    counts = jnp.append(np.arange(SUMMED_CYCLES) + 0.5, edges)
    return counts, jnp.vstack([summed, integrated])


def after_the_first(rate: Rate, profile: Profile, counts: Counts, sums: Sums, t: Array) -> ByCause:
    """The integral from the end of the first cycle to `t`, or 0 before then."""
    period = jnp.asarray(profile.period)
    whole = jnp.floor(t / period)
    is_far, high = whole > SUMMED_CYCLES, jnp.maximum(whole, 1) - 0.5
    row = jnp.where(is_far, jnp.sum(counts <= high) - 1, high.astype(int))
    between, widths = quadrature.in_log_scale(profile._nodes_per_panel, counts[row], high)
    positions = jnp.where(is_far, jnp.append(between, high + AROUND_AN_END), 0.0)
    far = jnp.append(widths, END_CORRECTION) @ _over_cycles(rate, profile, positions)
    rest = jnp.clip(t - whole * period, 0, period)
    last = _over_cycles(rate, profile, whole[None], rest)[0]
    return sums[row] + jnp.where(is_far, far, 0.0) + jnp.where(whole > 0, last, 0.0)


def _over_cycles(
    rate: Rate, profile: Profile, cycles: Array, until: Array | None = None
) -> Float[Array, "cycle cause"]:
    """G at these positions, or only its part up to the phase `until`."""
    period, breaks = jnp.asarray(profile.period), profile._sorted_breaks()
    until = period if until is None else until
    phases, weights = quadrature.over_pieces(profile._rule_within_a_cycle, breaks, until)
    levels = profile._levels(phases)
    values = jax.vmap(lambda k: jax.vmap(rate)(k * period + phases, levels))(cycles)
    return jnp.sum(values.reshape(len(cycles), len(phases), -1) * weights[:, None], 1)
