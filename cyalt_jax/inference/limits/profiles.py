"""Profile limits: the values of a quantity that the divergence test does not reject.

From each row's estimate, the fit under "quantity = value" is followed outwards, by the secant
method, until the test rejects it. docs/methods.md has the method.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cyalt_jax.inference.limits.delta import delta_method
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import USUAL_METHOD, Quantity, normal_quantile
from cyalt_jax.inference.limits.inversion import Line, PerRow, followed, line_of
from cyalt_jax.inference.limits.life_limits import steps_to_edge
from cyalt_jax.inference.limits.median_bias import influence_at, median_bias
from cyalt_jax.inference.limits.protocol import Estimate, Method
from cyalt_jax.inference.limits.restricted_fits import (
    ByScipy,
    Entry,
    GivenUp,
    OnDevice,
)
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.status import succeeded

# Where to look first around an infinite estimate, in half-widths of a large-sample interval.
_REACH, _HALVINGS = 4, 9
# Fits at these betas lie near the other minima, if there are any.
_OTHER_BETAS = 0.01, 1.0


def profile(estimate: Estimate, confidence: float, adjusts: bool = False) -> tuple[Any, Any]:
    """If it `adjusts`, the test's root is taken about its mean, and not about 0."""
    rows, z = estimate.rows, normal_quantile(confidence)
    entries = [(quantity, at) for quantity in estimate.quantities for at in range(quantity.size)]
    ends = np.full((2, len(rows), len(entries)), np.nan)
    for positions, alike in rows.at_each_beta(succeeded(rows.status)):
        others, influence = _other_starts(alike), influence_at(alike) if adjusts else None
        for column, (quantity, at) in enumerate(entries):
            bias = median_bias(alike, influence, quantity, at) if influence else 0 * alike.beta
            value, starts, centre, error = _origins(alike, quantity, at, z)
            ends[:, positions, column] = value
            for side in np.flatnonzero(estimate.sides):
                sign = (-1, 1)[side]
                # At a low confidence, the bias must not carry a limit past the estimate.
                roots = z - sign * np.clip(bias, -z / 2, z / 2)
                # Across a step in stress, the bias at the estimate is not that at the limit.
                roots = np.maximum(roots, z) if quantity.limits else roots
                origin = np.where(value == sign * np.inf, value, centre)
                line = line_of(quantity, origin, error, sign, roots)
                entry = Entry(quantity.stretched, np.int64(at))
                found = _limits(alike, entry, line, [starts, *others])
                # A path from an infinite estimate can be rejected where it begins.
                is_empty = np.isinf(value) & (sign * found < sign * origin + 1e-3 * error)
                ends[side, positions, column] = np.where(is_empty, value, found)
    return tuple(estimate.natural(ends))


PROFILE = Method("profile", profile, rows_at_a_time=1024, sees_tails=True)
ADJUSTED_PROFILE = replace(PROFILE, name=USUAL_METHOD, limits=partial(profile, adjusts=True))


def _origins(
    rows: FittedRows, quantity: Quantity, at: int, z: float
) -> tuple[PerRow, np.ndarray, PerRow, PerRow]:
    """The estimates; and where each path begins: its parameters, value and standard error.

    An infinite estimate, such as the logit of a reliability that rounds to 0, can have a finite
    limit. Its path begins about where the values around it turn finite, found by bisection.
    """

    def read(where: FittedRows) -> tuple[np.ndarray, PerRow, PerRow]:
        delta = delta_method(where, [quantity])
        return where.theta.copy(), np.array(delta.centre[:, at]), np.array(delta.error[:, at])

    starts, centre, error = read(rows)
    estimate = centre.copy()
    lost = np.flatnonzero(np.isinf(estimate))
    reach = np.full(len(lost), _REACH * z)
    for halving in range(_HALVINGS if len(lost) else 0):
        is_beyond, least = np.zeros(len(lost), bool), np.full(len(lost), np.inf)
        for step in steps_to_edge(rows.problem.model, rows.cov[lost], 1).swapaxes(0, 1):
            moved = rows.picked(lost).moved_by(reach[:, None] * step)
            moved = replace(moved, theta=np.clip(moved.theta, rows.region.lower, rows.region.upper))
            thetas, values, errors = read(moved)
            is_beyond |= (values != estimate[lost]) & ~np.isnan(values)
            is_better = (np.abs(values) < least) & np.isfinite(errors)
            least[is_better] = np.abs(values[is_better])
            for whole, part in ((starts, thetas), (centre, values), (error, errors)):
                whole[lost[is_better]] = part[is_better]
        reach += np.where(is_beyond, -0.5, 0.5) * _REACH * z / 2**halving
    return estimate, starts, centre, error


def _other_starts(rows: FittedRows) -> list[np.ndarray]:
    """Those from which a restricted fit may be lower than the one that is followed."""
    is_likelihood = rows.beta[0] == 0 and rows.problem.loss.is_likelihood_at_zero
    if is_likelihood and on_probability_paper(rows.problem.model):
        return []
    found = (rows.estimates_at(np.float64(beta)) for beta in _OTHER_BETAS)
    others = (np.where(succeeded(at.status)[:, None], at.theta, rows.theta) for at in found)
    return [rows.theta, *others]


def _limits(rows: FittedRows, entry: Entry, line: Line, starts: list[np.ndarray]) -> PerRow:
    """What the device has lost, or a single fit never gave it, is followed with SciPy."""
    varies = np.flatnonzero((line.error > 0) & np.isfinite(line.centre) & (line.centre != line.end))
    distance = np.full(len(varies), np.nan)
    if not rows.single:
        distance = followed(OnDevice(rows, entry), line, varies, *starts)
    for at in np.flatnonzero(np.isnan(distance)):
        row = varies[at]
        fit = ByScipy(rows, row, entry, line.error[row], line.sign * line.z[row])
        try:
            found = followed(fit, line, varies[[at]], *starts)[0]
            distance[at] = np.inf if np.isnan(found) else found
        except GivenUp:
            # A single fit has a note to say so, and a batch counts the row as failed.
            distance[at] = np.inf if rows.single else np.nan
    limits = line.centre.copy()
    limits[varies] = np.where(np.isinf(distance), line.sign * np.inf, line.value(varies, distance))
    return limits
