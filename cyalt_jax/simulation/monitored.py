"""The units of a monitored test as a population, and lifetimes drawn from that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.monitoring import Monitoring, PerGroup, cycles_until, ending_at
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.contamination import CLEAN, Contamination, affected_groups, single_epsilon
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta, named, parameter_vector
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.times.endings import ByFunction, endings_of
from cyalt_jax.schemes.times.nodes import log_times_at
from cyalt_jax.schemes.times.population import MonitoredPopulation, Source
from cyalt_jax.schemes.times.records import fields_of, unit_by_unit
from cyalt_jax.schemes.times.replications import DrawnLifetimes, bins_for
from cyalt_jax.schemes.times.scheme import RecordedTimes
from cyalt_jax.stress.profile_base import Profile

# The cumulative hazard that all but one unit in three million fail before.
_LAST_HAZARD = 15.0
_TRIAL_RUNS = 16


def draw_lifetimes(
    monitoring: Monitoring,
    truth: Mapping[str, float],
    *,
    replications: int,
    seed: int = 0,
    model: LifetimeModel | None = None,
    contamination: Contamination | None = None,
) -> DrawnLifetimes:
    """Draw random lifetimes: the same as `simulate` draws with this seed.

    Args:
        monitoring: The test. Each replication is one run of it.
        truth, replications, seed, model: As in `simulate`.
        contamination: The outliers, as a `Contamination` with one `epsilon` and other `params`.

    Returns:
        A sequence with a `Lifetimes` for each replication, as `fit_many` takes.
    """
    if not isinstance(monitoring, Monitoring):
        raise CyaltError(
            f"draw_lifetimes needs a cy.Monitoring, but got {type(monitoring).__name__}. For a "
            "design with inspections, use cy.draw_counts."
        )
    model, contamination = model_for(monitoring, model), contamination or CLEAN
    epsilon = single_epsilon(contamination, "contamination")
    theta = parameter_vector(model, truth, "truth")
    population = monitored_population(model, monitoring, theta, contamination, epsilon)
    replications = validation.whole(replications, "replications", 1)
    records = drawn_data(population, replications, validation.seed_value(seed))
    _require_ended(records)
    return DrawnLifetimes(monitoring, population.layout, records, tuple(model.causes))


def monitored_population(
    model: LifetimeModel,
    monitoring: Monitoring,
    theta: EitherArray,
    contamination: Contamination,
    epsilon: float,
) -> MonitoredPopulation:
    """A record for each unit."""
    group = unit_by_unit(monitoring.units)
    outliers = outliers_of(contamination, monitoring, model)
    if outliers is not None:
        _typical_ends(monitoring, *outliers)
    layout = monitored_scheme(model, monitoring, theta, group)
    arrays: dict[str, Any] = {
        "regular": (model, np.asarray(theta)),
        "is_outlier": _which_are_outliers(epsilon, contamination, monitoring),
        "unit": np.arange(len(group)),
        "counts": np.ones(len(group)),
        "until": np.array(monitoring.until),
        "endings": endings_of(monitoring),
    }
    population = MonitoredPopulation(layout=layout, outliers=outliers, **arrays)
    if monitoring.rule:
        _require_ended(drawn_data(population, _TRIAL_RUNS, 0))
    return population


def monitored_scheme(
    model: LifetimeModel, monitoring: Monitoring, theta: EitherArray, group: np.ndarray
) -> RecordedTimes:
    """That of any run of the test, for records of these groups."""
    ended = ending_at(monitoring, _typical_ends(monitoring, model, theta))
    model._check_stresses(ended)
    cycles = cycles_until(ended.layout, np.array(monitoring.until))
    return RecordedTimes.of_records(
        ended.layout, group, bins=bins_for(monitoring), cycles=cycles, causes=len(model.causes)
    )


def _require_ended(records: np.ndarray) -> None:
    if not np.isfinite(fields_of(records).lower).all():
        raise CyaltError("The rule gave NaN, or a time that is not positive. Check its formula.")


def padded(population: MonitoredPopulation) -> MonitoredPopulation:
    """With spare records up to a power of two, so that a search over totals seldom compiles."""
    layout, units = population.layout, len(population.unit)
    if any(isinstance(ending, ByFunction) for ending in population.endings):
        return population
    unit: Any = np.minimum(np.arange(1 << (units - 1).bit_length()), units - 1)
    return replace(
        population,
        layout=replace(layout, rows=of_groups(layout.rows, unit), group=layout.group[unit]),
        is_outlier=population.is_outlier[unit],
        unit=unit,
        counts=1 / np.bincount(unit)[unit],
    )


def outliers_of(
    contamination: Contamination, monitoring: Monitoring, model: LifetimeModel
) -> Source | None:
    if contamination.params is None:
        if contamination.cells is not None or any(contamination.epsilon):
            remedy = "Give the outliers other `params`, and another `model` if you wish."
            monitoring._require_cells("Contamination without `params`", remedy)
        return None
    source = model_for(monitoring, contamination.model or model)
    if tuple(source.causes) != tuple(model.causes):
        raise CyaltError(
            f"The outliers' model must have the causes of the study's, {list(model.causes)}."
        )
    theta: Any = parameter_vector(source, contamination.params, "the outliers' params")
    return source, theta


def _which_are_outliers(
    epsilon: float, contamination: Contamination, monitoring: Monitoring
) -> Bool[np.ndarray, " unit"]:
    """The share is rounded up over all affected groups at once, since a group may be one unit."""
    affected = affected_groups(contamination, monitoring)[unit_by_unit(monitoring.units)]
    so_far = np.ceil(np.round(epsilon * np.cumsum(affected), 7))
    return np.diff(so_far, prepend=0) > 0


def _typical_ends(monitoring: Monitoring, model: LifetimeModel, theta: EitherArray) -> PerGroup:
    """About when each group ends. It sets the scale for searches, and no result depends on it."""
    units, until = np.array(monitoring.units), np.array(monitoring.until)
    shares = (monitoring.failures or units) / (units + 1)
    found = compiled_quickly(_reach)(model, theta, monitoring.layout, -np.log1p(-shares))
    times, last_hazards, hazards_at_end = map(np.asarray, found)
    if not (hazards_at_end > -1e-12).all():
        raise CyaltError(
            "The model gives NaN or negative probabilities at these parameters. Run cy.check_model."
        )
    endless = np.isinf(until) & ~(last_hazards > 0.99 * _LAST_HAZARD)
    if endless.any() and not monitoring.rule:
        raise CyaltError(
            f"Under this model some units of group {np.argmax(endless)} (counted from 0) never "
            "fail, so the test might not end. Give it a time `until`."
        )
    # A power of two is the same on every machine, as a checkpoint requires.
    return np.minimum(until, 2 ** np.round(np.log2(times)))


def _reach(
    model: LifetimeModel, theta: Theta, layout: Layout, hazards: Float[Array, " group"]
) -> tuple[Array, Array, Array]:
    """When each group reaches its hazard; how near it comes to the last; its hazard at its end."""
    p = named(model, theta)

    def one(profile: Profile, until: Array, hazard: Array) -> tuple[Array, Array, Array]:
        wanted = jnp.stack([hazard, _LAST_HAZARD])
        times = jnp.exp(log_times_at(model, p, profile, wanted, jnp.log(until[0]), 30))
        reached = model._hazards(p, profile, jnp.stack([times[1], until[0]]))
        return times[0], reached[0], reached[1]

    return along_profiles(one, layout, hazards)
