"""The look that all figures share."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter

from cyalt_jax.data.design import Design
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profile_text import as_condition
from cyalt_jax.stress.profiles import Constant, is_plain

# Okabe and Ito's palette for colour-blind readers. Markers and dashes repeat the distinction.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
REFERENCE: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "zorder": 1}
_NO_WIDTH = "\N{ZERO WIDTH SPACE}"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def marked(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4.5}


def literal(text: Any, longest: int = 40) -> str:
    """A user's label, which Matplotlib must not read as mathematics."""
    text = " ".join(str(text).split())
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def listed(label: str) -> str:
    """For a legend, from which Matplotlib drops any label that starts with an underscore."""
    return _NO_WIDTH + label if label.startswith("_") else label


def wrapped(label: str) -> str:
    """On several lines, so that a legend leaves room for the data."""
    return textwrap.fill(label, 28, break_long_words=False)


def beta_label(beta: Any) -> str:
    return f"β = {literal(beta)}" if isinstance(beta, str) else f"β = {beta:g}"


def legend_beside(ax: Axes) -> None:
    """Outside the axes, where it cannot cover data."""
    columns = 1 + len(ax.get_legend_handles_labels()[0]) // 18
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    for text in ax.legend(frameon=False, ncols=columns, fontsize=9, **place).get_texts():
        text.set_text(text.get_text().removeprefix(_NO_WIDTH))


def condition_label(design: Design, profile: Profile) -> str | None:
    """A constant stress in the data's own terms, such as "175 celsius"."""
    if not is_plain(profile, Constant):
        return None
    levels = profile.level if isinstance(profile.level, tuple) else (profile.level,)
    if design.stress_names is None or design.categories:
        return literal(as_condition(profile, design), 60)
    pairs = zip(levels, design.stress_names, strict=True)
    return literal(", ".join(f"{level:g} {name}" for level, name in pairs))


def log_time_axis(ax: Axes, left: float, right: float) -> None:
    ax.set(xscale="log", xlim=(left, right), xlabel="Time")
    decades = np.log10(right / left)
    multiples = (1,) if decades > 2.4 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(LogLocator(subs=multiples, numticks=7))
    # Long numbers would run into each other; the default writes powers of ten.
    if right < 1e6:
        ax.xaxis.set_major_formatter(tick_number)
    else:
        ax.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    ax.xaxis.set_minor_formatter(NullFormatter())


def tick_number(value: float, _: Any = None) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
