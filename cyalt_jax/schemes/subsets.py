"""Some of a data set's groups, in arrays of the same shapes, so that nothing compiles again.

The groups that are left out give their places to copies of the others. Copies share their
original's count, which leaves the divergence and its derivatives as they would be without them.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.estimation.equations import Problem
from cyalt_jax.schemes.times.records import RecordLayout, fields_of, picked_records

Kept = Bool[np.ndarray, " group"]


def only_groups(problem: Problem, counts: np.ndarray, kept: Kept) -> tuple[Problem, np.ndarray]:
    layout = problem.layout
    if isinstance(layout, RecordLayout):
        picks, copies = _filled(kept[np.asarray(layout.group)])
        shares = np.asarray(fields_of(counts).count)[picks] / copies
        layout, counts = picked_records(layout, counts, picks, shares)
        return problem._replace(layout=layout), counts
    picks, copies = _filled(kept)
    part = of_groups(layout, picks)
    layout = replace(
        part,
        retained=None if layout.retained is None else layout.retained[picks],
        withdraws=layout.withdraws,
        causes=layout.causes,
        masks=layout.masks,
    )
    return problem._replace(layout=layout), counts[picks] / copies[:, None]


def _filled(kept: Bool[np.ndarray, " row"]) -> tuple[np.ndarray, np.ndarray]:
    """The row that takes each place, and the number of places that it takes."""
    picks = np.arange(len(kept))
    picks[~kept] = np.resize(picks[kept], (~kept).sum())
    return picks, np.bincount(picks)[picks]
