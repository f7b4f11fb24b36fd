"""Which arrangement of its table a single analysis runs on. Studies take theirs as given."""

from dataclasses import dataclass

import jax
import numpy as np

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import Layout
from cyalt_jax.estimation.runners import Batch, Runner, Tuning
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.losses.loss import is_density_power
from cyalt_jax.runtime.trees import with_rows
from cyalt_jax.schemes.counts.arrangements import banded, bands_of, in_place, padded

# Groups, inspections and stress nodes. Two nodes hold a cyclic stress as well as a constant one.
_COMMON_SIZE = 6, 12, 2
# Each band adds to the compiling, which pays if the table is large and mostly padding.
_LEAST_TO_BAND, _LEAST_SAVING = 10_000, 3


@dataclass(eq=False, kw_only=True)
class _Arranged(Runner):
    given: Layout


class BandedBatch(Batch):
    """An atlas needs a row for each group, so doubtful replications are searched one by one."""

    def _fit(self, region: Region, beta: Tuning) -> Estimate:
        (found, _), _, doubts = self._look_from(self.start, region, beta)
        counts, thetas = np.asarray(self.counts), np.asarray(found.theta)
        if len(rows := np.flatnonzero(np.asarray(doubts)[: self.live])):
            singles = (Runner(self.problem, counts[row], thetas[row], self.solver) for row in rows)
            each = [single.fit(region, beta) for single in singles]
            found = with_rows(found, rows, jax.tree.map(lambda *leaves: np.stack(leaves), *each))
        return jax.device_put(found)


def arranged(runner: Runner) -> Runner:
    """A runner with the same results. Arrays by cell differ in shape: see `in_place`."""
    layout, counts = runner.layout, runner.counts
    # A user's loss is traced for the number of cells that the table has.
    if runner.has_records or not is_density_power(runner.problem.loss):
        return runner
    if _is_small(layout):
        layout, counts = padded(layout, counts, *_COMMON_SIZE)
    elif _is_ragged(layout):
        layout, counts = banded(layout, counts)
    else:
        return runner
    problem = runner.problem._replace(layout=layout)
    return _Arranged(problem, counts, runner.start, runner.solver, given=runner.layout)


def as_given(runner: Runner) -> Runner:
    """The runner on the table [group, cell] as the user has it."""
    if not isinstance(runner, _Arranged):
        return runner
    given = runner.given
    counts = in_place(runner.layout, np.asarray(runner.counts), (len(given.inspected), given.cells))
    return Runner(runner.problem._replace(layout=given), counts, runner.start, runner.solver)


def _is_small(layout: Layout) -> bool:
    """A model that reads the profiles integrates along them, which is too dear to do in vain."""
    groups, inspections = layout.inspected.shape
    return not layout.profiles and groups <= _COMMON_SIZE[0] and inspections <= _COMMON_SIZE[1]


def _is_ragged(layout: Layout) -> bool:
    in_bands = sum(len(groups) * longest for groups, longest in bands_of(layout))
    return layout.inspected.size > max(_LEAST_TO_BAND, _LEAST_SAVING * in_bands)
