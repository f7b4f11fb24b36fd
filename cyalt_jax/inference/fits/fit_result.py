"""The result of one fit, and what follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.hypothesis import Function, Hypothesis, Region, equalities
from cyalt_jax.data.layout import pooled
from cyalt_jax.estimation.arranging import arranged, as_given
from cyalt_jax.estimation.cell_checks import loglik_at
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.diagnostics import diagnosis
from cyalt_jax.inference.diagnostics.diagnosis import Diagnosis, GoodnessOfFit
from cyalt_jax.inference.diagnostics.group_check import GroupCheck, check_groups
from cyalt_jax.inference.diagnostics.model_check import require_rising
from cyalt_jax.inference.limits import quantities
from cyalt_jax.inference.limits.intervals import Interval, Limits, interval_of, normal_quantile
from cyalt_jax.inference.observations import Observations, problem_and_counts, require_counts
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.competing import OneCause
from cyalt_jax.model.coordinates import confidence_limits
from cyalt_jax.model.lifetime import (
    LifetimeModel,
    cell_probabilities,
    require_unchanged,
    up_to_date,
)
from cyalt_jax.model.parameters import Domain
from cyalt_jax.model.profile_base import Profile
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.status import Status
from cyalt_jax.summary import Summarised, Summary, format_number

if TYPE_CHECKING:
    import pandas as pd

_limits = compiled_quickly(confidence_limits)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """What `fit` returns: the estimates, and all that follows from them.

    Attributes:
        data: The data. Intervals that a robust fit had to count on their schedule are `Data`.
        model: The model, with any formula tied to the data's variables.
        beta: The β that was used: under "auto", the one chosen.
        params: The estimates by name, known parameters included.
        stderr: Their standard errors, by name.
        cov: Their covariance matrix, in the order of `params`.
        status: The `Status`: converged, or on a bound.
        divergence: The divergence at the estimate.
        covariance: The kind of covariance that `cov` is.
        restrict: The hypothesis under which it was fitted, or None.
        notes: Sentences that say where the result needs care.
        loss: The name of the loss.
    """

    data: Observations
    model: LifetimeModel
    beta: float
    params: Mapping[str, float]
    stderr: Mapping[str, float]
    cov: np.ndarray
    status: Status
    divergence: float
    covariance: str
    restrict: Hypothesis | None
    notes: tuple[str, ...]
    _region: Region
    loss: str = "dpd"
    _loss: Loss = DPD

    @property
    def _theta(self) -> np.ndarray:
        require_unchanged(self.model)
        return np.array(list(self.params.values()))

    @property
    def _runner(self) -> Runner:
        """For further fits of the same data, which also try this estimate."""
        return arranged(Runner(*problem_and_counts(self.data, self.model, self._loss), self._theta))

    @property
    def estimated(self) -> int:
        """The number of free parameters."""
        return int(self._region.estimated)

    @property
    def expected_counts(self) -> np.ndarray:
        """The fitted counterpart of `data.counts`."""
        require_counts(self.data, "expected_counts", "Use fit.diagnose()")
        layout = as_given(self._runner).scheme
        cells = np.asarray(pooled(layout, cell_probabilities(self.model, self._theta, layout)))
        return cells * np.array(self.data.design.units)[:, None]

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, as in R's survreg. Only beta = 0 maximises it."""
        runner = self._runner
        return float(runner.map(loglik_at, (runner.problem.likelihood,), runner.data, self._theta))

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik`. Above β = 0, compare models with `compare_models`."""
        return 2 * self.estimated - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of units as the sample size."""
        return self.estimated * math.log(sum(self.data.design.units)) - 2 * self.loglik

    def interval(
        self,
        of: str | Function,
        *,
        domain: Domain | None = None,
        confidence: float = 0.95,
        method: str = "transformed",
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
            method: "transformed" (the delta method on the log or logit scale, and for a life under
                a changing stress on that of log exposure), "direct" (on the scale of the quantity
                itself), "profile" (the values that the divergence test does not reject: the profile
                likelihood at β = 0), or the parametric bootstrap's "percentile" or "bca".
            side: "both", or "lower" or "upper" for a one-sided limit.
            replications: The number of bootstrap samples.
            seed: The seed of those samples.

        Returns:
            An `Interval`.
        """
        quantity = quantities.derived(self.model, of, domain)
        if isinstance(of, str):
            i = list(self.params).index(of)
            bounds = float(self._region.lower[i]), float(self._region.upper[i])
            quantity = quantity._replace(bounds=bounds)
        return interval_of(self, quantity, Limits(confidence, method, replications, seed, side))

    def quantile(
        self,
        probability: Numbers,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: str = "transformed",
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
            self._life_from(cause), self.data.design, self._use(at), probability
        )
        result = interval_of(self, quantity, Limits(confidence, method, replications, seed, side))
        self._use(at, np.max(result.value, where=np.isfinite(result.value), initial=0))
        return result

    def mean(
        self,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: str = "transformed",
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
        quantity = quantities.mean(self._life_from(cause), self.data.design, self._use(at))
        result = interval_of(self, quantity, Limits(confidence, method, replications, seed, side))
        profile = self._use(at, result.value)
        # The mean rests on lives far longer than itself.
        require_rising(self.model, self._theta, profile, 30 * result.value)
        return result

    def reliability(
        self,
        time: Any,
        *,
        at: Condition | None = None,
        cause: str | None = None,
        confidence: float = 0.95,
        method: str = "transformed",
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
        quantity = quantities.reliability(
            self._life_from(cause), self.data.design, self._use(at), time
        )
        self._use(at, np.max(time) or None)
        return interval_of(self, quantity, Limits(confidence, method, replications, seed, side))

    def acceleration_factor(
        self,
        stress: Condition,
        *,
        at: Condition | None,
        cause: str | None = None,
        probability: float = 0.5,
        confidence: float = 0.95,
        method: str = "transformed",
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
        model, design = self._life_from(cause), self.data.design
        profiles = self._use(at), self._use(stress)
        quantity = quantities.acceleration_factor(model, design, *profiles, probability)
        result = interval_of(self, quantity, Limits(confidence, method, replications, seed, side))
        for profile in profiles:
            self._use(profile, quantities.life_at(model, self._theta, profile, probability))
        return result

    def diagnose(self, *, level: float = 0.05) -> Diagnosis:
        """Each cell's or record's residual, weight and influence, and which are outlying.

        Args:
            level: The chance that clean data may raise any flag at all.

        Returns:
            A `Diagnosis`.
        """
        return diagnosis.diagnose(self, validation.significance(level))

    def check_groups(
        self, *, at: Condition | None = None, probability: float = 0.1, level: float = 0.05
    ) -> GroupCheck:
        """Test the joint model against separate fits of the groups, and name one that is at fault.

        Args:
            at: A use condition, as in `Fit.quantile`, for the life in use without each group.
            probability: The share failed by which lives are compared.
            level: About the chance that clean data raise a warning.

        Returns:
            A `GroupCheck`.

        Raises:
            EstimationError: If there is one group, or the groups are too many or too small.
        """
        use = self._use(at) if at is not None or not self.model._uses_stress else None
        share = validation.probability(probability, "probability")
        return check_groups(self, use, share, validation.significance(level))

    def goodness_of_fit(self, *, replications: int = 999, seed: int = 0) -> GoodnessOfFit:
        """The deviance at this estimate, with a parametric bootstrap p-value.

        Args:
            replications: The number of bootstrap samples.
            seed: The seed of those samples.

        Returns:
            A `GoodnessOfFit`.
        """
        replications = validation.whole(replications, "replications", 19)
        return diagnosis.goodness_of_fit(self, replications, validation.seed_value(seed))

    def to_frame(self, *, confidence: float = 0.95) -> "pd.DataFrame":
        """A row per parameter, with its estimate, standard error and limits at `confidence`."""
        import pandas as pd

        stderr = np.array(list(self.stderr.values()))
        limits = _limits(self.model, self._theta, stderr, normal_quantile(confidence))
        lower, upper = np.clip(limits, self._region.lower, self._region.upper)
        columns = {"parameter": list(self.params), "estimate": self._theta, "stderr": stderr}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})

    def summary(self) -> Summary:
        """The model, the estimates, any outliers and the notes, as the fit prints."""
        fixed = {
            name: value
            for (name, value), free in zip(self.params.items(), self._region.free, strict=True)
            if not free
        }
        measures = ", ".join(
            f"{name} {format_number(value)}"
            for name, value in (("log-likelihood", self.loglik), ("AIC", self.aic))
        )
        facts = [
            ("Model", str(self.model)),
            ("Equation", self.model.equation or "as in its code"),
            ("Data", self.data.headline),
            ("Fit", f"{self.status}, {measures}"),
            ("Limits", f"95%, from the {self.covariance} covariance"),
        ]
        facts += [("Restricted to", str(self.restrict))] if self.restrict else []
        facts += [("Fixed", equalities(fixed))] if fixed else []
        facts.append(((diagnosis := self.diagnose())._heading, diagnosis.verdict))
        kind = "Maximum likelihood" if self.beta == 0 else "Minimum density power divergence"
        if not self._loss.is_density_power or (self.beta and self._loss != DPD):
            kind = f"Minimum divergence ({self.loss} loss)"
        return Summary(f"{kind} fit, beta = {self.beta:g}", facts, self.to_frame(), self.notes)

    def _use(self, at: Condition | None, until: float | None = None) -> Profile:
        return quantities.use_profile(self.model, self._theta, self.data.design, at, until)

    def _life_from(self, cause: str | None) -> LifetimeModel:
        return self.model if cause is None else up_to_date(OneCause(self.model, cause))
