"""The units whose failures are predicted: a fleet in use, or the survivors of the test."""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design, cell_table
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.inference.limits.forecasts import Fleet
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.limits.quantities import labelled_at
from cyalt_jax.inference.observations import Observations
from cyalt_jax.model.life_distribution import Life
from cyalt_jax.model.lifetime import LifetimeModel, OneCause
from cyalt_jax.model.parameters import POSITIVE
from cyalt_jax.stress.profile_base import Profile

# Beyond so many ages in a group, neighbouring ones are joined at their mean.
_MOST_AGES = 64
_MOST_UNITS = 10**12
_FEWEST_ALIVE = 1e-6


def in_use(
    model: LifetimeModel,
    design: Design,
    use: Profile,
    period: Numbers,
    units: Numbers | None,
    ages: Numbers,
    cause: str | None,
) -> Quantity:
    if units is None:
        raise CyaltError("Give the size of the fleet, as in units=5000.")
    counts, ages = _not_negative(units, "units").ravel(), _not_negative(ages, "ages").ravel()
    if len(counts) not in (1, len(ages)) and len(ages) > 1:
        raise CyaltError(
            f"There are {len(counts)} numbers of units for {len(ages)} ages. Give one for each."
        )
    counts, ages = np.broadcast_arrays(counts, ages)
    if (counts % 1).any() or not 0 < counts.sum() <= _MOST_UNITS:
        raise CyaltError(f"units must be whole numbers, from 1 to {_MOST_UNITS:,} in all.")
    label = labelled_at(f"Failures among {counts.sum():,.0f} units", model, design, use)
    plan, groups = Design([use], [1.0], [1]), np.zeros(len(ages), int)
    return _failures(label, model, plan, (groups, ages, counts), period, cause)


def warn_if_outlived(life: Life, age: float) -> None:
    if age and life.sf(age) < _FEWEST_ALIVE:
        warn(
            f"By this fit, fewer than one unit in {1 / _FEWEST_ALIVE:,.0f} lives to the age of "
            f"{age:g}. Check that `ages` are in the data's unit of time, and that `at` is right."
        )


def survivors(
    model: LifetimeModel, data: Observations, period: Numbers, cause: str | None
) -> Quantity:
    """Each goes on under its own stress. Those withdrawn from a schedule have left the test."""
    if isinstance(data, Lifetimes):
        groups, ages, counts = data.group, data.lower, data.counts * np.isinf(data.upper)
    else:
        cells = cell_table(data.design)
        groups, ages = cells["group"], cells["lower"]
        counts = data.counts[groups, cells["cell"]] * (cells["kind"] == "survived")
    if not counts.any():
        raise CyaltError(
            "No unit of the test is still working. Give a fleet, with `at` and `units`."
        )
    label = f"Failures among the test's {counts.sum():,.0f} survivors"
    return _failures(label, model, data.design, (groups, ages, counts), period, cause)


def _failures(
    label: str, model: LifetimeModel, design: Design, rows: Any, period: Numbers, cause: str | None
) -> Quantity:
    periods, (groups, ages, counts) = _not_negative(period, "The period"), _cohorts(*rows)
    position = None
    if cause is not None:
        position = np.int64(model.causes.index(OneCause(model, cause).cause))
        label += f", from {cause}"
    fleet = Fleet(model, of_groups(design.layout, groups), ages, counts, periods.ravel(), position)
    expected, points = Partial(Fleet.log_expected, fleet), ("period", periods)
    bounds = 0.0, float(counts.sum())
    return Quantity(label, expected, POSITIVE, periods.shape, points, bounds, future=fleet)


def _cohorts(groups: np.ndarray, ages: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Classes of age that are halfway between equal widths and equal numbers of units."""
    import pandas as pd

    table = pd.DataFrame({"group": groups, "age": ages, "units": counts})[counts > 0]
    table = table.groupby(["group", "age"], as_index=False).sum()
    own = table.groupby("group")
    position = table["age"] / own["age"].transform("max").clip(lower=1e-300)
    position += own["units"].cumsum() / own["units"].transform("sum")
    is_few = own["age"].transform("size") <= _MOST_AGES
    table["class"] = np.where(is_few, own.cumcount(), np.ceil(position * _MOST_AGES / 2))
    table["age"] *= table["units"]
    table = table.groupby(["group", "class"], as_index=False).sum()
    units = table["units"].to_numpy(float)
    return table["group"].to_numpy(), table["age"].to_numpy(float) / units, units


def _not_negative(values: Numbers, what: str) -> np.ndarray:
    numbers = validation.numbers(values, what)
    validation.number(min(validation.listed(numbers.ravel(), what)), what, 0)
    return numbers
