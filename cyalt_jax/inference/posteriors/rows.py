"""The posteriors of some data sets of one design: a single one, or a block of a study's."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.limits.delta import joint, natural_values
from cyalt_jax.inference.limits.fitted_rows import stretched_values
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.posteriors.density import BayesianModel, WeightedData
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.inference.posteriors.weighing import sampled
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.hypothesis import equalities
from cyalt_jax.model.values import named
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.runtime.rows import over_rows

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


class Chains(NamedTuple):
    """Each row's draws, and their checks. Those of known parameters are NaN.

    A parameter `leans` if the default prior shapes its posterior.
    """

    theta: Float[np.ndarray, "row chain draw parameter"]
    mixing: Mixing
    divergences: np.ndarray
    leans: Bool[np.ndarray, "row parameter"]
    mode_shares: Float[np.ndarray, "row mode"]


def has_posterior(bayesian: BayesianModel, modes: Modes) -> np.ndarray:
    """For each row, whether it has a mode. A prior that is NaN near one is an error."""
    for point in modes.undefined_at[~np.isnan(modes.undefined_at).any(1)]:
        where = equalities(named(bayesian.model, to_theta(bayesian.model, point)))
        raise CyaltError(
            f"The prior is NaN at {where}. It must return a log density wherever the parameters "
            "can be. Mend it, or narrow their range with `bounds`."
        )
    has_mode = np.isfinite(modes.cov[:, 0]).all((1, 2)) & (modes.share[:, 0] > 0)
    # The width of every interval follows from the shapes, so a convention may not set one.
    return has_mode & ~modes.left_open[:, bayesian.prior.shapes & bayesian.prior.defaulted].any(1)


def chains_of_rows(
    bayesian: BayesianModel,
    weighted: WeightedData,
    modes: Modes,
    seeds: np.ndarray,
    chains: int,
    draws: int,
) -> Chains:
    x, divergences, mode_shares = sampled(bayesian, weighted, modes, seeds, chains, draws)
    lower, upper, *_ = bayesian.region
    theta = np.clip(to_theta(bayesian.model, x), lower, upper)
    checks = *mixing_of(x), prior_shares(x, weighted.precision)
    rhat, ess, shares = np.where(bayesian.region.free, checks, np.nan)
    leans = (shares > LEANS) | modes.left_open
    return Chains(theta, Mixing(rhat, ess), divergences, leans, mode_shares)


def values_of_draws(quantities: Sequence[Quantity], theta: np.ndarray, work: int) -> np.ndarray:
    """[..., value], for draws [..., parameter]."""
    flat = theta.reshape(-1, theta.shape[-1])
    functions, domains = joint(quantities)
    found = natural_values(domains, over_rows(stretched_values, work, (functions,), flat))
    return found.reshape(*theta.shape[:-1], -1)


def percentiles(values: Float[np.ndarray, "... draw"], shares: list[float]) -> np.ndarray:
    """[share, ...], as `numpy.quantile` gives them, but infinite draws do not make them NaN."""
    ordered, places = np.sort(values), np.array(shares) * (values.shape[-1] - 1)
    left, right = (ordered[..., edge(places).astype(int)] for edge in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = left + (right - left) * (places % 1)
    found = np.where(np.isinf(left), left, np.where(np.isinf(right), right, between))
    # NaN sorts last.
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, found), -1, 0)
