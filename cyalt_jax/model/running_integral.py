"""The integral of a hazard up to many times, which share all but the last stretch of it.

A table holds the integral up to the edges of some panels. A time then takes one more short panel,
where `Profile.integrate` would begin again from 0. Under a periodic stress those panels cover the
first cycle, and further rows hold the sums over later ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.model import cycle_sums
from cyalt_jax.runtime.frozen import arguments_read
from cyalt_jax.stress import quadrature
from cyalt_jax.stress.profile_base import Profile, Rate

# For fewer times than this, a table is more work than it saves.
FEWEST_TIMES = 3
# The panels on either side of the usual time, narrowest next to it and at the ends.
_SIDE = np.sin(np.linspace(0, np.pi / 2, 8)) ** 2


class Table(NamedTuple):
    """Each panel follows a change of stress at its origin, and begins an offset after that.

    `before` is the integral up to there. It is kept apart, as it alone depends on the parameters.
    """

    origins: Float[Array, " panel"]
    offsets: Float[Array, " panel"]
    before: Float[Array, "panel cause"]


class Span(NamedTuple):
    """The logs of the earliest, the usual and the latest of the times that will be asked for."""

    first: Array
    usual: Array
    last: Array


def span_of(times: Float[Array, " time"]) -> Span:
    logs = jnp.log(times)
    return Span(logs.min(), logs.mean(), logs.max())


def is_worth_a_table(rate: Rate, profile: Profile) -> bool:
    """A rough integral is quick as it is, and one of a hazard that ignores time needs no nodes."""
    if profile._refinement < 1:
        return False
    time = jnp.ones(())
    return arguments_read(jax.make_jaxpr(rate)(time, profile._levels(time[None])[0]))[0]


def tabulated(rate: Rate, profile: Profile, span: Span) -> Table:
    span = jax.lax.stop_gradient(span)
    if profile.period is None:
        return _panels(rate, profile, span)
    period = jax.lax.stop_gradient(jnp.asarray(profile.period))
    # A panel that began at the very end of the cycle would be read under the next one's stress.
    end = jnp.log(period) - 1e-9
    in_first = _panels(rate, profile, Span(*(jnp.minimum(at, end) for at in span)))
    counts, sums = cycle_sums.tabulated(rate, profile, jnp.stack(span) - jnp.log(period))
    later = Table(0 * counts, counts, sums)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), later, in_first)


def integral_to(rate: Rate, profile: Profile, table: Table, t: Array) -> Array:
    """It is accurate for a time within the span of the `table`."""
    fixed = jax.lax.stop_gradient(t)
    if profile.period is None:
        integral = _from_panels(rate, profile, table, fixed)
    else:
        rows = cycle_sums.rows_for(profile)
        _, counts, sums = (column[:rows] for column in table)
        in_first = Table(*(column[rows:] for column in table))
        integral = _from_panels(rate, profile, in_first, jnp.minimum(fixed, profile.period))
        later = cycle_sums.after_the_first(rate, profile, counts, sums, fixed)
        integral += later.reshape(integral.shape)
    # This adds nothing but the derivatives in time, which so need no quadrature.
    slope = _mean_rate(rate, profile, (t + fixed) / 2)
    return integral + (t - fixed) * jnp.where(slope < jnp.inf, slope, 0)


def _panels(rate: Rate, profile: Profile, span: Span) -> Table:
    first, usual, last = span
    edges = jnp.exp(
        jnp.append(usual + (first - usual) * _SIDE[::-1], usual + (last - usual) * _SIDE[1:])
    )
    origins, lengths = (
        each.T for each in quadrature.pieces(profile._sorted_breaks(), edges[-1:], jnp)
    )
    # Panels are measured from the last change of stress, where the hazard may be infinite.
    offsets = jnp.clip(edges - origins, 1e-60, jnp.maximum(lengths, 1e-60))
    offsets = jnp.maximum(offsets, jnp.minimum(origins, offsets[:, -1:]))
    offsets = jnp.hstack([offsets[:, :1] * quadrature.CROWDED_EDGES[:-1], offsets])
    origins = jnp.broadcast_to(origins, offsets[:, 1:].shape).ravel()
    lower, upper = offsets[:, :-1].ravel(), offsets[:, 1:].ravel()
    parts = jax.vmap(lambda *panel: _over_panel(rate, profile, *panel))(origins, lower, upper)
    parts = parts.reshape(len(lower), -1)
    before = jnp.cumsum(jnp.pad(parts[:-1], ((1, 0), (0, 0))), 0)
    return Table(origins, lower, before)


def _from_panels(rate: Rate, profile: Profile, table: Table, t: Array) -> Array:
    begins = table.origins + table.offsets
    # Rows of zeros pad one profile's table to the size of another's.
    row = jnp.maximum(jnp.sum((begins > 0) & (begins < t)) - 1, 0)
    origin, offset, before = (column[row] for column in table)
    rest = _over_panel(rate, profile, origin, offset, jnp.maximum(t - origin, offset))
    return before.reshape(rest.shape) + rest


def _over_panel(rate: Rate, profile: Profile, origin: Array, lower: Array, upper: Array) -> Array:
    """The integral from `lower` to `upper` after the `origin`, on nodes in the log of that time."""
    offsets, weights = quadrature.in_log_scale(profile._nodes_per_panel, lower, upper)
    values = jax.vmap(lambda t: _mean_rate(rate, profile, t))(quadrature.after(origin, offsets))
    return jnp.sum(values.T * weights, -1)


def _mean_rate(rate: Rate, profile: Profile, t: Array) -> Array:
    """Over the levels of a cycle that has no period, or else at the one level of that time."""
    if not profile._is_steady():
        return rate(t, profile._levels(t[None])[0])
    (levels,), (shares,) = map(jnp.asarray, profile._mix(t[None]))
    return jnp.sum(jax.vmap(rate, (None, 0))(t, levels).T * shares, -1)
