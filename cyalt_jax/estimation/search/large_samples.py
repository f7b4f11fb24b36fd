"""The search for the lowest minimum, when there are too many records to search them all."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.equations import Problem
from cyalt_jax.estimation.search.driver import FINAL_STEPS, TOLERANCE, Solver, descend, estimate
from cyalt_jax.estimation.starts.start import metric_at
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled_fully
from cyalt_jax.schemes.samples import sample_of, work_per_fit
from cyalt_jax.schemes.times.records import RecordLayout, thinned
from cyalt_jax.status import succeeded

# Records in a thinned sample; and the most cells that the search takes on if that misleads.
_THINNED, _MOST_TO_SEARCH = 256, 200_000


def lowest_minimum(
    problem: Problem, solver: Solver, region: Region, counts: Any, beta: Any, start: Any
) -> Estimate:
    """`estimate`. Many records are thinned for the search, and all serve a last descent."""
    layout, traced = problem.layout, any(isinstance(x, jax.core.Tracer) for x in (counts, beta))
    if not isinstance(layout, RecordLayout) or len(counts) <= 2 * _THINNED or traced:
        return estimate(problem, solver, region, counts, beta, start)
    layout, few = thinned(layout, np.asarray(counts), _THINNED)
    rough = estimate(problem._replace(layout=layout), solver, region, few, beta, start)
    found = _finish(problem, solver, region, counts, beta, rough.theta)
    if succeeded(found.status) or work_per_fit(problem) > _MOST_TO_SEARCH:
        return found
    return estimate(problem, solver, region, counts, beta, start)


@compiled_fully
def _finish(
    problem: Problem, solver: Solver, region: Region, counts: Array, beta: ArrayLike, start: Theta
) -> Estimate:
    sample, x = sample_of(problem, counts, beta), to_point(problem.model, start)
    metric = metric_at(problem.model, x, problem.layout)
    return descend(sample, solver, region, x, metric, TOLERANCE, FINAL_STEPS).estimate
