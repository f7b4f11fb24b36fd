"""The expected data of any design near a given one, as a function that JAX can differentiate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import Layout, along_profiles, with_causes
from cyalt_jax.data.monitoring import Monitoring, ending_at
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.values import Theta, named
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.counts.table import table_problem
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.schemes.times.censoring import PerEnd
from cyalt_jax.schemes.times.expected import Ends, as_data, expected_outcomes, fixed_ends
from cyalt_jax.schemes.times.nodes import require_followable
from cyalt_jax.schemes.times.scheme import RecordedTimes
from cyalt_jax.simulation.expected import usual_ends

# Maps a candidate's layout and units to its problem and expected data.
ExpectedDataOf = Partial


def candidates_near(
    problem: Problem, design: Design, theta: np.ndarray, ends_move: bool
) -> tuple[ExpectedDataOf, Design]:
    """The function, and the design with a finite time for each group, as a layout needs."""
    model, _, loss = problem
    if not isinstance(design, Monitoring):
        return Partial(_inspected, model, loss, theta), design
    scheme, ends = usual_ends(model, design, theta)
    require_followable(scheme, loss)
    until = ends.times[:, -1:]
    # An end that failures bring about keeps its share of failures, and any other its share of time.
    if design._stops_by_lives:
        failed = compiled_quickly(_failed_by)(model, theta, scheme, ends.times[:, :-1])
        moving = _MovingEnds(np.ones_like(ends.times), failed, ends.shares, np.isinf(until))
    else:
        fractions = fixed_ends(np.ones(len(until)), design.staggered).times
        moving = _MovingEnds(fractions, None, ends.shares, np.isinf(until))
    moving = moving._replace(is_open=moving.is_open & (not ends_move))
    timed = ending_at(design, np.where(np.isinf(until), np.exp(scheme.log_times), until)[:, 0])
    return Partial(_monitored, model, loss, theta, scheme, moving), timed


class _MovingEnds(NamedTuple):
    fractions_of_until: Any
    shares_failed: Any
    shares: Any
    is_open: Any


def _inspected(
    model: LifetimeModel, loss: Loss, theta: Theta, layout: Layout, units: Array
) -> tuple[Problem, DataSet]:
    layout = with_causes(layout, len(model.causes)) if model.causes else layout
    return table_problem(model, layout, loss), units[:, None] * cell_probabilities(
        model, theta, layout
    )


def _monitored(
    model: LifetimeModel,
    loss: Loss,
    theta: Theta,
    first: RecordedTimes,
    moving: _MovingEnds,
    layout: Layout,
    units: Array,
) -> tuple[Problem, DataSet]:
    times = jnp.where(
        moving.is_open, jnp.inf, jnp.exp(layout.log_times) * moving.fractions_of_until
    )
    if moving.shares_failed is not None:
        reached = along_profiles(
            lambda profile, _, shares: log_quantile(model, theta, profile, shares),
            layout,
            moving.shares_failed,
        )
        times = times.at[:, :-1].min(jnp.exp(reached))
    outcomes = expected_outcomes(model, theta, layout, Ends(times, moving.shares), first.cycles)
    scheme, records = as_data(layout, outcomes, units, **first.settings)
    return Problem(model, scheme, loss), records


def _failed_by(model: LifetimeModel, theta: Theta, layout: Layout, times: PerEnd) -> PerEnd:
    p = named(model, theta)
    failed = along_profiles(lambda profile, _, own: model._tails(p, profile, own)[0], layout, times)
    return jnp.clip(failed, 1e-9, 1 - 1e-9)
