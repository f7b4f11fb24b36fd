"""The counts that a life test produced."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design, cell_table, one_per_group, real_cells, withdrawal_array
from cyalt_jax.data.layout import withdrawal_fractions
from cyalt_jax.errors import CyaltError
from cyalt_jax.summary import Summarised, Summary, counted

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Data(Summarised):
    """Each group's failures by inspection interval, then its survivors.

    `withdrawn` gives, for each group, the working units taken off test at each inspection. The
    attribute `counts` is the padded [group, cell] array, which the constructor also accepts,
    and `design` holds the withdrawal shares that were observed.
    """

    design: Design
    counts: np.ndarray

    def __init__(
        self, design: Design, counts: Any, *, withdrawn: Sequence[Sequence[int]] | None = None
    ) -> None:
        validation.instance(design, Design, "design")
        rows = [_whole_counts(row) for row in one_per_group(counts, len(design.units), "counts")]
        if withdrawn is None and all(row.shape == (design.layout.cells,) for row in rows):
            array = np.stack(rows)
            _check_padding(design, array)
        else:
            array = _padded(design, rows, withdrawn)
        _check_totals(design, array)
        design = _with_observed_withdrawals(design, array)
        array = validation.frozen(array[:, : design.layout.cells], int)
        vars(self).update(design=design, counts=array)

    def __eq__(self, other: object) -> bool:
        same_design = isinstance(other, Data) and self.design == other.design
        return same_design and np.array_equal(self.counts, vars(other)["counts"])

    def __hash__(self) -> int:
        return hash((self.design, self.counts.tobytes()))

    @property
    def headline(self) -> str:
        rows = zip(self.counts, self.design.inspections, strict=True)
        failures = sum(row[: len(times)].sum() for row, times in rows)
        units, groups = sum(self.design.units), counted(len(self.design.units), "group")
        return f"{counted(failures, 'failure')} among {units:,} units in {groups}"

    def to_frame(self) -> "pd.DataFrame":
        """One row per cell: group, kind (failed, withdrawn, survived), lower, upper, count."""
        import pandas as pd

        cells = cell_table(self.design)
        return pd.DataFrame(
            {
                "group": np.array(self.design.labels)[cells["group"]],
                **{name: cells[name] for name in ("kind", "lower", "upper")},
                "count": self.counts[cells["group"], cells["cell"]],
            }
        )

    def summary(self) -> Summary:
        design = self.design
        facts = [
            (f"Group {label}", f"{units} units, {stress!r}")
            for label, units, stress in zip(
                design.labels, design.units, design.stresses, strict=True
            )
        ]
        return Summary(f"Data: {self.headline}", facts, self.to_frame())


def checked_replications(design: Design, counts: Any) -> np.ndarray:
    """`counts` as an array [replication, group, cell] that agrees with the design."""
    array = _whole_counts(counts)
    expected = (len(design.units), design.layout.cells)
    if array.shape[1:] != expected or not len(array):
        raise CyaltError(
            f"counts must have the shape (replications, {expected[0]}, {expected[1]}), with the "
            f"survivors after each group's failures, but has the shape {array.shape}."
        )
    _check_padding(design, array)
    _check_totals(design, array)
    return array


def _whole_counts(counts: Any) -> np.ndarray:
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
    removed = [_whole_counts(row) for row in one_per_group(withdrawn, len(rows), "withdrawn")]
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
