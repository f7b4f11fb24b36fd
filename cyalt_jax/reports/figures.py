"""The figures of the HTML report, with their captions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.estimation.selection import GRID
from cyalt_jax.inference.observations import has_intervals
from cyalt_jax.plots.fits import draw_counts
from cyalt_jax.plots.life_and_stress import drawable_variables
from cyalt_jax.plots.positions import why_not_by_cause
from cyalt_jax.plots.probability_paper import pools_by_default
from cyalt_jax.plots.records import draw_lifetimes
from cyalt_jax.plots.residual_plot import draw_residuals
from cyalt_jax.plots.robustness import draw_along_beta, fits_along_beta
from cyalt_jax.plots.style import axes_or_new, literal
from cyalt_jax.reports.forecast import forecast_of
from cyalt_jax.reports.settings import Analysis

_MOST_VARIABLES = 3


class Captioned(NamedTuple):
    figure: Figure
    caption: str


def forecast_figures(analysis: Analysis) -> Iterator[Captioned]:
    beta, periods = analysis.fits[-1].beta, np.linspace(0, max(analysis.settings.periods), 21)
    fits = [fit for own in analysis.plausible.values() for fit in own if fit.beta == beta]
    each = [forecast_of(fit, analysis.settings, periods) for fit in fits]
    lower, upper = np.min([one.lower for one in each], 0), np.max([one.upper for one in each], 0)
    draw = partial(cy.plots.forecast, replace(each[0], lower=lower, upper=upper))
    caption = f"The failures to come, by the fit at β = {beta:g}, with limits as in the table."
    yield _drawn(analysis, draw, caption, height=3.4)


def life_figures(analysis: Analysis) -> Iterator[Captioned]:
    fit, settings = analysis.fits[-1], analysis.settings
    shares = sorted({settings.shares[0], 0.5, 0.9}, key=lambda share: share != settings.shares[0])
    for position in drawable_variables(fit)[:_MOST_VARIABLES]:
        draw = partial(
            cy.plots.life_stress,
            fit,
            at=settings.use,
            probabilities=shares,
            variable=(fit.data.design.stress_names or ("stress",))[position],
            confidence=settings.confidence,
            method=settings.quick_method,
        )
        caption = (
            f"Life against stress, by the fit at β = {fit.beta:g}. At each stress, about the "
            "share of units that a line names should have failed below it. The band shows how the "
            "uncertainty grows away from the test. A larger mark stands for more units."
        )
        try:
            yield _drawn(analysis, draw, caption)
        except cy.EstimationError:
            warn("Life is not drawn against stress, as it is infinite at some stresses.")


def residual_figures(analysis: Analysis) -> Iterator[Captioned]:
    assert analysis.diagnosis is not None, "An analysis with fits has a diagnosis."
    caption = (
        "Residuals should scatter about 0, mostly between the dotted lines, and alike in every "
        "group. A group that lies to one side does not follow the model."
    )
    if isinstance(analysis.data, cy.Lifetimes):
        caption += " Within a group they rise, as they are in the order of time."
        if np.isinf(analysis.data.upper).any():
            caption += " Where most units are still working, the failures lie below 0 by nature."
    yield _drawn(analysis, partial(draw_residuals, analysis.diagnosis), caption, height=3.2)


def probability_figures(analysis: Analysis) -> Iterator[Captioned]:
    fit, settings = analysis.fits[-1], analysis.settings
    if isinstance(fit.data, cy.Lifetimes):
        estimate = "Turnbull" if has_intervals(fit.data) else "Kaplan-Meier"
        points = f"the shares failed by the {estimate} estimate, which assumes no distribution"
    else:
        points = "the shares found failed at each inspection"
    pooling = (
        "The groups are pooled: the model converts each unit's time to that under one stress. "
        if pools_by_default(fit.data.design)
        else ""
    )
    draw = partial(
        cy.plots.probability,
        fit,
        at=settings.use,
        confidence=settings.confidence,
        method=settings.quick_method,
    )
    yield _drawn(
        analysis,
        draw,
        f"Points are {points}, and lines are the fitted model. {pooling}Points near their line "
        "support the model. Shares of 0% and 100% cannot be drawn.",
    )
    for cause in fit.model.causes if why_not_by_cause(fit) is None else ():
        caption = f"The same for {cause} alone, with failures from other causes taken as censored."
        yield _drawn(analysis, partial(draw, cause=cause), caption)


def beta_figures(analysis: Analysis) -> Iterator[Captioned]:
    first, settings = analysis.fits[0], analysis.settings
    names = [name for name in first.params if name not in analysis.fit_options["known"]]
    if not names or not analysis.allows_robust:
        return
    fits, rows = (
        fits_along_beta(first.data, GRID, **analysis.fit_options),
        math.ceil(len(names) / 3),
    )
    figure = _blank(2.7 * rows)
    for position, name in enumerate(names, 1):
        ax = axes_or_new(figure.add_subplot(rows, min(len(names), 3), position))
        draw_along_beta(ax, fits, name, settings.confidence, settings.quick_method)
    yield Captioned(
        figure,
        f"Each estimate against β, with {100 * settings.confidence:g}% limits. A line that is "
        "flat next to the width of its band means that outliers play no part.",
    )


def data_figures(analysis: Analysis) -> Iterator[Captioned]:
    fit = analysis.fits[-1]
    if not all(isinstance(profile, cy.Constant) for profile in fit.data.design.stresses):
        draw = partial(cy.plots.stress, fit.data.design, at=analysis.settings.use)
        yield _drawn(analysis, draw, "The stress on each group.", height=2.8)
    assert analysis.diagnosis is not None, "An analysis with fits has a diagnosis."
    if isinstance(fit.data, cy.Lifetimes):
        yield _drawn(
            analysis,
            partial(draw_lifetimes, fit, fit.data, analysis.diagnosis.flags),
            "Each mark is a record, and is larger if it stands for more units. A line leads up to "
            "a failure whose time is not known exactly. Nine times in ten, the fitted model puts "
            "all of a group's lives within its grey bar.",
        )
    else:
        caption = "Bars are the counts, and diamonds are what the fitted model expects."
        draw = partial(draw_counts, fit, fit.data, analysis.diagnosis.flags, None)
        yield _drawn(analysis, draw, caption)


def _drawn(
    analysis: Analysis, draw: Callable[..., object], caption: str, height: float = 4.2
) -> Captioned:
    figure = _blank(height)
    draw(ax=(ax := figure.subplots()))
    for axis in (ax.xaxis, ax.yaxis) if (unit := analysis.settings.time_unit) else ():
        if (label := axis.get_label_text()).startswith(("Time", "Equivalent time")):
            axis.set_label_text(f"{label} ({literal(str(unit), 30)})")
    return Captioned(figure, caption)


def _blank(height: float) -> Figure:
    return Figure(figsize=(8.6, height), layout="constrained")
