"""What can be wrong with one posterior, in words that name the remedy."""

import numpy as np

from cyalt_jax.inference.posteriors.density import BayesianModel, WeightedData
from cyalt_jax.inference.posteriors.rows import Chains

_HIGHEST_RHAT, _LEAST_ESS, MOST_DIVERGENT = 1.01, 400, 0.01


def improper_notes(
    bayesian: BayesianModel, weighted: WeightedData, endless: np.ndarray
) -> list[str]:
    if not endless.any():
        return []
    names = np.array(list(bayesian.model.parameters))[endless]
    reason = " Above beta = 0 the loss is bounded, so no flat prior serves." * bool(weighted.beta)
    return [
        f"The posterior is improper: its density does not fall off along {' and '.join(names)}."
        f"{reason} The draws show only the region near the mode. Use a proper prior or `bounds`, "
        "or give the prior as a mapping, which leaves the other parameters to the default."
    ]


def chain_notes(bayesian: BayesianModel, chains: Chains) -> list[str]:
    names, (rhat, ess), notes = list(bayesian.model.parameters), chains.mixing, []
    free, total = bayesian.region.free, chains.theta[..., 0].size
    rhat, ess = np.nan_to_num(rhat, nan=np.inf), np.nan_to_num(ess)
    if (worst := rhat.max(where=free, initial=1)) > _HIGHEST_RHAT:
        notes.append(
            f"The chains disagree: R-hat is {worst:.3f} for {names[list(rhat).index(worst)]}, and "
            f"should be under {_HIGHEST_RHAT}. Ask for more `draws`. If that does not help, the "
            "data leave the posterior too wide: use a tighter prior."
        )
    elif (least := ess.min(where=free, initial=np.inf)) < _LEAST_ESS:
        notes.append(
            f"The effective sample size is only {least:.0f}, so the limits are rough. For "
            f"{_LEAST_ESS} or more, ask for more `draws`."
        )
    if chains.divergences > MOST_DIVERGENT * total:
        notes.append(
            f"{chains.divergences} of {total} transitions diverged, so the chains may have missed "
            "a narrow part of the posterior. Use a tighter prior, or state a shape in "
            "`known`. If the prior drops to 0 somewhere, give that edge in `bounds`."
        )
    return notes


def leaning_notes(bayesian: BayesianModel, chains: Chains, has_estimate: bool) -> list[str]:
    names = np.array(list(bayesian.model.parameters))[chains.leans]
    if not len(names):
        return []
    why = "say little" if has_estimate else "alone give no estimate"
    return [
        f"The data {why}, and the result for {', '.join(names)} leans on the default prior, "
        "which is only a convention. Give a `prior` that states what you know."
    ]
