"""The probability plot."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter
from scipy.special import expit, logit

from cyalt_jax import validation
from cyalt_jax.data.layout import failed_shares
from cyalt_jax.inference.fit_result import Fit
from cyalt_jax.kernels.life import log_exposure_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import on_probability_paper
from cyalt_jax.model.profile_base import Profile
from cyalt_jax.model.values import named
from cyalt_jax.plots.style import (
    axes_or_new,
    colour,
    condition_label,
    legend_beside,
    literal,
    marked,
    tick_number,
)

_PERCENTS = np.array([0.5, 2, 10, 30, 50, 70, 90, 99])
_exposure_at_share = jax.jit(log_exposure_quantile)


def probability(
    fit: Fit, *, at: Any = None, confidence: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Shares failed on the fitted distribution's probability paper, and the life `at` use.

    A model with no one distribution for every stress is drawn on Weibull paper.
    """
    validation.instance(fit, Fit, "fit")
    ax, design, model, theta = axes_or_new(ax), fit.data.design, fit.model, fit._theta

    paper, height = _paper(model, theta)
    failed = np.asarray(failed_shares(fit._runner.layout, fit._runner.counts)).round(12)
    seen = failed[(failed > 0) & (failed < 1)]
    shares = [seen.min(initial=0.006) / 1.5, 1 - (1 - seen.max(initial=0.992)) / 1.5]
    heights = height(np.where((failed > 0) & (failed < 1), failed, 0.5).ravel()).reshape(
        failed.shape
    )
    heights = np.where((failed > 0) & (failed < 1), heights, np.nan)
    left, right = min(map(min, design.inspections)) / 1.6, max(map(max, design.inspections)) * 1.6

    life = None
    if at is not None or not model._uses_stress:
        grid = expit(np.linspace(logit(shares[0]), logit(shares[1]), 40))
        # Some units may never fail.
        grid = grid[~(grid >= np.asarray(_failed_by(model, theta, fit._use(at), np.array([1e60]))))]
        life = fit.quantile(grid, at=at, confidence=confidence)
        left, right = min(left, life.value[0]), max(right, life.value[-1])
    times = np.geomspace(left, right, 200)
    conditions = list(dict.fromkeys(design.stresses))
    for i, profile in enumerate(conditions):
        groups = [g for g, own in enumerate(design.stresses) if own == profile]
        label = condition_label(design, profile) or f"Group {literal(design.labels[groups[0]])}"
        label = "Observed" if not model._uses_stress and len(conditions) == 1 else label
        fitted = np.asarray(_failed_by(model, theta, profile, times)).clip(1e-12, 1 - 1e-12)
        ax.plot(times, height(fitted), color=colour(i), lw=1)
        x = np.exp(design.layout.log_times[groups]).ravel()
        y = np.where(design.layout.inspected, heights, np.nan)[groups].ravel()
        ax.plot(x, y, linestyle="none", label=label, **marked(i))
    if life is not None:
        y = height(grid)
        ax.plot(life.value, y, "k--", label="Fitted" if at is None else "Use condition")
        band = f"{100 * confidence:g}% limits"
        # Matplotlib would leave a gap at an infinite limit.
        upper = np.where(np.isinf(life.upper), right, life.upper)
        ax.fill_betweenx(y, life.lower, upper, color="black", alpha=0.12, lw=0, label=band)

    ax.set(xscale="log", xlim=(left, right), ylim=height(shares), xlabel="Time")
    ticks, span = height(_PERCENTS / 100), np.ptp(ax.get_ylim())
    roomy = np.diff(ticks, prepend=-np.inf) > span / 22
    ax.set_yticks(ticks[roomy], [f"{percent:g}" for percent in _PERCENTS[roomy]])
    ax.set_ylabel(f"Failed, % ({literal(paper)} scale)")
    decades = np.log10(right / left)
    multiples = (1,) if decades > 2.4 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(LogLocator(subs=multiples, numticks=7))
    # Long numbers would run into each other; the default writes powers of ten.
    if right < 1e6:
        ax.xaxis.set_major_formatter(tick_number)
    else:
        ax.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(color="0.92")
    legend_beside(ax)
    return ax


def _paper(model: LifetimeModel, theta: Any) -> tuple[str, Callable[[Any], np.ndarray]]:
    """The paper's name, and the height on it of each share failed."""
    if not (plotted := on_probability_paper(model, most_shapes=2)):
        return "Weibull", lambda shares: np.log(-np.log1p(-np.asarray(shares)))
    return plotted.distribution._name, lambda shares: np.asarray(
        _exposure_at_share(plotted, theta, np.asarray(shares, float))
    )


@jax.jit
def _failed_by(model: LifetimeModel, theta: Any, profile: Profile, times: Any) -> jax.Array:
    return model._tails(named(model, theta), profile, times)[0]
