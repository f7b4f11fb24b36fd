"""The integral of a hazard over the cycles of a periodic stress, from the second cycle on.

It is `quadrature.over_cycles` with a table, so that many times can share the work. G(k) stands for
the integral over cycle k, counted from 0.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from cyalt_jax.stress import quadrature
from cyalt_jax.stress.profile_base import Profile, Rate
from cyalt_jax.stress.quadrature import SUMMED_CYCLES

# Each row of the table holds a count k, and the sum of G over the cycles that end by k + 1/2.
# Beyond `SUMMED_CYCLES` that sum is smooth in k, and is known at the nodes of some panels.
Counts = Float[Array, " row"]
Sums = Float[Array, "row cause"]
ByCause = Float[Array, " cause"]

# Most panels lie within this reach in log k of the usual time, where a steep hazard has its
# failures. These are the panels' shares of the stretches below, within and above that.
_REACH = 2.4
_SHARES = 2.0 ** np.arange(4, -1, -1) / 31, np.full(12, 1 / 12), 2.0 ** np.arange(3) / 7
_PANELS = sum(map(len, _SHARES))
# In log k. A narrower panel would blur the derivatives.
_LEAST_WIDTH = 0.05
_LOW = SUMMED_CYCLES - 0.5


def rows_for(profile: Profile) -> int:
    return SUMMED_CYCLES + _PANELS * len(_panel(profile._nodes_per_panel)[0])


@cache
def _panel(gauss_nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev points on [0, 1], and the matrices that integrate and differentiate on them."""
    x = chebyshev.chebpts2(size := 2 * gauss_nodes)
    series = np.linalg.inv(chebyshev.chebvander(x, size - 1))
    both = chebyshev.chebint(series, lbnd=-1, scl=0.5), chebyshev.chebder(series, scl=2)
    return (x + 1) / 2, chebyshev.chebval(x, both[0]).T, chebyshev.chebval(x, both[1]).T


def tabulated(rate: Rate, profile: Profile, span: Float[Array, " 3"]) -> tuple[Counts, Sums]:
    """`span` has the logs of the earliest, the usual and the latest time, counted in cycles."""
    points, integrating, differentiating = _panel(profile._nodes_per_panel)
    first, cycles = np.arange(1, SUMMED_CYCLES), jnp.exp(span[2])
    ends = jnp.clip(span[1] + np.array([-_REACH, _REACH, np.inf]), span[0] - 0.1, span[2])
    lengths = jnp.diff(jnp.maximum(ends - np.log(_LOW), 0), prepend=0)
    width = jnp.concatenate([lengths[at] * shares for at, shares in enumerate(_SHARES)])
    width = jnp.maximum(width, _LEAST_WIDTH)[:, None]
    counts = _LOW * jnp.exp(jnp.cumsum(width, 0) + width * (points - 1))
    # A steep hazard can overflow in cycles that no time needs.
    is_needed = (counts[:, :1] <= cycles) & (cycles > SUMMED_CYCLES)
    positions = jnp.append(first * (first <= cycles), counts * is_needed)
    each, values = jnp.split(_over_cycles(rate, profile, positions), [len(first)])
    values, rates = values.reshape(*counts.shape, -1), (width * counts)[..., None]

    def slopes(curve: Array) -> Array:
        return differentiating @ curve / rates

    # Euler and Maclaurin's formula, about the half-integers.
    within = integrating @ (values * rates) - slopes(values - 7 / 240 * slopes(slopes(values))) / 24
    summed = jnp.cumsum(jnp.pad(each, ((1, 0), (0, 0))), 0)
    within -= within[:, :1]
    before = summed[-1] + jnp.cumsum(jnp.pad(within[:-1, -1], ((1, 0), (0, 0))), 0)
    later = (before[:, None] + within).reshape(counts.size, -1)
    return jnp.append(np.arange(SUMMED_CYCLES) + 0.5, counts), jnp.vstack([summed, later])


def after_the_first(rate: Rate, profile: Profile, counts: Counts, sums: Sums, t: Array) -> ByCause:
    """The integral from the end of the first cycle to `t`, or 0 before then."""
    period, size = jnp.asarray(profile.period), len(_panel(profile._nodes_per_panel)[0])
    whole = jnp.floor(t / period)
    is_far, high = whole > SUMMED_CYCLES, jnp.clip(whole - 0.5, 0.5, counts[-1])
    panel = jnp.maximum(jnp.sum(counts[SUMMED_CYCLES::size] <= high) - 1, 0)
    rows = jnp.where(is_far, SUMMED_CYCLES + size * panel + np.arange(size), high.astype(int))
    # The barycentric formula, which gives a near cycle's own row as that fills every place.
    gaps = jnp.log(high / counts[rows])
    signs = np.resize([1.0, -1.0], size) * np.pad(np.ones(size - 2), 1, constant_values=0.5)
    weights = jnp.where(is_far, signs / jnp.where(gaps == 0, 1e-30, gaps), 1.0)
    rest = jnp.clip(t - whole * period, 0, period)
    last = _over_cycles(rate, profile, whole[None], rest)[0]
    # Far out in a tail a polynomial can dip, which no sum of hazards does.
    before = weights / weights.sum() @ sums[rows]
    before = jnp.where(before < sums[rows[0]], sums[rows[0]], before)
    return before + jnp.where(whole > 0, last, 0.0)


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
