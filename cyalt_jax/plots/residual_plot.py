"""The residuals of a fit, group by group."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import rel_entr

from cyalt_jax import validation
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.inference.diagnostics.diagnosis import Diagnosis
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.plots.records import fitted_log_lives, spread_within
from cyalt_jax.plots.style import REFERENCE, axes_or_new, beta_label, colour, legend_beside, literal

_MOST_LABELS, _CROWDED = 16, 1000
# Further residuals are drawn at the edge, so that the others stay legible.
_EDGE = 6.0


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The residuals, for the groups from the shortest fitted life to the longest.

    They are from the fit behind `Fit.diagnose`, and run within a group in the order of time. A
    count has its deviance residual, and a lifetime its normal score. Those beyond ±6 are drawn at
    the edge.

    Args:
        fit: The `Fit`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    return draw_residuals(validation.instance(fit, Fit, "fit").diagnose(), ax)


def draw_residuals(diagnosis: Diagnosis, ax: Axes | None) -> Axes:
    fit, table, ax = diagnosis.fit, diagnosis.to_frame(), axes_or_new(ax)
    design, of_lifetimes = fit.data.design, isinstance(fit.data, Lifetimes)
    group = diagnosis._checks.groups
    medians = fitted_log_lives(fit.model, fit._theta, design.layout, np.array(design.units))[:, 1]
    order, working = np.argsort(medians, kind="stable"), np.isinf(table["upper"].to_numpy())
    seen = np.where(working, table["lower"] * (1 + 1e-9), table["upper"])
    x = np.argsort(order)[group] - spread_within(group, seen)
    y = table["residual"] if of_lifetimes else _deviance(table, np.array(design.units)[group])
    y, flags = y.clip(-_EDGE, _EDGE).to_numpy(), table["flag"].to_numpy()

    crowded = len(x) > _CROWDED
    units = table["count"].to_numpy() if of_lifetimes else np.ones(len(x))
    areas = (3 if crowded else 18) * (1 + np.log(units))
    for label, own, marker, shade in (
        ("Failed", ~working, "o", 0),
        ("Still working", working, "^", 6),
    ):
        if own.any():
            style: dict[str, Any] = {"marker": marker, "color": colour(shade), "linewidths": 0}
            ax.scatter(x[own], y[own], areas[own], label=label, rasterized=crowded, **style)
    if flags.any():
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "label": "Outlying"}
        ax.scatter(x[flags], y[flags], 70 + 2 * areas[flags], **ring)
    ax.axhline(0, **REFERENCE)
    for level in (-2, 2):
        ax.axhline(level, linestyle=":", **REFERENCE)

    groups, reach = len(order), max(np.abs(y).max(), 2.5) + 0.4
    ax.set(xlim=(-0.5, groups - 0.5), ylim=(-reach, reach), xticks=[])
    ax.set_xlabel(
        "Group, from the shortest fitted life to the longest" if groups > 1 else "In order of time"
    )
    if 1 < groups <= _MOST_LABELS:
        ax.set_xticks(
            range(groups), [literal(design.labels[g], max(60 // groups, 3)) for g in order]
        )
        for edge in np.arange(groups - 1) + 0.5:
            ax.axvline(edge, color="0.92", zorder=0)
    ax.set_ylabel(
        f"{'Normal score' if of_lifetimes else 'Deviance residual'}, {beta_label(diagnosis.beta)}"
    )
    legend_beside(ax)
    return ax


def _deviance(table: pd.DataFrame, units: np.ndarray) -> pd.Series:
    """Unlike a standardised residual, it stays near normal in sparse and all but matched cells."""
    count, expected = table["count"], table["expected"]
    deviance = rel_entr(count, expected) + rel_entr(units - count, (units - expected).clip(lower=0))
    return np.sign(count - expected) * np.sqrt(2 * deviance.clip(lower=0))
