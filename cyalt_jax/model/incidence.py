"""From cumulative hazards to probabilities, and to each cause's share of the failures."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.runtime.autodiff import log_of_small, with_partials_first

ByCause = Float[Array, "time cause"]

# Survival underflows beyond this cumulative hazard.
_CERTAIN_FAILURE = 690.0
# The first interval reaches back to time 0, so it is cut at these shares of its length.
_EARLY_KNOTS = np.exp(-np.array([60, 24, 10, 5, 2.5, 1.2, 0.5]))
_STEPS = 16


def tails_of(hazard: Array) -> tuple[Array, Array]:
    """F and S, each with all of its digits."""
    return -jnp.expm1(-hazard), jnp.exp(-hazard)


def hazard_of(failed: Array, surviving: Array) -> Array:
    """The cumulative hazard, from the nearer tail."""
    early, alive = failed < 0.5, ~(surviving < np.exp(-_CERTAIN_FAILURE))
    from_cdf = -jnp.log1p(-jnp.where(early, failed, 0.0))
    from_survival = jnp.where(alive, -log_of_small(jnp.where(alive, surviving, 1.0)), jnp.inf)
    return jnp.where(early, from_cdf, from_survival)


def shares_of_increments(incidences: ByCause) -> ByCause:
    return normalised(jnp.diff(incidences, axis=0, prepend=0.0))


def shares_from_hazards(
    hazards: Callable[[Float[Array, " time"]], ByCause], times: Float[Array, " time"], refine: float
) -> ByCause:
    """Each cause's share of the integral of S·dH over the intervals that end at `times`.

    A short step's failures are shared as its rises in the cumulative `hazards` are, which needs no
    derivative in time and so survives a jump in stress. Romberg's rule removes the steps' error.
    """
    knots, steps = jnp.concatenate([times[0] * _EARLY_KNOTS, times]), int(refine * _STEPS)
    grid = knots[:-1, None] * (knots[1:] / knots[:-1])[:, None] ** np.linspace(0, 1, steps + 1)
    values = hazards(jnp.append(grid[:, :-1], knots[-1]))
    values = jnp.where(values > _CERTAIN_FAILURE, _CERTAIN_FAILURE, values)

    totals, rises = values.sum(1), jnp.diff(values, axis=0)

    def surviving(stride: int) -> Float[Array, " step"]:
        at = totals[::stride]
        return jnp.repeat(_mean_survival(at[:-1], at[1:]), stride)

    exposed = (64 * surviving(1) - 20 * surviving(2) + surviving(4)) / 45
    pieces = (exposed[:, None] * rises).reshape(len(grid), steps, -1).sum(1)
    early = len(_EARLY_KNOTS)
    first = pieces[:early].sum(0) - jnp.expm1(-values[0].sum()) * normalised(values[:1])
    return normalised(jnp.maximum(jnp.concatenate([first, pieces[early:]]), 0.0))


@with_partials_first
def _mean_survival(before: Array, after: Array) -> Array:
    """The mean of exp(-H), as H rises evenly between these values."""
    is_flat = jnp.abs(after - before) < 1e-8
    rise = jnp.where(is_flat, 1.0, after - before)
    return jnp.exp(-before) * jnp.where(is_flat, 1 - (after - before) / 2, -jnp.expm1(-rise) / rise)


def normalised(amounts: Float[Array, "... cause"]) -> Float[Array, "... cause"]:
    """Shares that sum to 1; equal ones where there is nothing to share."""
    total = amounts.sum(-1, keepdims=True)
    # Derivatives square this divisor, so a vanishing total must not reach it.
    nothing = jnp.abs(total) < 1e-100
    return jnp.where(nothing, 1 / amounts.shape[-1], amounts / jnp.where(nothing, 1.0, total))
