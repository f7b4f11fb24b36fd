"""The interval of a single fit: that of a batch with one row, and notes on where it misleads."""

from typing import Any

import numpy as np

from cyalt_jax.errors import EstimationError
from cyalt_jax.estimation.bootstrap import report_failures
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.limits.fitted_rows import FittedRows
from cyalt_jax.inference.limits.intervals import Interval, Limits, Quantity
from cyalt_jax.inference.limits.large_sample import DIRECT
from cyalt_jax.inference.limits.methods import checked_limits, estimate_of, limits_of
from cyalt_jax.inference.limits.percentiles import BCA, PERCENTILE
from cyalt_jax.inference.limits.profiles import ADJUSTED_PROFILE, PROFILE
from cyalt_jax.model.parameters import stretch
from cyalt_jax.runtime.trees import rows_of
from cyalt_jax.status import Status

_DIRECT_UNDER_CHANGING_STRESS = (
    "Under a changing stress, the standard error holds only near the estimate, and direct limits "
    "can be far too narrow. Use the default method."
)
_UNDERFLOW = (
    "Where an estimate rounds to 0, its limits collapse onto it and show none of its uncertainty. "
    "Use the default method."
)
_ENDLESS = (
    "An estimate is infinite, as a quantile is when too few units ever fail. It has no upper "
    "limit, and a lower one only if the profile finds one."
)
_OPEN_PROFILE = (
    "As far out as the fit could be followed, the divergence test rejects no value on one side, so "
    "that limit is the end of the range. More failures, or a known parameter, would give one."
)
_NO_UPPER_LIMIT = (
    "The data do not rule out a tail so heavy that the mean is infinite, so it has no upper limit. "
    "Report a quantile, such as the median, instead."
)


def interval_of(fit: Fitted, quantity: Quantity, wanted: Limits) -> Interval:
    method, wanted = checked_limits(wanted)
    runner, (confidence, _, _, seed, side) = fit._shared_runner, wanted
    own = {"data": runner.data, "theta": fit._theta, "seeds": seed}
    own |= {name: getattr(fit, name) for name in ("beta", "cov", "divergence", "status")}
    one: dict[str, Any] = {name: np.asarray(each)[None] for name, each in own.items()}
    shared = runner.problem, runner.solver, fit._region, fit.covariance, "full", None
    estimate = estimate_of(FittedRows(*shared, single=runner, **one), [quantity], [method], wanted)
    delta = rows_of(estimate.delta, 0)
    endless = np.isposinf(delta.value)
    undefined = EstimationError(
        f"{quantity.label} is infinite or undefined at the estimate. A heavy tail can have no "
        "mean. If some units never fail, or the stress dies away, ask for a lower quantile. A "
        "function of your own must be smooth there, and inside its domain."
    )
    if not np.isfinite(np.append(delta.value[~endless], delta.slopes)).all():
        raise undefined

    found = limits_of(estimate, [method], confidence)
    (lower, upper), (drawn, failed) = found.limits[method.name][0], found.resamples[:2].tolist()
    if drawn:
        report_failures(failed, drawn)
    if endless.all() and not method.predicts and (lower == quantity.extremes[0]).all():
        raise undefined
    if np.isnan([lower, upper]).any():
        raise EstimationError(
            f"The interval method {method.name!r} gives a limit of NaN. A resample with no "
            "estimate holds NaN, so use functions that leave those out, such as jnp.nanquantile."
        )
    at_end = np.isinf(stretch(quantity.domain, np.array([lower, upper])))[estimate.sides]
    is_open = (at_end & np.isfinite(delta.centre)).any()
    may_diverge = quantity.can_diverge and side != "lower" and not method.sees_tails
    if_true = {
        _UNDERFLOW: (np.isneginf(delta.centre) & (upper == 0)).any()
        and not (method.sees_tails or method.predicts),
        _DIRECT_UNDER_CHANGING_STRESS: method is DIRECT and quantity.limits,
        _OPEN_PROFILE: method in (PROFILE, ADJUSTED_PROFILE) and is_open,
        f"{failed} bootstrap replications had no estimate.": failed,
        _NO_UPPER_LIMIT: may_diverge and np.isinf(upper).any(),
        _ENDLESS: endless.any(),
    }
    return Interval(
        label=quantity.label,
        value=quantity.shaped(found.value[0]),
        lower=quantity.shaped(lower),
        upper=quantity.shaped(upper),
        stderr=quantity.shaped(found.stderr[0]),
        confidence=confidence,
        method=(PERCENTILE if method is BCA and fit.status == Status.ON_BOUND else method).name,
        failed=failed,
        _points=quantity.points,
        notes=tuple(note for note, holds in if_true.items() if holds),
        side=side,
    )
