"""The delta method's limits: on the quantity's own scale, or on one that has no bounds."""

import numpy as np

from cyalt_jax.inference.limits.intervals import normal_quantile
from cyalt_jax.inference.limits.protocol import Estimate, Method, PerValue


def direct(estimate: Estimate, confidence: float) -> tuple[PerValue, PerValue]:
    half = normal_quantile(confidence) * estimate.stderr
    return estimate.value - half, estimate.value + half


def transformed(estimate: Estimate, confidence: float) -> tuple[PerValue, PerValue]:
    """Under a changing stress the limits of a life take a search, which goes row by row."""
    rows, z, delta = estimate.rows, normal_quantile(confidence), estimate.delta
    ends = delta.centre + np.array([-z, z])[:, None, None] * delta.error
    for at, quantity in enumerate(estimate.quantities):
        if quantity.limits:
            own = estimate.owner == at
            for row in np.flatnonzero(np.isfinite(ends[..., own]).any((0, 2))):
                ends[:, row, own] = quantity.limits(rows.theta[row], rows.cov[row], z)
    return tuple(estimate.natural(ends))


DIRECT = Method("direct", direct, keeps_to_range=False)
TRANSFORMED = Method("transformed", transformed)
