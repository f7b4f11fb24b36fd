"""Outlying units, to simulate or to guard against."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Params
from cyalt_jax.data.design import Design, cell_table, group_position
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.lifetime import LifetimeModel


@dataclass(frozen=True, init=False)
class Contamination:
    """Outlying units, to draw in a study or to `tolerate` in a test.

    Args:
        epsilon: The share of a group's units that are outliers. A study takes a list of shares.
        group: The groups that hold them: a label as text, a position counted from 0, a list of
            those, or None for all.
        cells: The cells in which they fall evenly, counted from 0; by default all the group's
            intervals and its survivors. As a tolerance, they fall in the worst of these. With
            causes of failure, a cell is still an interval, and takes in all of its causes.
        params: The parameters that outliers follow, in place of `cells`.
        model: The model of those `params`, if it is not the study's.

    Example:
        >>> print(cy.Contamination(0.1, group=0, cells=[0, 1]))
        epsilon = 0.1 of group 0 (counted from 0), cells 0, 1
    """

    epsilon: tuple[float, ...]
    group: tuple[int | str, ...] | None
    cells: tuple[int, ...] | None
    params: Mapping[str, float] | None
    model: LifetimeModel | None

    def __init__(
        self,
        epsilon: float | Sequence[float],
        *,
        group: int | str | Sequence[int | str] | None = None,
        cells: Sequence[int] | None = None,
        params: Mapping[str, float] | None = None,
        model: LifetimeModel | None = None,
    ) -> None:
        if params is not None and cells is not None:
            raise CyaltError("Outliers either fall in `cells` or follow `params`. Give only one.")
        if model is not None and params is None:
            raise CyaltError("Outliers from another model need its parameters. Give `params`.")
        if not isinstance(params, Mapping | None):
            raise CyaltError("The outliers' params must map parameter names to values.")
        shares = validation.listed(epsilon, "epsilon")
        vars(self).update(
            epsilon=tuple(validation.number(share, "epsilon", 0, 1) for share in shares),
            group=_groups(group),
            cells=_positions(cells, "cells"),
            params=None if params is None else Params(params),
            model=None if model is None else validation.instance(model, LifetimeModel, "model"),
        )

    def __str__(self) -> str:
        groups = "every group" if self.group is None else f"group {_joined(self.group)}"
        is_labelled = self.group and all(isinstance(group, str) for group in self.group)
        groups += "" if is_labelled else " (counted from 0)"
        cells = "any cell" if self.cells is None else f"cells {_joined(self.cells)}"
        where = cells if self.params is None else f"from {dict(self.params)}"
        return f"epsilon = {_joined(self.epsilon)} of {groups}, {where}"


def single_epsilon(contamination: Contamination, what: str) -> float:
    if len(validation.instance(contamination, Contamination, what).epsilon) != 1:
        raise CyaltError(f"{what} takes one epsilon, not a list. Give a single share.")
    return contamination.epsilon[0]


def affected_groups(contamination: Contamination, design: Design) -> np.ndarray:
    groups = np.arange(len(design.units))
    if contamination.group is None:
        return groups >= 0
    return np.isin(groups, [group_position(design, group) for group in contamination.group])


def affected_cells(contamination: Contamination, design: Design) -> np.ndarray:
    """Which entries of a [group, cell] array the outliers can fall in."""
    cells = cell_table(design)
    mask = np.zeros((len(design.units), design.layout.cells), bool)
    for group in np.flatnonzero(affected_groups(contamination, design)):
        survivors = len(design.inspections[group])
        named = range(survivors + 1) if contamination.cells is None else contamination.cells
        if max(named) > survivors:
            raise CyaltError(
                f"The contamination names cell {max(named)}, but group {group} has the cells "
                f"0 to {survivors}, the last being its survivors."
            )
        own = (cells["group"] == group) & (cells["kind"] != "withdrawn")
        mask[group, cells["cell"][own & np.isin(cells["interval"], named)]] = True
    return mask


def outlier_probabilities(
    contamination: Contamination, design: Design, model: LifetimeModel
) -> np.ndarray:
    """Where an outlier falls: [group, cell], zero for a group that has none."""
    if contamination.params is None:
        mask = affected_cells(contamination, design)
        # Each named interval gets the same share, however many causes it is split into.
        intervals = design.layout.intervals
        shares = mask / np.maximum(mask @ (intervals[:, None] == intervals).astype(int), 1)
        return shares / np.maximum(shares.sum(1, keepdims=True), 1)
    source = contamination.model or model
    if tuple(source.causes) != tuple(model.causes):
        raise CyaltError(
            f"The outliers' model must have the causes of the study's, {list(model.causes)}."
        )
    cells = source.cell_probabilities(contamination.params, design)
    return np.asarray(cells) * affected_groups(contamination, design)[:, None]


def outlier_units(epsilon: float, contamination: Contamination, design: Design) -> np.ndarray:
    """floor(units·(1 - epsilon)) units of an affected group follow the model; these do not."""
    units = np.array(design.units)
    # Rounding first keeps a product such as 120·0.95 from landing just under a whole number.
    regular = np.floor(np.round(units * (1 - epsilon), 7))
    return (units - regular) * affected_groups(contamination, design)


def _positions(values: int | Sequence[int] | None, what: str) -> tuple[int, ...] | None:
    if values is None:
        return None
    return tuple(sorted({validation.whole(v, what) for v in validation.listed(values, what)}))


def _groups(groups: int | str | Sequence[int | str] | None) -> tuple[int | str, ...] | None:
    if groups is None:
        return None
    given = validation.listed(groups, "group")
    labels = sorted({str(group) for group in given if isinstance(group, str)})
    positions = [group for group in given if not isinstance(group, str)]
    return (*(_positions(positions or None, "group") or ()), *labels)


def _joined(values: Sequence[float | str]) -> str:
    return ", ".join(repr(value) if isinstance(value, str) else f"{value:g}" for value in values)


CLEAN = Contamination(0.0)
