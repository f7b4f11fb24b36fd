"""The `data` argument: counts or lifetimes, and what can soundly be asked of each."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.counts import Data, observed_by_cause
from cyalt_jax.data.design import cell_table
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.schedules import on_schedule
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.losses.choice import LossArgument, is_likelihood
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.nodes import too_many_cycles
from cyalt_jax.schemes.times.scheme import as_records

Observations: TypeAlias = Data | Lifetimes


def prepared(
    data: Observations, loss: LossArgument, betas: Iterable[float | str], needs_schedule: str = ""
) -> tuple[Observations, LossArgument]:
    """The data and loss that serve these `betas`, or an error that says why none do.

    Intervals become counts if a beta is above 0, or for the task that `needs_schedule`, such as
    "A bootstrap test".
    """
    if isinstance(data, Data):
        return data, loss
    if not isinstance(data, Lifetimes):
        raise CyaltError(
            f"data must be a cy.Data or cy.Lifetimes, but got {type(data).__name__}. Write, for "
            "example, cy.read(file_or_dataframe)."
        )
    validation.require_concrete(data.lower, "data")
    of_records, robust = loss_of_lifetimes(loss), not is_likelihood(loss, betas)
    if has_intervals(data) and (robust or needs_schedule):
        if counts := on_schedule(data):
            return counts, loss
        if not robust:
            obstacle = _LATE_INTERVALS if data.entry.any() else _NO_SCHEDULE
            raise EstimationError(f"{needs_schedule} draws new data. {obstacle}")
    if robust and (reason := why_not_robust(data)):
        raise EstimationError(
            "These lifetimes allow only beta = 0, maximum likelihood, and no loss of your own. "
            + reason
        )
    return data, of_records


def loss_of_lifetimes(loss: LossArgument) -> LossArgument:
    """The paper's loss differs from the log-time one only in cells, which records do not have."""
    if callable(loss):
        raise CyaltError(
            "This loss of your own compares shares in cells, which lifetimes do not have. Write it "
            "as a cy.DensityLoss, or count them on a schedule, as cy.read(..., schedule=...) does."
        )
    return "log-time" if loss in (None, "dpd") else loss


_NO_SCHEDULE = (
    "The intervals overlap, are mixed with exact times, or come from groups too small to show "
    "their schedule, so it is not known how a unit would have been recorded had it failed at "
    "another time. If there was a schedule, give the data as counts on it."
)
_LATE_INTERVALS = (
    "That needs counts on a schedule, which cannot hold intervals with late entry. Use the "
    "large-sample tests, and judge the fit on a probability plot."
)


def why_not_robust(data: Lifetimes) -> str | None:
    """The divergence weighs every outcome that a unit could have had, so those must be known."""
    pattern = data._pattern
    if pattern.has_entry:
        return (
            "With late entry, the units that failed before they could enter are unknown, and so "
            "are the outcomes that a robust fit would have to weigh."
        )
    if pattern.has_intervals:
        return _NO_SCHEDULE
    return too_many_cycles(data.design.layout, pattern.cycles)


def has_intervals(data: Lifetimes) -> bool:
    return bool((np.isfinite(data.upper) & (data.lower < data.upper)).any())


def problem_and_counts(
    data: Observations, model: LifetimeModel, loss: Loss
) -> tuple[Problem, np.ndarray]:
    if isinstance(data, Lifetimes):
        layout, records = as_records(data, model.causes)
        return Problem(model, layout, loss), records
    design, counts = observed_by_cause(data, model.causes)
    return table_problem(model, design.layout, loss), counts.astype(float)


def require_counts(data: Observations, what: str, remedy: str) -> Data:
    if isinstance(data, Lifetimes):
        raise CyaltError(
            f"{what} works on the cells of an inspection schedule, which lifetimes do not have. "
            f"{remedy}, or count them on a schedule, as cy.read(..., schedule=...) does."
        )
    return data


def failures_by_group(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each group's failures, and those among them that came before anyone looked."""
    if isinstance(data, Lifetimes):
        group, failures = data.group, data.counts * np.isfinite(data.upper)
        unseen = data.lower == 0
    else:
        cells = cell_table(data.design)
        group, unseen = cells["group"], cells["lower"] == 0
        failures = data.counts[group, cells["cell"]] * (cells["kind"] == "failed")
    return np.bincount(group, failures).astype(int), np.bincount(group, failures * unseen).astype(
        int
    )
