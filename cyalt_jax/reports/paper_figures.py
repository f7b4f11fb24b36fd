"""The figures of `cyalt paper`. Their margins are fixed, as a layout engine doubles the time."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cyalt_jax as cy

_PAPER = cy.datasets.paper_study()
_SYMBOLS = {"alpha0": "α₀", "alpha1": "α₁", "sigma": "σ"}
_LINE: dict[str, Any] = {"color": "0.3", "linewidth": 1, "zorder": 1}


def figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    rates = tables["rejection_rates"]
    for test, quantity, x in itertools.product(
        ("wald", "rao"), ("level", "power"), ("units", "epsilon")
    ):
        own = rates[(rates["test"] == test) & (rates["quantity"] == quantity)]
        yield f"{test}_{quantity}_by_{x}", _rates(own, test, quantity, x)
    yield "mean_estimates", _means(tables["estimates"], "mean")
    yield "mean_scores", _means(tables["scores"], "score")
    yield "design_simulation", _design(_PAPER.design, _PAPER.use)
    yield "design_evaporator", _design(cy.datasets.evaporator().design, cy.Cyclic(0, 0.27, 0.5))


def _rates(table: pd.DataFrame, test: str, quantity: str, x: str) -> Figure:
    units = sum(_PAPER.design.units)
    table = table[table["epsilon"] == 0] if x == "units" else table[table["units"] == units]
    figure = Figure(figsize=(10, 6.4))
    margins = {"left": 0.075, "right": 0.98, "top": 0.87, "bottom": 0.15, "hspace": 0.3}
    panels = figure.subplots(2, 3, sharex=True, sharey=True, gridspec_kw=margins | {"wspace": 0.12})
    for ax, (name, null) in zip(panels.flat, _PAPER.hypotheses.items(), strict=True):
        cy.plots.by_beta(table[table["hypothesis"] == name], x, "rate", legend=False, ax=ax)
        ax.axhline(0.05, linestyle="--", label="nominal 0.05", **_LINE)
        ax.set_ylabel(quantity.capitalize())
        _title(ax, f"{name}: {_stated(null)}")
        ax.label_outer()
    top = 1.05 if quantity == "power" else min(1.02, max(0.1, 1.05 * table["rate"].max()))
    panels[0, 0].set_ylim(0, top)
    setting = "no outliers" if x == "units" else f"K = {units}"
    figure.suptitle(f"{quantity.capitalize()} of the {test.capitalize()}-type test, {setting}")
    _legend(figure, panels[0, 0])
    return figure


def _means(table: pd.DataFrame, column: str) -> Figure:
    figure = Figure(figsize=(12, 6.4))
    margins = {"left": 0.075, "right": 0.985, "top": 0.87, "bottom": 0.15}
    grid = figure.add_gridspec(2, 4, hspace=0.5, wspace=0.45, **margins)
    cases = table.groupby(["hypothesis", "parameter"], sort=False)
    # H1's three parameters take the first row.
    for place, ((name, parameter), rows) in zip((0, 1, 2, 4, 5, 6, 7), cases, strict=True):
        ax = cy.plots.by_beta(
            rows, "epsilon", column, legend=False, ax=figure.add_subplot(grid[place])
        )
        if column == "mean":
            ax.axhline(_PAPER.truth[parameter], linestyle="--", label="null", **_LINE)
            ax.axhline(_PAPER.alternatives[name][parameter], linestyle=":", label="truth", **_LINE)
        else:
            ax.axhline(0, linestyle="--", label="zero", **_LINE)
        ax.set_ylabel("Mean estimate" if column == "mean" else "Mean score")
        ax.set_xticks([0, 0.05, 0.1])
        _title(ax, f"{name}: {_SYMBOLS[parameter]}")
    what = "estimates" if column == "mean" else "score at the null"
    figure.suptitle(f"Mean {what} under each alternative, K = {sum(_PAPER.design.units)}")
    _legend(figure, ax)
    return figure


def _design(design: cy.Design, use: cy.Cyclic) -> Figure:
    figure = Figure(figsize=(8, 4.8))
    margins = {"left": 0.11, "right": 0.76, "top": 0.96, "bottom": 0.11, "hspace": 0.45}
    above, below = figure.subplots(2, height_ratios=(3, 1), gridspec_kw=margins)
    cy.plots.stress(design, at=use, ax=above).set_ylabel("Standardised stress")
    cy.plots.inspections(design, ax=below)
    return figure


def _stated(null: Any) -> str:
    tested, known = (
        ", ".join(map(_SYMBOLS.__getitem__, names)) for names in (null.null, null.known)
    )
    if len(null.null) == len(_SYMBOLS):
        return tested
    return f"{tested} ({known} known)" if known else f"{tested} (others estimated)"


def _title(ax: Axes, text: str) -> None:
    # A stated height spares Matplotlib the search for one.
    ax.set_title(text, fontsize=11, y=1.0)


def _legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="lower center", ncols=len(labels), frameon=False)
