"""What makes a batch of counts or lifetimes compute just what single analyses of them would."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.design import Design, split_by_cause
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.inference.arguments import Beta, covariance_for, problem_for
from cyalt_jax.inference.observations import loss_of_lifetimes
from cyalt_jax.losses.choice import LossArgument, is_likelihood, loss_for
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.schemes.scheme import Problem

T = TypeVar("T")


def batch_problem(
    model: LifetimeModel, design: Design, loss: LossArgument, betas: Sequence[Beta]
) -> Problem:
    """The problem for data of this design. That of a `Monitoring` awaits its records' layout."""
    if not isinstance(design, Monitoring):
        return problem_for(model, split_by_cause(design, model.causes), loss, betas)
    layout = design.layout
    problem = table_problem(model, layout, loss_for(loss_of_lifetimes(loss), layout, betas))
    return problem.likelihood if is_likelihood(loss, betas) else problem


def at_each_beta(batch: Runner, beta: Tuning, compute: Callable[[Tuning], T]) -> T:
    """`compute(beta)`. Records that chose a beta of 0 get their likelihood, as they would alone."""
    if isinstance(beta, float) or batch.problem.at(0.0).loss == batch.problem.loss:
        return compute(beta)

    def chosen(at_zero: np.ndarray, robust: np.ndarray) -> np.ndarray:
        return np.where(beta == 0, at_zero.T, robust.T).T

    return jax.tree.map(chosen, compute(np.float64(0)), compute(beta))


def fit_and_covariance(
    batch: Runner, region: Region, beta: Tuning, kind: str
) -> tuple[Estimate, Array]:
    def compute(beta: Tuning) -> tuple[Estimate, Array]:
        found = batch.fit(region, beta)
        return found, batch.covariance(region, beta, covariance_for(batch, beta, kind))

    return at_each_beta(batch, beta, compute)
