"""The programs of a fit that hold the model, and those that turn its readings into sums.

`read_model` gives probabilities or hazards with their slopes, and `read_nodes` the same for an
integral over exact times. The loss, U, J and K need only those arrays. So an edit of the model
compiles these two programs again, and none of the others here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from cyalt_jax.estimation.equations import Sums, quadratic_of
from cyalt_jax.losses.density_power import LOG_TIME
from cyalt_jax.model.coordinates import point_rates, to_point, to_theta
from cyalt_jax.model.hypothesis import Region, has_several_shapes
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.runtime.rows import Mapped, in_buffers, over_rows
from cyalt_jax.schemes.scheme import DataSet, Freedom, Problem, Readings
from cyalt_jax.solver.geometry import Point, Quadratic
from cyalt_jax.solver.linalg import Matrix


class Samples(NamedTuple):
    """Data sets with their betas, and what their scheme has worked out from each."""

    data: Any
    beta: Any
    prepared: Any


class Checks(NamedTuple):
    """What a descent needs only at its end. `probability` is that of all outcomes together."""

    variability: Matrix
    units: Array
    probability: Array
    is_lowest: Any = None


def samples_of(problem: Problem, data: Any, beta: Any) -> Samples:
    scheme, loss, prepared = problem.scheme, problem.loss, None
    if scheme.has_nodes(loss):
        prepared = over_rows(type(scheme).prepared, problem.work, (scheme,), data)
    return Samples(data, np.float64(beta) if isinstance(beta, int | float) else beta, prepared)


def read_model(problem: Problem, x: Point, data: DataSet) -> Any:
    return problem.sample(data, 0.0).read_data(partial(to_theta, problem.model), x)


def read_nodes(problem: Problem, x: Point, data: DataSet, prepared: Any) -> Any:
    return problem.sample(data, 0.0, prepared).read_nodes(partial(to_theta, problem.model), x)


def _readings(problem: Problem, mapped: Mapped, x: Point, samples: Samples) -> Readings:
    """With one loss in place of all, so that they share these programs."""
    at_data = mapped(read_model, problem.work, (problem.likelihood,), x, samples.data)
    if not problem.scheme.has_nodes(problem.loss):
        return Readings(at_data)
    shared, own = (problem._replace(loss=LOG_TIME),), (x, samples.data, samples.prepared)
    return Readings(at_data, mapped(read_nodes, problem.work, shared, *own))


def read_loss(problem: Problem, readings: Readings, own: Samples) -> Quadratic:
    sample = problem.sample(*own)
    return quadratic_of(sample.cells_of(readings), sample)


def read_checks(problem: Problem, readings: Readings, own: Samples) -> Checks:
    sample = problem.sample(*own)
    cells = sample.cells_of(readings)
    return Checks(sample.variability(cells), sample.units, cells.p.sum())


def _is_lowest(
    problem: Problem, freedom: Freedom, readings: Readings, own: Samples, bread: Matrix
) -> Array:
    sample = problem.sample(*own)
    return sample.rules_out_lower_minima(freedom, sample.cells_of(readings), bread)


def quadratics(problem: Problem, mapped: Mapped, x: Point, samples: Samples) -> Quadratic:
    """A step's reading."""
    readings = _readings(problem, mapped, x, samples)
    return mapped(read_loss, problem.work, (problem.without_model,), readings, samples)


def quadratics_at(problem: Problem, x: Any, samples: Samples) -> Quadratic:
    """The same outside a descent."""
    return in_buffers(partial(quadratics, problem), problem.work, x, samples)


def checked_readings(
    problem: Problem, x: Any, samples: Samples, region: Region | None = None, bread: Any = None
) -> tuple[Quadratic, Checks]:
    """`is_lowest` needs the `region` in which `x` is a minimum, and J⁻¹ within that."""
    model, work, rest, freedom = problem.model, problem.work, problem.without_model, None
    if region is not None:
        counts = np.int64(region.estimated), np.bool(has_several_shapes(model, region))
        freedom = Freedom(*counts, on_probability_paper(model) is not None)

    def calls(mapped: Mapped, x: Point, samples: Samples, bread: Any) -> tuple[Quadratic, Checks]:
        own = _readings(problem, mapped, x, samples), samples
        checks = mapped(read_checks, work, (rest,), *own)
        if freedom is not None:
            is_lowest = mapped(_is_lowest, work, (rest, freedom), *own, bread)
            checks = checks._replace(is_lowest=is_lowest)
        return mapped(read_loss, work, (rest,), *own), checks

    return in_buffers(calls, work, x, samples, bread)


def sums_at(problem: Problem, theta: Any, samples: Samples) -> Sums:
    x = to_point(problem.model, theta)
    return as_sums(problem, theta, samples, *checked_readings(problem, x, samples))


@np.errstate(invalid="ignore", over="ignore")
def as_sums(problem: Problem, theta: Any, samples: Samples, at: Quadratic, checks: Checks) -> Sums:
    """With derivatives by theta, where a reading has them by the solver's coordinates."""
    rates = point_rates(problem.model, theta)
    both = rates[:, :, None] * rates[:, None]
    matrices = at.curvature * both, checks.variability * both
    return Sums(at.loss * (1 + samples.beta), at.gradient * rates, *matrices, checks.units)


@np.errstate(invalid="ignore", over="ignore")
def readings_at(problem: Problem, theta: Any, samples: Samples) -> Readings:
    """Each row's, with derivatives by theta."""
    rates = point_rates(problem.model, theta)

    def by_theta(values: Any, slopes: Any) -> tuple[Any, Any]:
        return values, jax.tree.map(lambda each: (each.T * rates.T).T, slopes)

    x = to_point(problem.model, theta)
    found = in_buffers(partial(_readings, problem), problem.work, x, samples)
    return Readings(*(pair and by_theta(*pair) for pair in found))


def on_readings(
    kernel: Callable[..., Any],
    problem: Problem,
    setting: Any,
    readings: Readings,
    own: Samples,
    *more: Any,
) -> Any:
    sample = problem.sample(*own)
    return kernel(*setting, sample.cells_of(readings), sample, *more)
