"""Whether a posterior is proper, for which it must fall faster than 1 / distance along a ray."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from cyalt_jax.inference.posteriors.density import Belief, Evidence, log_posterior
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.runtime.blocks import blockwise, one_by_one
from cyalt_jax.runtime.buffers import over_rows
from cyalt_jax.runtime.lanes import vmap_lanes

# The density is read where some coordinate has moved this far, and then ten times as far.
_FAR = 30.0


def endless_along(
    belief: Belief, evidence: Evidence, modes: Modes
) -> Bool[np.ndarray, "row parameter"]:
    """The parameters that move along a ray on which the density does not fall off, if any does."""
    if belief.prior.own is None or not len(modes.x):
        return np.zeros(modes.undefined_at.shape, bool)
    work = belief.problem.work * 8 * len(belief.region.free)
    return over_rows(blockwise(_endless, one_by_one), work, (belief,), modes.x, modes.cov, evidence)


def _endless(belief: Belief, modes: Array, covs: Array, evidence: Evidence) -> Array:
    (lower, upper), free = belief.box, belief.region.free
    # The axes, and the ridges on which the other parameters make up for each.
    rays = jnp.vstack([jnp.diag(1.0 * free), covs[0]])
    rays = jnp.vstack([rays, -rays]) / jnp.tile(jnp.abs(rays).max(1), 2)[:, None]
    points = modes[0] + jnp.vstack([_FAR * rays, 10 * _FAR * rays])
    logs = vmap_lanes(lambda x: log_posterior(belief, evidence, x)[0])(points)
    is_inside = jnp.all((lower <= points) & (points <= upper), 1)
    near, far = jnp.where(is_inside, logs, jnp.nan).reshape(2, -1)
    endless = jnp.isfinite(near + far) & (far + np.log(10) >= near)
    return endless.any() & (jnp.abs(rays[jnp.argmax(endless)]) > 0.01)
