"""Every row's estimates and limits of some quantities, by any methods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cyalt_jax.inference.limits.delta import Delta, delta_method, joint, natural_values
from cyalt_jax.inference.limits.fitted_rows import FittedRows, ResampleCounts
from cyalt_jax.inference.limits.intervals import (
    BOOTSTRAPS,
    PROFILES,
    Limits,
    Quantity,
    normal_quantile,
)
from cyalt_jax.inference.limits.life_limits import diverges_at, steps_to_edge
from cyalt_jax.inference.limits.profiles import profile_ends
from cyalt_jax.inference.limits.resampling import bootstrap_ends

# The rows in a piece of work that takes seconds at most, where a method takes many fits a row.
_ROWS_AT_A_TIME = dict.fromkeys(PROFILES, 1024) | dict.fromkeys((*BOOTSTRAPS, "posterior"), 128)


class RowLimits(NamedTuple):
    """The values are those of all the quantities in turn. NaN marks a row that has none.

    `is_open` says that some profile never reached its limit.
    """

    value: Float[np.ndarray, "row value"]
    stderr: Float[np.ndarray, "row value"]
    limits: dict[str, Float[np.ndarray, "row 2 value"]]
    resamples: ResampleCounts
    is_open: bool = False


def rows_at_a_time(methods: Sequence[str], usual: int) -> int:
    return min([usual, *(_ROWS_AT_A_TIME.get(method, usual) for method in methods)])


def limits_of_rows(
    rows: FittedRows, quantities: Sequence[Quantity], methods: Sequence[str], wanted: Limits
) -> RowLimits:
    """Of `wanted`, the method and the seed are not used."""
    z, side = normal_quantile(wanted.confidence, wanted.side), wanted.side
    functions, domains = joint(quantities)
    owner = np.repeat(range(len(quantities)), [quantity.size for quantity in quantities])
    extremes = np.hstack([quantities[at].extremes for at in owner])
    delta, is_open = delta_method(rows, quantities, z), False
    is_defined = np.isfinite(delta.value) & np.isfinite(delta.error)
    asked = np.array([[side != "upper"], [side != "lower"]])

    def natural(ends: np.ndarray) -> np.ndarray:
        return natural_values(domains, ends)

    found = {"transformed": delta.transformed}
    found["direct"] = delta.value[:, None] + np.array([[-z], [z]]) * delta.stderr[:, None]
    if "transformed" in methods and any(quantity.limits for quantity in quantities):
        found["transformed"] = natural(_with_own_limits(rows, quantities, owner, delta, z))
    for method in set(methods) & set(PROFILES):
        ends = profile_ends(rows, quantities, z * asked, adjusts=method != "profile")
        found[method] = natural(ends)
        is_open |= bool((np.isinf(ends) & np.isfinite(delta.centre)[:, None]).any())
    resamples = np.zeros(4, int)
    if bootstraps := [method for method in methods if method in BOOTSTRAPS]:
        at = delta.centre, delta.slopes
        each, resamples = bootstrap_ends(rows, functions, *at, z, wanted.replications, bootstraps)
        found |= dict(zip(bootstraps, map(natural, each), strict=True))

    # A profile has been to the heavy tails itself.
    checked = [] if side == "lower" or set(methods) <= set(PROFILES) else quantities
    unbounded = _unbounded(rows, checked, owner, z)
    is_endless, limits = np.isposinf(delta.value)[:, None], {}
    for method in methods:
        ends = found[method] if method == "direct" else np.clip(found[method], *extremes)
        if method not in PROFILES:
            ends[:, 1][unbounded & ~np.isnan(ends[:, 1])] = np.inf
        if not (is_defined.all() and asked.all()):
            # Of an infinite estimate, only a profile can find a lower limit.
            is_given = asked & (~is_endless | (np.isfinite(ends) & (method in PROFILES)))
            ends = np.where(is_given, ends, extremes)
            ends = np.where(is_defined[:, None] | is_endless, ends, np.nan)
        limits[method] = ends
    stderr = np.where(is_endless[:, 0], np.inf, delta.stderr)
    return RowLimits(delta.value, stderr, limits, resamples, is_open)


def _with_own_limits(
    rows: FittedRows, quantities: Sequence[Quantity], owner: np.ndarray, delta: Delta, z: float
) -> np.ndarray:
    """Under a changing stress the limits of a life take a search, which goes row by row."""
    ends = delta.centre[:, None] + np.array([[-z], [z]]) * delta.error[:, None]
    for at, quantity in enumerate(quantities):
        if quantity.limits:
            for row in np.flatnonzero(np.isfinite(ends[..., owner == at]).any((1, 2))):
                ends[row][:, owner == at] = quantity.limits(rows.theta[row], rows.cov[row], z)
    return ends


def _unbounded(
    rows: FittedRows, quantities: Sequence[Quantity], owner: np.ndarray, z: float
) -> np.ndarray:
    """[row, value]: whether parameters within z standard errors make the value infinite."""
    found, model = np.zeros((len(rows), len(owner)), bool), rows.problem.model
    for at, quantity in enumerate(quantities):
        if quantity.can_diverge:
            shared, steps = (
                (model, rows.region, quantity.stretched),
                steps_to_edge(model, rows.cov, z),
            )
            found[:, owner == at] = rows.map(diverges_at, shared, rows.theta, steps)[:, None]
    return found
