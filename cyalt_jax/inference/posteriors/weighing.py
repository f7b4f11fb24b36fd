"""Draws that give separate modes their true weights.

Chains seldom cross from one mode to another. So the density is split into a part for each mode,
each part has its own chains, and their draws are mingled in proportion to the parts' masses.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri, logsumexp, softmax

from cyalt_jax.inference.posteriors.chains import STREAM, Draws, Peaks, draws_of_part
from cyalt_jax.inference.posteriors.density import BayesianModel, WeightedData
from cyalt_jax.inference.posteriors.modes import Modes

# A mode gets chains if Laplace's approximation, which can be well off, gives it this share.
_WORTH_CHAINS = 0.001
# The share of a normal's mass that is cut off, since a part's tails can be lighter.
_CUT_OFF = 0.2


def parts_of(modes: Modes) -> Int[np.ndarray, " row"]:
    """The number of modes that get chains."""
    return np.sum(modes.share >= _WORTH_CHAINS, 1)


def sampled(
    bayesian: BayesianModel,
    weighted: WeightedData,
    modes: Modes,
    seeds: np.ndarray,
    chains: int,
    draws: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's draws [chain, draw, parameter], its divergences, and the shares of its modes."""
    rows, count, free = np.arange(len(seeds))[:, None], parts_of(modes), bayesian.region.free
    places = np.arange(modes.share.shape[1])
    has_chains, both_free = places < count[:, None], np.outer(free, free)
    # Places with no chains repeat the first, so that every row has the same work.
    x, cov = (each[rows, places * has_chains] for each in (modes.x, modes.cov))
    precision = np.linalg.inv(np.where(both_free, cov, np.eye(len(free))))
    height = modes.share * has_chains * np.exp(np.linalg.slogdet(precision)[1] / 2)

    parts = []
    for part in range(count.max()):
        own = np.where(part < count, part, 0)[:, None]
        order = rows, (places + own) % len(places)
        peaks = Peaks(x[order], precision[order] * both_free, height[order] / height[rows, own])
        numbers = part * chains + np.arange(chains)
        parts.append(draws_of_part(bayesian, weighted, peaks, cov[:, part], seeds, numbers, draws))

    masses = np.full(has_chains.shape, -np.inf)
    masses[:, : len(parts)] = np.column_stack([_log_mass(each) for each in parts])
    weights = softmax(np.where(has_chains, masses, -np.inf), 1)
    picks = np.stack([_mingled(*each, chains, draws) for each in zip(weights, seeds, strict=True)])
    at = picks, *np.indices(picks.shape, sparse=True)
    _, drawn, diverged, _ = (np.stack(each)[at] for each in zip(*parts, strict=True))
    weighed = np.sum(modes.share * has_chains, 1, keepdims=True)
    return drawn, diverged.sum((1, 2)), np.where(has_chains, weights * weighed, modes.share)


def _log_mass(part: Draws) -> Float[np.ndarray, " row"]:
    """Up to a constant, by the identity of Gelfand and Dey: 1 / mass = E[normal / density]."""
    gaps, size = part.z - part.z.mean(2, keepdims=True), part.z.shape[-1]
    cov = gaps.mT @ gaps / gaps.shape[2] + 1e-12 * np.eye(size)
    distances = np.sum(gaps @ np.linalg.inv(cov) * gaps, -1)
    log_normal = -(distances + np.linalg.slogdet(cov)[1][..., None]) / 2
    is_near = distances < chdtri(size, _CUT_OFF)
    return -logsumexp(np.where(is_near, log_normal - part.log_density, -np.inf), (1, 2))


def _mingled(weights: np.ndarray, seed: int, chains: int, draws: int) -> np.ndarray:
    """The part that supplies each draw: each as often as its weight says, in a random order."""
    ranks = np.random.default_rng([STREAM, int(seed) % 2**64]).permutation(chains * draws)
    return np.searchsorted(np.cumsum(weights), (ranks + 0.5) / len(ranks)).reshape(chains, draws)
