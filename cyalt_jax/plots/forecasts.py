"""The failures to come."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.limits.intervals import Interval, limits_in_words
from cyalt_jax.plots.style import axes_or_new, colour, literal, tick_number


def forecast(prediction: Interval, *, ax: Axes | None = None) -> Axes:
    """The expected number of failures against the length of the period, with its limits.

    Args:
        prediction: What `predict_failures` gives for several periods.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    if not isinstance(prediction, Interval) or len(prediction.to_frame().get("period", ())) < 2:
        raise CyaltError("Give the result of predict_failures, for several periods.")
    table, ax = prediction.to_frame().sort_values("period"), axes_or_new(ax)
    band = limits_in_words(prediction.confidence, prediction.side)
    shade = {
        "color": colour(0),
        "alpha": 0.2,
        "linewidth": 0,
        "label": f"{band} ({prediction.method})",
    }
    ax.plot(table["period"], table["value"], ".-", color=colour(0), label="expected")
    ax.fill_between(table["period"], table["lower"], table["upper"], **shade)  # type: ignore[arg-type]
    ax.set(xlabel="Time from now", ylabel="Failures", title=literal(prediction.label, 80))
    ax.update_datalim([(0, 0), (0, 1)])
    ax.lines[-1].sticky_edges.y.append(0)
    ax.autoscale_view()
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(tick_number)
    ax.legend(frameon=False, loc="upper left")
    return ax
