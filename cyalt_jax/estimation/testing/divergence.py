"""The divergence-difference test, which is the likelihood-ratio test at beta = 0."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.estimation.equations import Sums
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import sandwich
from cyalt_jax.estimation.testing.protocol import Test
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome, outcome_of
from cyalt_jax.estimation.testing.tails import squared_norm_tail
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.solver.linalg import whiten
from cyalt_jax.status import Status


@dataclass(frozen=True)
class Divergence(Test):
    name, title = "divergence", "Divergence-difference"
    reads_full = reads_restricted = needs_bootstrap = True

    def run(
        self, runner: Runner, null: Null, beta: Tuning, covariance: str = "expected"
    ) -> Outcome:
        return self.between(runner, null, beta, *(runner.fit(region, beta) for region in null))

    def between(self, runner: Runner, null: Null, beta: Tuning, *fits: Estimate) -> Outcome:
        shared = null, runner.problem.loss.is_likelihood_at_zero
        sums = runner.sums_at_fit(null.restricted, beta)
        return runner.map(_divergence_outcome, shared, beta, *fits, sums)

    def reference(self, beta: float) -> str:
        return "weighted chi-square" if beta else "chi-square"


DIVERGENCE = Divergence()


def _divergence_outcome(
    null: Null,
    is_likelihood_at_zero: Array,
    beta: Array,
    fitted: Estimate,
    restricted: Estimate,
    sums: Sums,
) -> Outcome:
    """2n times the rise in divergence / (1 + beta), against a weighted sum of χ² variables."""
    rise = sums.divergence - fitted.divergence
    statistic = 2 * sums.units * rise / (1 + beta)
    bread, covariance = sandwich(null.full, restricted.theta, sums)
    slopes = value_and_slopes(null.residual, restricted.theta)[1]
    whitened = whiten(slopes.T @ bread @ slopes, slopes.T, null.rows)
    spread = sums.units * whitened @ covariance @ whitened.T
    # The likelihood ratio needs no covariance, which is singular at a null far from the data.
    spread = jnp.where((beta == 0) & is_likelihood_at_zero, jnp.diag(null.rows), spread)
    # A restricted fit that beats the free one shows that the free one missed its minimum.
    missed = jnp.where(rise < -1e-9, int(Status.NOT_CONVERGED), fitted.status)
    statistic = jnp.maximum(statistic, 0.0)
    pvalue = squared_norm_tail(statistic, jnp.zeros(len(spread)), spread)
    return outcome_of(statistic, pvalue, jnp.maximum(missed, restricted.status))
