"""Whether chains can be trusted, and how much of what they show is the default prior's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from cyalt_jax.runtime.compiled import compiled

Points = Float[np.ndarray, "row chain draw parameter"]

# The default prior matters once it gives this share of the precision in some direction.
LEANS = 0.1


class Mixing(NamedTuple):
    """R-hat and the effective sample size, each the worse of the bulk's and the tails'."""

    rhat: Float[np.ndarray, "row parameter"]
    ess: Float[np.ndarray, "row parameter"]


def mixing_of(x: Points) -> Mixing:
    """On the normal scores of split chains, as in Vehtari and others (2021)."""
    rows, chains, draws, parameters = x.shape
    halves = x[:, :, : draws // 2 * 2].transpose(0, 3, 1, 2).reshape(rows, parameters, -1)
    folded = np.abs(halves - np.median(halves, -1, keepdims=True))
    # NumPy sorts many times faster than XLA does on a CPU.
    order, count = np.argsort([halves, folded]), halves.shape[-1]
    scores = np.empty(order.shape)
    np.put_along_axis(scores, order, ndtri((np.arange(count) + 0.625) / (count + 0.25)), -1)
    rhat, ess = map(np.asarray, _of_scores(scores.reshape(-1, 2 * chains, draws // 2)))
    return Mixing(rhat.reshape(2, rows, -1).max(0), ess.reshape(2, rows, -1).min(0))


@compiled
def _of_scores(scores: Float[Array, "series chain draw"]) -> tuple[Array, Array]:
    from blackjax import diagnostics

    by_chain = jnp.moveaxis(scores, 0, -1)
    rhat = diagnostics.potential_scale_reduction(by_chain)
    return rhat, diagnostics.effective_sample_size(by_chain)


def prior_shares(x: Points, precision: np.ndarray) -> Float[np.ndarray, "row parameter"]:
    """The share of each parameter's variance that the default prior takes away, to first order."""
    gaps = (x - x.mean((1, 2), keepdims=True)).reshape(len(x), -1, x.shape[-1])
    cov = gaps.mT @ gaps / gaps.shape[1]
    variances = np.einsum("rii->ri", cov)
    return np.einsum("rii->ri", cov @ precision @ cov) / np.where(variances > 0, variances, np.inf)
