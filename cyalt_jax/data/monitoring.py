"""The plan of a life test in which every failure is seen when it happens."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from cyalt_jax import validation
from cyalt_jax.data.design import Design, one_per_group
from cyalt_jax.data.layout import Alike, Layout
from cyalt_jax.model.profile_base import Level, Profile


class Monitoring(Design):
    """Groups of units that are watched continuously, `until` one time or a time for each group.

    The other arguments are those of `Design`.
    """

    def __init__(
        self,
        stresses: Sequence[Profile | Level],
        units: Sequence[int],
        *,
        until: float | Sequence[float],
        labels: Sequence[str] | None = None,
        stress_names: Sequence[str] | None = None,
        categories: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        groups = len(validation.listed(stresses, "stresses"))
        ends: Any = one_per_group(until, groups, "until") if np.ndim(until) else [until] * groups
        super().__init__(
            stresses,
            [[end] for end in ends],
            units,
            labels=labels,
            stress_names=stress_names,
            categories=categories,
        )


def at_constant_levels(
    levels: Float[np.ndarray, "group stress"],
    units: Int[np.ndarray, " group"],
    until: Float[np.ndarray, " group"],
    labels: Sequence[str],
    **names: Any,
) -> Monitoring:
    """`Monitoring` from checked arrays. It is quick even with a group for each of many units."""
    first = Monitoring([levels[0]], [1], until=1.0, **names)
    kind: Any = jax.tree.structure(first.stresses[0])
    ends, groups = until[:, None], len(levels)
    stacked: Any = kind.unflatten(list(levels.T)), ends, np.arange(groups)
    arrays: dict[str, Any] = {
        "log_times": np.log(ends),
        "inspected": np.ones((groups, 1), bool),
        "levels": levels[:, None, None, :],
        "shares": np.ones((groups, 1, 1)),
    }
    vars(first).update(
        stresses=tuple(map(kind.unflatten, levels.tolist())),
        inspections=tuple(zip(until.tolist(), strict=True)),
        units=tuple(units.tolist()),
        labels=tuple(labels),
        layout=Layout(**arrays, retained=None, profiles=(Alike(*stacked),)),
    )
    return first
