"""An interval, the quantity that it is for, and how its limits are asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.limits.life_limits import (
    Covariance,
    Ends,
    Estimates,
)
from cyalt_jax.model.parameters import Domain
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd

USUAL_METHOD = "adjusted-profile"
SIDES = ("both", "lower", "upper")


@dataclass(frozen=True, repr=False, eq=False)
class Interval(Summarised):
    """An estimate with its limits: floats, or arrays if several values were asked for.

    Those of `Fits` have a first axis for the rows.

    Attributes:
        label: What was estimated, in words.
        value: The estimate.
        lower: Its lower limit.
        upper: Its upper limit, which can be infinite.
        stderr: Its standard error by the delta method, whatever `method` gave the limits. For a
            `Posterior`, the standard deviation of the draws.
        confidence: The confidence level of both limits together, or of the one that `side` names.
        method: How the limits were found.
        failed: How many bootstrap samples had no estimate and were left out. For `Fits`, how many
            rows have no interval, and hold NaN.
        notes: Why the limits may mislead, and what to do about it.
        side: "both", or "lower" or "upper" if the other limit is merely the end of the range.
    """

    label: str
    value: Any
    lower: Any
    upper: Any
    stderr: Any
    confidence: float
    method: str
    failed: int = 0
    _points: tuple[str, np.ndarray] | None = None
    notes: tuple[str, ...] = ()
    side: str = "both"

    def to_frame(self) -> "pd.DataFrame":
        """A row per value, with its standard error and limits."""
        import pandas as pd

        points = dict([self._points] if self._points else [])
        columns = {name: np.broadcast_to(at, np.shape(self.value)) for name, at in points.items()}
        columns |= {name: getattr(self, name) for name in ("value", "stderr", "lower", "upper")}
        return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})

    def summary(self) -> Summary:
        title = f"{self.label}, with {limits_in_words(self.confidence, self.side)} ({self.method})"
        return Summary(title, table=self.to_frame(), notes=self.notes)


class Quantity(NamedTuple):
    """`stretched(theta)` is the quantity on the scale that opens its `domain` to the real line.

    `limits(theta, cov, z)` replaces the delta method on that scale. A quantity that `can_diverge`
    is infinite in a part of the parameter space, as the mean is. One that is to be predicted has
    a `future`, whose `ends` give its limits.
    """

    label: str
    stretched: jax.tree_util.Partial
    domain: Domain
    shape: tuple[int, ...] = ()
    points: tuple[str, np.ndarray] | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    limits: Callable[[Estimates, Covariance, float], Ends] | None = None
    can_diverge: bool = False
    future: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def extremes(self) -> np.ndarray:
        """[2, 1]: the least and the greatest value that it can take."""
        return np.clip([[self.domain.lower], [self.domain.upper]], *self.bounds)

    def shaped(self, values: np.ndarray) -> Any:
        """As an `Interval` holds them: a float, or an array in the shape that was asked for."""
        return validation.frozen(values.reshape(self.shape)) if self.shape else float(values[0])


class Limits(NamedTuple):
    """How limits are wanted: the arguments of `Fit.interval`."""

    confidence: float = 0.95
    method: Any = USUAL_METHOD
    replications: int = 1999
    seed: int = 0
    side: str = "both"


def limits_in_words(confidence: float, side: str) -> str:
    percent = f"{100 * confidence:g}%"
    return f"{percent} limits" if side == "both" else f"a one-sided {percent} {side} limit"


def normal_quantile(confidence: float, side: str = "both") -> Any:
    level = validation.probability(confidence, "confidence")
    if validation.choice(side, SIDES, "side") == "both":
        return ndtri((1 + level) / 2)
    if level <= 0.5:
        raise CyaltError(f"A one-sided limit needs a confidence above 0.5, but got {level:g}.")
    return ndtri(level)


with_slopes = compiled_quickly(value_and_slopes)
