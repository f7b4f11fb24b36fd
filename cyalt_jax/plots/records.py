"""A picture of recorded lifetimes against their fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from matplotlib.axes import Axes

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.plots.style import (
    axes_or_new,
    beta_label,
    colour,
    condition_label,
    legend_beside,
    listed,
    literal,
    log_time_axis,
    marked,
)
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.stress.profile_base import Profile

_MOST_LABELS, _MOST_BARS = 16, 500
# More marks than this make a vector file huge, and hide each other unless they are small.
_CROWDED = 1000


def lifetimes(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each recorded lifetime, over the fitted range of its group's lives.

    Nine times in ten, that range holds all of the group's units. Outlying records are ringed, and a
    larger mark stands for more units. Many groups are put in the order of their fitted lives.

    Args:
        fit: A `Fit` of `Lifetimes`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    data = validation.instance(fit, Fit, "fit").data
    if not isinstance(data, Lifetimes):
        raise CyaltError("This fit is of counts on a schedule. Use cy.plots.counts.")
    return draw_lifetimes(fit, data, fit.diagnose().flags, ax)


def draw_lifetimes(fit: Fit, data: Lifetimes, flags: np.ndarray, ax: Axes | None) -> Axes:
    ax, design, failed = axes_or_new(ax), data.design, np.isfinite(data.upper)
    seen = np.where(failed, data.upper, data.lower)
    left, right = min(seen.min(), data.lower[data.lower > 0].min(initial=np.inf)), seen.max()
    left, right = left / 1.6, right * 1.6

    lives = np.exp(fitted_log_lives(fit.model, fit._theta, design.layout, np.array(design.units)))
    groups, named = len(lives), len(lives) <= _MOST_LABELS
    order = np.arange(groups) if named else np.lexsort(-lives[:, :2].T)
    rows = np.unique(np.linspace(0, groups - 1, _MOST_BARS).round()).astype(int)
    _fitted_bars(ax, rows, lives[order[rows]].clip(left / 2, right * 2), fit.beta)

    y = np.argsort(order)[data.group] + spread_within(data.group, seen)
    crowded = len(data) > _CROWDED
    areas = (3 if crowded else 18 if named else 11) * (1 + np.log(data.counts))
    for label, own, style in _kinds(data):
        marks: dict[str, Any] = {"color": style["color"], "rasterized": crowded}
        spans = own & failed & (data.lower < data.upper)
        if spans.any():
            ax.hlines(y[spans], data.lower[spans].clip(left), seen[spans], lw=1, **marks)
        if own.any():
            marks |= {"marker": style["marker"], "linewidths": 0, "zorder": 3, "label": label}
            ax.scatter(seen[own], y[own], areas[own], **marks)
    if flags.any():
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "zorder": 4}
        ax.scatter(seen[flags], y[flags], 70 + 2 * areas[flags], label="Outlying", **ring)

    log_time_axis(ax, left, right)
    margin = 0.5 + groups / 50
    ax.set(ylim=(groups - 1 + margin, -margin), yticks=[])
    if not named:
        ax.set_ylabel(f"{groups:,} groups, by fitted life")
    elif groups > 1:
        ax.set_yticks(range(groups), _row_names(design), fontsize=8)
        ax.set_ylabel("Group")
    legend_beside(ax)
    return ax


def _row_names(design: Design) -> list[str]:
    """Each group's label, with the stresses if all are short enough to leave room for the data."""
    labels = [literal(label, 20) for label in design.labels]
    stresses = [condition_label(design, stress) for stress in design.stresses]
    if all(stress and len(stress) <= 30 for stress in stresses):
        return [f"{label}: {stress}" for label, stress in zip(labels, stresses, strict=True)]
    return labels


def _fitted_bars(ax: Axes, rows: np.ndarray, lives: np.ndarray, beta: float) -> None:
    low, median, high = lives.T
    height = 0.86 if len(rows) <= _MOST_LABELS else np.diff(rows).max()
    label = f"Fitted range, {beta_label(beta)}"
    ax.barh(rows, high - low, height, left=low, color="0.9", label=label)
    ax.vlines(
        median, rows - height / 2, rows + height / 2, color="0.35", lw=1, zorder=3.5, label="Median"
    )


def _kinds(data: Lifetimes) -> list[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each kind of mark: its label, its records and its style."""
    failed = np.isfinite(data.upper)
    kinds = [(listed(literal(cause, 20)), rows > 0) for cause, rows in data.causes.items()]
    others = failed & (sum(data.causes.values()) == 0)
    kinds.append(("Unknown cause" if kinds else "Failed", others))
    working = "Still working", ~failed, {"color": colour(6), "marker": ">"}
    return [working, *((label, own, marked(i)) for i, (label, own) in enumerate(kinds))]


def spread_within(group: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Offsets that set a group's records apart within its row, the earliest lowest."""
    sizes = np.bincount(group)
    rank = np.argsort(np.lexsort((times, group))) - (np.cumsum(sizes) - sizes)[group]
    return 0.75 * (0.5 - (rank + 0.5) / sizes[group])


@compiled_quickly
def fitted_log_lives(
    model: LifetimeModel, theta: Theta, layout: Layout, units: Int[Array, " group"]
) -> Float[Array, "group 3"]:
    """The 5% point of a group's first failure, its median life, and the 95% point of its last."""

    def of_group(profile: Profile, _: Array, last: Array) -> Array:
        return log_quantile(model, theta, profile, jnp.array([1 - last, 0.5, last]))

    return along_profiles(of_group, layout, 0.95 ** (1 / units))
