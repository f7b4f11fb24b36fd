"""Whether a sample is too small for the chi-square distribution of a test."""

from typing import Any

import numpy as np
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Null
from cyalt_jax.estimation.equations import Sums
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import covariance_of
from cyalt_jax.model.coordinates import moved
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import Matrix, diagonal

# Each parameter moves by so many standard errors, and the others follow as they are correlated.
_REACH = 2
# Up to this change in a log standard error, no Wald test on the accuracy panel has a level of 7%.
_MOST_DRIFT = 0.2
# A beta that the data chose favours a small standard error, and that fades more slowly.
_MOST_AFTER_A_CHOICE = 0.05


@np.errstate(invalid="ignore", divide="ignore")
def is_small_sample(runner: Runner, null: Null, beta: Tuning, is_chosen: bool) -> np.ndarray:
    """Whether the standard errors of what is tested change much within the estimate's own error.

    The chi-square distribution takes them as fixed. A count of failures would not do as a rule:
    under step stress, 140 can say less than 40 do at constant stresses.
    """
    theta = runner.fit(null.full, beta).theta

    def read(step: Any) -> tuple[Array, Matrix]:
        there = np.clip(moved(runner.model, theta, step), null.full.lower, null.full.upper)
        return runner.map(_variances, (null,), there, runner.sums(beta, there))

    here, cov = read(np.zeros(theta.shape))
    is_small = np.zeros(theta.shape[:-1], bool)
    for at in np.flatnonzero(null.full.free):
        step = _REACH * cov[..., at] / np.sqrt(cov[..., at, at, None])
        for there, _ in map(read, (step, -step)):
            drift = np.abs(np.log(there / here))[..., np.asarray(null.rows)] / 2
            is_small |= ~(drift.max(-1) < (_MOST_AFTER_A_CHOICE if is_chosen else _MOST_DRIFT))
    return is_small


def _variances(null: Null, theta: Theta, sums: Sums) -> tuple[Array, Matrix]:
    """Those of the null's constraints, and the whole covariance."""
    cov = covariance_of(null.full, theta, sums)
    slopes = value_and_slopes(null.residual, theta)[1]
    return diagonal(slopes.T @ cov @ slopes), cov
