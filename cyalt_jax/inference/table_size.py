"""Tables of counts that are too large to fit are refused before anything is computed."""

import numpy as np

from cyalt_jax.errors import CyaltError
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.schemes.counts.banded import BandedTable
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.records import RecordLayout

# What the search holds, over all its starts, for a cell's probability and for each derivative.
_BYTES_PER_NUMBER = 900
_MOST_FOR_PADDING = 2e9


def require_room(problem: Problem) -> Problem:
    """Unless it is in bands, every group takes as many cells as the longest schedule has."""
    if isinstance(layout := problem.scheme, RecordLayout):
        return problem
    needed = problem.work * (1 + len(problem.model.parameters)) * _BYTES_PER_NUMBER
    remedy = "Join neighbouring intervals, or groups under the same stress."
    if isinstance(layout, BandedTable):
        require_memory(needed, f"A fit of {layout.work(problem.loss):,} cells", remedy)
        return problem
    groups, longest = layout.inspected.shape
    if needed > _MOST_FOR_PADDING and (usual := np.sum(layout.inspected) / groups) < longest / 10:
        raise CyaltError(
            f"One group has {longest:,} inspections, where the {groups:,} groups have {usual:,.0f} "
            "on average. Batches, plans, `tolerate` and a loss of your own pad every group to the "
            f"longest schedule, which would take about {needed / 1e9:,.1f} GB of memory. A single "
            "fit or test without them does not. Or join neighbouring intervals in the longest "
            f"schedules, to leave at most {int(longest * _MOST_FOR_PADDING / needed):,} in each."
        )
    what = f"A fit of {groups:,} groups with up to {longest:,} inspections"
    require_memory(needed, what, remedy)
    return problem
