"""Whether a posterior is proper, for which it must fall faster than 1 / distance along a ray."""

import numpy as np
from jaxtyping import Bool

from cyalt_jax.estimation.readings import checked_readings, samples_of
from cyalt_jax.inference.posteriors.density import BayesianModel, WeightedData, read_posteriors
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.runtime.rows import over_rows
from cyalt_jax.runtime.trees import rows_of

# The density is read where some coordinate has moved this far.
_DISTANCES = np.array([30.0, 100.0, 300.0])
_LEVEL = 10.0


@np.errstate(invalid="ignore", divide="ignore")
def endless_along(
    bayesian: BayesianModel, weighted: WeightedData, modes: Modes
) -> Bool[np.ndarray, "row parameter"]:
    """The parameters that move along a ray on which the density does not fall off, if any does."""
    if bayesian.prior.own is None or not len(modes.x):
        return np.zeros(modes.undefined_at.shape, bool)
    (lower, upper), free, rows = bayesian.box, bayesian.region.free, np.arange(len(modes.x))
    # The axes, and the ridges on which the other parameters make up for each.
    rays = np.hstack([np.diag(1.0 * free) + 0 * modes.cov[:, 0], modes.cov[:, 0]])
    rays = np.hstack([rays, -rays]) / np.tile(np.abs(rays).max(2), 2)[..., None]
    points = modes.x[:, None, :1] + _DISTANCES[:, None, None] * rays[:, None]
    x, shape = points.reshape(-1, len(free)), points.shape[:3]
    each = rows_of(weighted, rows.repeat(len(x) // len(rows)))
    logs = np.log(_DISTANCES)[:, None] - read_posteriors(bayesian, over_rows, x, each).loss.reshape(
        shape
    )
    at, checks = checked_readings(
        bayesian.problem, x, samples_of(bayesian.problem, each.data, each.beta)
    )
    losses = (each.weight * checks.units * at.loss).reshape(shape)
    is_inside = np.all((lower <= points) & (points <= upper), 3)
    endless = np.all(is_inside & np.isfinite(logs), 1) & np.all(np.diff(logs, axis=1) >= 0, 1)
    # A ray that is still climbing out of a trough has yet to show where it leads.
    endless &= losses[:, -1] > losses[:, -2] - _LEVEL
    return endless.any(1, keepdims=True) & (np.abs(rays[rows, endless.argmax(1)]) > 0.01)
