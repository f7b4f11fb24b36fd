"""The density power divergence: zero at a perfect fit, and Kullback-Leibler at beta = 0."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.layout import Layout, PerCell
from cyalt_jax.losses.loss import UNDERFLOW, Densities, Loss, Observed, PerParameterAndCell, Terms

# From this beta up, an outcome whose density has underflowed has no weight to speak of.
_BETA_THAT_IGNORES_UNDERFLOW = 0.05
LOG_UNDERFLOW = np.log(UNDERFLOW)


def density_power(
    observed: Observed, p: PerCell, log_density: PerCell, slopes: PerParameterAndCell
) -> Terms:
    """The divergence over any outcomes: cells, exact times or quadrature nodes.

    `p` is the share of units that the model expects at an outcome, which is 0 at an exact time.
    `observed.prepared` holds the log of the density that the data show, its power beta, and a
    factor on the powers of both densities.
    """
    shares, beta, (log_shares, powered_shares, emphasis) = observed
    powered = emphasis * jnp.exp(beta * log_density)
    residuals = powered * (p - shares)
    divergence = residuals - shares * powered_shares * box_cox(log_density - log_shares, beta)
    is_ruled_out = (log_density <= LOG_UNDERFLOW) & (shares > 1e-100)
    divergence = jnp.where(
        is_ruled_out & (beta < _BETA_THAT_IGNORES_UNDERFLOW), jnp.inf, divergence
    )
    return Terms(divergence, residuals, powered * slopes, powered * p)


def box_cox(log_x: Array, beta: Array) -> Array:
    """(x^beta - 1) / beta. It tends to log x, so a vanishing beta stands in for 0."""
    above_zero = jnp.maximum(beta, 1e-100)
    return jnp.expm1(above_zero * log_x) * (1 / above_zero)


@jax.tree_util.register_static
@dataclass(frozen=True)
class DensityPower(Loss):
    """The paper's compares the cells' probabilities, and the log-time loss their densities."""

    compares_densities: bool = False
    is_density_power = True
    is_likelihood_at_zero = True

    def observe(self, shares: PerCell, beta: Array, layout: Layout, units: Array) -> Observed:
        # An empty cell's log shows only in derivatives by its count, where this serves for -inf.
        logs = jnp.log(jnp.where(shares > UNDERFLOW, shares, jnp.exp(-200 / (1 + beta))))
        emphasis = layout.widths**-beta if self.compares_densities else jnp.ones(())
        return Observed(shares, beta, (logs, emphasis * jnp.exp(beta * logs), emphasis))

    def terms(self, observed: Observed, p: PerCell, slopes: PerParameterAndCell) -> Terms:
        empty = p <= UNDERFLOW
        log_p = jnp.where(empty, LOG_UNDERFLOW, jnp.log(jnp.where(empty, 1.0, p)))
        return density_power(observed, p, log_p, slopes)

    def weights(self, observed: Observed, p: PerCell) -> PerCell:
        return observed.prepared[-1] * jnp.maximum(p, UNDERFLOW) ** observed.beta

    def density_terms(self, at: Densities, shown: PerCell, slopes: PerParameterAndCell) -> Terms:
        observed = Observed(at.shares, at.beta, (shown, jnp.exp(at.beta * shown), jnp.ones(())))
        return density_power(observed, at.p, at.logs, slopes)

    def density_effects(self, at: Densities, slopes: PerParameterAndCell) -> PerParameterAndCell:
        return self.density_weights(at, at.logs) * slopes

    def density_weights(self, at: Densities, logs: PerCell) -> PerCell:
        return jnp.exp(at.beta * logs)


DPD = DensityPower()
LOG_TIME = DensityPower(compares_densities=True)
