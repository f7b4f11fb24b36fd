"""Numbers for a reader: with no more digits than the data support."""

import math
from typing import Any

_MOST_DIGITS = 12
# The distance to a limit is 3.5 to 35 units of the last digit.
_FEWEST_UNITS = 3.5


def supported(value: float, *limits: float) -> list[str]:
    """An estimate and then its limits, each with the digits that their distance supports.

    Every number keeps two digits, and a probability two digits of its distance from 1.
    """
    gaps = [abs(limit - value) for limit in limits]
    # Where no limit is known or finite, two digits are all that can be vouched for.
    nearest = min((gap for gap in gaps if gap > 0), default=0 if 0 in gaps else math.inf)
    is_probability = value > 0.9 and bool(limits) and all(each <= 1 for each in (value, *limits))
    return [
        _rounded(number, gap, is_probability)
        for number, gap in zip(
            (value, *limits), (nearest, *(g or nearest for g in gaps)), strict=True
        )
    ]


def _rounded(number: float, gap: float, is_probability: bool) -> str:
    if not math.isfinite(number) or number == 0 or gap == 0:
        return shown(float(number))
    steps = [abs(number) / 10, gap / _FEWEST_UNITS]
    steps += [(1 - number) / 10] if is_probability and number < 1 else []
    leading = math.floor(math.log10(abs(number)))
    place = max(math.floor(math.log10(min(steps))), leading - _MOST_DIGITS)
    if not -5 < leading < 9:
        return f"{number:.{leading - place}e}"
    return f"{round(number, -place):,.{max(-place, 0)}f}"


def shown(value: Any) -> str:
    """A value that has no limits to go by."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    # A reliability just under 1 must not read as a certainty.
    if 0.999 < value < 1:
        return f"{value:.{min(2 - math.floor(math.log10(1 - value)), 16)}f}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def pvalue_text(value: float) -> str:
    return "–" if math.isnan(value) else "< 0.0001" if value < 1e-4 else f"= {value:.2g}"
