"""Whether a posterior is proper, for which it must fall faster than 1 / distance along a ray."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from cyalt_jax.inference.posteriors.density import Belief, Evidence, log_prior, weighted_loss
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.runtime.blocks import blockwise, one_by_one
from cyalt_jax.runtime.buffers import over_rows
from cyalt_jax.runtime.lanes import vmap_lanes

# The density is read where some coordinate has moved this far.
_DISTANCES = np.array([30.0, 100.0, 300.0])
_LEVEL = 10.0


def endless_along(
    belief: Belief, evidence: Evidence, modes: Modes
) -> Bool[np.ndarray, "row parameter"]:
    """The parameters that move along a ray on which the density does not fall off, if any does."""
    if belief.prior.own is None or not len(modes.x):
        return np.zeros(modes.undefined_at.shape, bool)
    work = belief.problem.work * 4 * len(_DISTANCES) * len(belief.region.free)
    return over_rows(blockwise(_endless, one_by_one), work, (belief,), modes.x, modes.cov, evidence)


def _endless(belief: Belief, modes: Array, covs: Array, evidence: Evidence) -> Array:
    (lower, upper), free = belief.box, belief.region.free
    # The axes, and the ridges on which the other parameters make up for each.
    rays = jnp.vstack([jnp.diag(1.0 * free), covs[0]])
    rays = jnp.vstack([rays, -rays]) / jnp.tile(jnp.abs(rays).max(1), 2)[:, None]
    points = modes[0] + jnp.vstack([distance * rays for distance in _DISTANCES])
    sample = belief.problem.sample(evidence.data, evidence.beta)

    def parts(x: Array) -> tuple[Array, Array]:
        return log_prior(belief, evidence, x), weighted_loss(sample, evidence.weight, x)[0]

    priors, losses = (each.reshape(len(_DISTANCES), -1) for each in vmap_lanes(parts)(points))
    logs = priors - losses + np.log(_DISTANCES)[:, None]
    is_inside = jnp.all((lower <= points) & (points <= upper), 1).reshape(logs.shape)
    endless = jnp.all(is_inside & jnp.isfinite(logs), 0) & jnp.all(jnp.diff(logs, axis=0) >= 0, 0)
    # A ray that is still climbing out of a trough has yet to show where it leads.
    endless &= losses[-1] > losses[-2] - _LEVEL
    return endless.any() & (jnp.abs(rays[jnp.argmax(endless)]) > 0.01)
