"""What a study estimates: the parameters and any other quantities, with their true values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.diagnostics.model_check import require_rising
from cyalt_jax.inference.limits.forecasts import PREDICTING, PREDICTION, Fleet
from cyalt_jax.inference.limits.intervals import (
    Limits,
    Quantity,
    normal_quantile,
    with_slopes,
)
from cyalt_jax.inference.limits.methods import checked_resamples, method_for
from cyalt_jax.inference.limits.quantities import derived, use_profile
from cyalt_jax.inference.limits.targets import Failures, Target
from cyalt_jax.model.hypothesis import Function, region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import unstretch
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.simulation.chunks import Estimands

Estimand = Target | Function
# A model, and values of its parameters.
Stated = tuple[LifetimeModel, np.ndarray]


def estimands_of(
    design: Design,
    fitted: Stated,
    true: Stated,
    quantities: Mapping[str, Estimand] | None,
    intervals: Mapping[str, Any],
    confidence: float,
    resamples: int,
) -> tuple[list[str], Estimands]:
    """With their names. Under another true model, only quantities of life have true values."""
    model, is_right = fitted[0], fitted[0] is true[0]
    if not isinstance(quantities, Mapping | None):
        raise CyaltError('quantities maps names to quantities, as in {"mttf": cy.Mean(at=25)}.')
    others = {str(name): each for name, each in (quantities or {}).items()}
    if clashes := sorted(set(others) & set(model.parameters)):
        raise CyaltError(f"{clashes} is the name of a parameter. Give the quantity another.")
    found = [derived(model, region_of(model), name) for name in model.parameters]
    targets = list(true[1] if is_right else np.full(len(found), np.nan))
    futures = {}
    for name, each in others.items():
        if isinstance(each, Failures):
            fleet = _quantity(name, each, design, true).future
            chances = np.asarray(compiled_quickly(Fleet.chances)(fleet, true[1]))[:, 0]
            futures[len(found)] = fleet.units.astype(int), chances
        found.append(_quantity(name, each, design, fitted))
        has_truth = is_right or isinstance(each, Target)
        targets.append(_true_value(name, each, design, true) if has_truth else np.nan)
    normal_quantile(confidence)
    resamples = checked_resamples(resamples, "resamples")
    predicting = PREDICTING if futures else {}
    methods = {
        name: replace(method_for(predicting.get(way, way), resamples, name), name=name)
        for name, way in (
            {**intervals, PREDICTION.name: PREDICTION} if futures else intervals
        ).items()
    }
    limits = Limits(confidence, replications=resamples)
    return [*model.parameters, *others], Estimands(
        tuple(found), np.array(targets), methods, limits, futures
    )


def _quantity(name: str, given: Estimand, design: Design, stated: Stated) -> Quantity:
    model, theta = stated
    if isinstance(given, Target):
        quantity = given._under(model, design, theta)
    elif callable(given) and not isinstance(given, type):
        quantity = derived(model, region_of(model), given)
    else:
        raise CyaltError(
            f"The quantity {name!r} must be like cy.Quantile(0.1, at=25), or a function of the "
            f"parameters, but is {given!r:.60}."
        )
    if quantity.size != 1:
        raise CyaltError(
            f"The quantity {name!r} has {quantity.size} values. Give each a name of its own."
        )
    return quantity


def _true_value(name: str, given: Estimand, design: Design, true: Stated) -> float:
    quantity = _quantity(name, given, design, true)
    value = unstretch(
        quantity.domain, np.asarray(with_slopes(quantity.stretched, true[1])[0])
    ).item()
    if not np.isfinite(value):
        raise CyaltError(
            f"The quantity {name!r} is {value} at the truth, so it has no bias or coverage. For a "
            "mean, or if some units never fail, ask for a low quantile instead."
        )
    if isinstance(given, Target):
        until = (
            given.period + np.asarray(given.ages).max()
            if isinstance(given, Failures)
            else getattr(given, "time", value)
        )
        require_rising(*true, use_profile(*true, design, given.at), until)
    return float(value)
