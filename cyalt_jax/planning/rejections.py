"""How often a test really rejects, by seeded simulation, and the units that reach a given power."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cyalt_jax.data.design import Design
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import EstimationError
from cyalt_jax.estimation.bootstrap import bootstrap_pvalue, least_as_extreme
from cyalt_jax.estimation.drawn import over_drawn
from cyalt_jax.estimation.runners import Batch
from cyalt_jax.estimation.testing.protocol import VectorTest
from cyalt_jax.inference.arguments import Bootstrap
from cyalt_jax.inference.hypotheses.procedure import Procedure
from cyalt_jax.model.contamination import CLEAN, Contamination, single_epsilon
from cyalt_jax.model.hypothesis import Null
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.population import MonitoredPopulation
from cyalt_jax.simulation.monitored import padded
from cyalt_jax.simulation.populations import population_of
from cyalt_jax.status import succeeded

# Drawing a count takes about √units steps, so far larger tests are slow to simulate.
MOST_UNITS = 10_000_000
# Every monitored unit has a life to draw and a term in each fit.
MOST_MONITORED = 50_000
# A glance at this many replications dismisses a total that is this many standard errors off.
_GLANCE, _DECISIVE = 384, 3.5
# If more than this share of a glance has no fit from the one start, its samples are searched.
_MANY_FAILED = 0.05
_FEWEST_TO_POOL = 39
# The search stops at a simulated power that exceeds the target by no more than this.
_SURPLUS = 0.006


class Tally(NamedTuple):
    """How the replications ended. A failed one had no estimate or statistic."""

    replications: int
    rejected: int
    failed: int

    @property
    def power(self) -> float:
        """A life test that yields no p-value has not rejected the null."""
        return self.rejected / self.replications

    @property
    def rate(self) -> float:
        """The share rejected among those with a p-value, as a study reports it."""
        return self.rejected / (self.replications - self.failed)


@dataclass(frozen=True)
class PlannedTest:
    """A test of `null` on units that follow one of the `truths`, with all arguments checked."""

    problem: Problem
    truths: Float[np.ndarray, "value parameter"]
    null: Null
    test: VectorTest
    beta: np.float64
    level: float
    replications: int
    seed: int
    bootstrap: Bootstrap

    @property
    def model(self) -> LifetimeModel:
        return self.problem.model

    @property
    def df(self) -> int:
        return int(self.null.rows.sum())


def simulated(
    planned: PlannedTest,
    design: Design,
    replications: int,
    contamination: Contamination = CLEAN,
    search: str = "usual",
) -> Tally:
    """The same draws and tests as `simulate`, without the fits that this one test does not need.

    The truths share the replications equally, each with a seed of its own. For a bootstrap test,
    each sample draws one resample, and those of all samples together stand for its own bootstrap.
    """
    epsilon, parts = single_epsilon(contamination, "contamination"), []

    procedure = Procedure(planned.test, planned.null, planned.beta)

    def test(batch: Batch) -> tuple[Any, ...]:
        plain = procedure.outcome(batch)
        under_null = np.full(len(batch.data), np.nan)
        if (chosen := procedure.bootstraps(batch, plain, planned.bootstrap)).any():
            restricted = procedure.under_null(batch)
            chosen &= succeeded(np.asarray(restricted.status))
            under_null = np.where(
                chosen,
                procedure.drawn(replace(batch, pilot=None), restricted.theta, 1, seed)[:, 0],
                np.nan,
            )
        return plain.pvalue, plain.statistic, chosen, under_null

    each = math.ceil(replications / len(planned.truths))
    for seed, truth in enumerate(planned.truths, planned.seed):
        population = population_of(planned.model, design, truth, contamination, epsilon)
        if isinstance(population, MonitoredPopulation):
            population = padded(population)
        source = planned.problem, population, truth
        pvalues, statistics, chosen, under_null = over_drawn(
            test, *source, replications=each, seed=seed, search=search
        )
        if len(pooled := np.sort(under_null[~np.isnan(under_null)])) >= _FEWEST_TO_POOL:
            extreme = len(pooled) - np.searchsorted(pooled, least_as_extreme(statistics[chosen]))
            pvalues[chosen] = bootstrap_pvalue(extreme, len(pooled))
        parts.append(pvalues)
    found = np.concatenate(parts)
    return Tally(len(found), int(np.sum(found <= planned.level)), int(np.isnan(found).sum()))


def units_for(planned: PlannedTest, design: Design, target: float, guess: int) -> tuple[int, Tally]:
    """The total at which the simulated power crosses `target`, and the tally there."""

    @functools.cache
    def tally_at(units: int, replications: int, search: str) -> Tally:
        return simulated(planned, design.with_total(units), replications, search=search)

    def rough_power(units: int) -> float:
        few = min(_GLANCE, planned.replications)
        # Under a null far from the truth, the one start can fail where a search would not.
        search = "usual" if tally_at(units, few, "none").failed > _MANY_FAILED * few else "none"
        glance = tally_at(units, few, search)
        stderr = math.sqrt(target * (1 - target) / glance.replications)
        if abs(glance.power - target) > _DECISIVE * stderr + _SURPLUS:
            return glance.power
        return tally_at(units, planned.replications, search).power

    def exact(units: int) -> Tally:
        return tally_at(units, planned.replications, "usual")

    # Searching each sample for its lowest minimum is slow and seldom matters, so it comes last.
    limits = len(design.units), MOST_MONITORED if isinstance(design, Monitoring) else MOST_UNITS
    units = crossing(rough_power, target, guess, *limits)
    if not target <= exact(units).power <= max(rough_power(units), target + _SURPLUS) + _SURPLUS:
        units = crossing(lambda units: exact(units).power, target, units, *limits)
    return units, exact(units)


def crossing(
    power_at: Callable[[int], float], target: float, units: int, fewest: int, most: int = MOST_UNITS
) -> int:
    """Step from `units` until the target is bracketed, then interpolate within the bracket."""
    too_few, enough = fewest - 1, most + 1
    powers: dict[int, float] = {}
    aim = target + _SURPLUS / 2
    while enough - too_few > 1:
        powers[units] = power_at(units)
        if target <= powers[units] <= target + _SURPLUS:
            return units
        too_few, enough = (units, enough) if powers[units] < target else (too_few, units)
        if too_few in powers and enough in powers:
            share = (aim - powers[too_few]) / (powers[enough] - powers[too_few])
            # Keeping off the ends makes the bracket shrink, however curved or noisy the power is.
            proposal = too_few + (enough - too_few) * np.clip(share, 0.2, 0.8)
        else:
            # The chance of a miss falls about exponentially with the units.
            misses = np.clip([1 - aim, 1 - powers[units]], 1e-4, 1 - 1e-4)
            proposal = units * np.clip(np.log(misses[0]) / np.log(misses[1]), 1 / 3, 3)
        units = int(np.clip(round(proposal), too_few + 1, enough - 1))
    if enough > most:
        raise EstimationError(
            f"Even {most:,} units give a power of only {powers[most]:.2f}. Check that "
            "`truth` suits the design's times and stresses, or try the other test."
        )
    return enough
