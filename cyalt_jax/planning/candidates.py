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
from cyalt_jax.runtime.trees import stacked
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.schemes.scheme import DataSet, Problem
from cyalt_jax.schemes.times.censoring import PerEnd
from cyalt_jax.schemes.times.expected import Ends, as_data, expected_outcomes, fixed_ends
from cyalt_jax.schemes.times.nodes import require_followable
from cyalt_jax.schemes.times.scheme import RecordedTimes
from cyalt_jax.simulation.expected import usual_ends

# Maps a candidate's layout and units to its problem and expected data. Its arrays have a first axis
# for the planning values.
ExpectedDataOf = Partial


def candidates_near(
    problem: Problem, design: Design, thetas: np.ndarray, ends_move: bool
) -> tuple[ExpectedDataOf, Design]:
    """The function, and the design with a finite time for each group, as a layout needs."""
    model, _, loss = problem
    if not isinstance(design, Monitoring):
        return Partial(_inspected, model, loss, thetas), design
    each = [_ends_under(model, design, theta, ends_move) for theta in thetas]
    scheme = max((scheme for scheme, _ in each), key=lambda scheme: scheme.cycles)
    require_followable(scheme, loss)
    own = stacked([(scheme, moving) for _, moving in each])
    until = np.where(np.isinf(design.until), np.exp(scheme.log_times)[:, 0], design.until)
    return Partial(_monitored, model, loss, thetas, *own), ending_at(design, until)


def _ends_under(
    model: LifetimeModel, design: Monitoring, theta: np.ndarray, ends_move: bool
) -> tuple[RecordedTimes, "_MovingEnds"]:
    """An end that failures bring about keeps its share of failures, and any other that of time."""
    scheme, ends = usual_ends(model, design, theta)
    is_open = np.isinf(ends.times[:, -1:]) & (not ends_move)
    if design._stops_by_lives:
        failed = compiled_quickly(_failed_by)(model, theta, scheme, ends.times[:, :-1])
        return scheme, _MovingEnds(np.ones_like(ends.times), failed, ends.shares, is_open)
    fractions = fixed_ends(np.ones(len(is_open)), design.staggered).times
    return scheme, _MovingEnds(fractions, None, ends.shares, is_open)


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
