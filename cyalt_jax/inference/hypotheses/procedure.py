"""A test as a user runs it, from the choice of beta on, so that a bootstrap can repeat it whole."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Int

from cyalt_jax.estimation.bootstrap import as_extreme, over_resamples
from cyalt_jax.estimation.equations import Sums
from cyalt_jax.estimation.runners import Batch, Runner, Tuning
from cyalt_jax.estimation.sandwich import covariance_of
from cyalt_jax.estimation.testing.divergence import DIVERGENCE
from cyalt_jax.estimation.testing.protocol import Test
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome
from cyalt_jax.inference.arguments import Beta, Bootstrap, beta_for, covariance_for
from cyalt_jax.inference.batches import at_each_beta
from cyalt_jax.model.coordinates import moved
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import Matrix, diagonal
from cyalt_jax.status import succeeded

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


T = TypeVar("T")

# No true null gets so low a p-value from the divergence test, and no bootstrap could show it.
_BEYOND_DOUBT = 1e-6
_FIRST_STAGE = 16


def are_enough(usable: Any, drawn: Any) -> Any:
    """Or else "auto" keeps the chi-square. Under a tenth of 999 cannot show a p-value of 0.01."""
    return usable >= np.maximum(drawn // 10, 1)


class Procedure(NamedTuple):
    """Its methods take one data set, or a batch."""

    test: Test
    null: Null
    beta: Beta
    covariance: str = "expected"

    def outcome(self, runner: Runner) -> Outcome:
        """With the large-sample p-value."""
        return self.at_its_beta(runner, lambda beta: self.outcome_at(runner, beta))

    def outcome_at(self, runner: Runner, beta: Tuning) -> Outcome:
        return self.test.run(runner, self.null, beta, covariance_for(runner, beta, self.covariance))

    def under_null(self, runner: Runner) -> Estimate:
        return self.at_its_beta(runner, lambda beta: runner.fit(self.null.restricted, beta))

    def bootstraps(self, runner: Runner, plain: Outcome, bootstrap: Bootstrap) -> np.ndarray:
        """Which data sets get a bootstrap p-value."""
        has_statistic = succeeded(np.asarray(plain.status))
        if bootstrap != "auto" or not self.test.needs_bootstrap:
            return has_statistic & isinstance(bootstrap, int)
        judge = partial(is_small_sample, runner, self.null, is_chosen=isinstance(self.beta, str))
        is_small = self.at_its_beta(runner, judge)
        if not (chosen := has_statistic & np.asarray(is_small)).any():
            return chosen
        rise = self._replace(test=DIVERGENCE).outcome(runner)
        return chosen & ~(np.asarray(rise.pvalue) < _BEYOND_DOUBT)

    def drawn(self, runner: Runner, theta: Any, draws: int | range, seed: int) -> np.ndarray:
        """[row, draw]: the statistics of bootstrap samples, or NaN for those that have none."""
        numbers = getattr(runner, "numbers", None)
        return over_resamples(
            lambda at: self.outcome(at).statistic, runner, theta, draws, seed, numbers
        )

    def tallies(
        self, batch: Batch, plain: Outcome, chosen: np.ndarray, draws: int, seed: int, level: float
    ) -> Int[np.ndarray, "3 row"]:
        """Of each `chosen` row's bootstrap samples: those as extreme, with a statistic, and drawn.

        A row that can no longer be rejected at `level` draws no more, so its p-value is rough.
        """
        (theta, _, status), done = self.under_null(batch), 0
        tally, chosen = np.zeros((3, len(chosen)), int), chosen & succeeded(status)
        while done < draws and len(
            rows := np.flatnonzero(chosen & (tally[0] <= level * (draws + 1)))
        ):
            stage = range(done, done := min(2 * done + _FIRST_STAGE, draws))
            drawn = self.drawn(batch.picked(rows), theta[rows], stage, seed)
            kinds = (
                as_extreme(drawn, plain.statistic[rows, None]),
                ~np.isnan(drawn),
                np.ones(drawn.shape, bool),
            )
            tally[:, rows] += np.sum(kinds, 2)
        return tally

    def at_its_beta(self, runner: Runner, compute: Callable[[Tuning], T]) -> T:
        return at_each_beta(runner, beta_for(runner, self.null.full, self.beta), compute)
