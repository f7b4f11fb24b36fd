"""Pictures of Monte Carlo results."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.plots.style import (
    REFERENCE,
    axes_or_new,
    beta_label,
    legend_beside,
    listed,
    literal,
    marked,
)
from cyalt_jax.simulation.layout import SYMBOLS, errors_of, label_of, selected, settings_of
from cyalt_jax.simulation.study import Study

if TYPE_CHECKING:
    import pandas as pd

_AXIS_NAMES = {"units": "Units on test, K", "epsilon": "Share of outliers, ε", "beta": "β"}


def by_beta(
    table: "pd.DataFrame", x: str, y: str, *, legend: bool = True, ax: Axes | None = None
) -> Axes:
    """One column of a study's table against another, with a line for each β.

    Args:
        table: Rows of `study.estimates` or `study.rates`, with one for each β and `x`.
        x: The name of the column that runs across.
        y: The name of the column that runs up.
        legend: Whether to draw the legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    for column in ("beta", x, y):
        validation.choice(column, list(table.columns), "column")
    if table.duplicated(["beta", x]).any():
        raise CyaltError(f"The table has several rows for one beta and {x}. Select one of each.")
    ax, table = axes_or_new(ax), table.sort_values(x, kind="stable")
    betas, across, up = (table[column].to_numpy() for column in ("beta", x, y))
    for i, beta in enumerate(dict.fromkeys(betas)):
        own = betas == beta
        ax.plot(across[own], up[own], linewidth=1.2, label=beta_label(beta), **marked(i))
    ax.set(xlabel=_AXIS_NAMES.get(x, literal(x)), ylabel=literal(y))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    if legend:
        legend_beside(ax)
    return ax


def rates(
    study: Study,
    *,
    hypothesis: str | None = None,
    test: str | None = None,
    units: int | None = None,
    epsilon: float | None = None,
    legend: bool = True,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """A test's level or power against ε or units, whichever varies, with a line for each β.

    The dashed line is the nominal level.

    Args:
        study: The `Study`.
        hypothesis: The hypothesis's name; by default the study's first.
        test: The test's name; by default the study's first.
        units: The total to hold fixed. If both units and ε vary, give this or `epsilon`.
        epsilon: The share of outliers to hold fixed.
        legend: Whether to draw the legend.
        ax: The axes to draw on; by default new ones.
        where: One name for each design, model or the like that the study compares.

    Returns:
        The axes.
    """
    table, settings = validation.instance(study, Study, "study").rates, study.settings
    if table.empty:
        raise CyaltError("The study has no hypotheses. Plot its estimates with cy.plots.by_beta.")
    given = {"hypothesis": hypothesis, "test": test, "units": units, "epsilon": epsilon}
    chosen = {name: table[name].iloc[0] for name in ("hypothesis", "test")}
    chosen |= {name: value for name, value in given.items() if value is not None}
    table = selected(table, where | chosen)
    varying = [column for column in ("epsilon", "units") if table[column].nunique() > 1]
    if len(varying) > 1:
        raise CyaltError("Both units and epsilon vary. Fix one, as in epsilon=0.")
    ax = by_beta(table, (*varying, "units")[0], "rate", legend=legend, ax=ax)
    ax.axhline(settings["level"], linestyle="--", **REFERENCE)
    ax.set_ylim(0, min(1.02, 1.08 * max(table["rate"].fillna(0).max(), 2 * settings["level"])))
    ax.set_ylabel("Rejection rate")
    ax.set_title(f"{literal(chosen['test'].capitalize())} test of {literal(chosen['hypothesis'])}")
    return ax


def coverage(
    study: Study,
    *,
    x: str = "epsilon",
    by: str = "beta",
    legend: bool = True,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """An interval's coverage against any setting, with bars of two Monte Carlo standard errors.

    The dashed line is the nominal level.

    Args:
        study: The `Study`.
        x: The setting that runs across: a column of `study.intervals`, such as "units" or "model".
        by: The setting that has a line for each of its values.
        legend: Whether to draw the legend.
        ax: The axes to draw on; by default new ones.
        where: One value for each other setting that varies, as in `parameter="sigma"`.

    Returns:
        The axes.
    """
    ax = _with_errors(study, "coverage", x, by, legend, ax, where)
    ax.axhline(study.settings["confidence"], linestyle="--", **REFERENCE)
    ax.set(ylabel="Coverage", ylim=(max(ax.get_ylim()[0], -0.02), min(ax.get_ylim()[1], 1.02)))
    return ax


def width(
    study: Study,
    *,
    x: str = "epsilon",
    by: str = "beta",
    median: bool = False,
    legend: bool = True,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """An interval's mean width against any setting, with bars of two Monte Carlo standard errors.

    Args:
        study, x, by, legend, ax, where: As in `coverage`.
        median: Whether to draw the median width, which stays finite if some intervals are not.

    Returns:
        The axes.
    """
    ax = _with_errors(study, "median_width" if median else "width", x, by, legend, ax, where)
    ax.set_ylabel("Median width" if median else "Mean width")
    return ax


def _with_errors(
    study: Study, figure: str, x: str, by: str, legend: bool, ax: Axes | None, where: dict[str, Any]
) -> Axes:
    table = selected(validation.instance(study, Study, "study").intervals, where)
    names = settings_of(table)
    x, by = (validation.choice(name, names, "setting") for name in (x, by))
    by = by if by != x else next(name for name in ("method", "beta") if name != x)
    for name in names:
        if name not in (x, by) and table.duplicated([x, by]).any() and table[name].nunique() > 1:
            example = f"{name}={table[name].tolist()[0]!r}"
            raise CyaltError(
                f"The study has several values of {name}. Choose one, as in {example}."
            )
    if not np.isfinite(table[figure]).all():
        remedy = "Try median=True" if figure == "width" else "See `study.intervals`"
        warn(f"Some settings have no finite {figure}, and are not drawn. {remedy}.")
    ax, labels = axes_or_new(ax), list(dict.fromkeys(table[x]))
    is_named = any(isinstance(label, str) for label in labels)
    places = dict(zip(labels, range(len(labels)) if is_named else labels, strict=True))
    lines = list(table.groupby(by, sort=False))
    # Bars at the same place would hide one another.
    gap = 0.012 * (np.ptp(list(places.values())) or 1) * (3 if is_named else 1)
    for i, (value, rows) in enumerate(lines):
        across = rows[x].map(places).to_numpy(float) + gap * (i - (len(lines) - 1) / 2)
        up = rows[figure].where(np.isfinite(rows[figure])).to_numpy()
        order, errors = np.argsort(across), 2 * np.nan_to_num(errors_of(rows, figure), posinf=0)
        label = beta_label(value) if by == "beta" else listed(literal(label_of(value)))
        style: dict[str, Any] = marked(i) | {"linewidth": 0 if is_named else 1.2, "elinewidth": 1}
        ax.errorbar(across[order], up[order], errors[order], label=label, **style)
    ax.set_xticks(list(places.values()), [literal(label_of(label)) for label in labels])
    shown = (name for name in names if name in (*where, "parameter", "method"))
    fixed = (name for name in shown if name not in (x, by) and table[name].nunique() == 1)
    title = ", ".join(_stated(name, table[name].iloc[0]) for name in fixed)
    ax.set(xlabel=_AXIS_NAMES.get(x, literal(x)), title=literal(title, 70))
    if legend:
        legend_beside(ax)
        ax.get_legend().set_title("" if by == "beta" else literal(by))  # type: ignore[union-attr]
    return ax


def _stated(name: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{SYMBOLS.get(name, name)} = {value:g}"
