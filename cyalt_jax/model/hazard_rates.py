"""A model read at single times, where its density is needed. That comes by autodiff in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.model.incidence import normalised
from cyalt_jax.model.lifetime import LifetimeModel, Times
from cyalt_jax.model.values import Named
from cyalt_jax.stress.profile_base import Profile


class Reading(NamedTuple):
    """The cumulative hazard H, its `rate` dH / d log t, and each cause's share of that rate."""

    hazard: Times
    rate: Times
    shares: Float[Array, "time cause"] | None


def read_at(
    model: LifetimeModel, p: Named, profile: Profile, times: Times, by_cause: bool
) -> Reading:
    times = profile._just_before(times)
    hazard, rate = jax.jvp(lambda t: model._hazards(p, profile, t), (times,), (times,))
    if not by_cause:
        return Reading(hazard, rate, None)
    rates = jax.jvp(lambda t: model._values(p, profile, t), (times,), (times,))[1]
    return Reading(hazard, rate, normalised(rates))


def shares_between(model: LifetimeModel, p: Named, profile: Profile, ends: Times) -> Array:
    """Each cause's share of the failures between two `ends`, the first of which may be 0."""
    shares = model._cause_shares(p, profile, jnp.where(ends > 0, ends, ends[1]))
    return jnp.where(ends[0] > 0, shares[1], shares[0])
