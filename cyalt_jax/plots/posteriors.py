"""A prior against its posterior."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cyalt_jax import validation
from cyalt_jax.inference.posteriors.marginals import prior_curve
from cyalt_jax.inference.posteriors.result import Posterior
from cyalt_jax.plots.style import axes_or_new, beta_label, colour, legend_beside, literal

_BINS, _POINTS = 40, 400
# The axis reaches this many widths of the posterior beyond it.
_MARGIN = 0.7


def posterior(result: Posterior, parameter: str, *, ax: Axes | None = None) -> Axes:
    """One parameter's posterior, with its 95% limits, against its prior.

    Neither Jeffreys' prior nor a function has known marginals. Its curve runs through the medians
    of the other parameters, and is scaled to the plot.

    Args:
        result: The `Posterior`.
        parameter: The name of a parameter that is not known.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    validation.choice(parameter, validation.instance(result, Posterior, "result").rhat, "parameter")
    draws, at = result.draws[parameter].ravel(), list(result.draws).index(parameter)
    first, lower, upper, last = np.quantile(draws, [0.002, 0.025, 0.975, 0.998])
    reach = np.array([first, last]) + _MARGIN * (upper - lower) * np.array([-1, 1])
    left, right = np.clip(reach, result._region.lower[at], result._region.upper[at])
    edges = np.linspace(first, last, _BINS + 1)
    heights = np.histogram(draws, edges)[0] / (len(draws) * np.diff(edges))

    ax = axes_or_new(ax)
    label = f"Posterior, {beta_label(result.beta)}"
    ax.stairs(heights, edges, fill=True, color=colour(0), alpha=0.45, label=label)
    values = np.linspace(left, right, _POINTS)[1:-1]
    density, is_scaled = prior_curve(result, at, values)
    label = "Prior" if is_scaled else "Prior, not to scale"
    density = density if is_scaled else density * heights.max() / 2
    ax.plot(values, density, color=colour(1), linestyle="--", label=label)
    bar: dict[str, Any] = {"color": colour(0), "linewidth": 4, "solid_capstyle": "butt"}
    ax.plot([lower, upper], [0, 0], label="95% credible", zorder=3, clip_on=False, **bar)
    top = 1.08 * min(max(heights.max(), density.max()), 2 * heights.max())
    ax.set(xlabel=literal(parameter), ylabel="Density", xlim=(left, right), ylim=(0, top))
    legend_beside(ax)
    return ax
