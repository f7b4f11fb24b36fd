"""The figures of the HTML report, with their captions."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

import cyalt_jax as cy
from cyalt_jax.inference.observations import has_intervals
from cyalt_jax.plots.positions import why_not_by_cause
from cyalt_jax.plots.probability_paper import pools_by_default
from cyalt_jax.plots.records import draw_lifetimes
from cyalt_jax.plots.robustness import draw_along_beta, fits_along_beta
from cyalt_jax.plots.style import axes_or_new
from cyalt_jax.procedures.selection import GRID
from cyalt_jax.reports.analysis import Analysis


class Captioned(NamedTuple):
    figure: Figure
    caption: str


def probability_figures(analysis: Analysis) -> Iterator[Captioned]:
    fit, confidence = analysis.fits[-1], analysis.settings.confidence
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
    draw = partial(cy.plots.probability, fit, at=analysis.settings.use, confidence=confidence)
    yield _drawn(
        draw,
        f"Points are {points}, and lines are the fitted model. {pooling}Points near their line "
        "support the model. Shares of 0% and 100% cannot be drawn.",
    )
    for cause in fit.model.causes if why_not_by_cause(fit) is None else ():
        caption = f"The same for {cause} alone, with failures from other causes taken as censored."
        yield _drawn(partial(draw, cause=cause), caption)


def beta_figures(analysis: Analysis) -> Iterator[Captioned]:
    first, confidence = analysis.fits[0], analysis.settings.confidence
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
        draw_along_beta(ax, fits, name, confidence)
    yield Captioned(
        figure,
        f"Each estimate against β, with {100 * confidence:g}% limits. A line that is flat next to "
        "the width of its band means that outliers play no part.",
    )


def data_figures(analysis: Analysis) -> Iterator[Captioned]:
    fit = analysis.fits[-1]
    if not all(isinstance(profile, cy.Constant) for profile in fit.data.design.stresses):
        draw = partial(cy.plots.stress, fit.data.design, at=analysis.settings.use)
        yield _drawn(draw, "The stress on each group.", height=2.8)
    if isinstance(fit.data, cy.Lifetimes):
        yield _drawn(
            partial(draw_lifetimes, fit, fit.data, analysis.diagnosis.flags),
            "Each mark is a record, and is larger if it stands for more units. A line leads up to "
            "a failure whose time is not known exactly. Nine times in ten, the fitted model puts "
            "all of a group's lives within its grey bar.",
        )
    else:
        caption = "Bars are the counts, and diamonds are what the fitted model expects."
        yield _drawn(partial(cy.plots.counts, fit), caption)


def _drawn(draw: Callable[..., object], caption: str, height: float = 4.2) -> Captioned:
    figure = _blank(height)
    draw(ax=figure.subplots())
    return Captioned(figure, caption)


def _blank(height: float) -> Figure:
    return Figure(figsize=(8.6, height), layout="constrained")
