"""The plan of a life test: each group's stress, inspections and units."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Params, array_module
from cyalt_jax.data.layout import Layout, build_layout, with_causes, with_observed_shares
from cyalt_jax.errors import CyaltError
from cyalt_jax.stress.profile_base import Level, Profile
from cyalt_jax.stress.profile_checks import as_profile, checked_mix
from cyalt_jax.stress.profile_text import described
from cyalt_jax.summary import Summarised, Summary, counted

if TYPE_CHECKING:
    import pandas as pd

PerGroup = Sequence[float] | Sequence[Sequence[float]]


@dataclass(frozen=True, init=False, repr=False)
class Design(Summarised):
    """Groups of units, each under one stress profile and inspected at fixed times.

    Args:
        stresses: A `Profile`, or a plain constant level, for each group. With several stress
            variables, a level is a sequence.
        inspections: Increasing times: one list for all groups, or one list for each.
        units: The number of units in each group.
        withdrawals: The share of the working units that is taken off test at each inspection, laid
            out like `inspections`. In a random draw, it is each such unit's chance.
        labels: The groups' names; by default "1", "2" and so on.
        stress_names: The stress variables' names. One such as "celsius" is checked against the
            link's unit.
        categories: Makes factors of named variables: with {"vendor": ["A", "B"]}, the level 0
            stands for A and 1 for B.

    Attributes:
        layout: The design as arrays, for the package's own use. The arguments are attributes too.

    Example:
        >>> design = cy.Design([0.5, cy.Cyclic(0.3, 1.0, 0.5)], [100, 200, 400], units=[30, 10])
        >>> design.with_total(100).units
        (75, 25)
    """

    stresses: tuple[Profile, ...]
    inspections: tuple[tuple[float, ...], ...]
    units: tuple[int, ...]
    withdrawals: tuple[tuple[float, ...], ...] | None
    labels: tuple[str, ...]
    stress_names: tuple[str, ...] | None
    categories: Mapping[str, tuple[str, ...]] = field(hash=False)
    layout: Layout = field(compare=False)
    # Set by `split_by_cause`, for the time that a design serves a model with causes.
    _causes: tuple[str, ...] = ()

    def __init__(
        self,
        stresses: Sequence[Profile | Level],
        inspections: PerGroup,
        units: Sequence[int],
        *,
        withdrawals: PerGroup | None = None,
        labels: Sequence[str] | None = None,
        stress_names: Sequence[str] | None = None,
        categories: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        profiles = tuple(map(as_profile, validation.listed(stresses, "stresses")))
        groups = len(profiles)
        schedules = tuple(
            validation.increasing_times(validation.listed(row, "inspections"), "Inspection times")
            for row in row_per_group(inspections, groups, "inspections")
        )
        sizes = tuple(
            validation.whole(size, "The number of units in a group", 1)
            for size in one_per_group(units, groups, "units")
        )
        times = [array_module(schedule).array(schedule) for schedule in schedules]
        mixes: list[Any] = [checked_mix(*pair) for pair in zip(profiles, times, strict=True)]
        fractions = _withdrawals(withdrawals, schedules)
        names = range(1, groups + 1) if labels is None else one_per_group(labels, groups, "labels")
        vars(self).update(
            stresses=profiles,
            inspections=schedules,
            units=sizes,
            withdrawals=fractions,
            labels=tuple(map(str, names)),
            stress_names=_stress_names(stress_names, {levels.shape[-1] for levels, _ in mixes}),
            layout=build_layout(mixes, times, fractions and withdrawal_array(fractions), profiles),
        )
        vars(self).update(categories=_categories(categories or {}, self))

    def replace(self, **changes: Any) -> "Design":
        """A copy with these `changes` to the constructor's arguments."""
        arguments = {k: v for k, v in vars(self).items() if k not in ("layout", "_causes")}
        return split_by_cause(Design(**(arguments | changes)), self._causes)

    def with_total(self, units: int) -> "Design":
        """The same test with `units` in all, split between the groups as they are now."""
        total = validation.whole(units, "The total number of units", len(self.units))
        return self._with_units(apportion(np.array(self.units), total).tolist())

    def _with_units(self, units: Sequence[int]) -> "Design":
        return self.replace(units=units)

    def to_frame(self) -> "pd.DataFrame":
        """One row per group."""
        import pandas as pd

        columns = {
            "group": self.labels,
            "stress": [
                described(each, self) if self.categories else repr(each) for each in self.stresses
            ],
            "units": self.units,
            "inspections": [_joined(times) for times in self.inspections],
        }
        if self.withdrawals:
            columns["withdrawals"] = [_joined(row) for row in self.withdrawals]
        return pd.DataFrame(columns)

    def summary(self) -> Summary:
        """The groups, as the design prints."""
        title = f"Design: {sum(self.units):,} units in {counted(len(self.units), 'group')}"
        return Summary(title, table=self.to_frame())

    def _require_cells(self, what: str, remedy: str = "") -> None:
        """Raise if the units are not inspected on a schedule, which `what` needs."""


def _to_layout(design: Design) -> tuple[list[Layout], tuple[Any, ...]]:
    return [design.layout], (design.stress_names, tuple(design.categories.items()))


def _from_layout(names: tuple[Any, ...], children: Sequence[Layout]) -> Design:
    design = object.__new__(Design)
    vars(design).update(layout=children[0], stress_names=names[0], categories=Params(names[1]))
    return design


# Passed through a JAX transformation, a design keeps only what cell probabilities need.
jax.tree_util.register_pytree_node(Design, _to_layout, _from_layout)


def split_by_cause(design: Design, causes: Sequence[str], counts: Any | None = None) -> Design:
    """The design with a cell for each cause and interval, and for unknown causes in `counts`."""
    if not causes or design._causes:
        return design
    layout = design.layout
    masks = counts is not None and (counts[..., : layout.inspections] * layout.inspected).any()
    layout = with_causes(layout, len(causes), bool(masks))
    if counts is not None and counts.ndim == 2:
        layout = with_observed_shares(layout, counts)
    split = copy.copy(design)
    vars(split).update(_causes=tuple(causes), layout=layout)
    return split


def apportion(weights: np.ndarray, total: int, least: int = 1) -> np.ndarray:
    """Whole numbers of at least `least` that sum to `total`, by largest remainder."""
    exact = total * weights / weights.sum()
    sizes = np.maximum(np.floor(exact + 1e-9), least).astype(int)
    while sizes.sum() < total:
        sizes[np.argmax(exact - sizes)] += 1
    while sizes.sum() > total:
        sizes[np.argmin(np.where(sizes > least, exact - sizes, np.inf))] -= 1
    return sizes


def withdrawal_array(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """Values per inspection as [group, withdrawal], without each group's last inspection."""
    array = np.zeros((len(rows), max(map(len, rows)) - 1))
    for padded, row in zip(array, rows, strict=True):
        padded[: len(row) - 1] = row[:-1]
    return array


def cell_table(design: Design) -> dict[str, np.ndarray]:
    """What each real cell of the padded [group, cell] array means, group by group in time order.

    `interval` counts from 0, and is that of a failure or the one that a working unit entered.
    `cause` is empty unless a failure's cause is known.
    """
    layout, rows = design.layout, []
    first_columns = {
        cause: layout.pooled_cells + position * layout.inspections
        for position, cause in enumerate(design._causes)
    }
    if layout.masks or not layout.causes:
        first_columns[""] = 0
    for group, times in enumerate(design.inspections):
        for at, (lower, upper) in enumerate(zip((0.0, *times), times, strict=False)):
            for cause, first in first_columns.items():
                rows.append((group, first + at, at, "failed", cause, lower, upper))
            if design.withdrawals and design.withdrawals[group][at] > 0:
                column = layout.inspections + 1 + at
                rows.append((group, column, at + 1, "withdrawn", "", upper, np.inf))
        rows.append((group, len(times), len(times), "survived", "", times[-1], np.inf))
    names = "group", "cell", "interval", "kind", "cause", "lower", "upper"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def real_cells(design: Design) -> np.ndarray:
    """Which entries of a [group, cell] array can hold units."""
    cells = cell_table(design)
    mask = np.zeros((len(design.units), design.layout.cells), bool)
    mask[cells["group"], cells["cell"]] = True
    return mask


def group_position(design: Design, group: int | str) -> int:
    """Text is a group's label, and a number its position, counted from 0."""
    labels = design.labels
    if not isinstance(group, str):
        if (position := validation.whole(group, "group")) < len(labels):
            return position
        raise CyaltError(
            f"There is no group {position}: the groups are numbered 0 to {len(labels) - 1}. Give a "
            f"label as text, such as {labels[-1]!r}."
        )
    if labels.count(validation.choice(group, labels, "group label")) > 1:
        raise CyaltError(f"Several groups have the label {group!r}. Give a position instead.")
    return labels.index(group)


def one_per_group(values: object, groups: int, what: str) -> list[Any]:
    entries = validation.listed(values, what)
    if len(entries) != groups:
        raise CyaltError(
            f"{what} has {len(entries)} entries, but there are {groups} group(s). "
            "Give one for each group."
        )
    return entries


def row_per_group(values: object, groups: int, what: str) -> list[Any]:
    rows = validation.listed(values, what)
    is_nested = isinstance(rows[0], list | tuple) or np.ndim(rows[0])
    return one_per_group(rows, groups, what) if is_nested else [rows] * groups


def _withdrawals(
    withdrawals: PerGroup | None, schedules: Sequence[Sequence[float]]
) -> tuple[tuple[float, ...], ...] | None:
    if withdrawals is None:
        return None
    result = []
    rows = row_per_group(withdrawals, len(schedules), "withdrawals")
    for row, times in zip(rows, schedules, strict=True):
        shares = [validation.number(share, "A withdrawal share", 0, 1) for share in row]
        if len(shares) != len(times):
            raise CyaltError(
                f"Give one withdrawal share for each of the {len(times)} inspections, "
                f"not {len(shares)}."
            )
        # Units withdrawn at the last inspection are simply the survivors.
        result.append((*shares[:-1], 0.0))
    return tuple(result) if any(map(any, result)) else None


def _stress_names(names: Sequence[str] | None, variables: set[int]) -> tuple[str, ...] | None:
    if len(variables) > 1:
        raise CyaltError(
            f"The groups have different numbers of stress variables: {sorted(variables)}. "
            "Give every group a level of each."
        )
    if names is None:
        return None
    result = tuple(map(str, validation.listed(names, "stress_names")))
    if {len(result)} != variables:
        raise CyaltError(f"Give one stress name for each of the {min(variables)} variable(s).")
    return result


def _categories(
    categories: Mapping[str, Sequence[str]], design: Design
) -> Mapping[str, tuple[str, ...]]:
    names, result = design.stress_names or (), {}
    for name, given in categories.items():
        position = names.index(validation.choice(name, names, "stress name in categories"))
        result[name] = tuple(map(str, validation.listed(given, f"categories[{name!r}]")))
        levels, codes = design.layout.levels[..., position], range(len(set(result[name])))
        if not validation.is_traced(levels) and not np.isin(levels, codes).all():
            raise CyaltError(
                f"Each level of {name} must be the position, from 0, of one of its distinct "
                f"categories: {', '.join(result[name])}."
            )
    return Params(result)


def _joined(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.6g}" for value in values)
