"""The probability plot."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.special import expit, logit

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.limits.intervals import USUAL_METHOD
from cyalt_jax.model.competing import CompetingRisks
from cyalt_jax.model.life import log_exposure_quantile
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.plots.positions import failed_by, own_points, pooled_points, why_not_by_cause
from cyalt_jax.plots.style import (
    axes_or_new,
    colour,
    condition_label,
    legend_beside,
    listed,
    literal,
    log_time_axis,
    marked,
    wrapped,
)
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.stress.profile_base import Profile

_PERCENTS = np.array([1e-4, 0.001, 0.01, 0.1, 0.5, 2, 10, 30, 50, 70, 90, 99, 99.9, 99.999])
_MOST_STRESSES, _BAND_POINTS = 6, 9
_exposure_at_share = compiled_quickly(log_exposure_quantile)


class _Series(NamedTuple):
    label: str
    stress: Profile
    times: np.ndarray
    shares: np.ndarray


def probability(
    fit: Fit,
    *,
    at: Condition | None = None,
    confidence: float = 0.95,
    method: str = USUAL_METHOD,
    cause: str | None = None,
    pooled: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability plot: shares failed, on the paper of the fitted distribution.

    Lifetimes are drawn by the Kaplan-Meier estimate, or by Turnbull's if some are intervals. A
    model with no one distribution for every stress is drawn on Weibull paper. The paper depends on
    the fit, so the plots of two fits cannot share a vertical axis.

    A sample gets at most 200 points, and Turnbull's estimate 400 bounds. Under late entry, the fit
    supplies the share that failed while no unit was watched.

    Args:
        fit: The `Fit`.
        at: A use condition whose line and band to draw, as in `Fit.quantile`.
        confidence, method: For that band, as in `Fit.interval`.
        cause: One cause of failure to draw. Failures from the others count as censored, which
            needs exact times and every cause.
        pooled: Whether to draw all units as one sample, each at its equivalent time in use, or else
            under the first group's stress. It is the default with more than six stresses.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    validation.instance(fit, Fit, "fit")
    design, model, theta = fit.data.design, fit._life_from(cause), fit._theta
    if cause is not None and (need := why_not_by_cause(fit)):
        raise CyaltError(f"The plot of one cause needs {need}. Leave out `cause`.")
    use = fit._use(at) if at is not None or not model._uses_stress else None
    if pooled := pools_by_default(design) if pooled is None else pooled:
        reference = design.stresses[0] if use is None else use
        series = [_Series("All units", reference, *pooled_points(fit, cause, reference))]
    else:
        series = _by_stress(fit, cause)

    seen, times = (np.hstack([getattr(s, name) for s in series]) for name in ("shares", "times"))
    seen = seen[np.isfinite(seen)]
    shares = [seen.min(initial=0.006) / 1.5, 1 - (1 - seen.max(initial=0.992)) / 1.5]
    if not pooled or not times.size:
        times = np.hstack([times, *design.inspections])
    left, right = times.min() / 1.6, times.max() * 1.6
    if use is not None:
        grid = expit(np.linspace(logit(shares[0]), logit(shares[1]), 40))
        # Some units may never fail.
        grid = grid[~(grid >= np.asarray(failed_by(model, theta, use, np.array([1e60]))))]
        life = partial(fit.quantile, at=at, cause=cause, confidence=confidence)
        line = life(grid, method="transformed").value
        # Limits can be slow, so they are found at a few shares.
        some = np.unique(np.linspace(0, len(grid) - 1, _BAND_POINTS).round().astype(int))
        limits = life(grid[some], method=method)
        left, right = min(left, line[0]), max(right, line[-1])

    ax, (paper, height) = axes_or_new(ax), _paper(fit, cause)
    times = np.geomspace(left, right, 200)
    for i, each in enumerate(series):
        fitted = np.asarray(failed_by(model, theta, each.stress, times)).clip(1e-12, 1 - 1e-12)
        ax.plot(times, height(fitted), color=colour(i), lw=1)
        ax.plot(each.times, height(each.shares), linestyle="none", label=each.label, **marked(i))
    if use is not None:
        y = height(grid)
        ax.plot(line, y, "k--", label="Fitted" if at is None else "Use condition")
        band = f"{100 * confidence:g}% limits"
        # Matplotlib would leave a gap at an open limit, so that is drawn far off.
        ratios = np.log(np.clip([limits.lower, limits.upper] / limits.value, 1e-12, 1e12))
        ends = (line * np.exp(np.interp(y, y[some], each)) for each in ratios)
        ax.fill_betweenx(y, *ends, color="black", alpha=0.12, lw=0, label=band)

    log_time_axis(ax, left, right)
    if pooled and model._uses_stress:
        place = "in use" if use is not None else f"for group {literal(design.labels[0])}"
        ax.set_xlabel(f"Equivalent time {place}")
    _share_axis(ax, height, shares)
    whose = "" if cause is None else f" from {literal(cause, 16)}"
    ax.set_ylabel(f"Failed{whose}, % ({literal(paper)} scale)")
    ax.grid(color="0.92")
    legend_beside(ax)
    return ax


def pools_by_default(design: Design) -> bool:
    return len(set(design.stresses)) > _MOST_STRESSES


def _by_stress(fit: Fit, cause: str | None) -> list[_Series]:
    design, series = fit.data.design, []
    members: dict[Profile, list[int]] = {}
    for group, stress in enumerate(design.stresses):
        members.setdefault(stress, []).append(group)
    for stress, groups in members.items():
        label = condition_label(design, stress) or f"Group {literal(design.labels[groups[0]])}"
        label = "Observed" if not fit.model._uses_stress and len(members) == 1 else label
        series.append(_Series(listed(wrapped(label)), stress, *own_points(fit, cause, groups)))
    return series


def _share_axis(ax: Axes, height: Callable[[Numbers], np.ndarray], limits: list[float]) -> None:
    bottom, top = height(limits)
    ticks: dict[float, float] = {}
    for percent, y in zip(_PERCENTS, height(_PERCENTS / 100), strict=True):
        if max(ticks, default=-np.inf) + (top - bottom) / 22 < y and bottom <= y <= top:
            ticks[y] = percent
    ax.set_yticks(list(ticks), [f"{percent:g}" for percent in ticks.values()])
    ax.set_ylim(bottom, top)


def _paper(fit: Fit, cause: str | None) -> tuple[str, Callable[[Numbers], np.ndarray]]:
    """The paper's name, and the height on it of each share failed."""
    model, theta = fit.model, fit._theta
    if cause is not None and isinstance(model, CompetingRisks):
        model = model.models[cause]
        theta = np.array([fit.params[f"{cause}_{name}"] for name in model.parameters])
    if not (plotted := on_probability_paper(model, most_shapes=2)):
        return "Weibull", lambda shares: np.log(-np.log1p(-np.asarray(shares)))

    def height(shares: Numbers) -> np.ndarray:
        shares = np.asarray(shares, float)
        # Padding spares a compilation for each length.
        padded = np.pad(shares, (0, -len(shares) % 200), constant_values=0.5)
        heights = np.asarray(_exposure_at_share(plotted, theta, padded))[: len(shares)]
        return np.where(np.isnan(shares), np.nan, heights)

    return plotted.distribution._name, height
