"""The records that a monitored test gives on average, as expected counts are for a schedule.

They are the nodes of a quadrature over the failure times, and the survivors at each end, with the
shares of units that the model puts there. Any large-sample quantity is that of these records.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.regrouping import repeated
from cyalt_jax.model.hazard_rates import read_at
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named
from cyalt_jax.schemes.times.censoring import PerEnd
from cyalt_jax.schemes.times.nodes import nodes_between, panel_edges
from cyalt_jax.schemes.times.records import NO_CAUSE, Fields, Records, records_of
from cyalt_jax.schemes.times.scheme import RecordedTimes
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.quadrature import gauss_legendre

_STAGGERED_ENDS = 8


class Ends(NamedTuple):
    """Each group's distribution of the times at which watching stops. The last is its `until`."""

    times: PerEnd
    shares: PerEnd


def fixed_ends(until: Float[Any, " group"], staggered: float = 0.0) -> Ends:
    points, shares = gauss_legendre(_STAGGERED_ENDS) if staggered else (np.zeros(0),) * 2
    times = until[:, None] * np.append(1 - staggered * (1 - points), 1)
    return Ends(times, cast(Any, np.tile(np.append(shares, 1 - shares.sum()), (len(until), 1))))


def expected_outcomes(
    model: LifetimeModel, theta: Theta, groups: Layout, ends: Ends, cycles: int
) -> Fields:
    """Records [group, outcome], each counted by its probability for one of the group's units."""
    p, causes = named(model, theta), len(model.causes)

    def in_group(profile: Profile, near: Array, times: Array, shares: Array) -> tuple[Array, ...]:
        last = jnp.max(jnp.where(shares > 0, jnp.log(times), -jnp.inf))
        stops = jnp.minimum(jnp.log(times), last)
        edges, stops = panel_edges(model, p, profile, stops, jnp.log(near[0]), cycles)
        nodes, widths = (each.ravel() for each in nodes_between(edges))
        hazard, rate, of_causes = read_at(model, p, profile, jnp.exp(nodes), causes > 0)
        failing = widths * rate * jnp.exp(-hazard) * ((stops > nodes[:, None]) @ shares)
        failing = failing if of_causes is None else (failing * of_causes.T).ravel()
        surviving = shares * jnp.exp(-model._hazards(p, profile, jnp.exp(stops)))
        cause = np.arange(causes).repeat(len(nodes)) if causes else np.full(len(nodes), NO_CAUSE)
        return (
            jnp.append(stops, jnp.tile(nodes, max(causes, 1))),
            jnp.append(surviving, failing),
            jnp.append(jnp.full(len(stops), NO_CAUSE), cause),
        )

    log_times, chances, cause = along_profiles(in_group, groups, *ends)
    # An outcome that cannot happen may lie where the model overflows.
    likeliest = jnp.take_along_axis(log_times, jnp.argmax(chances, 1)[:, None], 1)
    lower = jnp.exp(jnp.where(chances > 0, log_times, likeliest))
    upper = jnp.where(np.arange(lower.shape[1]) < ends.times.shape[1], jnp.inf, lower)
    until = jnp.broadcast_to(ends.times[:, -1:], lower.shape)
    return Fields(lower, upper, chances, cause, jnp.zeros_like(lower), until)


def as_data(
    groups: Layout, outcomes: Fields, units: Any, **settings: Any
) -> tuple[RecordedTimes, Records]:
    """The scheme and the records of these `outcomes`, for each group's `units`."""
    each = outcomes.lower.shape[1]
    group = np.arange(len(units)).repeat(each)
    scheme = RecordedTimes.on(groups, rows=repeated(groups, each), group=group, **settings)
    records = records_of(outcomes._replace(count=outcomes.count * units[:, None]))
    return scheme, records.reshape(len(group), -1)
