"""What one fit and a batch of fits both answer: life in use, and functions of the parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design
from cyalt_jax.inference.diagnostics.model_check import require_rising
from cyalt_jax.inference.limits import fleets, quantities
from cyalt_jax.inference.limits.forecasts import PREDICTING, PREDICTION
from cyalt_jax.inference.limits.intervals import USUAL_METHOD, Interval, Limits, Quantity
from cyalt_jax.inference.limits.own_method import GivenMethod
from cyalt_jax.model.hypothesis import Function, Region
from cyalt_jax.model.life_distribution import Life
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import Domain
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.summary import Summarised


class Predictions(Summarised):
    """A subclass gives the limits of a quantity, and a `_theta` at which to check a request."""

    if TYPE_CHECKING:

        @property
        def model(self) -> LifetimeModel: ...
        @property
        def _design(self) -> Design: ...
        @property
        def _region(self) -> Region: ...
        @property
        def _theta(self) -> np.ndarray: ...
        def _interval(self, quantity: Quantity, wanted: Limits) -> Interval: ...

    def interval(
        self,
        of: str | Function,
        *,
        domain: Domain | None = None,
        confidence: float = 0.95,
        method: GivenMethod = USUAL_METHOD,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """Limits for a parameter, or for any smooth function of the parameters.

        Args:
            of: A parameter's name, or a function that takes the parameters by name, is written with
                jax.numpy, and returns one number or several.
            domain: The values that it can take; by default the parameter's own, or all for a
                function. With `cy.POSITIVE`, the limits are found on the log scale.
            confidence: The confidence level of both limits together, or of the one `side`.
            method: "profile" gives the values that the divergence test does not reject: the
                profile likelihood at β = 0. The default, "adjusted-profile", also allows for that
                test's bias in small samples. "transformed" is the delta method on the log or logit
                scale, or under a changing stress on that of log exposure, and "direct" on the
                quantity's own. "percentile" and "bca" are the parametric bootstrap's. A function of
                your own takes `(estimate, confidence)` and returns the two limits. `estimate` has
                `value` and `stderr`, and the same for each bootstrap sample in `resampled`.
            side: "both", or "lower" or "upper" for a one-sided limit.
            replications: The number of bootstrap samples.
            seed: The seed of those samples.

        Returns:
            An `Interval`.
        """
        quantity = quantities.derived(self.model, self._region, of, domain)
        return self._interval(quantity, Limits(confidence, method, replications, seed, side))

    def quantile(
        self,
        probability: Numbers,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: GivenMethod = USUAL_METHOD,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """The time by which a share of the units has failed.

        Args:
            probability: That share, such as 0.1 for B10 life, or several.
            at: The use condition: a level, a `Profile`, or a mapping that names the stress
                variables, as in {"celsius": 40, "vendor": "A"}. One of those can be a profile.
                Leave it out if the model or the test has no stress.
            cause: A cause of failure, for the life that its hazard would give alone: that with the
                others removed, if causes are independent. By default all act together.
            confidence, method, side, replications, seed: As in `Fit.interval`.

        Returns:
            An `Interval`.

        Example:
            >>> fit = cy.fit(cy.datasets.evaporator(), beta=0.4)
            >>> round(fit.quantile(0.5, at=cy.Cyclic(floor=0, ceiling=0.27, tau=0.5)).value)
            82197
        """
        quantity = quantities.quantile(
            self._life_from(cause), self._design, self._use(at), probability
        )
        result = self._interval(quantity, Limits(confidence, method, replications, seed, side))
        self._use(at, _longest(result))
        return result

    def mean(
        self,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: GivenMethod = USUAL_METHOD,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """The mean life.

        Args:
            at, cause: As in `Fit.quantile`.
            confidence, method, side, replications, seed: As in `Fit.interval`.

        Returns:
            An `Interval`. Its upper limit is infinite unless the data rule out an infinite mean.
        """
        quantity = quantities.mean(self._life_from(cause), self._design, self._use(at))
        result = self._interval(quantity, Limits(confidence, method, replications, seed, side))
        profile = self._use(at, _longest(result))
        # The mean rests on lives far longer than itself.
        require_rising(self.model, self._theta, profile, 30 * (_longest(result) or 1))
        return result

    def reliability(
        self,
        time: Any,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: GivenMethod = USUAL_METHOD,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """The probability of still working at a time.

        Args:
            time: That time, or several.
            at, cause: As in `Fit.quantile`.
            confidence, method, side, replications, seed: As in `Fit.interval`.

        Returns:
            An `Interval`.
        """
        quantity = quantities.reliability(self._life_from(cause), self._design, self._use(at), time)
        self._use(at, np.max(time) or None)
        return self._interval(quantity, Limits(confidence, method, replications, seed, side))

    def acceleration_factor(
        self,
        stress: Condition,
        *,
        at: Condition | None,
        cause: str | None = None,
        probability: float = 0.5,
        confidence: float = 0.95,
        method: GivenMethod = USUAL_METHOD,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """Life in use over life under a test stress.

        Args:
            stress: The test stress, in any form that `at` takes.
            at, cause: As in `Fit.quantile`.
            probability: The quantile of life that is compared. It matters only if the stress
                drifts, or changes more than the scale of life.
            confidence, method, side, replications, seed: As in `Fit.interval`.

        Returns:
            An `Interval`.
        """
        model, design = self._life_from(cause), self._design
        profiles = self._use(at), self._use(stress)
        quantity = quantities.acceleration_factor(model, design, *profiles, probability)
        result = self._interval(quantity, Limits(confidence, method, replications, seed, side))
        for profile in profiles:
            self._use(profile, quantities.life_at(model, self._theta, profile, probability))
        return result

    def predict_failures(
        self,
        period: Numbers,
        *,
        at: Condition | None = None,
        units: Numbers | None = None,
        ages: Numbers = 0,
        cause: str | None = None,
        confidence: float = 0.95,
        method: str = PREDICTION.name,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """How many units will fail in a coming period, in a fleet or among the test's survivors.

        Args:
            period: Its length, or several lengths for a curve.
            at: The fleet's use condition, as in `Fit.quantile`. A profile runs by each unit's age.
            units: The number of working units in the fleet, or a list with one for each age. By
                default the units are the test's survivors, each under its own stress.
            ages: The time that those units have been in use, or a list.
            cause: A cause whose failures alone are counted, while all causes act.
            method: "prediction" allows for the estimates' uncertainty, and "plug-in" ignores it.
            confidence, side, replications, seed: As in `Fit.interval`.

        Returns:
            An `Interval`: the expected number, with whole-number limits for the real one.

        Example:
            >>> fit = cy.fit(cy.datasets.evaporator(), beta=0.4)
            >>> round(fit.predict_failures(1000).value)
            3
        """
        if units is None and at is None and not np.asarray(ages).any() and hasattr(self, "data"):
            quantity = fleets.survivors(self.model, self.data, period, cause)
        else:
            fleet = self._use(at), period, units, ages, cause
            quantity = fleets.in_use(self.model, self._design, *fleet)
            oldest = quantity.future.ages.max()
            use = self._use(at, oldest + quantity.future.periods.max() or None)
            fleets.warn_if_outlived(Life(self.model, self._theta, use), oldest)
        return self._predicted(quantity, Limits(confidence, method, replications, seed, side))

    def predict_life(
        self,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: str = PREDICTION.name,
        side: str = "both",
        replications: int = 1999,
        seed: int = 0,
    ) -> Interval:
        """How long one new unit will last.

        Args:
            at, cause: As in `Fit.quantile`.
            method: As in `Fit.predict_failures`.
            confidence, side, replications, seed: As in `Fit.interval`.

        Returns:
            An `Interval`: the median life, with limits for the unit's own.
        """
        quantity = quantities.new_life(self._life_from(cause), self._design, self._use(at))
        result = self._predicted(quantity, Limits(confidence, method, replications, seed, side))
        self._use(at, _longest(result))
        return result

    def _predicted(self, quantity: Quantity, wanted: Limits) -> Interval:
        method = PREDICTING[validation.choice(wanted.method, PREDICTING, "prediction method")]
        return self._interval(quantity, wanted._replace(method=method))

    def _use(self, at: Condition | None, until: float | None = None) -> Profile:
        return quantities.use_profile(self.model, self._theta, self._design, at, until)

    def _life_from(self, cause: str | None) -> LifetimeModel:
        return quantities.life_from(self.model, cause)


def _longest(lives: Interval) -> float | None:
    return float(np.max(lives.value, where=np.isfinite(lives.value), initial=0)) or None
