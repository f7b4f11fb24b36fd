"""Life against stress, out to the use condition."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy.interpolate import PchipInterpolator

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.variables import levels_tested, position_of
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.limits.intervals import USUAL_METHOD
from cyalt_jax.model.life import log_quantile
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.links import TEMPERATURE_UNITS
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.model.values import Theta
from cyalt_jax.plots.positions import spans_of
from cyalt_jax.plots.style import axes_or_new, colour, dashes, legend_beside, literal, tick_number
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.stress.profile_base import Profile, changed
from cyalt_jax.stress.profiles import Constant

_LEVELS, _BAND_STEP, _CROWDED = 25, 4, 1000
_Scale = tuple[Callable[[Any], Any], Callable[[Any], Any]]


def life_stress(
    fit: Fit,
    *,
    at: Condition | None = None,
    probabilities: Sequence[float] = (0.1, 0.5, 0.9),
    variable: str | None = None,
    confidence: float = 0.95,
    method: str = USUAL_METHOD,
    ax: Axes | None = None,
) -> Axes:
    """The data and the fitted lives against stress, with a band out to the use condition.

    A changing stress is drawn at the constant one that has the same fitted median. Other stress
    variables are held at their levels in use, and the model converts each time to those.

    Args:
        fit: The `Fit`.
        at: A use condition, as in `Fit.quantile`. Without one, the first group gives the levels of
            other variables.
        probabilities: The shares failed whose lives are drawn. The first gets the band.
        variable: The name of the stress on the horizontal axis; by default the first that the model
            reads and that is no factor.
        confidence, method: For the band, as in `Fit.interval`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    design = validation.instance(fit, Fit, "fit").data.design
    shares = [
        validation.probability(p, "A probability")
        for p in validation.listed(probabilities, "probabilities")
    ]
    position = _position(fit, variable)
    use = design if at is None else Design([fit._use(at)], [design.inspections[0][-1]], [1])
    held = np.asarray(use.layout.levels)[0, 0, 0]

    def conditions(levels: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(held)) == position, levels[:, None], held)

    def log_lives(levels: np.ndarray, share: float = 0.5) -> np.ndarray:
        return np.asarray(_at_levels(fit.model, fit._theta, conditions(levels), np.array([share])))

    ends = np.hstack([levels_tested(each)[:, position] for each in (design, use)])
    grid = np.linspace(ends.min(), ends.max(), _LEVELS)
    forward, inverse = scale = _straightest(grid, log_lives(grid))
    grid = inverse(np.linspace(forward(grid[0]), forward(grid[-1]), _LEVELS))

    def placed(plan: Design) -> tuple[np.ndarray, np.ndarray]:
        """Each group's place on the axis, and the factor that converts its times."""
        own = np.asarray(_of_groups(fit.model, fit._theta, plan.layout))
        levels = np.asarray(plan.layout.levels)[..., position].reshape(len(own), -1)
        medians = log_lives(grid)
        order = np.argsort(medians)
        equivalent = inverse(np.interp(own, medians[order], forward(grid)[order]))
        x = np.where(np.ptp(levels, axis=1) > 0, equivalent, levels[:, 0])
        with np.errstate(invalid="ignore"):
            return x, np.exp(np.nan_to_num(log_lives(x) - own, posinf=0, neginf=0))

    ax, (x, factors) = axes_or_new(ax), placed(design)
    ax.set_xscale("function", functions=scale)
    ax.set_yscale("log")
    for i, share in enumerate(shares):
        label = f"{100 * share:g}% failed"
        ax.plot(grid, np.exp(log_lives(grid, share)), dashes(i), color="black", lw=1, label=label)
    life = partial(fit.quantile, shares[0], confidence=confidence, method=method)
    bands = [life(at=Constant(level.tolist())) for level in conditions(grid[::_BAND_STEP])]
    # Limits can be slow, so they are interpolated. An open one is drawn far off.
    ratios = np.array([np.divide((band.lower, band.upper), band.value) for band in bands])
    widths = PchipInterpolator(forward(grid[::_BAND_STEP]), np.log(np.clip(ratios, 1e-6, 1e6)))
    lower, upper = np.exp(log_lives(grid, shares[0]) + widths(forward(grid)).T)
    label = f"{100 * confidence:g}% limits of {100 * shares[0]:g}%"
    ax.fill_between(grid, lower, upper, color="black", alpha=0.12, lw=0, label=label)
    if at is not None:
        in_use = placed(use)[0]
        ax.axvline(in_use[0], color=colour(1), lw=1)
        ax.plot(in_use, life(at=at).value, "D", color=colour(1), label="Use condition", zorder=4)
    _draw_data(ax, fit, x, factors)

    name = design.stress_names[position] if design.stress_names else "stress"
    is_changing = np.ptp(np.asarray(design.layout.levels)[..., position], axis=(1, 2)).any()
    ax.set_xlabel(
        f"Equivalent constant {literal(name)}" if is_changing else literal(name.capitalize())
    )
    where = "in use" if at is not None else f"in group {literal(design.labels[0], 12)}"
    ax.set_ylabel(
        "Time" if np.allclose(factors, 1) or is_changing else f"Time, other stresses as {where}"
    )
    _stress_axis(ax, grid, scale)
    ax.grid(color="0.92")
    legend_beside(ax)
    return ax


def drawable_variables(fit: Fit) -> list[int]:
    """The positions of the numeric stresses that the model reads, and that vary in the test."""
    design, tested = fit.data.design, levels_tested(fit.data.design)
    factors = [(design.stress_names or ()).index(name) for name in design.categories]
    read = fit.model._variables_read(tested.shape[1]) if fit.model._uses_stress else set()
    return [i for i in sorted(read) if i not in factors and np.ptp(tested[:, i]) > 0]


def _position(fit: Fit, variable: str | None) -> int:
    options, names = drawable_variables(fit), fit.data.design.stress_names or ("stress",)
    position = (
        next(iter(options), None) if variable is None else position_of(variable, names, "the plot")
    )
    if position not in options:
        raise CyaltError(
            "This plot needs a numeric stress that varies in the test and that the model reads. "
            "Use cy.plots.probability."
        )
    return int(position)


def _straightest(levels: np.ndarray, lives: np.ndarray) -> _Scale:
    """The linear, log or Arrhenius scale: the one on which log life is closest to a line."""
    scales: list[_Scale] = [(np.asarray, np.asarray)]
    if levels.min() > 0:
        scales.append((lambda s: np.log(np.maximum(s, 1e-300)), np.exp))
    zeros = [-offset for offset, _ in TEMPERATURE_UNITS.values()]
    scales += [_reciprocal_scale(zero) for zero in zeros if levels.min() > zero]

    def bend(scale: _Scale) -> float:
        steps = np.diff(scale[0](levels))
        slopes = np.diff(lives) / steps
        return round(float(np.ptp(slopes) * steps.sum()), 6)

    return min(scales, key=bend) if np.isfinite(lives).all() else scales[0]


def _reciprocal_scale(zero: float) -> _Scale:
    return lambda s: -1 / np.maximum(s - zero, 1e-300), lambda y: zero - 1 / np.minimum(y, -1e-300)


def _stress_axis(ax: Axes, grid: np.ndarray, scale: _Scale) -> None:
    low, high = scale[0](grid[[0, -1]])
    ax.set_xlim(scale[1](np.array([low - (high - low) / 20, high + (high - low) / 20])))
    # Round numbers, thinned where the scale crowds them.
    candidates = [MaxNLocator(n, steps=[1, 2, 5]).tick_values(*grid[[0, -1]]) for n in (5, 10, 30)]
    ticks: list[float] = []
    for tick in np.hstack(candidates):
        inside = ax.get_xlim()[0] <= tick <= ax.get_xlim()[1]
        if inside and all(
            abs(np.diff(scale[0](np.array([tick, t])))) > (high - low) / 11 for t in ticks
        ):
            ticks.append(tick)
    ax.set_xticks(sorted(ticks), map(tick_number, sorted(ticks)))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _draw_data(ax: Axes, fit: Fit, x: np.ndarray, factors: np.ndarray) -> None:
    spans, group = spans_of(fit.data, None)
    x, lower, upper = x[group], spans.lower * factors[group], spans.upper * factors[group]
    crowded, between = len(x) > _CROWDED, (lower > 0) & (lower < upper) & np.isfinite(upper)
    areas = (3 if crowded else 14) * (1 + np.log(spans.counts))
    middles = np.sqrt(np.where(between, lower * upper, 0))
    kinds = (
        ("Failed", lower == upper, upper, "o", colour(0)),
        ("Failed in an interval", between, middles, "s", colour(0)),
        ("Failed before", lower == 0, upper, "v", colour(2)),
        ("Still working", np.isinf(upper), lower, "^", colour(6)),
    )
    if between.any():
        ax.vlines(x[between], lower[between], upper[between], color=colour(0), lw=0.8)
    for label, own, times, marker, shade in kinds:
        if own.any():
            style: dict[str, Any] = {"color": shade, "marker": marker, "linewidths": 0, "zorder": 3}
            ax.scatter(x[own], times[own], areas[own], label=label, rasterized=crowded, **style)


@compiled_quickly
def _at_levels(
    model: LifetimeModel, theta: Theta, levels: Float[Array, "level stress"], share: Array
) -> Float[Array, " level"]:
    def log_life(level: Array) -> Array:
        profile = changed(Constant(0), level=tuple(level) if len(level) > 1 else level[0])
        return log_quantile(model, theta, profile, share)[0]

    return jax.vmap(log_life)(levels)


@compiled_quickly
def _of_groups(model: LifetimeModel, theta: Theta, layout: Layout) -> Float[Array, " group"]:
    def log_median(profile: Profile, _: Array) -> Array:
        return log_quantile(model, theta, profile, jnp.array([0.5]))[0]

    return along_profiles(log_median, layout)
