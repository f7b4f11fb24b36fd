"""What a design delivers: its criterion on the estimates of simulated tests."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from cyalt_jax.data.design import Design
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.estimation.runners import Batch, with_pilot
from cyalt_jax.estimation.sandwich import with_singular
from cyalt_jax.estimation.testing.wald import WALD
from cyalt_jax.inference.arguments import covariance_for
from cyalt_jax.inference.batches import batch_problem, fit_and_covariance
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.planning.criteria import Goal
from cyalt_jax.runtime.chunks import over_chunks
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.simulation.monitored import padded
from cyalt_jax.simulation.populations import population_of
from cyalt_jax.status import succeeded

# Far from the seeds that people type, so that their own check of a plan has fresh samples.
_SEED = 2**40
# Monte Carlo errors come from leaving out each of this many blocks of the replications.
_BLOCKS = 16
_LEAST_PER_VALUE = 2 * _BLOCKS
_LEVEL = 0.05

# A figure from all the replications, and then without each block.
Jackknifed = Float[np.ndarray, " 1+block"]


class Trial(NamedTuple):
    """Lower is better in every figure.

    `value` is the criterion on the covariance of the estimates. `error` takes their mean squared
    error instead, or for power is the share of tests that do not reject.
    """

    replications: int
    no_estimate: Jackknifed
    value: Jackknifed
    error: Jackknifed


def stderr_of(figure: Jackknifed) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.sqrt(_BLOCKS - 1) * figure[1:].std())


@dataclass(frozen=True)
class Analysis:
    """The planned analysis, and the equally likely values that the units may follow."""

    model: LifetimeModel
    loss: LossArgument
    beta: np.float64
    goal: Goal
    thetas: Float[np.ndarray, "value parameter"]

    def problem_of(self, design: Design) -> Problem:
        return batch_problem(self.model, design, self.loss, [self.beta])

    def work_in(self, design: Design) -> int:
        population = population_of(self.model, design, self.thetas[0])
        return population.observing(self.problem_of(design)).work

    def tried(self, design: Design, replications: int) -> Trial:
        """The planning values share the replications. All designs share their random numbers."""
        each = max(replications // (len(self.thetas) * _BLOCKS) * _BLOCKS, _LEAST_PER_VALUE)
        errors, rejects = (
            found.reshape(len(self.thetas), _BLOCKS, each // _BLOCKS, -1)
            for found in self._outcomes(design, each)
        )
        usable = np.isfinite(errors).all(-1, keepdims=True)
        errors = np.where(usable, errors, 0.0)
        count = _jackknifed(usable)[..., None]
        with np.errstate(all="ignore"):
            bias = _jackknifed(errors)[..., None] / count
            squared = _jackknifed(errors[..., None] * errors[..., None, :]) / count
            spread = (squared - bias * bias.mT) * count / (count - 1)
            scores = _scores(self.goal.score, np.stack([spread, squared]), self.thetas)
            # A value under which hardly any test has an estimate shows in `no_estimate` alone.
            weights = np.where(count > errors.shape[-1] + 1, count, 0)[..., 0, 0]
            value, error = np.where(weights > 0, weights * scores, 0).sum(1) / weights.sum(0)
        if self.goal.null is not None:
            error = _share(~rejects)
        value, error = (np.where(np.isnan(figure), np.inf, figure) for figure in (value, error))
        return Trial(each * len(self.thetas), _share(~usable), value, error)

    def _outcomes(self, design: Design, each: int) -> tuple[np.ndarray, np.ndarray]:
        """Each test's errors, which are NaN with no estimate, and whether it rejects the null."""
        populations: list[Any] = [population_of(self.model, design, at) for at in self.thetas]
        typical = populations[0]
        if isinstance(design, Monitoring):
            populations = list(map(padded, populations))
            typical = max(populations, key=lambda population: population.layout.cycles)
        problem, goal = typical.observing(self.problem_of(design)), self.goal
        data = np.concatenate([drawn_data(p, each, at) for at, p in enumerate(populations, _SEED)])
        truths = self.thetas.repeat(each, 0)

        def batch_of(indices: np.ndarray) -> Batch:
            return Batch(problem, data[indices], truths[indices])

        def compute(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            batch, rejects = batches(indices), np.zeros(len(indices), bool)
            found, cov = fit_and_covariance(batch, goal.region, self.beta, "expected")
            status = with_singular(np.asarray(found.status), np.asarray(cov))
            errors = np.asarray(batch.map(_errors, (goal.watched,), found.theta, batch.start))
            if goal.null is not None:
                kind = covariance_for(batch, self.beta, "expected")
                rejects = np.asarray(WALD.run(batch, goal.null, self.beta, kind).pvalue) <= _LEVEL
            return np.where(succeeded(status)[:, None], errors, np.nan), rejects

        batches = with_pilot(batch_of, len(data), problem.work)
        return over_chunks(compute, len(data), work=problem.work)


def _errors(watched: Partial, estimate: Theta, truth: Theta) -> Array:
    return watched(estimate) - watched(truth)


def _jackknifed(terms: Float[np.ndarray, "value block row ..."]) -> np.ndarray:
    """[value, 1 + block, ...]: the sums over all the rows, and without each block's."""
    blocks = terms.sum(2)
    whole = blocks.sum(1, keepdims=True)
    return np.concatenate([whole, whole - blocks], 1)


def _share(happened: np.ndarray) -> Jackknifed:
    return _jackknifed(happened).sum((0, 2)) / _jackknifed(np.ones_like(happened)).sum((0, 2))


@compiled_quickly
def _scores(score: Partial, matrices: Array, thetas: Array) -> Float[Array, "2 value 1+block"]:
    by_value = jax.vmap(jax.vmap(score, (0, None)))
    return jax.vmap(by_value, (0, None))(matrices, thetas)
