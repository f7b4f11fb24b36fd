"""Confidence intervals for any smooth function of a fit's parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.errors import CyaltError, EstimationError, warn
from cyalt_jax.estimation.bootstrap import over_resamples
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.limits.life_limits import (
    Covariance,
    Ends,
    Estimates,
    diverges_at,
    steps_to_edge,
)
from cyalt_jax.inference.limits.percentiles import acceleration, bootstrap_limits
from cyalt_jax.inference.limits.restricted_fits import Profiler
from cyalt_jax.inference.small_samples import few_failures_notes
from cyalt_jax.model.parameters import Domain, stretch, unstretch
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.status import Status, succeeded
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("transformed", "direct", "profile", "percentile", "bca")
SIDES = ("both", "lower", "upper")

_DIRECT_UNDER_CHANGING_STRESS = (
    "Under a changing stress, the standard error holds only near the estimate, and direct limits "
    "can be far too narrow. Use the default method."
)
_UNDERFLOW = (
    "Where an estimate rounds to 0, its limits collapse onto it and show none of its uncertainty. "
    "For a reliability, ask for an earlier time or for a quantile."
)
_ENDLESS = (
    "An estimate is infinite, as a quantile is when too few units ever fail. Its limits are merely "
    "the ends of the range."
)
_OPEN_PROFILE = (
    "As far out as the fit could be followed, the divergence test rejects no value on one side, so "
    "that limit is the end of the range. More failures, or a known parameter, would give one."
)
_NO_UPPER_LIMIT = (
    "The data do not rule out a tail so heavy that the mean is infinite, so it has no upper limit. "
    "Report a quantile, such as the median, instead."
)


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
    is infinite in a part of the parameter space, as the mean is.
    """

    label: str
    stretched: jax.tree_util.Partial
    domain: Domain
    shape: tuple[int, ...] = ()
    points: tuple[str, np.ndarray] | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    limits: Callable[[Estimates, Covariance, float], Ends] | None = None
    can_diverge: bool = False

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
    method: str = "transformed"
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


def interval_of(fit: Fitted, quantity: Quantity, wanted: Limits) -> Interval:
    confidence, method, replications, seed, side = wanted
    validation.choice(method, METHODS, "interval method")
    advice = method if method in ("bca", "profile") else "limits"
    few_failures = few_failures_notes(fit.data, advice)
    if method == "bca" and fit.status == Status.ON_BOUND:
        # Half the draws tie at the bound, which BCa would mistake for a bias.
        method = "percentile"
    z, domain = normal_quantile(confidence, side), quantity.domain
    centre, slopes = map(np.asarray, with_slopes(quantity.stretched, fit._theta))
    value, rate = map(np.asarray, natural(domain, centre))
    # An infinite centre is a certainty, such as a reliability of 1 at time 0.
    slopes = np.where(np.isinf(centre), 0.0, slopes)
    endless = np.isposinf(value)
    if endless.all() or not (np.isfinite(value[~endless]).all() and np.isfinite(slopes).all()):
        raise EstimationError(
            f"{quantity.label} is infinite or undefined at the estimate. A heavy tail can have no "
            "mean. If some units never fail, or the stress dies away, ask for a lower quantile. A "
            "function of your own must be smooth there, and inside its domain."
        )
    error = np.sqrt(np.maximum(np.einsum("iv,ij,jv->v", slopes, fit.cov, slopes), 0))
    stderr, failed = np.where(error > 0, rate, 0) * error, 0
    signs, asked = np.array([[-z], [z]]), np.array([[side != "upper"], [side != "lower"]])
    extremes = quantity.extremes
    notes = few_failures if error.any() else []
    notes += [_UNDERFLOW] if np.isneginf(centre).any() and domain.lower == 0 else []
    if method == "direct":
        limits = value + signs * stderr
        notes += [_DIRECT_UNDER_CHANGING_STRESS] if quantity.limits else []
    else:
        if method == "profile":
            ends = _profile_limits(fit, quantity, centre, error, signs * asked, extremes)
            notes += [_OPEN_PROFILE] if (np.isinf(ends) & np.isfinite(centre)).any() else []
        elif method != "transformed":
            draws, failed = _bootstrap(fit, quantity, replications, seed)
            at = fit._region, np.float64(fit.beta), fit._theta, slopes
            skew = fit._runner.apply(acceleration, *at) if method == "bca" else np.nan
            ends = bootstrap_limits(draws, centre, z, np.asarray(skew))
            notes += [f"{failed} bootstrap replications had no estimate."] if failed else []
        elif quantity.limits:
            ends = quantity.limits(fit._theta, fit.cov, z)
        else:
            ends = centre + signs * error
        limits = np.clip(np.asarray(natural(domain, ends)[0]), *extremes)
    # A profile has been to the heavy tails itself.
    may_diverge = quantity.can_diverge and side != "lower" and method != "profile"
    if may_diverge and (np.isinf(limits[1]).any() or _diverges_within(fit, quantity, z)):
        limits[1] = np.inf
        notes.append(_NO_UPPER_LIMIT)
    limits = np.where(asked & ~endless, limits, extremes)
    stderr[endless] = np.inf
    notes += [_ENDLESS] if endless.any() else []
    estimate, lower, upper, spread = map(quantity.shaped, (value, *limits, stderr))
    return Interval(
        label=quantity.label,
        value=estimate,
        lower=lower,
        upper=upper,
        stderr=spread,
        confidence=confidence,
        method=method,
        failed=failed,
        _points=quantity.points,
        notes=tuple(notes),
        side=side,
    )


def _profile_limits(
    fit: Fitted,
    quantity: Quantity,
    centre: np.ndarray,
    error: np.ndarray,
    signs: np.ndarray,
    extremes: np.ndarray,
) -> Ends:
    """On the stretched scale. A side whose sign is 0 is not wanted, and stays at the centre."""
    profiler, ends = Profiler(fit, quantity.stretched), np.tile(centre, (2, 1))
    farthest = np.asarray(compiled_quickly(stretch)(quantity.domain, extremes))
    for row, (z, end) in enumerate(zip(signs.ravel(), farthest.ravel(), strict=True)):
        for entry in range(len(centre)) if z else ():
            ends[row, entry] = profiler.limit(entry, centre[entry], error[entry], z, end)
    return ends


def _diverges_within(fit: Fitted, quantity: Quantity, z: float) -> bool:
    """Whether parameters within z standard errors of the estimate make the quantity infinite."""
    steps, at = steps_to_edge(fit.model, fit.cov[None], z)[0], (fit.model, fit._region)
    return bool(compiled_quickly(diverges_at)(*at, quantity.stretched, fit._theta, steps))


def report_failures(failed: int, replications: int) -> None:
    """Bootstrap results are conditional on there being an estimate, as the data's own result is."""
    if failed == replications:
        raise EstimationError(
            "No bootstrap replication had an estimate. The test needs more units."
        )
    if failed > replications / 100:
        warn(f"{failed} of {replications} bootstrap replications had no estimate and are left out.")


def _bootstrap(fit: Fitted, quantity: Quantity, replications: int, seed: int) -> tuple[Any, int]:
    replications = validation.whole(replications, "replications", 19)

    def compute(batch: Runner) -> tuple[Array, Array]:
        found = batch.fit(fit._region, np.float64(fit.beta))
        return batch.map(_evaluate, (quantity.stretched,), found.theta), found.status

    source = fit._runner
    draws, status = over_resamples(
        compute, source, fit._theta, replications, validation.seed_value(seed)
    )
    usable = succeeded(status) & ~np.isnan(draws).any(1)
    report_failures(int((~usable).sum()), replications)
    return draws[usable], int((~usable).sum())


def _evaluate(function: jax.tree_util.Partial, theta: Theta) -> Array:
    return function(theta)


with_slopes = compiled_quickly(value_and_slopes)


@compiled_quickly
def natural(domain: Domain, stretched: EitherArray) -> tuple[Array, Array]:
    return jax.jvp(lambda y: unstretch(domain, y), (stretched,), (jnp.ones_like(stretched),))
