"""What a whole analysis is asked for, and what it holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.errors import collected_warnings
from cyalt_jax.inference.arguments import Beta, Bootstrap
from cyalt_jax.inference.limits.intervals import (
    USUAL_METHOD,
    limits_in_words,
    normal_quantile,
)
from cyalt_jax.inference.limits.methods import METHODS
from cyalt_jax.inference.observations import Observations, failures_by_group
from cyalt_jax.losses.choice import BY_NAME, LossArgument
from cyalt_jax.reports.comparisons import Ranking
from cyalt_jax.reports.messages import in_command_terms

DEFAULT_SHARES = 0.1, 0.5
LARGE_SAMPLE = "large-sample"
_MANY_RECORDS, _MANY_FAILURES = 10_000, 1_000


def default_limits(data: Observations) -> str:
    """Profile limits, unless they would take minutes and give what large-sample ones do."""
    is_slow = isinstance(data, cy.Lifetimes) and len(data) > _MANY_RECORDS
    is_large = is_slow and failures_by_group(data)[0].sum() > _MANY_FAILURES
    return LARGE_SAMPLE if is_large else USUAL_METHOD


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What is asked for. `unit` is that of temperature. A command's notes name its options.

    `is_named` says that the user gave the distribution. If not, `model` begins as log-normal.
    """

    model: cy.LifetimeModel
    is_named: bool
    betas: Sequence[Beta]
    use: cy.Profile | None
    unit: str | None
    time_unit: str | None
    shares: Sequence[float]
    times: Sequence[float]
    periods: Sequence[float]
    fleet: Sequence[float]
    ages: Sequence[float]
    known: Mapping[str, float]
    start: Mapping[str, float] | None
    nulls: Sequence[cy.Hypothesis]
    tolerate: float | None
    bootstrap: Bootstrap
    goodness: int | None
    confidence: float
    limits: str
    side: str
    covariance: str
    loss: LossArgument
    seed: int
    is_command: bool

    def __post_init__(self) -> None:
        normal_quantile(self.confidence, self.side)
        validation.choice(self.limits, (LARGE_SAMPLE, *METHODS), "kind of limits")
        if isinstance(self.loss, str):
            validation.choice(self.loss, BY_NAME, "loss")

    @property
    def predicts(self) -> bool:
        return self.use is not None or not self.model._uses_stress

    @property
    def method(self) -> str:
        """As `Fit.interval` names it."""
        return "transformed" if self.limits == LARGE_SAMPLE else self.limits

    @property
    def quick_method(self) -> str:
        """For bands and factors, which are too many for a bootstrap."""
        return USUAL_METHOD if METHODS[self.method].resamples else self.method

    @property
    def kind_of_limits(self) -> str:
        """For a reader, to whom both profile methods are one."""
        return self.limits.removeprefix("adjusted-")

    def limits_in_words(self, side: str = "both") -> str:
        """Such as "95% profile limits"."""
        kind = "" if self.method == "transformed" else f" {self.kind_of_limits}"
        return limits_in_words(self.confidence, side).replace(" limit", f"{kind} limit")


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """`fits` are in the order of beta, so the last is the most robust. With no failures, none.

    `fit_options` are their other arguments. `allows_robust` says that beta may exceed 0.
    `warned` are those of the notes that were warnings. `is_chosen` says that the model's
    distribution is the best of the `ranking`. `plausible` are the fits that life and forecasts
    allow for, by distribution.
    """

    source: str
    data: Observations
    settings: Settings
    tables: Mapping[str, pd.DataFrame]
    notes: list[str]
    fits: Sequence[cy.Fit] = ()
    fit_options: Mapping[str, Any] = field(default_factory=dict)
    allows_robust: bool = False
    diagnosis: cy.Diagnosis | None = None
    checks: Sequence[cy.GroupCheck] = ()
    warned: Sequence[str] = ()
    ranking: Ranking | None = None
    is_chosen: bool = False
    plausible: Mapping[str, Sequence[cy.Fit]] = field(default_factory=dict)

    @property
    def model(self) -> cy.LifetimeModel:
        return self.settings.model

    @property
    def noun(self) -> str:
        return "count" if isinstance(self.data, cy.Data) else "lifetime"

    @property
    def worded_notes(self) -> list[str]:
        """Each note once, as the reader gets it."""
        return list(dict.fromkeys(map(self.worded, self.notes)))

    def worded(self, message: str) -> str:
        return in_command_terms(message) if self.settings.is_command else message


def with_notes(compute: Callable[[], Analysis], edited: Callable[[str], str] = str) -> Analysis:
    """Warnings become the analysis's notes, so that every output carries them."""
    with collected_warnings() as messages:
        analysis = compute()
    warned = list(map(edited, messages))
    return replace(analysis, notes=[*warned, *analysis.notes], warned=[*analysis.warned, *warned])
