"""Each test from fit to p-value, for one data set or a batch."""

import functools
from collections.abc import Callable

from cyalt_jax.data.hypothesis import Null
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import covariance_of
from cyalt_jax.estimation.testing import statistics
from cyalt_jax.estimation.testing.statistics import Outcome
from cyalt_jax.estimation.testing.tolerance import TolerantTest, tolerant_rao, tolerant_wald


def run_wald(runner: Runner, null: Null, beta: Tuning, covariance: str = "expected") -> Outcome:
    fitted = runner.fit(null.full, beta)
    if null.is_simple and covariance == "expected":
        at_null = runner.fit(null.restricted, beta).theta, runner.sums_at_fit(null.restricted, beta)
        matrix = runner.map(covariance_of, (null.full,), *at_null)
    else:
        matrix = runner.covariance(null.full, beta, covariance)
    return runner.map(statistics.wald_outcome, (null,), fitted, matrix)


def run_rao(runner: Runner, null: Null, beta: Tuning) -> Outcome:
    found, sums = runner.fit(null.restricted, beta), runner.sums_at_fit(null.restricted, beta)
    return runner.map(statistics.rao_outcome, (null,), found, sums)


def run_divergence(runner: Runner, null: Null, beta: Tuning) -> Outcome:
    fits = runner.fit(null.full, beta), runner.fit(null.restricted, beta)
    shared, sums = (
        (null, runner.problem.loss.is_density_power),
        runner.sums_at_fit(null.restricted, beta),
    )
    return runner.map(statistics.divergence_outcome, shared, beta, *fits, sums)


Procedure = Callable[[Runner, Null, Tuning], Outcome]

TESTS: dict[str, Procedure] = {"wald": run_wald, "rao": run_rao, "divergence": run_divergence}
TOLERANT: dict[str, TolerantTest] = {"wald": tolerant_wald, "rao": tolerant_rao}


def procedure_for(test: str, covariance: str) -> Procedure:
    return functools.partial(run_wald, covariance=covariance) if test == "wald" else TESTS[test]
