"""When each group's units would have been censored, had they not failed first.

That is their planned end, unless some were withdrawn before it. Where no end is stated, every
survivor counts as withdrawn. A group's own Kaplan-Meier estimate of the withdrawals holds for as
long as it has units at risk. After its last failure, the estimate from all groups together takes
over, so that a group of one is not taken for uncensored just because it failed. See "Censoring" in
docs/methods.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cyalt_jax.data.lifetimes import LARGE_GROUP
from cyalt_jax.schemes.times.records import AS_PLANNED, Fields, PerRecord, RecordLayout

PerEnd = Float[Array, "group end"]
Flags = Bool[Array, " record"]

# Shares and variances below these are rounding errors of the running sums.
_NO_SHARE, _NO_VARIANCE = 1e-12, 1e-8
_ALMOST = 1 - 1e-9


class Censoring(NamedTuple):
    """Each group's distribution of censoring times, on a few ends in rising order.

    The last is the latest that was planned, or infinity. `at_risk` counts the group's units that
    are seen to reach an end, and `all_at_risk` those of all groups.
    """

    log_times: PerEnd
    shares: PerEnd
    units: Float[Array, " group"]
    at_risk: PerEnd
    all_at_risk: PerEnd


def survival_before(
    group: Int[Array, " record"], times: PerRecord, counts: PerRecord, events: Flags
) -> tuple[PerRecord, PerRecord]:
    """Its group's Kaplan-Meier estimate just before each record, and the share that falls there.

    `times` can be any numbers that put the records in order.
    """
    order = jnp.lexsort((times, group))
    group, blank = group[order], jnp.zeros_like(counts)
    position, changes = jnp.arange(len(group)), group[1:] != group[:-1]
    first = jax.lax.cummax(jnp.where(jnp.append(True, changes), position, 0))
    last = jax.lax.cummin(jnp.where(jnp.append(changes, True), position, len(group)), reverse=True)
    surviving, falling = _product_limit(counts[order], events[order], first, last)
    return blank.at[order].set(surviving), blank.at[order].set(falling)


def _product_limit(
    counts: PerRecord, events: Flags, first: Array | int, last: Array | int
) -> tuple[PerRecord, PerRecord]:
    """The same for records in order, given the positions at which each one's group lies."""
    from_here_on, is_last = _from_here_on(counts), jnp.arange(len(counts)) == last
    at_risk = from_here_on[:-1] - from_here_on[last + 1]
    share = counts / jnp.where(at_risk > 0, at_risk, 1.0)
    falling = jnp.where(events & (counts > 0), jnp.where(is_last, 1.0, jnp.minimum(share, 1)), 0.0)
    # All can fall before the last record, if the records after them hold no units.
    logs = _from_here_on(jnp.log1p(-jnp.where(is_last, 0.0, jnp.minimum(falling, 1 - 1e-15))))
    return jnp.exp(logs[first] - logs[:-1]), falling


def keeps_to_plan(records: Fields) -> Array:
    """Whether no unit was withdrawn before its planned end."""
    is_early = records.survived & (records.lower < records.until * _ALMOST)
    return ~(is_early & (records.count > 0)).any()


def censoring_of(layout: RecordLayout, records: Fields) -> Censoring:
    """The estimate, with the times in each bin replaced by two that have the same three moments."""
    if layout.bins == AS_PLANNED:
        return _planned(layout, records)
    # Unless some units were withdrawn, a stated end is known to be a failed unit's too.
    as_planned = keeps_to_plan(records)
    is_known = as_planned & jnp.isfinite(records.until)
    seen = jnp.where(is_known, records.until, records.last_seen)
    latest = jax.ops.segment_max(records.until, layout.group, layout.groups)
    # A group with no records has no end, and any time will do for it.
    latest = jnp.maximum(latest, seen.min())
    ended = (is_known | records.survived) & (seen < latest[layout.group] * _ALMOST)
    # Among ties the failures leave first, so a unit that fails at the end is not watched beyond it.
    order = jnp.lexsort((ended, seen))
    times, counts, censored = jnp.log(seen)[order], records.count[order], ended[order]
    group, groups, bins = jnp.asarray(layout.group)[order], layout.groups, layout.bins

    def by_group(values: Array) -> Array:
        return jax.ops.segment_sum(values, group, groups)

    own = jnp.multiply(*survival_before(group, jnp.arange(len(times)), counts, censored))
    pooled = jnp.multiply(*_product_limit(counts, censored, 0, len(times) - 1))
    bin_of, origins = _binned(times, pooled, bins)
    offsets = jnp.where(censored, times - origins[bin_of], 0.0)
    powers = jnp.stack([offsets**power for power in range(4)], 1)
    moments = jax.ops.segment_sum(own[:, None] * powers, group * bins + bin_of, groups * bins)

    # What a group's own estimate leaves over follows the pooled one, from its last record on.
    units, left_over = by_group(counts), jnp.maximum(1 - by_group(own), 0.0)
    is_complete = as_planned | ((units >= LARGE_GROUP) & (by_group(own) == 0))
    last = jax.ops.segment_max(jnp.arange(len(times)), group, groups)
    later, never = _from_here_on(pooled[:, None] * powers), jnp.maximum(1 - pooled.sum(), 0.0)
    edges = jnp.maximum(jnp.searchsorted(bin_of, jnp.arange(bins + 1)), last[:, None])
    borrowed = jnp.where(is_complete, 0.0, left_over / (later[last, 0] + never + _NO_SHARE))
    moments = moments.reshape(groups, bins, 4) - borrowed[:, None, None] * jnp.diff(
        later[edges], axis=1
    )

    offsets, shares = _two_points(moments)
    ends = (origins[:, None] + offsets).reshape(groups, -1)
    shares = shares.reshape(groups, -1)
    ends = jnp.pad(ends, ((0, 0), (0, 1)), constant_values=jnp.inf)
    ends = jnp.minimum(ends, jnp.log(latest)[:, None])
    shares = jnp.hstack([shares, jnp.maximum(1 - shares.sum(1, keepdims=True), 0.0)])
    at_risk = by_group(counts[:, None] * (times[:, None] >= ends[group] - 1e-9))
    all_at_risk = _from_here_on(counts)[jnp.searchsorted(times, ends - 1e-9)]
    return Censoring(
        ends, jnp.where(shares > 100 * _NO_SHARE, shares, 0.0), units, at_risk, all_at_risk
    )


def _planned(layout: RecordLayout, records: Fields) -> Censoring:
    """Each group has one end, so there is nothing to estimate."""
    a_record = jnp.zeros(layout.groups, int).at[layout.group].max(np.arange(len(layout.group)))
    ends = jnp.log(records.until[a_record])[:, None]
    units = jax.ops.segment_sum(records.count, layout.group, layout.groups)
    return Censoring(ends, jnp.ones_like(ends), units, units[:, None], units[:, None])


def _binned(times: PerRecord, shares: PerRecord, bins: int) -> tuple[Array, Float[Array, " bin"]]:
    """The bins of sorted records, halfway between equal widths and equal shares; their starts."""
    first = times[jnp.argmax(shares > 0)]
    span = jnp.max(jnp.where(shares > 0, times, first)) - first
    by_width = jnp.clip((times - first) / (span + _NO_SHARE), 0, 1)
    by_share = jnp.cumsum(shares) / (shares.sum() + _NO_SHARE)
    bin_of = jnp.minimum(bins * (by_width + by_share) / 2, bins - 1).astype(int)
    # Rounding in the running sum must not unsort them.
    bin_of = jax.lax.cummax(bin_of)
    starts = jnp.minimum(jnp.searchsorted(bin_of, jnp.arange(bins)), len(times) - 1)
    return bin_of, jnp.maximum(times[starts], first)


def _two_points(moments: Float[Array, "group bin 4"]) -> tuple[Array, Array]:
    """Gauss's rule for each bin: two points and their shares. It keeps one or two times as such."""
    share = jnp.where(moments[..., 0] > _NO_SHARE, moments[..., 0], 0.0)
    divisor = jnp.where(share > 0, share, 1.0)
    mean, second, third = (jnp.where(share > 0, moments[..., k] / divisor, 0.0) for k in (1, 2, 3))
    variance = second - mean**2
    # The inner `where`s keep derivatives finite.
    spread = variance > _NO_VARIANCE
    deviation = jnp.sqrt(jnp.where(spread, variance, 1.0))
    half_skew = jnp.where(spread, (third - 3 * mean * variance - mean**3) / deviation**3, 0.0) / 2
    deviation = jnp.where(spread, deviation, 0.0)
    root, signs = jnp.sqrt(1 + half_skew**2)[..., None], np.array([-1.0, 1.0])
    points = mean[..., None] + deviation[..., None] * (half_skew[..., None] + signs * root)
    return points, share[..., None] * (1 - signs * half_skew[..., None] / root) / 2


def _from_here_on(values: Array) -> Array:
    """Sums over the first axis from each entry to the end, and then a 0."""
    return jnp.cumsum(jnp.concatenate([values, 0 * values[:1]])[::-1], axis=0)[::-1]
