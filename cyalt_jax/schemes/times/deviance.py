"""How well a model accounts for exact times, judged in a few cells."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array

from cyalt_jax.schemes.times.records import Fields, PerRecord, RecordLayout

# Failures are compared with the model in blocks of neighbouring groups, and in stages that end
# at these shares of the failures that a block can show.
_MOST_BLOCKS = 6
_STAGES = np.array([0.02, 0.15, 0.35, 0.6, 0.85])
_SURE_TO_FAIL = 700.0


def binned_deviance(
    layout: RecordLayout, fields: Fields, entered: PerRecord, left: PerRecord
) -> Array:
    """The Poisson deviance of the failures in each block and stage, against the hazard run there.

    It holds under any right-censoring and late entry, as the hazard counts only while a unit does.
    `entered` and `left` are the cumulative hazards at each record's entry and lower bound.
    """
    left, blocks = jnp.minimum(left, _SURE_TO_FAIL), _blocks(layout)
    in_block = (layout.group * blocks // layout.groups)[:, None] == np.arange(blocks)
    furthest = jnp.max(jnp.where(in_block, left[:, None], 0.0), 0)
    edges = (1.0 * in_block) @ -jnp.log1p(jnp.expm1(-furthest)[:, None] * _STAGES)
    starts = jnp.pad(edges, ((0, 0), (1, 0)))
    stops = jnp.pad(edges, ((0, 0), (0, 1)), constant_values=jnp.inf)
    run = jnp.clip(left[:, None], starts, stops) - jnp.clip(entered[:, None], starts, stops)
    failed = fields.exact[:, None] & (starts <= left[:, None]) & (left[:, None] < stops)
    seen, expected = ((in_block * fields.count[:, None]).T @ x for x in (1.0 * failed, run))
    return 2 * jnp.sum(xlogy(seen, seen) - xlogy(seen, expected + 1e-300) - seen + expected)


def binned_cells(layout: RecordLayout) -> int:
    return _blocks(layout) * (len(_STAGES) + 1)


def _blocks(layout: RecordLayout) -> int:
    return min(layout.groups, _MOST_BLOCKS)
