"""A design as the padded arrays that the kernels trace.

With L inspections in the longest schedule, a group's row of cells holds its failure intervals,
its survivors, and zeros up to column L. A design with withdrawals has L - 1 further columns:
the units withdrawn at each inspection but the last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cyalt_jax.model.profiles import Mix, array_module


class Layout(NamedTuple):
    log_times: Float[Array, "group inspection"]
    inspected: Bool[Array, "group inspection"]
    levels: Float[Array, "group #inspection node stress"]
    shares: Float[Array, "group #inspection node"]
    # The share of units that withdrawals leave for each cell; None if none are withdrawn.
    retained: Float[Array, "group cell"] | None

    @property
    def cells(self) -> int:
        inspections = self.log_times.shape[-1]
        return inspections + 1 if self.retained is None else 2 * inspections


def build_layout(mixes: Sequence[Mix], times: Sequence[Any], withdrawals: Any | None) -> Layout:
    """Pad each group's times and stress mix to a common shape."""
    xp = array_module(mixes, times)
    inspections = max(map(len, times))
    nodes = max(shares.shape[1] for _, shares in mixes)

    def padded_mix(arrays: Sequence[Any], node_mode: str) -> Any:
        rows = inspections if any(len(array) > 1 for array in arrays) else 1
        return xp.stack([_pad(_pad(a, 0, rows, "edge"), 1, nodes, node_mode) for a in arrays])

    return Layout(
        log_times=xp.log(xp.stack([_pad(row, 0, inspections, "edge") for row in times])),
        inspected=xp.asarray([np.arange(inspections) < len(row) for row in times]),
        levels=padded_mix([levels for levels, _ in mixes], "edge"),
        shares=padded_mix([shares for _, shares in mixes], "constant"),
        retained=None if withdrawals is None else retained_shares(withdrawals),
    )


def retained_shares(withdrawals: Float[Array, "group withdrawal"]) -> Float[Array, "group cell"]:
    xp = array_module(withdrawals)
    staying = xp.cumprod(1 - xp.pad(withdrawals, ((0, 0), (1, 1))), axis=1)
    return xp.concatenate([staying, staying[:, :-2] * withdrawals], axis=1)


def withdrawal_fractions(counts: Float[Array, "group cell"]) -> Float[Array, "group withdrawal"]:
    """The share of the working units that was withdrawn at each inspection but the last."""
    xp = array_module(counts)
    inspections = counts.shape[1] // 2
    withdrawn = counts[:, inspections + 1 :]

    def from_here_on(values: Any) -> Any:
        return xp.cumsum(values[:, ::-1], axis=1)[:, ::-1]

    working = from_here_on(counts[:, 1 : inspections + 1])[:, :-1] + from_here_on(withdrawn)
    # Derivatives square this divisor, so a vanishing expected count must not reach it.
    anyone = working > 1e-100
    return xp.where(anyone, withdrawn / xp.where(anyone, working, 1), 0)


def with_observed_withdrawals(layout: Layout, counts: Float[Array, "group cell"]) -> Layout:
    if layout.retained is None:
        return layout
    return layout._replace(retained=retained_shares(withdrawal_fractions(counts)))


def _pad(array: Any, axis: int, size: int, mode: str) -> Any:
    if array.shape[axis] == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return array_module(array).pad(array, widths, mode=mode)
