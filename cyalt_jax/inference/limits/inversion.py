"""Confidence intervals from inverting the Rao test."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from cyalt_jax.data.hypothesis import Function, Hypothesis, bind
from cyalt_jax.errors import CyaltError, EstimationError, warn
from cyalt_jax.estimation.testing.rao import RAO
from cyalt_jax.estimation.testing.statistics import Outcome
from cyalt_jax.inference.arguments import Beta
from cyalt_jax.inference.fits.fitting import fit
from cyalt_jax.inference.limits.intervals import Interval, normal_quantile
from cyalt_jax.inference.observations import Observations
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import Domain
from cyalt_jax.solver.crossing import first_crossing
from cyalt_jax.status import Status

_STEPS = 40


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
    domain = Domain() if callable(of) else fitted.model.parameters[of]

    def test_of(value: float) -> Outcome:
        if callable(of):
            hypothesis = Hypothesis(of, equals=value, known=known)
        else:
            hypothesis = Hypothesis({of: value}, known=known)
        return RAO.run(runner, bind(fitted.model, hypothesis), np.float64(fitted.beta))

    def excess(value: float) -> float:
        outcome = test_of(value)
        # Within rounding of the last value that the function can take, a fit may go either way.
        if np.isnan(outcome.statistic) and callable(of):
            outcome = test_of(value + np.sign(value - wald.value) * 1e-6 * wald.stderr)
        # A value that the function cannot take is as good as rejected.
        if outcome.status == Status.INFEASIBLE:
            return z
        if np.isnan(outcome.statistic):
            raise EstimationError(
                f"The Rao test has no value at {value:g}, so the interval has no end there. "
                f"{Status(int(outcome.status)).message} Use fit.interval instead."
            )
        return float(outcome.statistic) ** 0.5 - z

    if excess(wald.value) > 0:
        raise EstimationError(
            "The Rao test rejects the estimate itself, which is on a bound, so the interval is "
            "empty. The data contradict the parameter space: check the stresses and the link."
        )
    lower, upper = (_limit(excess, wald.value, s * wald.stderr / 2, domain) for s in (-1, 1))
    return Interval(wald.label, wald.value, lower, upper, wald.stderr, confidence, "rao")


def _limit(excess: Callable[[float], float], inside: float, step: float, domain: Domain) -> float:
    end, trials = domain.upper if step > 0 else domain.lower, [inside]
    for growth in 1.25 ** np.arange(_STEPS):
        trial = trials[-1] + growth * step
        trials.append(
            trial if trial in domain else end if domain.closed else (trials[-1] + end) / 2
        )
    limit = first_crossing(functools.cache(excess), inside, trials[1:], 1e-8 * abs(step))
    if limit is None and end not in trials:
        warn(f"The Rao test rejects no value between the estimate and {end:g}.")
    return end if limit is None else limit
