"""Confidence intervals from inverting the Rao test."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from cyalt_jax.errors import CyaltError, EstimationError, warn
from cyalt_jax.estimation.testing.rao import RAO
from cyalt_jax.estimation.testing.statistics import Outcome
from cyalt_jax.inference.arguments import Beta
from cyalt_jax.inference.fits.fitting import fit
from cyalt_jax.inference.limits.intervals import Interval, normal_quantile
from cyalt_jax.inference.limits.inversion import Trial, followed, line_of
from cyalt_jax.inference.limits.quantities import derived
from cyalt_jax.inference.observations import Observations
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.hypothesis import Function, Hypothesis, bind
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import stretch, stretch_rate, unstretch
from cyalt_jax.status import Status


def rao_interval(
    data: Observations,
    of: str | Function,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    confidence: float = 0.95,
    start: Mapping[str, float] | None = None,
    loss: LossArgument = None,
) -> Interval:
    """The values of a parameter, or of a function of them, that the Rao test does not reject.

    It is the stretch around the estimate: far away, a robust test can lose its power again.

    Args:
        data, beta, model, known, start, loss: As in `fit`.
        of: A parameter's name, or a function of the parameters that returns one number.
        confidence: The two-sided confidence level.

    Returns:
        An `Interval`.
    """
    z = normal_quantile(confidence)
    fitted = fit(data, beta=beta, model=model, known=known, start=start, loss=loss)
    wald = fitted.interval(of, confidence=confidence, method="direct")
    if np.ndim(wald.value) or not wald.stderr > 0:
        raise CyaltError("A Rao interval is for one number that depends on estimated parameters.")
    runner = fitted._runner
    quantity = derived(fitted.model, fitted._region, of)

    def test_of(value: float) -> Outcome:
        if callable(of):
            hypothesis = Hypothesis(of, equals=value, known=known)
        else:
            hypothesis = Hypothesis({of: value}, known=known)
        return RAO.run(runner, bind(fitted.model, hypothesis), np.float64(fitted.beta))

    def root_at(value: float) -> float:
        outcome = test_of(value)
        # Within rounding of the last value that the function can take, a fit may go either way.
        if np.isnan(outcome.statistic) and callable(of):
            outcome = test_of(value + np.sign(value - wald.value) * 1e-6 * wald.stderr)
        # A value that the function cannot take is as good as rejected.
        if outcome.status == Status.INFEASIBLE:
            return np.inf
        if np.isnan(outcome.statistic):
            raise EstimationError(
                f"The Rao test has no value at {value:g}, so the interval has no end there. "
                f"{Status(int(outcome.status)).message} Use fit.interval instead."
            )
        return float(outcome.statistic) ** 0.5

    def limit(sign: int) -> float:
        value = np.array([wald.value])
        error = wald.stderr * stretch_rate(quantity.domain, value)
        line = line_of(quantity, stretch(quantity.domain, value), error, sign, np.array([z]))
        row, trial = np.zeros(1, int), _RaoTrial(lambda x: root_at(unstretch(quantity.domain, x)))
        if np.isfinite(distance := followed(trial, line, row, np.zeros((1, 1))))[0]:
            return float(unstretch(quantity.domain, line.value(row, distance))[0])
        end = quantity.extremes[int(sign > 0), 0]
        warn(f"The Rao test rejects no value between the estimate and {end:g}.")
        return float(end)

    if root_at(wald.value) > z:
        raise EstimationError(
            "The Rao test rejects the estimate itself, which is on a bound, so the interval is "
            "empty. The data contradict the parameter space: check the stresses and the link."
        )
    return Interval(wald.label, wald.value, limit(-1), limit(1), wald.stderr, confidence, "rao")


@dataclass
class _RaoTrial:
    root_at: Callable[[float], float]
    accuracy: float = 1e-8
    most_failures: float = 0

    def __call__(self, _: np.ndarray, starts: np.ndarray, values: np.ndarray) -> Trial:
        return Trial(starts, values, np.array([self.root_at(values[0])]))
