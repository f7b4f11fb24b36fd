"""How well a fitted model accounts for the counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.data.layout import Layout, PerCell, with_observed_shares
from cyalt_jax.estimation.equations import cells_at, sums_of, weighted_divergence
from cyalt_jax.estimation.sandwich import sandwich, score_influence
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import Cells, DataSet, Problem, Sample
from cyalt_jax.solver.linalg import inverse


class CellMeasures(NamedTuple):
    probability: PerCell
    residual_variance: PerCell
    weight: PerCell
    influence: PerCell


def divergence_at(problem: Problem, data: DataSet, beta: Array, theta: Theta) -> Array:
    sample = problem.sample(data, beta)
    return weighted_divergence(cells_at(theta, sample), sample)


def deviance(cells: Cells, sample: Sample) -> Array:
    return sample.deviance(cells)


def loglik(cells: Cells, sample: Sample) -> Array:
    """Of a sample at beta = 0."""
    return sample.perfect_loglik() - sample.units * weighted_divergence(cells, sample)


def misplaced_share(cells: Cells, sample: Sample) -> tuple[Array, Array]:
    return sample.misplaced_share(cells)


def cell_measures(region: Region, everywhere: Cells, sample: Sample, theta: Theta) -> CellMeasures:
    """`influence` is how far one more unit in a cell moves the estimate, in standard errors."""
    sums = sums_of(everywhere, sample)
    bread, covariance = sandwich(region, theta, sums)
    unconstrained = sandwich(Region(region.lower, region.upper), theta, sums)[1]
    precision = inverse(unconstrained, region.free)

    def measures(cells: Cells, part: Sample) -> CellMeasures:
        units = part.units * part.weights
        per_unit = -jnp.tensordot(bread, score_influence(cells, part), 1) / units

        # Var(count - fitted) = Var(count) - 2 Cov(count, fitted) + Var(fitted).
        gradient = units * cells.p * cells.slopes
        if not part.layout.reads_counts:
            own, shared = units * cells.p * (1 - cells.p), per_unit * units * cells.p
        else:
            own, shared = _moments_with_read_shares(part.layout, cells.p, units, per_unit)
        fitted = jnp.sum(gradient * jnp.tensordot(covariance, gradient, 1), 0)
        variance = own - 2 * jnp.sum(gradient * shared, 0) + fitted

        distance = jnp.sqrt(jnp.abs(jnp.sum(per_unit * jnp.tensordot(precision, per_unit, 1), 0)))
        weight = jnp.where(cells.p > 0, part.loss.weights(part.observed, cells.p), 0.0)
        return CellMeasures(cells.p, variance, weight / weight.max(1, keepdims=True), distance)

    return sample.by_group(measures, everywhere)


def _moments_with_read_shares(
    layout: Layout, p: PerCell, units: Array, per_unit: Array
) -> tuple[PerCell, Array]:
    """The variance of count - fitted at a fixed theta, and its covariance with the estimate.

    Fitted counts follow the observed shares of withdrawals and unknown causes, so a unit in one
    cell moves the others.
    """
    before = jnp.asarray(layout.retained)

    def residuals(added: Array) -> PerCell:
        shares = p + added
        after = jnp.asarray(with_observed_shares(layout, shares).retained)
        return shares - shares.sum(1, keepdims=True) * p * after / jnp.where(before > 0, before, 1)

    def add(cell: Array, sums: tuple[PerCell, Array]) -> tuple[PerCell, Array]:
        direction = jax.nn.one_hot(cell, p.shape[1])
        effect = jax.jvp(residuals, (0 * direction,), (direction,))[1]
        weighted = effect * units * p[:, cell, None]
        return sums[0] + weighted * effect, sums[1] + weighted * per_unit[..., cell, None]

    return jax.lax.fori_loop(0, p.shape[1], add, (jnp.zeros_like(p), jnp.zeros_like(per_unit)))
