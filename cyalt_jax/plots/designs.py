"""Pictures of a test plan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.use_conditions import condition_profile
from cyalt_jax.plots.style import (
    axes_or_new,
    colour,
    dashes,
    legend_beside,
    literal,
    marked,
    tick_number,
)
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant, Cyclic, MultiCyclic, is_plain

_CYCLES_SHOWN, _MOST_CYCLES = 3, 12
_MOST_NAMED, _MOST_LINES = 16, 500


def stress(design: Design, *, at: Any = None, variable: int = 0, ax: Axes | None = None) -> Axes:
    """Each group's stress over time. Fast cycles are shown enlarged.

    Args:
        design: A `Design`, or a `Monitoring` with a fixed end.
        at: A use condition to draw too, as in `Fit.quantile`.
        variable: The position of the stress variable to draw, counted from 0.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    validation.instance(design, Design, "design")
    ax, end = axes_or_new(ax), max(times[-1] for times in design.inspections)
    if np.isinf(end):
        raise CyaltError("The test has no fixed end to plot up to. Give it a time `until`.")
    validation.number(variable, "variable", 0, design.layout.levels.shape[-1] - 1)
    lines = [
        (profile, f"Group {literal(label)}: {units} units", colour(i), dashes(i))
        for i, (profile, label, units) in enumerate(
            zip(design.stresses, design.labels, design.units, strict=True)
        )
    ]
    if len(lines) > _MOST_NAMED:
        lines = _unnamed(design)
    if at is not None:
        lines.append((condition_profile(at, design, [variable]), "Use condition", "black", ":"))
    varying = [line[0] for line in lines if not is_plain(line[0], Constant)]
    in_cycles = bool(varying) and all(map(_has_no_period, varying))
    periods = [profile.period for profile in varying]
    if in_cycles:
        end = _CYCLES_SHOWN
    elif periods and all(periods):
        longest = max(filter(None, periods))
        end = end if end <= _MOST_CYCLES * longest else _CYCLES_SHOWN * longest
    times = np.linspace(0, end, 3001)[1:-1]
    for profile, label, shade, style in lines:
        clock = times * (_CYCLES_SHOWN / end if _has_no_period(profile) else 1)
        ax.plot(times, profile._levels(clock)[:, variable], style, color=shade, label=label)
    schematic = " (cycles without a period are enlarged)" * any(map(_has_no_period, varying))
    ax.set_xlabel("Stress cycles" if in_cycles else "Time" + schematic)
    ax.set_ylabel(literal(design.stress_names[variable]) if design.stress_names else "Stress")
    if design.stress_names and (names := design.categories.get(design.stress_names[variable])):
        ax.set_yticks(range(len(names)), [literal(name, 20) for name in names])
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=in_cycles))
    ax.xaxis.set_major_formatter(tick_number)
    legend_beside(ax)
    return ax


def inspections(design: Design, *, ax: Axes | None = None) -> Axes:
    """When each group is inspected.

    Args:
        design: The groups and their inspection times.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    validation.instance(design, Design, "design")._require_cells("A plot of the inspections")
    ax = axes_or_new(ax)
    for i, times in enumerate(design.inspections):
        ax.plot([0, times[-1]], [i, i], color=colour(i), linewidth=1)
        ax.plot(times, [i] * len(times), linestyle="none", **marked(i))
    ax.set_yticks(range(len(design.labels)), [f"Group {literal(name)}" for name in design.labels])
    ax.set(xlabel="Inspection times", xlim=(0, None), ylim=(len(design.labels) - 0.4, -0.6))
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(tick_number)
    return ax


def _unnamed(design: Design) -> list[tuple[Profile, str, str, str]]:
    """Lines under one label, for groups too many for a legend."""
    groups = len(design.units)
    shown = np.unique(np.linspace(0, groups - 1, _MOST_LINES).round()).astype(int)
    label = f"{groups:,} groups" if len(shown) == groups else f"{len(shown)} of {groups:,} groups"
    return [(design.stresses[g], label if g == 0 else "_", colour(0), "-") for g in shown]


def _has_no_period(profile: Profile) -> bool:
    return (is_plain(profile, Cyclic) or is_plain(profile, MultiCyclic)) and profile.period is None
