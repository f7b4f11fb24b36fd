"""The posteriors of a study's replications, in the form that its tallies take."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from cyalt_jax.errors import warn
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.limits.methods import RowLimits
from cyalt_jax.inference.limits.protocol import Method
from cyalt_jax.inference.posteriors.density import BayesianModel
from cyalt_jax.inference.posteriors.modes import modes_of_rows
from cyalt_jax.inference.posteriors.notes import MOST_DIVERGENT
from cyalt_jax.inference.posteriors.priors import Prior
from cyalt_jax.inference.posteriors.propriety import endless_along
from cyalt_jax.inference.posteriors.result import credible_shares
from cyalt_jax.inference.posteriors.rows import (
    Chains,
    chains_of_rows,
    has_posterior,
    percentiles,
    values_of_draws,
)
from cyalt_jax.inference.posteriors.weighing import parts_of
from cyalt_jax.runtime.rows import lanes_for
from cyalt_jax.runtime.trees import rows_of

# What is summed over the replications that have a posterior.
CHECKS = ("sampled", "ess", "unmixed", "diverged", "multimodal", "leaning", "improper")

_CHAINS = 4
# Among a thousand short chains, some would pass the limits of a single posterior by chance.
_HIGHEST_RHAT, _LEAST_ESS = 1.05, 100
_TOLERATED = 0.05
# A second mode is counted if it has this share of the mass.
_WEIGHTY = 0.01
_FAULTS = {
    "unmixed": "had chains that did not mix. Ask for more `draws`, or use a tighter prior",
    "diverged": "had many divergent transitions. Use a tighter prior on the shape",
    "leaning": "leant on the default prior, which is only a convention. Give a prior of your own",
    "improper": "were improper. Use a proper prior; above beta = 0, no flat one serves",
}


POSTERIOR = Method("posterior", cast(Any, None), rows_at_a_time=128)


class Sampling(NamedTuple):
    prior: Prior
    draws: int
    calibrate: bool


def posteriors_of_rows(
    rows: FittedRows, sampling: Sampling, quantities: Sequence[Quantity], confidence: float
) -> tuple[RowLimits, Float[np.ndarray, " check"]]:
    """Medians, standard deviations and credible limits, and the sums of `CHECKS`."""
    prior, (_, draws, calibrate) = sampling.prior.for_compiling(), sampling
    figures, checks = np.full((4, len(rows), len(quantities)), np.nan), np.zeros(len(CHECKS))
    predicted = np.full((len(rows), 2, len(quantities)), np.nan)
    fleets = [(at, each.future) for at, each in enumerate(quantities) if each.future]
    for positions, alike in rows.at_each_beta(~np.isnan(rows.beta)):
        bayesian = BayesianModel(
            alike.problem, prior.within(rows.region), prior, np.bool(calibrate)
        )
        weighted, modes = modes_of_rows(bayesian, alike.data, alike.beta, alike.theta)
        usable = np.flatnonzero(has_posterior(bayesian, modes))
        # A block runs as many sets of chains as any of its rows needs.
        usable = usable[np.argsort(parts_of(modes)[usable], stable=True)]
        size = max(lanes_for(alike.problem.work, _CHAINS * len(usable)) // _CHAINS, 1)
        for part in (usable[first : first + size] for first in range(0, len(usable), size)):
            # Every block has one size, so that one compiled program serves.
            block = rows_of((weighted, modes, alike.seeds), np.resize(part, size))
            chains = rows_of(chains_of_rows(bayesian, *block, _CHAINS, draws), slice(len(part)))
            theta = chains.theta.reshape(len(part), _CHAINS * draws, -1)
            values = values_of_draws(quantities, theta, alike.problem.work).mT
            figures[:3, positions[part]] = percentiles(values, credible_shares(confidence, "both"))
            with np.errstate(invalid="ignore", over="ignore"):
                figures[3, positions[part]] = values.std(-1, ddof=1)
            for (row, own), (at, fleet) in product(
                zip(positions[part], theta, strict=True), fleets
            ):
                predicted[row, :, at] = fleet.ends(own[0], own, (1 - confidence) / 2, False)[:, 0]
            checks[:-1] += _checks(chains)
        checks[-1] += endless_along(bayesian, *rows_of((weighted, modes), usable)).any(1).sum()
    # The posterior's limits are also its default ones.
    limits = dict.fromkeys(("posterior", "transformed"), figures[1:3].swapaxes(0, 1))
    limits["prediction"] = predicted
    spread = np.where(np.isnan(figures[3]) & ~np.isnan(figures[0]), np.inf, figures[3])
    return RowLimits(figures[0], spread, limits, np.zeros(4, int)), checks


def _checks(chains: Chains) -> np.ndarray:
    rhat, ess = np.fmax.reduce(chains.mixing.rhat, 1), np.fmin.reduce(chains.mixing.ess, 1)
    by_row = (
        np.ones(len(ess)),
        np.nan_to_num(ess),
        ~((rhat <= _HIGHEST_RHAT) & (ess >= _LEAST_ESS)),
        chains.divergences > MOST_DIVERGENT * chains.theta[0, ..., 0].size,
        np.sort(chains.mode_shares)[:, -2] >= _WEIGHTY,
        chains.leans.any(1),
    )
    return np.sum(by_row, 1)


def warn_of_posteriors(checks: Float[np.ndarray, "setting check"]) -> None:
    shares = dict(zip(CHECKS, (checks / np.maximum(checks[:, :1], 1)).max(0), strict=True))
    for name, fault in _FAULTS.items():
        if shares[name] > (0 if name == "improper" else _TOLERATED):
            warn(f"Up to {shares[name]:.1%} of a setting's posteriors {fault}. See `posteriors`.")
