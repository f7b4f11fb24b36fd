"""Which arrangement of its data a single analysis runs on. Studies take theirs as given."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cyalt_jax.data.layout import Layout
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.runtime.options import is_in_haste
from cyalt_jax.schemes.counts.banded import banded, bands_of
from cyalt_jax.schemes.counts.padded import padded
from cyalt_jax.schemes.counts.table import CountTable
from cyalt_jax.schemes.scheme import Scheme
from cyalt_jax.schemes.times.padded import padded_records
from cyalt_jax.schemes.times.records import RecordLayout

# Groups, inspections and stress nodes. Two nodes hold a cyclic stress as well as a constant one.
_COMMON_SIZE = 6, 12, 2
# Records and their groups.
_COMMON_RECORDS = 200, 8
# Each band adds to the compiling, which pays if the table is large and mostly padding.
_LEAST_TO_BAND, _LEAST_SAVING = 10_000, 3


@dataclass(eq=False, kw_only=True)
class _Arranged(Runner):
    given: Scheme


def arranged(runner: Runner) -> Runner:
    """A runner with the same results. Arrays by cell or by record can differ in shape."""
    layout, counts = runner.scheme, runner.data
    # A user's loss is traced for the number of cells that the table has.
    if not runner.problem.loss.is_density_power:
        return runner
    if isinstance(layout, RecordLayout):
        if not _are_few(layout):
            return runner
        layout, counts = padded_records(layout, counts, *_COMMON_RECORDS)
    elif _is_small(layout):
        layout, counts = padded(layout, counts, *_COMMON_SIZE)
    elif _is_ragged(layout):
        layout, counts = banded(layout, counts)
    else:
        return runner
    problem = runner.problem._replace(scheme=layout)
    return _Arranged(problem, counts, runner.start, runner.solver, given=runner.scheme)


def as_given(runner: Runner) -> Runner:
    """The runner on the table or the records as the user has them."""
    if not isinstance(runner, _Arranged):
        return runner
    given = runner.given
    if isinstance(given, RecordLayout):
        counts = runner.data[: len(given.group)]
    else:
        shape = len(given.inspected), given.cells
        counts = cast(CountTable, runner.scheme).in_place(np.asarray(runner.data), shape)
    return Runner(runner.problem._replace(scheme=given), counts, runner.start, runner.solver)


def _is_small(layout: Layout) -> bool:
    """A model that reads the profiles integrates along them, which is too dear to do in vain."""
    groups, inspections = layout.inspected.shape
    return not layout.profiles and groups <= _COMMON_SIZE[0] and inspections <= _COMMON_SIZE[1]


def _are_few(layout: RecordLayout) -> bool:
    """Other programs are needed anyway for each mix of profiles, and for more cycles.

    Code that is compiled in haste would lose more time on the padding than compiling takes.
    """
    is_small = len(layout.group) <= _COMMON_RECORDS[0] and layout.groups <= _COMMON_RECORDS[1]
    return is_small and len(layout.profiles) == 1 and not layout.cycles and not is_in_haste()


def _is_ragged(layout: Layout) -> bool:
    in_bands = sum(len(groups) * longest for groups, longest in bands_of(layout))
    return layout.inspected.size > max(_LEAST_TO_BAND, _LEAST_SAVING * in_bands)
