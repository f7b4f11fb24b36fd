"""Which arrangement of its data a single analysis runs on. Studies take theirs as given."""

from dataclasses import dataclass

import numpy as np

from cyalt_jax.estimation.runners import Runner
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.schemes.scheme import Scheme


@dataclass(eq=False, kw_only=True)
class _Arranged(Runner):
    given: Scheme


def arranged(runner: Runner) -> Runner:
    """A runner with the same results. Arrays by cell or by record can differ in shape."""
    if (loss := runner.problem.loss).has_fixed_cells:
        return runner
    # Padding lets other data use the program. A model that is being edited has its study use it.
    scheme, data = runner.scheme.arranged(runner.data, pads=is_built_in(runner.model))
    if scheme is runner.scheme or (len(scheme.parts) > 1 and not loss.sums_over_groups):
        return runner
    problem = runner.problem._replace(scheme=scheme)
    return _Arranged(problem, data, runner.start, runner.solver, given=runner.scheme)


def as_given(runner: Runner) -> Runner:
    """The runner on the table or the records as the user has them."""
    if not isinstance(runner, _Arranged):
        return runner
    data = runner.scheme.in_place(np.asarray(runner.data), runner.given.data_shape)
    return Runner(runner.problem._replace(scheme=runner.given), data, runner.start, runner.solver)


def for_many_fits(runner: Runner, fits: int) -> Runner:
    """As given, if so many further fits would lose more on padding than compiling takes."""
    return runner if fits <= runner.scheme.pays_for else as_given(runner)
