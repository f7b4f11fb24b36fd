"""Pictures of Monte Carlo results."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.plots.style import REFERENCE, axes_or_new, beta_label, legend_beside, literal, marked
from cyalt_jax.simulation.study import Study

if TYPE_CHECKING:
    import pandas as pd

_AXIS_NAMES = {"units": "Units on test, K", "epsilon": "Share of outliers, ε"}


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

    Returns:
        The axes.
    """
    table, settings = validation.instance(study, Study, "study").rates, study.settings
    if table.empty:
        raise CyaltError("The study has no hypotheses. Plot its estimates with cy.plots.by_beta.")
    chosen = {}
    for column, wanted in (("hypothesis", hypothesis), ("test", test)):
        options = list(table[column].unique())
        chosen[column] = (
            options[0] if wanted is None else validation.choice(wanted, options, column)
        )
        table = table[table[column] == chosen[column]]
    for column, value in (("units", units), ("epsilon", epsilon)):
        if value is not None:
            table = table[(table[column] - value).abs() < 1e-9]
        if table.empty:
            raise CyaltError(f"The study has {column} = {settings[column]}, not {value}.")
    varying = [column for column in ("epsilon", "units") if table[column].nunique() > 1]
    if len(varying) > 1:
        raise CyaltError("Both units and epsilon vary. Fix one, as in epsilon=0.")
    ax = by_beta(table, (*varying, "units")[0], "rate", legend=legend, ax=ax)
    ax.axhline(settings["level"], linestyle="--", **REFERENCE)
    ax.set_ylim(0, min(1.02, 1.08 * max(table["rate"].fillna(0).max(), 2 * settings["level"])))
    ax.set_ylabel("Rejection rate")
    ax.set_title(f"{chosen['test'].capitalize()} test of {literal(chosen['hypothesis'])}")
    return ax
