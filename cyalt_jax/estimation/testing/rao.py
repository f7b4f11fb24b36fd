"""The Rao-type test: how far the score is from zero, at the fit under the null."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.estimation.equations import Sums, cells_at, sums_of
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import sandwich
from cyalt_jax.estimation.testing.protocol import VectorTest, chi_square_outcome
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome, Rows
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.solver.linalg import whiten


@dataclass(frozen=True)
class Rao(VectorTest):
    name, title = "rao", "Rao-type"
    reads_full, reads_restricted, sign = False, True, -1

    def run(
        self, runner: Runner, null: Null, beta: Tuning, covariance: str = "expected"
    ) -> Outcome:
        found, sums = runner.fit(null.restricted, beta), runner.sums_at_fit(null.restricted, beta)
        return runner.map(_rao_outcome, (null,), found, sums)

    def vector(
        self, problem: Problem, null: Null, data: DataSet, beta: Array, theta: Theta
    ) -> Rows:
        sample = problem.sample(data, beta)
        return _rao_vector(null, theta, sums_of(cells_at(theta, sample), sample))


RAO = Rao()


def _rao_vector(null: Null, theta: Theta, sums: Sums) -> Rows:
    bread, covariance = sandwich(null.full, theta, sums)
    slopes = value_and_slopes(null.residual, theta)[1]
    shift = slopes.T @ (bread @ sums.score)
    vector = whiten(slopes.T @ covariance @ slopes, shift[:, None], null.rows)[:, 0]
    # A count in a cell whose probability has underflowed would drop out of the score unseen.
    return jnp.where(jnp.isfinite(sums.divergence), vector, jnp.nan)


def _rao_outcome(null: Null, restricted: Estimate, sums: Sums) -> Outcome:
    return chi_square_outcome(null, _rao_vector(null, restricted.theta, sums), restricted.status)
