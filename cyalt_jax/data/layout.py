"""A design as the padded arrays that the kernels trace.

With L inspections in the longest schedule, a group's row of cells holds its failure intervals,
its survivors, and zeros up to column L. A design with withdrawals has L - 1 further columns: the
units withdrawn at each inspection but the last. If failures are told apart by cause, L columns
follow for each cause, and the first intervals keep only the failures of unknown cause.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cyalt_jax.arrays import EitherArray, array_module
from cyalt_jax.stress.profile_base import Mix, Profile

PerCell = Float[Array, "group cell"]
PerInspection = Float[Array, "group inspection"]
T = TypeVar("T")
AnyLayout = TypeVar("AnyLayout", bound="Layout")


class Alike(NamedTuple):
    """Groups whose profiles differ only in their numbers, stacked for `jax.vmap`."""

    profile: Profile
    times: PerInspection
    groups: Int[Array, " group"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """`levels` and `shares` are all that cumulative exposure needs; other models read `profiles`.

    `retained` is the share of its units that a cell keeps: the others were withdrawn earlier, or
    their cause was (or was not) recorded. None stands for all of them.
    """

    log_times: PerInspection
    inspected: Bool[Array, "group inspection"]
    levels: Float[Array, "group #inspection node stress"]
    shares: Float[Array, "group #inspection node"]
    retained: PerCell | None
    profiles: tuple[Alike, ...] = ()
    withdraws: bool = field(default=False, metadata={"static": True})
    causes: int = field(default=0, metadata={"static": True})
    masks: bool = field(default=False, metadata={"static": True})

    @property
    def inspections(self) -> int:
        return self.log_times.shape[-1]

    @property
    def pooled_cells(self) -> int:
        """The number of columns before those of the causes."""
        return 2 * self.inspections if self.withdraws else self.inspections + 1

    @property
    def cells(self) -> int:
        return self.pooled_cells + self.causes * self.inspections

    @property
    def reads_counts(self) -> bool:
        """Whether `retained` is estimated from the counts."""
        return self.withdraws or self.masks

    @property
    def intervals(self) -> Int[np.ndarray, " cell"]:
        """For each column, the first interval in which its units can have failed."""
        failures = np.arange(self.inspections)
        withdrawn = failures[1:] if self.withdraws else failures[:0]
        return np.hstack([failures, self.inspections, withdrawn, np.tile(failures, self.causes)])

    @property
    def widths(self) -> PerCell:
        """Each cell's length in log time, or 1 if that is more or the cell has an open end."""
        xp = array_module(self.log_times)
        lengths = xp.diff(self.log_times, prepend=-np.inf)
        failures = xp.where(self.inspected, xp.minimum(lengths, 1.0), 1.0)
        others = xp.ones((len(failures), self.pooled_cells - self.inspections))
        return xp.concatenate([failures, others, *[failures] * self.causes], axis=1)

    @property
    def is_withdrawal(self) -> Bool[np.ndarray, " cell"]:
        column = np.arange(self.cells)
        return (self.inspections < column) & (column < self.pooled_cells)


def build_layout(
    mixes: Sequence[Mix],
    times: Sequence[Any],
    withdrawals: Any | None = None,
    profiles: Sequence[Profile] = (),
) -> Layout:
    """Pad each group's times and stress mix to a common shape."""
    xp = array_module(mixes, times)
    inspections = max(map(len, times))
    nodes = max(shares.shape[1] for _, shares in mixes)

    def padded_mix(arrays: Sequence[Any], node_mode: str) -> Any:
        rows = inspections if any(len(array) > 1 for array in arrays) else 1
        return xp.stack([_pad(_pad(a, 0, rows, "edge"), 1, nodes, node_mode) for a in arrays])

    padded_times = xp.stack([_pad(row, 0, inspections, "edge") for row in times])
    return Layout(
        log_times=xp.log(padded_times),
        inspected=xp.asarray([np.arange(inspections) < len(row) for row in times]),
        levels=padded_mix([levels for levels, _ in mixes], "edge"),
        shares=padded_mix([shares for _, shares in mixes], "constant"),
        retained=None if withdrawals is None else _staying_shares(withdrawals),
        profiles=_stacked(profiles, padded_times),
        withdraws=withdrawals is not None,
    )


def along_profiles(function: Callable[..., T], layout: Layout, *per_group: Any) -> T:
    """`function(profile, times, *own)` for every group, stacked in the groups' order."""

    def rows_of(alike: Alike) -> Sequence[Any]:
        if len(layout.profiles) == 1:
            return per_group
        return jax.tree.map(lambda array: array[alike.groups], per_group)

    parts = [jax.vmap(function)(a.profile, a.times, *rows_of(a)) for a in layout.profiles]
    if len(parts) == 1:
        return parts[0]
    order = jnp.argsort(jnp.concatenate([alike.groups for alike in layout.profiles]))

    def joined(*arrays: Array) -> Array:
        """Kinds of profile can differ in their numbers of nodes. Zeros make up for that."""
        widest = np.max([array.shape for array in arrays], 0)
        gaps = ([(0, 0), *((0, gap) for gap in (widest - a.shape)[1:])] for a in arrays)
        return jnp.concatenate(list(map(jnp.pad, arrays, gaps)))[order]

    return jax.tree.map(joined, *parts)


def with_causes(layout: AnyLayout, causes: int, masks: bool = False) -> AnyLayout:
    """The layout with cells for each cause. If it `masks`, some causes can go unrecorded."""
    split = replace(layout, causes=causes, masks=masks)
    return replace(split, retained=_with_masking(split, layout.retained, 0.0))


def with_observed_shares(layout: AnyLayout, counts: PerCell) -> AnyLayout:
    """The layout with the shares of withdrawals and of unknown causes that the counts show."""
    if not layout.reads_counts:
        return layout
    totals = pooled(layout, counts)
    retained = _staying_shares(withdrawal_fractions(totals)) if layout.withdraws else None
    if layout.causes:
        unknown, failed = (c[:, : layout.inspections] * layout.inspected for c in (counts, totals))
        in_group = _ratio(unknown.sum(1, keepdims=True), failed.sum(1, keepdims=True), 0.0)
        masked = _ratio(unknown, failed, in_group) if layout.masks else 0.0
        retained = _with_masking(layout, retained, masked)
    return replace(layout, retained=retained)


def cells_from(
    layout: Layout,
    failed: PerInspection,
    surviving: PerInspection,
    cause_shares: Float[Array, "group inspection cause"] | None,
) -> PerCell:
    """The cell probabilities, from F and S and each cause's share of an interval's failures."""
    # F = step + offset, with the offset from the nearer tail, so that tiny cells keep their digits.
    upper = (failed > surviving) | ~layout.inspected
    offset = jnp.where(upper, -surviving, failed)
    offset = jnp.where(layout.inspected & (offset != 0), offset, 0.0)
    step = upper.astype(float)
    zero = jnp.zeros_like(offset[:, :1])
    cells = jnp.diff(offset, prepend=zero, append=zero) + jnp.diff(
        step, prepend=zero, append=zero + 1
    )
    if layout.retained is None:
        return cells
    columns = [cells, ((1 - step) - offset)[:, :-1]] if layout.withdraws else [cells]
    if cause_shares is not None:
        failures = jnp.where(layout.inspected, cells[:, :-1], 0.0)
        columns += [failures * cause_shares[..., cause] for cause in range(layout.causes)]
    return layout.retained * jnp.concatenate(columns, axis=1)


def by_cause(layout: Layout, cells: PerCell) -> Float[Array, "group cause inspection"]:
    return cells[:, layout.pooled_cells :].reshape(len(cells), layout.causes, layout.inspections)


def pooled(layout: Layout, cells: PerCell) -> PerCell:
    """Counts or probabilities with all of the causes together."""
    if not layout.causes:
        return cells
    known = _pad(by_cause(layout, cells).sum(1), 1, layout.pooled_cells, "constant")
    return cells[:, : layout.pooled_cells] + known


def failed_shares(layout: Layout, counts: PerCell) -> PerInspection:
    """The Kaplan-Meier estimate at each inspection."""
    totals = pooled(layout, counts)
    shares = totals / totals.sum(1, keepdims=True)
    if layout.withdraws:
        shares = _ratio(shares, _staying_shares(withdrawal_fractions(totals)), 0.0)
    return shares[:, : layout.inspections].cumsum(1)


def withdrawal_fractions(counts: PerCell) -> Float[Array, "group withdrawal"]:
    """The share of the working units that was withdrawn at each inspection but the last."""
    inspections = counts.shape[1] // 2
    withdrawn = counts[:, inspections + 1 :]

    def from_here_on(values: Array) -> Array:
        return values[:, ::-1].cumsum(1)[:, ::-1]

    working = from_here_on(counts[:, 1 : inspections + 1])[:, :-1] + from_here_on(withdrawn)
    return _ratio(withdrawn, working, 0.0)


def _staying_shares(withdrawals: Float[Array, "group withdrawal"]) -> PerCell:
    xp = array_module(withdrawals)
    staying = xp.cumprod(1 - xp.pad(withdrawals, ((0, 0), (1, 1))), axis=1)
    return xp.concatenate([staying, staying[:, :-2] * withdrawals], axis=1)


def _with_masking(
    layout: Layout, staying: PerCell | None, masked: PerInspection | float
) -> PerCell:
    xp = array_module(layout.inspected, staying, masked)
    if staying is None:
        staying = xp.ones((len(layout.inspected), layout.pooled_cells))
    failures, others = staying[:, : layout.inspections], staying[:, layout.inspections :]
    unknown = failures * xp.where(layout.inspected, masked, 1.0)
    return xp.concatenate([unknown, others, *[failures * (1 - masked)] * layout.causes], axis=1)


def _ratio(part: Array, whole: Array, otherwise: Array | float) -> Array:
    xp = array_module(part, whole)
    # Derivatives square this divisor, so a vanishing expected count must not reach it.
    anyone = whole > 1e-100
    return xp.where(anyone, part / xp.where(anyone, whole, 1), otherwise)


def _stacked(profiles: Sequence[Profile], times: PerInspection) -> tuple[Alike, ...]:
    xp = array_module(profiles, times)
    by_kind: dict[object, list[int]] = {}
    for group, profile in enumerate(profiles):
        by_kind.setdefault(jax.tree.structure(profile), []).append(group)
    stacks: list[Any] = [
        (jax.tree.map(lambda *x: xp.asarray(x), *(profiles[g] for g in groups)), np.array(groups))
        for groups in by_kind.values()
    ]
    return tuple(Alike(profile, times[groups], groups) for profile, groups in stacks)


def _pad(array: Any, axis: int, size: int, mode: str) -> EitherArray:
    if array.shape[axis] == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return array_module(array).pad(array, widths, mode=mode)
