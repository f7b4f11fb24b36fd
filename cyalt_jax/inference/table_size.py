"""Tables of counts that are too large to fit are refused before anything is computed."""

import numpy as np

from cyalt_jax.data.records import RecordLayout
from cyalt_jax.errors import CyaltError
from cyalt_jax.kernels.estimating import Problem
from cyalt_jax.kernels.samples import work_per_fit
from cyalt_jax.runtime.memory import require_memory

# What the search holds, over all its starts, for a cell's probability and for each derivative.
_BYTES_PER_NUMBER = 900
_MOST_FOR_PADDING = 2e9


def require_room(problem: Problem) -> Problem:
    """Every group takes as many cells as the longest schedule has."""
    if isinstance(layout := problem.layout, RecordLayout):
        return problem
    needed = work_per_fit(problem) * (1 + len(problem.model.parameters)) * _BYTES_PER_NUMBER
    groups, longest = layout.inspected.shape
    if needed > _MOST_FOR_PADDING and (usual := np.sum(layout.inspected) / groups) < longest / 10:
        raise CyaltError(
            f"One group has {longest:,} inspections, where the {groups:,} groups have {usual:,.0f} "
            "on average. Every group is padded to the longest schedule, so a fit would take about "
            f"{needed / 1e9:,.1f} GB of memory. Join neighbouring intervals in the longest "
            f"schedules, to leave at most {int(longest * _MOST_FOR_PADDING / needed):,} in each."
        )
    what = f"A fit of {groups:,} groups with up to {longest:,} inspections"
    require_memory(needed, what, "Join neighbouring intervals, or groups under the same stress.")
    return problem
