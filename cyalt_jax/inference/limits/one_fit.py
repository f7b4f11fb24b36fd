"""The interval of a single fit: that of a batch with one row, and notes on where it misleads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cyalt_jax.errors import EstimationError
from cyalt_jax.estimation.bootstrap import over_resamples, report_failures
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.inference.fitted import Fitted
from cyalt_jax.inference.limits.delta import delta_method
from cyalt_jax.inference.limits.fitted_rows import FittedRows, ResampleCounts, stretched_values
from cyalt_jax.inference.limits.intervals import PROFILES, Interval, Limits, Quantity
from cyalt_jax.inference.limits.methods import limits_of_rows
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.trees import rows_of, stacked
from cyalt_jax.status import Status, succeeded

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


@dataclass(frozen=True)
class _OneRow(FittedRows):
    """It compiles no batch but the bootstrap's, and shares further fits through its `runner`."""

    runner: Runner
    is_batch: ClassVar[bool] = False

    def map(self, kernel: Callable[..., Any], shared: tuple[Any, ...], *own: Any) -> Any:
        return jax.tree.map(
            lambda leaf: np.asarray(leaf)[None], compiled_quickly(kernel)(*shared, *rows_of(own, 0))
        )

    def runner_of(self, row: int) -> Runner:
        return self.runner

    def estimates_at(self, beta: np.float64) -> Estimate:
        return stacked([jax.device_get(self.runner.fit(self.region, beta))])

    def draws(
        self, functions: tuple[Partial, ...], resamples: int
    ) -> tuple[np.ndarray, ResampleCounts]:
        def compute(batch: Runner) -> tuple[Array, Array]:
            found = batch.fit(self.region, self.beta[0])
            return batch.map(stretched_values, (functions,), found.theta), found.status

        seed = int(self.seeds[0])
        draws, status = over_resamples(compute, self.runner, self.theta[0], resamples, seed)
        draws = draws[succeeded(status) & ~np.isnan(draws).any(1)]
        report_failures(failed := resamples - len(draws), resamples)
        return draws, np.array([resamples, failed, 0, 0])


def interval_of(fit: Fitted, quantity: Quantity, wanted: Limits) -> Interval:
    confidence, method, _, seed, side = wanted = wanted.checked()
    runner = fit._shared_runner
    own = {"data": runner.data, "theta": fit._theta, "seeds": seed}
    own |= {name: getattr(fit, name) for name in ("beta", "cov", "divergence", "status")}
    one: dict[str, Any] = {name: np.asarray(each)[None] for name, each in own.items()}
    row = _OneRow(runner.problem, runner.solver, fit._region, "full", None, runner=runner, **one)
    delta = rows_of(delta_method(row, [quantity], np.float64(1)), 0)
    endless = np.isposinf(delta.value)
    undefined = EstimationError(
        f"{quantity.label} is infinite or undefined at the estimate. A heavy tail can have no "
        "mean. If some units never fail, or the stress dies away, ask for a lower quantile. A "
        "function of your own must be smooth there, and inside its domain."
    )
    if not np.isfinite(np.append(delta.value[~endless], delta.slopes)).all():
        raise undefined

    found = limits_of_rows(row, [quantity], [method], wanted)
    (lower, upper), failed = found.limits[method][0], int(found.resamples[1])
    if endless.all() and (lower == quantity.extremes[0]).all():
        raise undefined
    may_diverge = quantity.can_diverge and side != "lower" and method not in PROFILES
    if_true = {
        _UNDERFLOW: (np.isneginf(delta.centre) & (upper == 0)).any() and method not in PROFILES,
        _DIRECT_UNDER_CHANGING_STRESS: method == "direct" and quantity.limits,
        _OPEN_PROFILE: found.is_open,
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
        method="percentile" if method == "bca" and fit.status == Status.ON_BOUND else method,
        failed=failed,
        _points=quantity.points,
        notes=tuple(note for note, holds in if_true.items() if holds),
        side=side,
    )
