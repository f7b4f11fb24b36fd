"""Whether a local minimum may have a lower rival, so that its replication needs the full search.

A rival fits other parts of the data. That takes a poor fit, or an estimate that rests on a few
cells: see "Batches" in docs/methods.md.
"""

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import Layout
from cyalt_jax.kernels.loss import PerCell, cells_at, sample_of, sensitivity
from cyalt_jax.kernels.sandwich import inverse_in
from cyalt_jax.kernels.statistics import Estimate
from cyalt_jax.model.model import Model
from cyalt_jax.status import succeeded

# Just below the least strain at which simulations showed a rival, for 1, 2 and more parameters.
_LIMITS = (0.7, 2.0, 3.3)
_LIMIT_WITH_SEVERAL_SHAPES = 2.0


def may_have_rival(
    model: Model, layout: Layout, region: Region, counts: PerCell, beta: Array, found: Estimate
) -> Array:
    sample = sample_of(layout, counts, beta)
    cells = cells_at(model, found.theta, sample)
    bread = inverse_in(region, found.theta, sensitivity(cells, sample))
    leverage = jnp.sum(cells.slopes * jnp.tensordot(bread, cells.slopes, 1), 0)
    strain = found.divergence * jnp.sum(sample.weights * cells.powered * cells.p * leverage**2)

    estimated = region.free.sum() - (0 if region.constraint is None else region.constraint.size)
    limit = jnp.select([estimated <= 1, estimated == 2], _LIMITS[:2], _LIMITS[2]) / (beta + 0.1)
    # With one shape the likelihood seldom has rivals, but that of a mixture often does.
    several_shapes = region.free[len(model.link.parameters) :].sum() > 1
    limit = jnp.where(several_shapes, jnp.minimum(limit, _LIMIT_WITH_SEVERAL_SHAPES), limit)
    return ~(succeeded(found.status) & (strain < limit))
