"""Each test from fit to p-value, for one data set or a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.kernels import statistics
from cyalt_jax.kernels.loss import PerCell
from cyalt_jax.kernels.placings import Tolerance
from cyalt_jax.kernels.runners import Runner
from cyalt_jax.kernels.sampling import resample
from cyalt_jax.kernels.sandwich import expected_covariance
from cyalt_jax.kernels.statistics import Outcome
from cyalt_jax.kernels.tolerance import tolerant_rao, tolerant_wald
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.model import Theta


def wald(runner: Runner, null: Null, beta: Any, covariance: str = "expected") -> Outcome:
    fitted = runner.fit(null.full, beta)
    if null.is_simple and covariance == "expected":
        at_null = runner.fit(null.restricted, beta).theta
        matrix = runner.apply(expected_covariance, null.full, beta, at_null)
    else:
        matrix = runner.covariance(null.full, beta, covariance)
    return runner.map(statistics.wald, (null,), fitted, matrix)


def rao(runner: Runner, null: Null, beta: Any) -> Outcome:
    return runner.apply(statistics.rao, null, beta, runner.fit(null.restricted, beta))


def divergence(runner: Runner, null: Null, beta: Any) -> Outcome:
    fits = runner.fit(null.full, beta), runner.fit(null.restricted, beta)
    return runner.apply(statistics.divergence_difference, null, beta, *fits)


Procedure = Callable[[Runner, Null, Any], Outcome]

TESTS: dict[str, Procedure] = {"wald": wald, "rao": rao, "divergence": divergence}
TOLERANT: dict[str, Callable[[Runner, Null, Any, Outcome, Tolerance], Outcome]] = {
    "wald": tolerant_wald,
    "rao": tolerant_rao,
}


def procedure_for(test: str, covariance: str) -> Procedure:
    return functools.partial(wald, covariance=covariance) if test == "wald" else TESTS[test]


def resampled(runner: Runner, theta: Theta, seed: int, draw: int, index: Any) -> Runner:
    """The runner's counts, each drawn afresh at its `theta`."""
    shared = runner.model, runner.layout, (np.int64(seed), np.int64(draw))
    return runner.with_counts(runner.map(resample, shared, runner.counts, theta, index), theta)


def bootstrapped(
    runner: Runner, test: Procedure, null: Null, beta: Any, draws: int, seed: int, index: Any
) -> Outcome:
    """The test with a bootstrap p-value for every replication: one pass of the batch per draw."""
    plain, restricted = test(runner, null, beta), runner.fit(null.restricted, beta)
    tally = runner.map(_no_draws, (), runner.counts)
    for draw in range(draws):
        drawn = test(resampled(runner, restricted.theta, seed, draw, index), null, beta)
        tally = runner.map(_with_draw, (), tally, plain.statistic, drawn.statistic)
    return runner.map(_from_tally, (), tally, plain, restricted.status)


def reaches(drawn: Any, observed: Any) -> Any:
    """Whether a bootstrap statistic is as large as the observed one. Ties count."""
    return drawn >= observed * (1 - 1e-7) - 1e-10


def _no_draws(counts: PerCell) -> Array:
    return jnp.zeros(2)


def _with_draw(tally: Array, observed: Array, drawn: Array) -> Array:
    return tally + jnp.stack([reaches(drawn, observed), ~jnp.isnan(drawn)])


def _from_tally(tally: Array, plain: Outcome, status: Array) -> Outcome:
    pvalue = (1 + tally[0]) / (1 + tally[1])
    return statistics.outcome_of(plain.statistic, pvalue, jnp.maximum(plain.status, status))
