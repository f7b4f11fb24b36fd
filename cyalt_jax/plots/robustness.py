"""Pictures of what beta does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cyalt_jax import validation
from cyalt_jax.data.design import Design, cell_table, group_position, split_by_cause
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import EstimationError, warn
from cyalt_jax.estimation.selection import GRID
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.fits.beta_selection import BetaSelection
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.fits.fitting import fit
from cyalt_jax.inference.limits.intervals import USUAL_METHOD
from cyalt_jax.inference.limits.quantities import life_at
from cyalt_jax.inference.observations import Observations, prepared
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.hypothesis import Hypothesis
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import parameter_vector
from cyalt_jax.planning.influence import influence as of_estimator
from cyalt_jax.planning.influence import second_order_influence
from cyalt_jax.plots.style import (
    REFERENCE,
    axes_or_new,
    beta_label,
    colour,
    legend_beside,
    literal,
    marked,
    tick_number,
    wrapped,
)

_TIMES = 200


def along_beta(
    data: Observations,
    parameter: str,
    *,
    betas: Sequence[float] = GRID,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    confidence: float = 0.95,
    method: str = USUAL_METHOD,
    start: Mapping[str, float] | None = None,
    loss: LossArgument = None,
    covariance: str = "expected",
    ax: Axes | None = None,
) -> Axes:
    """One parameter's estimate and limits against β. A drift points to outliers.

    Args:
        data, model, known, start, loss, covariance: As in `cy.fit`.
        parameter: The parameter's name.
        betas: The values at which to fit. One with no estimate leaves a gap, with a warning.
        confidence, method: For the limits, as in `Fit.interval`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    betas = sorted(map(fixed_beta, validation.listed(betas, "betas")))
    data, loss = prepared(data, loss, betas)
    model = model_for(data.design, model)
    validation.choice(parameter, model.parameters, "parameter")
    options = {"known": known, "start": start, "loss": loss, "covariance": covariance}
    fits = fits_along_beta(data, betas, model=model, **options)
    return draw_along_beta(axes_or_new(ax), fits, parameter, confidence, method)


def fits_along_beta(
    data: Observations, betas: Sequence[float], **options: Any
) -> dict[float, Fit | None]:
    fits: dict[float, Fit | None] = dict.fromkeys(betas)
    for beta in betas:
        try:
            fits[beta] = fit(data, beta=beta, **options)
        except EstimationError as error:
            warn(f"The plot has a gap at beta = {beta:g}. {error}")
    return fits


def draw_along_beta(
    ax: Axes, fits: Mapping[float, Fit | None], parameter: str, confidence: float, method: str
) -> Axes:
    curves = np.full((3, len(fits)), np.nan)
    for i, fitted in enumerate(fits.values()):
        if fitted is not None:
            found = fitted.interval(parameter, confidence=confidence, method=method)
            curves[:, i] = found.value, found.lower, found.upper
    ax.plot(list(fits), curves[0], **marked(0))
    # Matplotlib would leave a gap at an infinite limit, so the band runs to the edge.
    ax.update_datalim([(beta, y) for ys in curves for beta, y in zip(fits, ys, strict=True)])
    ax.autoscale_view()
    band = curves[1:].clip(*ax.set_ylim(ax.get_ylim()))
    ax.fill_between(list(fits), *band, color=colour(0), alpha=0.15, linewidth=0)
    ax.set(xlabel="β", ylabel=wrapped(f"{literal(parameter)}, {100 * confidence:g}% limits"))
    return ax


def influence(
    design: Design,
    params: Mapping[str, float],
    of: str | Hypothesis,
    *,
    betas: Sequence[float] = (0, 0.4, 1),
    group: int | str = 0,
    model: LifetimeModel | None = None,
    loss: LossArgument = None,
    ax: Axes | None = None,
) -> Axes:
    """The influence of outliers in each of one group's cells, or at each time of a `Monitoring`.

    Args:
        design, params, model, loss: As in `cy.influence`.
        of: A parameter's name, or a `Hypothesis` for the second-order influence on its tests.
        betas: The values of β, each of which gets a line.
        group: The group's label, or its position counted from 0.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    model, group, ax = model_for(design, model), group_position(design, group), axes_or_new(ax)
    options: dict[str, Any] = {"model": model, "loss": loss}
    if isinstance(design, Monitoring):
        theta = parameter_vector(model, params)
        end = min(design.until[group], 2 * life_at(model, theta, design.stresses[group], 0.999))
        options["times"] = np.linspace(0, end, _TIMES + 1)[1:]
        x, shown = np.tile(options["times"], max(len(model.causes), 1)), slice(-1)
        ax.set_xlabel(f"Time at which outliers of group {literal(design.labels[group])} fail")
        gaps = np.arange(_TIMES, len(x), _TIMES)
    else:
        shown, gaps = _cells_on_axis(ax, split_by_cause(design, model.causes), group)
        x = np.arange(len(shown), dtype=float)
    for i, beta in enumerate(validation.listed(betas, "betas")):
        if isinstance(of, Hypothesis):
            values = second_order_influence(design, params, of, beta=beta, **options)
        else:
            names = list(model.parameters)
            column = names.index(validation.choice(of, names, "parameter"))
            values = of_estimator(design, params, beta=beta, **options)[..., column]
        # A line from one cause's cells to another's would suggest a trend.
        points = (np.insert(each, gaps, np.nan) for each in (x, values[group, shown]))
        style: Any = marked(i) | {"markevery": 1 + len(x) // 20}
        ax.plot(*points, label=beta_label(beta), **style)
    ax.axhline(0, **REFERENCE)
    ax.set_ylabel(
        f"Influence on {literal(of)}" if isinstance(of, str) else "Second-order influence"
    )
    legend_beside(ax)
    return ax


def beta_selection(selection: BetaSelection, *, ax: Axes | None = None) -> Axes:
    """The curve that `select_beta` minimised.

    Args:
        selection: Its result.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    validation.instance(selection, BetaSelection, "selection")
    ax = axes_or_new(ax)
    ax.plot(selection.betas, selection.mse, label="Mean squared error", **marked(0))
    ax.plot(selection.betas, selection.variance, "--", label="Variance alone", color=colour(1))
    ax.axvline(selection.beta, linestyle=":", label=f"Chosen: {selection.beta:g}", **REFERENCE)
    if np.nanmax(selection.mse) > 20 * np.nanmin(selection.mse):
        ax.set_yscale("log")
    ax.set(xlabel="β", ylabel="Estimated error, in the Fisher metric")
    legend_beside(ax)
    return ax


def _cells_on_axis(ax: Axes, design: Design, group: int) -> tuple[Any, np.ndarray]:
    """Labels the axis. Returns the group's cells in that order, and where each cause begins."""
    cells = cell_table(design)
    own = (cells["group"] == group) & (cells["kind"] != "withdrawn")
    shown = np.concatenate(
        [np.flatnonzero(own & (cells["cause"] == c)) for c in (*design._causes, "")]
    )
    causes = cells["cause"][shown]
    failures = zip(causes[:-1], cells["upper"][shown][:-1], strict=True)
    names = [*(f"{literal(c, 12)} ≤ {tick_number(t)}".strip() for c, t in failures), "survived"]
    every = 1 + (len(names) - 1) // 16
    ax.set_xticks(range(0, len(names), every), names[::every], rotation=45, ha="right")
    ax.set_xlabel(f"Cell of group {literal(design.labels[group])} that takes the outliers")
    return cells["cell"][shown], 1 + np.flatnonzero(causes[1:] != causes[:-1])
