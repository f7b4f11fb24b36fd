"""Planning values from a pilot test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design, one_per_group
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.arguments import start_vector
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.hypothesis import region_of
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.values import named
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.status import succeeded


def pilot_params(
    stresses: Sequence[Any],
    *,
    time: float | Sequence[float],
    failed: Sequence[float],
    known: Mapping[str, float] | None = None,
    model: LifetimeModel | None = None,
    start: Mapping[str, float] | None = None,
    stress_names: Sequence[str] | None = None,
    categories: Mapping[str, Sequence[str]] | None = None,
) -> Mapping[str, float]:
    """Planning values: the parameters under which stated shares fail by stated times.

    Args:
        stresses: A level or a profile for each condition. Give one condition for each parameter
            that is not `known`.
        time: One time for all the conditions, or one for each.
        failed: The share that fails by then under each condition.
        known, model, start: As in `fit`.
        stress_names, categories: As in `Design`, for a model with a `Formula`.

    Returns:
        Every parameter, by name.

    Raises:
        EstimationError: If no parameters give these shares.
    """
    conditions = validation.listed(stresses, "stresses")
    times: list[Any] = (
        one_per_group(time, len(conditions), "time") if np.ndim(time) else [time] * len(conditions)
    )
    design = Design(
        conditions,
        [[t] for t in times],
        [1] * len(conditions),
        stress_names=stress_names,
        categories=categories,
    )
    shares = one_per_group(failed, len(conditions), "failed")
    wanted = np.array([validation.probability(share, "A failed share") for share in shares])
    model = model_for(design, model)
    region = region_of(model, known)
    if region.free.sum() != len(conditions):
        raise CyaltError(
            f"{len(conditions)} condition(s) cannot determine {region.free.sum()} unknown "
            'parameters. Give as many of each, fixing the others as in known={"sigma": 0.2}.'
        )
    # A fit that matches every share solves the equations.
    counts = np.column_stack([wanted, 1 - wanted])
    runner = Runner(table_problem(model, design.layout), counts, start_vector(model, start, region))
    found = runner.fit(region, np.float64(0))
    reached = np.asarray(cell_probabilities(model, found.theta, design.layout))
    if not (succeeded(int(found.status)) and np.allclose(reached, counts, rtol=1e-6, atol=0)):
        raise EstimationError(
            "No parameters give these shares. The conditions must differ, and a harsher one must "
            "have more failures by the same time."
        )
    return named(model, np.asarray(found.theta).tolist())
