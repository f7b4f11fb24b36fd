"""A picture of counts against their fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cyalt_jax import validation
from cyalt_jax.data.counts import Data, observed_by_cause
from cyalt_jax.data.design import cell_table, group_position
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.observations import require_counts
from cyalt_jax.model.lifetime import cell_probabilities
from cyalt_jax.plots.style import (
    axes_or_new,
    beta_label,
    colour,
    legend_beside,
    listed,
    literal,
    tick_number,
)
from cyalt_jax.schemes.counts.scheme import table_problem

_MOST_LABELS = 36


def counts(fit: Fit, *, group: int | str | None = None, ax: Axes | None = None) -> Axes:
    """Observed against fitted counts, by cause if the model has any. Flagged cells are hatched.

    Args:
        fit: A `Fit` of counts.
        group: One group's label, or its position counted from 0; by default all are drawn.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    data = validation.instance(fit, Fit, "fit").data
    data = require_counts(data, "This plot", "Use cy.plots.lifetimes")
    return draw_counts(fit, data, fit.diagnose().flags, group, ax)


def draw_counts(
    fit: Fit, data: Data, flags: np.ndarray, group: int | str | None, ax: Axes | None
) -> Axes:
    design, units = observed_by_cause(data, fit.model.causes)
    ax, cells = axes_or_new(ax), cell_table(design)
    layout = table_problem(fit.model, design.layout).scheme
    p = cell_probabilities(fit.model, fit._theta, layout)
    expected = np.asarray(p) * units.sum(1, keepdims=True)
    if group is not None:
        own = cells["group"] == group_position(design, group)
        cells = {name: column[own] for name, column in cells.items()}
    index = cells["group"], cells["cell"]
    # The causes of one interval stand side by side, over one label.
    keys = np.array([cells["group"], cells["interval"], cells["kind"]])
    first = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0))
    slot = np.cumsum(first) - 1
    gaps = 0.8 * (cells["group"] - cells["group"][0]) + (0.6 * slot if design.layout.causes else 0)
    x = np.arange(len(slot)) + gaps
    observed, flagged = units[index], flags[index]
    if design.layout.causes:
        _bars_by_cause(ax, x, observed, cells, fit.model.causes)
        outlying: dict[str, Any] = {"fill": False, "hatch": "////"}
    else:
        ax.bar(x[~flagged], observed[~flagged], color=colour(5), label="Observed")
        outlying = {"color": colour(4), "hatch": "//"}
    if flagged.any():
        ax.bar(x[flagged], observed[flagged], label="Outlying", **outlying)
    fitted = f"Fitted, {beta_label(fit.beta)}"
    ax.plot(x, expected[index], "D", color="black", markersize=4, label=fitted)

    names = [
        f"≤ {tick_number(upper)}" if kind == "failed" else kind
        for kind, upper in zip(cells["kind"][first], cells["upper"][first], strict=True)
    ]
    ticks = np.bincount(slot, x) / np.bincount(slot)
    every = math.ceil(x[-1] / np.diff(ticks).min() / _MOST_LABELS)
    ax.set_xticks(ticks[::every], names[::every], rotation=90, fontsize=8)
    shown = np.unique(cells["group"])
    above = ax.secondary_xaxis("top")
    above.spines["top"].set_visible(False)
    room = max(int(50 / len(shown)), 3)
    centres = [x[cells["group"] == g].mean() for g in shown]
    step = math.ceil(len(shown) / 16)
    above.set_xticks(centres[::step], [literal(design.labels[g], room) for g in shown[::step]])
    above.tick_params(length=0)
    above.set_xlabel("Group")
    ax.set(ylabel="Units", xlabel="Inspection at which the failure was found")
    legend_beside(ax)
    return ax


def _bars_by_cause(
    ax: Axes,
    x: np.ndarray,
    heights: np.ndarray,
    cells: dict[str, np.ndarray],
    causes: Sequence[str],
) -> None:
    failed = cells["kind"] == "failed"
    bars = [(cells["cause"] == name, colour(i), literal(name, 20)) for i, name in enumerate(causes)]
    bars += [
        (failed & (cells["cause"] == ""), "0.55", "Unknown cause"),
        (~failed, "0.8", "Working"),
    ]
    for own, shade, label in bars:
        if own.any():
            ax.bar(x[own], heights[own], color=shade, label=listed(label))
