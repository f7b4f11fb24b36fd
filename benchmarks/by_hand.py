"""The paper's model in NumPy, with its hand-derived gradient. It uses none of the package."""

from typing import Any

import numpy as np
from scipy.special import ndtr, xlogy


def cells_and_gradient(theta: Any, design: Any) -> tuple[np.ndarray, np.ndarray]:
    """p[group, cell] and W[group, cell, parameter], for cyclic stress on one schedule."""
    alpha0, alpha1, sigma = theta
    floor, ceiling, tau = np.array([(s.floor, s.ceiling, s.tau) for s in design.stresses]).T
    high, low = tau * np.exp(-alpha1 * ceiling), (1 - tau) * np.exp(-alpha1 * floor)
    location, stress = alpha0 - np.log(high + low), (high * ceiling + low * floor) / (high + low)
    z = (np.log(design.inspections[0]) - location[:, None]) / sigma
    from_below = np.diff(ndtr(z), prepend=0, append=1)
    from_above = -np.diff(ndtr(-z), prepend=1, append=0)
    cells = np.where(np.pad(z, ((0, 0), (1, 0)), constant_values=-1) > 0, from_above, from_below)
    shift = -np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / sigma
    of_cdf = np.stack([shift, shift * stress[:, None], shift * z], axis=-1)
    return cells, np.diff(of_cdf, axis=1, prepend=0, append=0)


def loss(cells: np.ndarray, counts: Any, beta: float) -> float:
    """The weighted DPD as the paper prints it, without its term in the data alone."""
    counts = np.asarray(counts, float)
    if beta == 0:
        return -xlogy(counts, cells).sum() / counts.sum()
    units = counts.sum(1, keepdims=True)
    terms = units * cells ** (1 + beta) - (1 + 1 / beta) * counts * cells**beta
    return terms.sum() / counts.sum()


def score_and_matrices(theta: Any, design: Any, counts: Any, beta: float) -> tuple[Any, Any, Any]:
    """U, J and K."""
    cells, gradient = cells_and_gradient(theta, design)
    counts = np.asarray(counts, float)
    score, sensitivity, variability = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 3))
    for p, w, n in zip(cells, gradient, counts, strict=True):
        weight = n.sum() / counts.sum()
        score += weight * w.T @ (p ** (beta - 1) * (p - n / n.sum()))
        sensitivity += weight * w.T @ np.diag(p ** (beta - 1)) @ w
        variability += (
            weight * w.T @ (np.diag(p ** (2 * beta - 1)) - np.outer(p**beta, p**beta)) @ w
        )
    return score, sensitivity, variability
