"""The result of one fit, and what follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import pooled
from cyalt_jax.estimation.arranging import arranged, as_given
from cyalt_jax.estimation.cell_checks import loglik
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.diagnostics import diagnosis
from cyalt_jax.inference.diagnostics.diagnosis import Diagnosis
from cyalt_jax.inference.diagnostics.goodness import GoodnessOfFit, goodness_of_fit
from cyalt_jax.inference.diagnostics.group_check import GroupCheck, check_groups
from cyalt_jax.inference.fits.predictions import Predictions
from cyalt_jax.inference.limits.intervals import (
    USUAL_METHOD,
    Interval,
    Limits,
    Quantity,
)
from cyalt_jax.inference.limits.one_fit import interval_of
from cyalt_jax.inference.limits.own_method import GivenMethod
from cyalt_jax.inference.observations import Observations, problem_and_counts, require_counts
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import Loss
from cyalt_jax.model.hypothesis import Hypothesis, Region, equalities
from cyalt_jax.model.life_distribution import Life
from cyalt_jax.model.lifetime import (
    LifetimeModel,
    cell_probabilities,
    require_unchanged,
)
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.status import Status
from cyalt_jax.summary import Summary, format_number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Predictions):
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

    @cached_property
    def _shared_runner(self) -> Runner:
        """Built once. It keeps the further fits that the limits of every quantity need."""
        return self._runner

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
        return float(self._runner.by_likelihood(loglik, self._theta))

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik`. Above β = 0, compare models with `compare_models`."""
        return 2 * self.estimated - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of units as the sample size."""
        return self.estimated * math.log(sum(self.data.design.units)) - 2 * self.loglik

    def life(self, *, at: Condition | None = None, cause: str | None = None) -> Life:
        """The distribution of life at the estimates, with no allowance for their uncertainty.

        Args:
            at, cause: As in `Fit.quantile`.

        Returns:
            A `Life`.
        """
        model = require_unchanged(self.model)
        life = model.life(self.params, at=at, cause=cause, design=self.data.design)
        if not validation.is_traced(life):
            self._use(at)
        return life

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
        return goodness_of_fit(self, replications, validation.seed_value(seed))

    def to_frame(
        self, *, confidence: float = 0.95, method: GivenMethod = USUAL_METHOD
    ) -> "pd.DataFrame":
        """A row per parameter, with its estimate, standard error and limits.

        Args:
            confidence, method: As in `Fit.interval`.
        """
        import pandas as pd

        found = [self.interval(name, confidence=confidence, method=method) for name in self.params]
        columns: dict[str, Any] = {"parameter": list(self.params), "estimate": self._theta}
        columns["stderr"] = list(self.stderr.values())
        limits = {end: [getattr(each, end) for each in found] for end in ("lower", "upper")}
        return pd.DataFrame(columns | limits)

    @cached_property
    def _printed_table(self) -> "pd.DataFrame":
        return self.to_frame()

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
            ("Covariance", self.covariance),
            ("Limits", f"95% ({USUAL_METHOD})"),
        ]
        facts += [("Restricted to", str(self.restrict))] if self.restrict else []
        facts += [("Fixed", equalities(fixed))] if fixed else []
        facts.append(((diagnosis := self.diagnose())._heading, diagnosis.verdict))
        kind = "Maximum likelihood" if self.beta == 0 else "Minimum density power divergence"
        if not self._loss.is_likelihood_at_zero or (self.beta and self._loss != DPD):
            kind = f"Minimum divergence ({self.loss} loss)"
        return Summary(f"{kind} fit, beta = {self.beta:g}", facts, self._printed_table, self.notes)

    @property
    def _design(self) -> Design:
        return self.data.design

    def _interval(self, quantity: Quantity, wanted: Limits) -> Interval:
        return interval_of(self, quantity, wanted)
