"""Random records: lives from the model, censored as the data were."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.data.layout import along_profiles
from cyalt_jax.model.hazard_rates import read_at
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named
from cyalt_jax.schemes.times.censoring import censoring_of, keeps_to_plan
from cyalt_jax.schemes.times.nodes import log_times_at
from cyalt_jax.schemes.times.records import (
    NO_CAUSE,
    Fields,
    PerRecord,
    RecordLayout,
    Records,
    fields_of,
    records_of,
)
from cyalt_jax.stress.profile_base import Profile

# This many halvings find a life to about ten digits.
_STEPS = 40


def lives_at(
    uniforms: Float[Array, "2 record"],
    model: LifetimeModel,
    theta: Theta,
    layout: RecordLayout,
    *entry: PerRecord,
) -> tuple[PerRecord, PerRecord]:
    """The lives and causes that these uniform numbers stand for, given any late `entry`."""
    p = named(model, theta)

    def one(
        profile: Profile, until: Array, rise: Array, pick: Array, *entry: Array
    ) -> tuple[Array, Array]:
        hazard = rise[None]
        for age in entry:
            hazard += jnp.where(
                age > 0, model._hazards(p, profile, jnp.where(age > 0, age, until)), 0
            )
        life = jnp.exp(log_times_at(model, p, profile, hazard, jnp.log(until[0]), _STEPS))
        shares = read_at(model, p, profile, life, True).shares if layout.causes else None
        if shares is None:
            return life[0], jnp.full((), NO_CAUSE, float)
        return life[0], jnp.sum(jnp.cumsum(shares[0, :-1]) < pick, dtype=float)

    return along_profiles(one, layout.rows, -jnp.log1p(-uniforms[0]), uniforms[1], *entry)


def censored_at(
    ends: PerRecord, lives: PerRecord, causes: PerRecord, counts: PerRecord
) -> tuple[PerRecord, PerRecord, PerRecord, PerRecord]:
    """The first four `Fields` of units that are each watched until their end."""
    failed = lives <= ends
    lower, upper = jnp.minimum(lives, ends), jnp.where(failed, lives, jnp.inf)
    return lower, upper, counts, jnp.where(failed, causes, NO_CAUSE)


def resample_records(
    key: Array, model: LifetimeModel, theta: Theta, layout: RecordLayout, records: Records
) -> Records:
    """A bootstrap draw. Unless there are intervals, each record must be of one unit.

    A survivor keeps its end, and a failed unit draws one from those still open to it. Intervals
    do not tell when a unit would have been inspected, so they get random weights instead.
    """
    fields = fields_of(records)
    if layout.has_intervals:
        return records_of(fields._replace(count=jax.random.gamma(key, fields.count)))
    for_lives, for_choices = jax.random.split(key)
    pick, hide = jax.random.uniform(for_choices, (2, len(records)))
    censoring = censoring_of(layout, fields)
    ends, shares = jnp.exp(censoring.log_times)[layout.group], censoring.shares[layout.group]
    still_open = shares * (ends >= fields.lower[:, None] * (1 - 1e-9))
    running = jnp.cumsum(still_open, 1)
    chosen = (still_open > 0) & (running >= pick[:, None] * running[:, -1:])
    ends = jnp.min(jnp.where(chosen, ends, jnp.inf), 1)
    ends = jnp.where(fields.survived | ~chosen.any(1), fields.lower, ends)
    ends = jnp.where(keeps_to_plan(fields), fields.until, jnp.minimum(ends, fields.until))

    uniforms = jax.random.uniform(for_lives, (2, len(records)))
    lives, causes = lives_at(uniforms, model, theta, layout, *[fields.entry] * layout.has_entry)
    if layout.masks:
        masked = jnp.sum(fields.exact & (fields.cause == NO_CAUSE)) / jnp.sum(fields.exact)
        causes = jnp.where(hide < masked, NO_CAUSE, causes)
    drawn = censored_at(ends, lives, causes, jnp.ones_like(lives))
    return records_of(Fields(*drawn, fields.entry, fields.until))
