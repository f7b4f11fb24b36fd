"""Where a function first turns positive along a line: the end of a confidence interval."""

import math
from collections.abc import Callable, Iterable


def first_crossing(
    excess: Callable[[float], float], inside: float, trials: Iterable[float], accuracy: float
) -> float | None:
    """The root before the first of the `trials` at which `excess` is positive, or None if none is.

    The trials lead away from `inside`, where it is not positive. They are drawn one at a time, so a
    generator can choose each from what the last has shown. One that gives NaN is passed over.
    """
    from scipy.optimize import brentq

    for trial in trials:
        if (value := excess(trial)) > 0:
            return float(brentq(excess, inside, trial, xtol=accuracy))
        inside = inside if math.isnan(value) else trial
    return None
