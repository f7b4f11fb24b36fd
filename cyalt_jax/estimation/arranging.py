"""Which arrangement of its table a single analysis runs on. Studies take theirs as given."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cyalt_jax.data.layout import Layout
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.schemes.counts.banded import banded, bands_of
from cyalt_jax.schemes.counts.padded import padded
from cyalt_jax.schemes.counts.table import CountTable
from cyalt_jax.schemes.scheme import Scheme

# Groups, inspections and stress nodes. Two nodes hold a cyclic stress as well as a constant one.
_COMMON_SIZE = 6, 12, 2
# Each band adds to the compiling, which pays if the table is large and mostly padding.
_LEAST_TO_BAND, _LEAST_SAVING = 10_000, 3


@dataclass(eq=False, kw_only=True)
class _Arranged(Runner):
    given: Scheme


def arranged(runner: Runner) -> Runner:
    """A runner with the same results. Arrays by cell differ in shape: see `in_place`."""
    layout, counts = runner.scheme, runner.data
    # A user's loss is traced for the number of cells that the table has.
    if not runner.scheme.is_table or not runner.problem.loss.is_density_power:
        return runner
    if _is_small(layout):
        layout, counts = padded(layout, counts, *_COMMON_SIZE)
    elif _is_ragged(layout):
        layout, counts = banded(layout, counts)
    else:
        return runner
    problem = runner.problem._replace(scheme=layout)
    return _Arranged(problem, counts, runner.start, runner.solver, given=runner.scheme)


def as_given(runner: Runner) -> Runner:
    """The runner on the table [group, cell] as the user has it."""
    if not isinstance(runner, _Arranged):
        return runner
    given = runner.given
    shape = len(given.inspected), given.cells
    counts = cast(CountTable, runner.scheme).in_place(np.asarray(runner.data), shape)
    return Runner(runner.problem._replace(scheme=given), counts, runner.start, runner.solver)


def _is_small(layout: Layout) -> bool:
    """A model that reads the profiles integrates along them, which is too dear to do in vain."""
    groups, inspections = layout.inspected.shape
    return not layout.profiles and groups <= _COMMON_SIZE[0] and inspections <= _COMMON_SIZE[1]


def _is_ragged(layout: Layout) -> bool:
    in_bands = sum(len(groups) * longest for groups, longest in bands_of(layout))
    return layout.inspected.size > max(_LEAST_TO_BAND, _LEAST_SAVING * in_bands)
