"""How many units must pass a test, or for how long, to show a reliability in use.

The claim fixes the scale of life at which it is only just true. A test shows the claim if units of
that scale would pass it with a chance of at most 1 - confidence.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.arrays import Params
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.inference.diagnostics.model_check import require_rising
from cyalt_jax.inference.limits.no_failures import require_milder, solve_for_scale, unknown_scale
from cyalt_jax.inference.posteriors.result import Posterior
from cyalt_jax.model.admission import current_model, traceable_model_for
from cyalt_jax.model.hypothesis import equalities
from cyalt_jax.model.life_distribution import Life
from cyalt_jax.model.lifetime import LifetimeModel, require_unchanged
from cyalt_jax.model.links import NoStress
from cyalt_jax.model.model import Model
from cyalt_jax.model.use_conditions import Condition, design_naming
from cyalt_jax.model.values import checked_values
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profile_text import as_condition
from cyalt_jax.summary import Summarised, Summary, counted, format_number

if TYPE_CHECKING:
    import pandas as pd

_MOST_UNITS = 10**9
# A plan shows what it is worth if a known value is really this many times as large.
_MISJUDGED = (0.8, 1.2)


@dataclass(frozen=True)
class _Setting:
    """A model whose `scale` alone is open, and the two stresses between which it translates."""

    model: LifetimeModel
    theta: np.ndarray
    scale: str
    use: Profile
    test: Profile

    def failing(self, theta: np.ndarray, profile: Profile, time: float) -> float:
        life = Life(self.model, theta, profile)
        return float(_failing(life, theta[None], np.float64(time))[0])

    def theta_if(self, share: float, profile: Profile, time: float) -> np.ndarray:
        """The parameters under which this share has failed by then."""

        def excess(theta: np.ndarray) -> float:
            return float(np.nan_to_num(self.failing(theta, profile, time), nan=1.0)) - share

        if (theta := solve_for_scale(self.model, self.theta, self.scale, excess)) is None:
            raise EstimationError(
                f"No value of {self.scale} makes a share of {share:.3g} fail by time {time:g}, so "
                "the values in `known` alone decide the matter, and no test can. Check them."
            )
        return theta

    def assuming(self, values: Mapping[str, float]) -> "_Setting":
        pairs = zip(self.model.parameters, self.theta, strict=True)
        return replace(self, theta=np.array([values.get(name, old) for name, old in pairs]))


@dataclass(frozen=True, repr=False, eq=False)
class Demonstration(Summarised):
    """What `demonstration` returns: a test that shows a claim if it is passed.

    Attributes:
        units: The number of units to test.
        duration: How long each is tested.
        failures: The most failures with which the test is passed.
        reliability, time, confidence: The claim.
        model: The model that translates between test and use.
        known: The parameters that were assumed.
        notes: Sentences that say where the plan needs care.
    """

    units: int
    duration: float
    failures: int
    reliability: float
    time: float
    confidence: float
    model: LifetimeModel
    known: Mapping[str, float]
    notes: tuple[str, ...]
    # None if the test is the mission itself, so that no model comes into it.
    _setting: _Setting | None
    _stress: Condition | None
    _stresses_in_words: tuple[str, str]

    def chance_to_pass(self, params: Mapping[str, float] | Posterior) -> float:
        """The probability that the test is passed.

        Args:
            params: The true parameters by name, which need not repeat those that are `known`. For
                a `Posterior`, the chance is averaged over its draws, under its own model.
        """
        from scipy.stats import binom

        if isinstance(params, Posterior):
            model, design = require_unchanged(params.model), params.data.design
            life = model.life(params.params, at=self._stress, design=design)
            thetas = np.stack([np.ravel(draws) for draws in params.draws.values()], 1)
            failing = np.asarray(_failing(life, thetas, np.float64(self.duration)))
        else:
            values = {**self.known, **checked_values(self.model, params, "params")}
            life = require_unchanged(self.model).life(values, at=self._stress)
            failing = np.asarray(life.cdf(self.duration))
        if np.isnan(failing).any():
            raise EstimationError("The model is undefined at the test's stress. Choose another.")
        return float(np.mean(binom.cdf(self.failures, self.units, failing)))

    def reliability_shown(self, values: Mapping[str, float] | None = None) -> float:
        """The reliability that a pass shows, at the plan's time and confidence.

        Args:
            values: What some assumed parameters really are, as in {"sigma": 0.9}. By default they
                are as assumed.
        """
        values = checked_values(require_unchanged(self.model), values or {}, "values")
        share = _share_ruled_out(self.units, self.failures, self.confidence)
        if self._setting is None:
            return 1 - share
        if self._setting.scale in values:
            raise CyaltError(f"The test itself bounds {self._setting.scale}. Leave it out.")
        setting = self._setting.assuming(values)
        theta = setting.theta_if(share, setting.test, self.duration)
        return 1 - setting.failing(theta, setting.use, self.time)

    def to_frame(self) -> "pd.DataFrame":
        """What a pass is worth as planned, and if each known value is really 20% lower or higher.

        `reliability` is what it then shows at the plan's confidence, and `confidence` is that with
        which it shows the plan's reliability. A value that the model cannot take has no row.
        """
        import pandas as pd

        rows = [("as planned", self.reliability_shown(), self._confidence_if({}))]
        for name, value in self.known.items() if self._setting else ():
            for other in (value * factor for factor in _MISJUDGED if value):
                with suppress(CyaltError):
                    shown = self.reliability_shown({name: other})
                    rows.append((f"{name} = {other:g}", shown, self._confidence_if({name: other})))
        return pd.DataFrame(rows, columns=["truth", "reliability", "confidence"])

    def summary(self) -> Summary:
        """The test, the claim and the table of `to_frame`, as the plan prints."""
        use, test = self._stresses_in_words
        facts = [
            ("Test", f"{counted(self.units, 'unit')} for {format_number(self.duration)}{test}"),
            ("Passed", f"with at most {counted(self.failures, 'failure')}"),
            ("Claim", f"reliability {self.reliability:.12g} at {format_number(self.time)}{use}"),
            ("Confidence", f"{100 * self.confidence:g}%"),
        ]
        facts += [("Model", str(self.model))] if self._setting else []
        # Five digits would show a high reliability as 1.
        digits = 3 - int(np.log10(1 - self.reliability))
        table = self.to_frame()
        table["reliability"] = [f"{each:.{digits}f}" for each in table["reliability"]]
        return Summary("Demonstration test", facts, table, self.notes)

    def _confidence_if(self, values: Mapping[str, float]) -> float:
        from scipy.stats import binom

        failing = 1 - self.reliability
        if self._setting is not None:
            setting = self._setting.assuming(values)
            theta = setting.theta_if(failing, setting.use, self.time)
            failing = setting.failing(theta, setting.test, self.duration)
        return float(binom.sf(self.failures, self.units, failing))


def demonstration(
    *,
    reliability: float,
    time: float,
    confidence: float = 0.95,
    at: Condition | None = None,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    stress: Condition | None = None,
    duration: float | None = None,
    units: int | None = None,
    failures: int = 0,
) -> Demonstration:
    """The fewest units, or the shortest test, that can show a reliability in use.

    Args:
        reliability: The share of the units that is claimed to still work at `time`.
        time: That time in use.
        confidence: The one-sided confidence with which a pass shows the claim.
        at: The use condition, as in `Fit.quantile`; by default the test's stress.
        model: Any model; by default log-normal lives, with a log-linear link if there is a stress.
        known: Every parameter but the one that sets the scale, as in `life_bound`. A test that
            lasts for `time` at the use condition needs none.
        stress: The test's stress, in any form that `at` takes; by default the use condition.
        duration: How long each unit is tested, to get the units.
        units: The number of units, to get the duration.
        failures: The most failures with which the test is passed. Failed units are not replaced.

    Returns:
        A `Demonstration`.

    Raises:
        EstimationError: If no such test can show the claim.

    Example:
        >>> cy.demonstration(reliability=0.999, time=1000, duration=1000).units
        2995
    """
    reliability = validation.probability(reliability, "reliability")
    confidence = validation.probability(confidence, "confidence")
    time, failures = validation.positive(time, "time"), validation.whole(failures, "failures")
    if (duration is None) == (units is None):
        raise CyaltError("Give one of `duration` and `units`, and the plan gives the other.")
    if units is None:
        duration = validation.positive(duration, "duration")
    elif (units := validation.whole(units, "units", 1)) <= failures:
        raise CyaltError("A test that is passed even if all units fail shows nothing. Test more.")

    conditions = [stress if at is None else at, at if stress is None else stress]
    is_stressed, naming = conditions[0] is not None, design_naming(conditions)
    if model is None:
        model = Model() if is_stressed else Model(link=NoStress())
    model, (use, test) = current_model(model)._under(conditions, None if is_stressed else naming)
    design = Design([test], [duration or time], [1])
    model = traceable_model_for(design, model)
    known = Params(checked_values(model, {} if known is None else known, "known"))

    setting, notes = None, []
    if use == test and duration == time:
        units = _units_for(1 - reliability, failures, confidence)
    else:
        theta, scale, slopes = unknown_scale(model, known, design)
        setting = _Setting(model, theta, scale, use, test)
        theta = setting.theta_if(1 - reliability, use, time)
        if units is None:
            assert duration is not None
            units = _units_for(setting.failing(theta, test, duration), failures, confidence)
        else:
            share = _share_ruled_out(units, failures, confidence)
            duration = _duration_for(Life(model, theta, test), share)
        for profile, until in (use, time), (test, duration):
            model._check_stresses(Design([profile], [until], [1]))
            require_rising(model, theta, profile, until)
        stated = f" and on {equalities(known)}" if known else ""
        notes.append(f"The claim rests on the model{stated}, which this test cannot check.")
        notes += require_milder(model, theta, Design([test], [duration], [1]), use, slopes)

    assert duration is not None
    use_text, test_text = (f", under {as_condition(p, naming)}" * is_stressed for p in (use, test))
    claim = reliability, time, confidence
    hidden = setting, conditions[1], (use_text, test_text)
    return Demonstration(units, duration, failures, *claim, model, known, tuple(notes), *hidden)


def _share_ruled_out(units: int, failures: int, confidence: float) -> float:
    """The Clopper-Pearson upper limit on the share that fails in the test, if it is just passed."""
    from scipy.stats import beta

    return float(beta.ppf(confidence, failures + 1, units - failures))


def _units_for(failing: float, failures: int, confidence: float) -> int:
    """The fewest among which more than `failures` fail, with the probability `confidence`."""
    from scipy.stats import nbinom

    if not failing >= _share_ruled_out(_MOST_UNITS + failures, failures, confidence):
        raise EstimationError(
            f"Even units that only just meet the claim fail this test with the chance {failing:.3g}"
            f", so it would take over {_MOST_UNITS:,} of them. Test longer, or at a higher stress."
        )
    # Rounding must not add a unit to a plan that is exactly enough.
    survivors = nbinom.ppf(confidence, failures + 1, min(failing * (1 + 1e-10), 1.0))
    return int(survivors) + failures + 1


def _duration_for(life: Life, share: float) -> float:
    if not 0 < (duration := float(life.ppf(share))) < np.inf:
        raise EstimationError(
            f"With so few units, the test must last until a share of {share:.3g} would fail, and "
            "under this model and stress it never does. Test more units, or at a higher stress."
        )
    return duration


@compiled_quickly
def _failing(life: Life, thetas: Float[Array, "draw parameter"], time: Array) -> Array:
    return jax.vmap(lambda theta: replace(life, theta=theta).cdf(time))(thetas)
