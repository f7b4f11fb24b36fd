"""The data that a test gives on average, on which large-sample results are computed."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from cyalt_jax.data.design import Design
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.model.contamination import CLEAN, Contamination, affected_groups
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.sampling import Population
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.censoring import censoring_of
from cyalt_jax.schemes.times.expected import Ends, as_data, expected_outcomes, fixed_ends
from cyalt_jax.schemes.times.nodes import require_followable
from cyalt_jax.schemes.times.records import BINS, Fields, fields_of
from cyalt_jax.schemes.times.scheme import RecordedTimes
from cyalt_jax.simulation.monitored import monitored_population, monitored_scheme, outliers_of
from cyalt_jax.simulation.populations import inspected_population

# The units of the simulated runs that show when a test ends, if that depends on the lives.
_SIMULATED_UNITS, _LEAST_RUNS = 2**17, 4


class Expected(NamedTuple):
    """A runner on the mean data, and the chances with which units make up its counts."""

    runner: Runner
    population: Population


def expected_data(
    problem: Problem,
    design: Design,
    theta: np.ndarray,
    contamination: Contamination = CLEAN,
    epsilon: float = 0.0,
) -> Expected:
    if not isinstance(design, Monitoring):
        cells = inspected_population(problem.model, design, theta, contamination, epsilon)
        return Expected(Runner(problem, cells.expected_counts, theta), cells)

    layout, ends = usual_ends(problem.model, design, theta, contamination, epsilon)
    require_followable(layout, problem.loss)
    outliers = outliers_of(contamination, design, problem.model)
    sources = [(problem.model, theta), *filter(None, [outliers])]
    parts = [compiled_quickly(_outcomes)(*source, layout, ends) for source in sources]
    outcomes = Fields(*(cast(Any, np.hstack(each)) for each in zip(*parts, strict=True)))
    # Each source has outcomes of its own, at which the other has no units.
    owner = np.repeat(range(len(parts)), [part.lower.shape[1] for part in parts])
    chances = np.stack([outcomes.count * (owner == source) for source in range(len(parts))])
    shares = epsilon * affected_groups(contamination, design)
    units: Any = (np.array([1 - shares, shares]) * design.units)[: len(parts)]
    cells = Population(units, cast(Any, chances))
    mean = outcomes._replace(count=cells.expected_counts)
    scheme, records = as_data(layout, mean, np.ones(len(design.units)), **layout.settings)
    return Expected(Runner(problem._replace(scheme=scheme), records, theta), cells)


def usual_ends(
    model: LifetimeModel,
    monitoring: Monitoring,
    theta: np.ndarray,
    contamination: Contamination = CLEAN,
    epsilon: float = 0.0,
) -> tuple[RecordedTimes, Ends]:
    """The scheme of the groups, with a record for each, and when their units stop being watched."""
    groups, until = len(monitoring.units), np.array(monitoring.until)
    if not monitoring._stops_by_lives:
        scheme = monitored_scheme(model, monitoring, theta, np.arange(groups))
        return scheme, fixed_ends(until, monitoring.staggered)
    population = monitored_population(model, monitoring, theta, contamination, epsilon)
    runs = max(_SIMULATED_UNITS // len(population.unit), _LEAST_RUNS)
    records = drawn_data(population, runs, 0)
    scheme = replace(population.layout, bins=BINS)
    # Only the groups of the records matter to their censoring.
    pooled = replace(scheme, group=cast(Any, np.tile(scheme.group, runs)))
    found = compiled_quickly(censoring_of)(pooled, fields_of(np.concatenate(records)))
    times: Any = np.column_stack([np.exp(found.log_times)[:, :-1], until])
    return scheme, Ends(times, cast(Any, np.asarray(found.shares)))


def _outcomes(model: LifetimeModel, theta: Theta, layout: RecordedTimes, ends: Ends) -> Fields:
    return expected_outcomes(model, theta, layout, ends, layout.cycles)
