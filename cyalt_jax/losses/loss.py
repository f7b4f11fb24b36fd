"""How far a group's observed shares are from the model's: a DPD, or a user's loss."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, PerCell
from cyalt_jax.model.frozen import FrozenFunction

PerParameterAndCell = Float[Array, "parameter group cell"]
PerGroup = Float[Array, "group 1"]

# Below this a probability has underflowed; from this beta up, such a cell's weight p^beta is nil.
UNDERFLOW = 1e-300
_BETA_THAT_IGNORES_UNDERFLOW = 0.05
# A user's loss sees no share below this: too small to matter, but its fifth power is not 0.
_LEAST_SHARE = 1e-60


class Observed(NamedTuple):
    """The observed shares and beta, and what a loss can work out from them once."""

    shares: PerCell
    beta: Array
    prepared: tuple[Array, ...]


class Terms(NamedTuple):
    """A loss and its derivatives at one theta, before the groups are weighted.

    With l the loss over 1 + beta and W the gradient of p, `residuals` is p·dl/dp, and `effects`
    is W·d²l/dp² at a perfect fit. `scale` is the loss's size: 1 for the likelihood.
    """

    divergence: PerCell | PerGroup
    residuals: PerCell
    effects: PerParameterAndCell
    scale: PerCell | PerGroup


@jax.tree_util.register_static
@dataclass(frozen=True)
class DensityPower:
    """The density power divergence: zero at a perfect fit, and Kullback-Leibler at beta = 0.

    The paper's compares the cells' probabilities. In `log_time` it compares their densities.
    """

    log_time: bool = False

    def observe(self, shares: PerCell, beta: Array, layout: Layout) -> Observed:
        # An empty cell's log shows only in derivatives by its count, where this serves for -inf.
        logs = jnp.log(jnp.where(shares > UNDERFLOW, shares, jnp.exp(-200 / (1 + beta))))
        emphasis = layout.widths**-beta if self.log_time else jnp.ones(())
        return Observed(shares, beta, (logs, emphasis * jnp.exp(beta * logs), emphasis))

    def terms(self, observed: Observed, p: PerCell, slopes: PerParameterAndCell) -> Terms:
        shares, beta, (log_shares, powered_shares, emphasis) = observed
        empty = p <= UNDERFLOW
        log_p = jnp.where(empty, np.log(UNDERFLOW), jnp.log(jnp.where(empty, 1.0, p)))
        powered = emphasis * jnp.exp(beta * log_p)
        residuals = powered * (p - shares)
        # expm1(b·x) / b tends to x, so a vanishing b stands in for beta = 0.
        above_zero = jnp.maximum(beta, 1e-100)
        box_cox = jnp.expm1(above_zero * (log_p - log_shares)) * (1 / above_zero)
        impossible = empty & (shares > 1e-100) & (beta < _BETA_THAT_IGNORES_UNDERFLOW)
        divergence = jnp.where(impossible, jnp.inf, residuals - shares * powered_shares * box_cox)
        return Terms(divergence, residuals, powered * slopes, powered * p)

    def weights(self, observed: Observed, p: PerCell) -> PerCell:
        """What a unit in each cell counts for, against the likelihood."""
        return observed.prepared[-1] * jnp.maximum(p, UNDERFLOW) ** observed.beta


@jax.tree_util.register_static
@dataclass(frozen=True)
class OwnLoss:
    """`function(observed, p, beta)` of one group, less its value at a perfect fit."""

    function: FrozenFunction

    def observe(self, shares: PerCell, beta: Array, layout: Layout) -> Observed:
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


Loss = DensityPower | OwnLoss
DPD = DensityPower()
LOG_TIME = DensityPower(log_time=True)
BY_NAME = {"dpd": DPD, "log-time": LOG_TIME}


def is_density_power(loss: Loss) -> bool:
    """Whether beta has its usual meaning, so that 0 gives the likelihood."""
    return not isinstance(loss, OwnLoss)


def _floored(shares: PerCell) -> PerCell:
    # Tested this way round so that a NaN stays one.
    return jnp.where(shares < _LEAST_SHARE, _LEAST_SHARE, shares)
