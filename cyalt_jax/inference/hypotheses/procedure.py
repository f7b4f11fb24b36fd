"""A test as a user runs it, from the choice of beta on, so that a bootstrap can repeat it whole."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from cyalt_jax.data.hypothesis import Null
from cyalt_jax.estimation.bootstrap import as_extreme, over_resamples
from cyalt_jax.estimation.runners import Batch, Runner, Tuning
from cyalt_jax.estimation.testing.divergence import DIVERGENCE
from cyalt_jax.estimation.testing.protocol import Test
from cyalt_jax.estimation.testing.small_sample import is_small_sample
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome
from cyalt_jax.inference.arguments import Beta, Bootstrap, beta_for, covariance_for
from cyalt_jax.inference.batches import at_each_beta
from cyalt_jax.status import succeeded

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
