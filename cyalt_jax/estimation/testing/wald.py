"""The Wald-type test: how far the estimate is from the null, in its own covariance."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import covariance_of, usual_covariance
from cyalt_jax.estimation.testing.protocol import VectorTest, chi_square_outcome
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome, Rows
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.solver.linalg import Matrix, whiten


@dataclass(frozen=True)
class Wald(VectorTest):
    name, title = "wald", "Wald-type"
    reads_full, reads_restricted, needs_bootstrap, sign = True, False, True, 1

    def run(
        self, runner: Runner, null: Null, beta: Tuning, covariance: str = "expected"
    ) -> Outcome:
        if null.is_simple and covariance == "expected":
            at = runner.fit(null.restricted, beta).theta, runner.sums_at_fit(null.restricted, beta)
            matrix = runner.map(covariance_of, (null.full,), *at)
        else:
            matrix = runner.covariance(null.full, beta, covariance)
        return runner.map(_wald_outcome, (null,), runner.fit(null.full, beta), matrix)

    def vector(
        self, problem: Problem, null: Null, data: DataSet, beta: Array, theta: Theta
    ) -> Rows:
        at = self.pivot(problem, null, theta)
        return wald_vector(null, theta, usual_covariance(problem, null.full, data, beta, at))

    def pivot(self, problem: Problem, null: Null, theta: Theta) -> Theta:
        """An expected covariance is taken at a simple null, and any other at the estimate."""
        is_simple = ~null.restricted.free.any() & problem.has_expected_information
        return jnp.where(is_simple, null.restricted.lower, theta)


WALD = Wald()


def wald_vector(null: Null, theta: Theta, covariance: Matrix) -> Rows:
    residual, slopes = value_and_slopes(null.residual, theta)
    return whiten(slopes.T @ covariance @ slopes, residual[:, None], null.rows)[:, 0]


def _wald_outcome(null: Null, fitted: Estimate, covariance: Matrix) -> Outcome:
    return chi_square_outcome(null, wald_vector(null, fitted.theta, covariance), fitted.status)
