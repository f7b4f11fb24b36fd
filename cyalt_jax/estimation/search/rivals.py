"""Whether a local minimum may have a lower rival, so that its replication needs the full search.

A rival fits other parts of the data. That takes a poor fit, or an estimate that rests on a few
cells: see "Batches" in docs/methods.md.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import PerCell
from cyalt_jax.estimation.equations import Problem, cells_at
from cyalt_jax.estimation.record_checks import binned_deviance
from cyalt_jax.estimation.sandwich import sandwich
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.losses.loss import is_density_power
from cyalt_jax.model.model import Model, on_probability_paper
from cyalt_jax.schemes.samples import is_likelihood_of_records, sample_of
from cyalt_jax.schemes.times.records import RecordLayout, Records, fields_of
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.status import succeeded

# Just below the least strain at which simulations showed a rival, for 1, 2 and more parameters.
_LIMITS = (0.7, 2.0, 3.3)
_LIMIT_WITH_SEVERAL_SHAPES = 2.0
_LIMIT_FOR_RECORDS = 0.55


def covariance_and_doubt(
    problem: Problem, region: Region, counts: PerCell, beta: Array, found: Estimate
) -> tuple[Matrix, Bool[Array, ""]]:
    """The expected covariance, which takes the same work, and whether there may be a rival."""
    sample = sample_of(problem, counts, beta)
    cells = cells_at(found.theta, sample)
    bread, covariance = sandwich(region, found.theta, cells, sample)
    if isinstance(problem.layout, RecordLayout):
        return covariance, ~(
            succeeded(found.status) & _records_agree(problem, region, counts, beta, found)
        )
    directions = jnp.tensordot(bread, cells.slopes, 1)
    leverage = jnp.sum(cells.slopes * directions, 0)
    information = sample.weights * cells.p * jnp.sum(cells.terms.effects * directions, 0)
    strain = found.divergence * jnp.sum(jnp.abs(information) * leverage)
    return covariance, ~(succeeded(found.status) & (strain < _limit(problem, region, beta)))


def _records_agree(
    problem: Problem, region: Region, records: Records, beta: Array, found: Estimate
) -> Array:
    """Whether too little of the data is at odds with the fit to hold a minimum of its own."""
    simple = on_probability_paper(problem.model) is not None
    has_intervals = isinstance(problem.layout, RecordLayout) and problem.layout.has_intervals
    if is_likelihood_of_records(problem) and (simple or has_intervals):
        return jnp.asarray(True)
    fields = fields_of(records)
    misfit = binned_deviance(problem, records, found.theta) / jnp.sum(fields.count * fields.exact)
    return misfit * (beta + (0.0 if simple else 0.3)) < _LIMIT_FOR_RECORDS


def _limit(problem: Problem, region: Region, beta: Array) -> Array:
    model = problem.model
    estimated = region.free.sum() - (0 if region.constraint is None else region.constraint.size)
    limit = jnp.select([estimated <= 1, estimated == 2], _LIMITS[:2], _LIMITS[2])
    # Near the likelihood rivals are rare. What beta means to a user's loss is not known.
    limit /= beta + 0.1 if is_density_power(problem.loss) else jnp.maximum(beta + 0.1, 0.7)
    # The likelihood of a mixture has rivals too, as any model with several shapes may.
    if isinstance(model, Model):
        several_shapes = region.free[len(model.link.parameters) :].sum() > 1
    else:
        several_shapes = estimated > 3
    return jnp.where(several_shapes, jnp.minimum(limit, _LIMIT_WITH_SEVERAL_SHAPES), limit)
