"""The counts that a life test produced."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers, Params
from cyalt_jax.data.design import (
    Design,
    cell_table,
    one_per_group,
    real_cells,
    split_by_cause,
    withdrawal_array,
)
from cyalt_jax.data.layout import by_cause, pooled, withdrawal_fractions
from cyalt_jax.errors import CyaltError
from cyalt_jax.summary import Summarised, Summary, counted

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Data(Summarised):
    """Counts from a test with inspections: each group's failures by interval, then its survivors.

    Args:
        design: The groups and their inspection times.
        counts: A row for each group: the failures found at each inspection, then the survivors. The
            padded [group, cell] array that the attribute `counts` holds is also accepted.
        withdrawn: For each group, the working units taken off test at each inspection.
        causes: Maps each cause of failure to rows[group][inspection] that split the failures in
            `counts`. Any remainder has an unknown cause. For a row of `draw_counts` under a model
            with causes, give their names instead, as in `causes=model.causes`.

    Attributes:
        design: The design, with the withdrawal shares that were observed.
        counts: [group, cell]: failures, survivors, zeros up to the longest schedule, and then any
            withdrawals.
        causes: Each cause's failures, [group, inspection].

    Example:
        >>> design = cy.Design([0.5, 1.0], inspections=[100, 200], units=[20, 20])
        >>> cy.Data(design, [[1, 4, 15], [6, 9, 5]]).headline
        '20 failures among 40 units in 2 groups'
    """

    design: Design
    counts: np.ndarray
    causes: Mapping[str, np.ndarray]

    def __init__(
        self,
        design: Design,
        counts: Numbers,
        *,
        withdrawn: Sequence[Sequence[int]] | None = None,
        causes: Mapping[str, Any] | Sequence[str] | None = None,
    ) -> None:
        remedy = "Give the times to cy.Lifetimes, or the counts with a cy.Design."
        validation.instance(design, Design, "design")._require_cells("cy.Data", remedy)
        if causes and not isinstance(causes, Mapping):
            counts, causes = _from_cells_by_cause(design, counts, causes)
        rows = [whole_counts(row) for row in one_per_group(counts, len(design.units), "counts")]
        if withdrawn is None and all(row.shape == (design.layout.cells,) for row in rows):
            array = np.stack(rows)
            _check_padding(design, array)
        else:
            array = _padded(design, rows, withdrawn)
        _check_totals(design, array)
        design = _with_observed_withdrawals(design, array)
        array = validation.frozen(array[:, : design.layout.cells], int)
        vars(self).update(design=design, counts=array, causes=_causes(design, array, causes or {}))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Data) or self.design != other.design:
            return False
        return (
            np.array_equal(self.counts, other.counts)
            and set(self.causes) == set(other.causes)
            and all(np.array_equal(rows, other.causes[name]) for name, rows in self.causes.items())
        )

    def __hash__(self) -> int:
        return hash((self.design, self.counts.tobytes()))

    @property
    def headline(self) -> str:
        """The numbers of failures, units and groups, in one line."""
        rows = zip(self.counts, self.design.inspections, strict=True)
        failures = sum(row[: len(times)].sum() for row, times in rows)
        return headline_of(self.design, failures, self.causes)

    def to_frame(self) -> "pd.DataFrame":
        """A row per cell: group, kind (failed, withdrawn, survived), any cause, ends and count."""
        return cells_frame(*observed_by_cause(self, tuple(self.causes)))

    def summary(self) -> Summary:
        """The groups and their counts, as the data print."""
        design = self.design
        facts = [
            (f"Group {label}", f"{units} units, {stress!r}")
            for label, units, stress in zip(
                design.labels, design.units, design.stresses, strict=True
            )
        ]
        return Summary(f"Data: {self.headline}", facts, self.to_frame())


def headline_of(design: Design, failures: int, causes: Mapping[str, np.ndarray]) -> str:
    units, groups = sum(design.units), counted(len(design.units), "group")
    known = {cause: int(rows.sum()) for cause, rows in causes.items()}
    parts = [f"{count} {cause}" for cause, count in known.items()]
    parts += [f"{unknown} unknown"] if (unknown := failures - sum(known.values())) else []
    split = f" ({', '.join(parts)})" if known else ""
    return f"{counted(failures, 'failure')}{split} among {units:,} units in {groups}"


def observed_by_cause(data: Data, causes: Sequence[str]) -> tuple[Design, np.ndarray]:
    """The design and counts as a model with these `causes` sees them: pooled if either has none."""
    if not (causes and data.causes):
        return data.design, data.counts
    require_same_causes(data.causes, causes)
    counts = np.hstack([data.counts, *(data.causes[cause] for cause in causes)])
    counts[:, : data.design.layout.inspections] -= sum(data.causes.values())
    return split_by_cause(data.design, causes, counts), counts


def require_same_causes(seen: Collection[str], modelled: Collection[str]) -> None:
    if set(modelled) != set(seen):
        raise CyaltError(
            f"The data have the causes {list(seen)}, but the model {list(modelled)}. "
            "Give the model the same causes, by the same names."
        )


def cells_frame(design: Design, counts: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    cells = cell_table(design)
    names = ("kind", "cause", "lower", "upper") if design._causes else ("kind", "lower", "upper")
    return pd.DataFrame(
        {
            "group": np.array(design.labels)[cells["group"]],
            **{name: cells[name] for name in names},
            "count": counts[cells["group"], cells["cell"]],
        }
    )


def checked_replications(
    design: Design, counts: Numbers, causes: Sequence[str]
) -> tuple[Design, np.ndarray]:
    """`counts` as an array [replication, group, cell], and the design, by cause if they are."""
    array, groups = whole_counts(counts), len(design.units)
    widths = design.layout.cells, split_by_cause(design, causes).layout.cells
    if array.shape[1:] not in [(groups, width) for width in widths] or not len(array):
        raise CyaltError(
            f"counts must have the shape (replications, {groups}, {widths[1]}), with the "
            f"survivors after each group's failures, but has the shape {array.shape}."
        )
    if array.shape[2] > widths[0]:
        design = split_by_cause(design, causes, array)
    _check_padding(design, array)
    _check_totals(design, array)
    return design, array


def _from_cells_by_cause(
    design: Design, counts: Numbers, causes: Sequence[str]
) -> tuple[Any, dict[str, Any]]:
    names, layout = validation.listed(causes, "causes"), split_by_cause(design, causes).layout
    array: Any = whole_counts(counts)
    if array.shape != (len(design.units), layout.cells):
        raise CyaltError(
            'Give each cause with its failures, as in causes={"wear": rows, "shock": rows}. Names '
            "alone are for a row of cy.draw_counts."
        )
    return pooled(layout, array), dict(
        zip(names, by_cause(layout, array).swapaxes(0, 1), strict=True)
    )


def _causes(design: Design, counts: np.ndarray, causes: Any) -> Mapping[str, np.ndarray]:
    inspected, result = np.asarray(design.layout.inspected), {}
    for cause, given in causes.items():
        if not isinstance(cause, str) or not cause.strip():
            raise CyaltError(f'A cause needs a name, such as "wear", but got {cause!r}.')
        rows = np.zeros(inspected.shape, int)
        for group, row in enumerate(one_per_group(given, len(rows), f"causes[{cause!r}]")):
            row, size = whole_counts(row), len(design.inspections[group])
            if row.shape not in ((size,), rows[group].shape) or row[size:].any():
                raise CyaltError(
                    f"The cause {cause!r} needs one count for each of the {size} inspections of "
                    f"group {design.labels[group]}, and no survivors, but has {row.size}."
                )
            rows[group, :size] = row[:size]
        result[cause] = validation.frozen(rows)
    known, failures = sum(result.values()), counts[:, : inspected.shape[1]]
    if (excess := known > failures).any():
        group, at = np.argwhere(excess)[0]
        raise CyaltError(
            f"The causes add up to more than the {failures[group, at]} failures of group "
            f"{design.labels[group]} at time {design.inspections[group][at]:g}. `counts` holds the "
            "failures from all causes together."
        )
    return Params(result)


def whole_counts(counts: Any) -> np.ndarray:
    integers = isinstance(counts, np.ndarray) and counts.dtype.kind in "iu"
    array = counts if integers else validation.numbers(counts, "Counts")
    if array.size and array.min() < 0:
        raise CyaltError(f"Counts cannot be negative, but one is {array.min():g}. Correct it.")
    if not integers and (fractional := array != np.floor(array)).any():
        raise CyaltError(
            f"Counts must be whole numbers, but one is fractional: {array[fractional][0]:g}. "
            "Give numbers of units, not proportions."
        )
    return array


def _padded(design: Design, rows: list[np.ndarray], withdrawn: Any | None) -> np.ndarray:
    array = np.zeros((len(rows), max(map(len, design.inspections)) + 1))
    for group, (row, times) in enumerate(zip(rows, design.inspections, strict=True)):
        if row.shape != (len(times) + 1,):
            raise CyaltError(
                f"Group {design.labels[group]} has {len(times)} inspections, so it needs "
                f"{len(times) + 1} counts (survivors last), but has {row.size}."
            )
        array[group, : row.size] = row
    if withdrawn is None:
        return array
    removed = [whole_counts(row) for row in one_per_group(withdrawn, len(rows), "withdrawn")]
    for group, (row, times) in enumerate(zip(removed, design.inspections, strict=True)):
        if row.shape != (len(times),):
            raise CyaltError(
                f"withdrawn needs one count for each of the {len(times)} inspections of group "
                f"{design.labels[group]}, but has {row.size}."
            )
        array[group, len(times)] += row[-1]
    return np.hstack([array, withdrawal_array([row.tolist() for row in removed])])


def _check_padding(design: Design, counts: np.ndarray) -> None:
    if counts[..., ~real_cells(design)].any():
        raise CyaltError(
            "Some counts lie in cells that the design does not have. A row holds the group's "
            "failures, then its survivors, then zeros up to the longest schedule."
        )


def _check_totals(design: Design, counts: np.ndarray) -> None:
    totals = np.einsum("...c->...", counts, dtype=np.result_type(counts, np.int64))
    if (wrong := totals != np.array(design.units)).any():
        *replication, group = position = np.argwhere(wrong)[0]
        where = f" of replication {replication[0]}" if replication else ""
        raise CyaltError(
            f"The counts of group {design.labels[group]}{where} sum to "
            f"{totals[tuple(position)]:.0f}, but the design gives it {design.units[group]} units. "
            "Check the counts, including the survivors in the last place, or correct the units."
        )


def _with_observed_withdrawals(design: Design, counts: Any) -> Design:
    if counts.shape[1] == max(map(len, design.inspections)) + 1:
        return design.replace(withdrawals=None) if design.withdrawals else design
    shares = np.pad(withdrawal_fractions(counts), ((0, 0), (0, 1)))
    return design.replace(
        withdrawals=[row[: len(t)] for row, t in zip(shares, design.inspections, strict=True)]
    )
