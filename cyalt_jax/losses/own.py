"""A loss that a user writes in the shares of a group's cells, differentiated by JAX."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.layout import Layout, PerCell
from cyalt_jax.losses.loss import Loss, Observed, PerParameterAndCell, Terms
from cyalt_jax.runtime.frozen import FrozenFunction

# A user's loss sees no share below this: too small to matter, but its fifth power is not 0.
_LEAST_SHARE = 1e-60


@jax.tree_util.register_static
@dataclass(frozen=True)
class OwnLoss(Loss):
    """`function(observed, p, beta)` of one group, less its value at a perfect fit."""

    function: FrozenFunction
    has_fixed_cells = True

    def observe(self, shares: PerCell, beta: Array, layout: Layout, units: Array) -> Observed:
        def in_group(own: Array) -> tuple[Array, Array]:
            typical = (own + 1 / len(own)) / 2
            # Alternating signs, as a loss can be flat along p itself.
            direction = typical * (-1.0) ** np.arange(len(own))
            scale = direction @ self.curvature_along(direction, typical, beta)
            return self.function(own, own, beta)[None], scale[None]

        shares = _floored(shares)
        return Observed(shares, beta, jax.vmap(in_group)(shares))

    def terms(self, observed: Observed, p: PerCell, slopes: PerParameterAndCell) -> Terms:
        shares, beta, (perfect, scale) = observed
        with_gradient = jax.value_and_grad(self.function, 1)
        value, gradient = jax.vmap(with_gradient, (0, 0, None))(shares, _floored(p), beta)
        in_groups = jax.vmap(self.curvature_along, (0, 0, None))
        effects = jax.vmap(in_groups, (0, None, None))(p * slopes, _floored(p), beta)
        return Terms(value[:, None] - perfect, p * gradient / (1 + beta), effects, scale)

    def weights(self, observed: Observed, p: PerCell) -> PerCell:
        def in_group(own: Array) -> Array:
            return jnp.diag(
                jax.vmap(self.curvature_along, (0, None, None))(jnp.diag(own), own, observed.beta)
            )

        return jax.vmap(in_group)(_floored(p))

    def curvature_along(self, direction: Array, p: Array, beta: Array) -> Array:
        """d²l/dp² times `direction`, for one group whose observed shares are `p`."""
        gradient = jax.grad(lambda fitted: self.function(p, fitted, beta))
        return jax.jvp(gradient, (p,), (direction,))[1] / (1 + beta)


def _floored(shares: PerCell) -> PerCell:
    # Tested this way round so that a NaN stays one.
    return jnp.where(shares < _LEAST_SHARE, _LEAST_SHARE, shares)
