"""The posteriors of some data sets of one design: a single one, or a block of a study's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cyalt_jax.data.hypothesis import equalities
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.limits.delta import joint, natural_values
from cyalt_jax.inference.limits.fitted_rows import stretched_values
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.posteriors.density import Belief, Evidence
from cyalt_jax.inference.posteriors.mixing import LEANS, Mixing, mixing_of, prior_shares
from cyalt_jax.inference.posteriors.modes import Modes
from cyalt_jax.inference.posteriors.weighing import sampled
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.values import named
from cyalt_jax.runtime.rows import over_rows


class Chains(NamedTuple):
    """Each row's draws, and their checks. Those of known parameters are NaN.

    A parameter `leans` if the default prior shapes its posterior.
    """

    theta: Float[np.ndarray, "row chain draw parameter"]
    mixing: Mixing
    divergences: np.ndarray
    leans: Bool[np.ndarray, "row parameter"]
    mode_shares: Float[np.ndarray, "row mode"]


def has_posterior(belief: Belief, modes: Modes) -> np.ndarray:
    """For each row, whether it has a mode. A prior that is NaN near one is an error."""
    for point in modes.undefined_at[~np.isnan(modes.undefined_at).any(1)]:
        where = equalities(named(belief.model, to_theta(belief.model, point)))
        raise CyaltError(
            f"The prior is NaN at {where}. It must return a log density wherever the parameters "
            "can be. Mend it, or narrow their range with `bounds`."
        )
    has_mode = np.isfinite(modes.cov[:, 0]).all((1, 2)) & (modes.share[:, 0] > 0)
    # The width of every interval follows from the shapes, so a convention may not set one.
    return has_mode & ~modes.left_open[:, belief.prior.shapes & belief.prior.defaulted].any(1)


def chains_of_rows(
    belief: Belief, evidence: Evidence, modes: Modes, seeds: np.ndarray, chains: int, draws: int
) -> Chains:
    x, divergences, mode_shares = sampled(belief, evidence, modes, seeds, chains, draws)
    lower, upper, *_ = belief.region
    theta = np.clip(to_theta(belief.model, x), lower, upper)
    checks = *mixing_of(x), prior_shares(x, evidence.precision)
    rhat, ess, shares = np.where(belief.region.free, checks, np.nan)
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
