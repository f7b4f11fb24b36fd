"""A note for inspections so close together that the paper's loss all but ignores their timing."""

import numpy as np

from cyalt_jax.kernels.losses import DPD
from cyalt_jax.procedures.runners import Runner
from cyalt_jax.runtime.compiled import compiled_quickly

# In log time. Fifteen evenly spaced inspections give about this, and the paper's designs twice it.
_NARROW = 0.15
# With a smaller share of the units in open-ended cells, those cells outweigh nothing.
_DOMINANT = 0.05

_widths = compiled_quickly(lambda layout: layout.widths)


def fine_grid_notes(runner: Runner, beta: float) -> list[str]:
    """Each cell counts by its probability, so one wide cell can outweigh many narrow ones."""
    if beta == 0 or runner.problem.loss != DPD:
        return []
    counts, widths = runner.counts, np.asarray(_widths(runner.layout))
    is_wide = widths == 1
    if not counts[~is_wide].any() or (counts * is_wide).sum() < _DOMINANT * counts.sum():
        return []
    if np.average(np.log(widths[~is_wide]), weights=counts[~is_wide]) > np.log(_NARROW):
        return []
    return [
        "The inspections are so close together that the paper's loss gives the survivors far more "
        "weight than the times of the failures. Outliers can then sway it more than they do "
        'maximum likelihood. Use loss="log-time".'
    ]
