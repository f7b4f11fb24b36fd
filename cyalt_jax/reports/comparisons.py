"""The usual distributions compared: which fits best, and which the data cannot rule out.

docs/methods.md has the method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.errors import collected_warnings, warn
from cyalt_jax.inference.fits.comparison import aic_without, criterion_of, criterion_scale
from cyalt_jax.inference.observations import Observations
from cyalt_jax.runtime.parallel import in_parallel

_USUAL = cy.LogNormal, cy.Weibull, cy.LogLogistic, cy.Exponential
# Whatever beta is asked for, outliers must not make the choice.
_BETA = 0.4
# The data rule out a distribution that is further behind the best, in the units of AIC.
_PLAUSIBLE = 4


@dataclass(frozen=True)
class Ranking:
    """Each distribution's fit and criterion by name, best first. `own` names the model's.

    `plausible` are those that the data do not rule out. `candidates` are the same, less an
    exponential that only repeats the Weibull with narrower limits.
    """

    fits: Mapping[str, cy.Fit]
    criteria: Mapping[str, float]
    own: str
    plausible: Sequence[str]
    candidates: Sequence[str]

    @property
    def best(self) -> str:
        return self.candidates[0]

    @property
    def rivals(self) -> dict[str, cy.Fit]:
        """The candidates besides the model's own."""
        return {name: self.fits[name] for name in self.candidates if name != self.own}


def ranked(data: Observations, options: Mapping[str, Any]) -> Ranking | None:
    """The model in these `options` of `fit`, against the usual distributions under its link.

    None if it has no distribution to exchange, or no estimate.
    """
    model = options["model"]
    models = {kind()._name: _with_distribution(model, kind()) for kind in _USUAL}
    if None in models.values():
        return None
    own = next((name for name in models if models[name] == model), None) or _name_of(model)
    # A shape that is known for one family says nothing of another's.
    slopes = {name: value for name, value in options["known"].items() if name in model._slopes}
    changes: dict[str, dict[str, Any]] = {
        name: {"model": each, "known": slopes, "start": None} for name, each in models.items()
    }
    # As a Weibull with sigma = 1, it needs no program of its own.
    sigmas = [f"{cause}_sigma" for cause in model.causes] or ["sigma"]
    changes["Exponential"] = changes["Weibull"] | {"known": slopes | dict.fromkeys(sigmas, 1.0)}

    def fitted(beta: float, **changed: Any) -> cy.Fit | None:
        try:
            return cy.fit(data, beta=beta, **{**options, **changed})
        except cy.EstimationError:
            return None

    # These fits' warnings would be taken for those of the fits that are reported.
    with collected_warnings():
        if (first := fitted(_BETA) or fitted(0)) is None:
            return None
        names = [name for name in models if name != own]
        others = in_parallel(lambda name: fitted(first.beta, **changes[name]), names)
        found = {own: first, **dict(zip(names, others, strict=True))}
    for name in (name for name, fit in found.items() if fit is None):
        warn(f"The {name} distribution gave no estimate, and is left out of the comparison.")
    return _in_order({name: fit for name, fit in found.items() if fit is not None}, own)


def _in_order(fits: Mapping[str, cy.Fit], own: str) -> Ranking:
    criteria = dict(zip(fits, _criteria(list(fits.values())), strict=True))
    # Where every family fits alike, rounding must not choose.
    order = sorted(fits, key=lambda name: round(criteria[name] - criteria[own], 6))
    distinct = [name for name in order if name != "Exponential" or name == own]
    worst = criteria[distinct[0]] + _PLAUSIBLE * criterion_scale(fits[distinct[0]])
    return Ranking(
        fits={name: fits[name] for name in order},
        criteria={name: criteria[name] for name in order},
        own=own,
        plausible=[name for name in order if criteria[name] <= worst],
        candidates=[name for name in distinct if criteria[name] <= worst],
    )


def _criteria(fits: Sequence[cy.Fit]) -> list[float]:
    """Records that allow no robust fit are compared without those that no family explains."""
    if fits[0].beta == 0 and isinstance(fits[0].data, cy.Lifetimes):
        outlying = np.flatnonzero(np.all([fit.diagnose().flags for fit in fits], 0))
        if len(outlying) and np.isfinite(aics := [aic_without(f, outlying) for f in fits]).all():
            return aics
    return list(map(criterion_of, fits))


def reconsidered(diagnosis: cy.Diagnosis, ranking: Ranking) -> tuple[cy.Diagnosis, list[str]]:
    """Without the flags on what a plausible rival explains, and the names of those that do."""
    pvalues, explaining = diagnosis.pvalues, []
    for name, fit in ranking.rivals.items() if diagnosis.flags.any() else ():
        other = fit.diagnose()
        pvalues = np.where(diagnosis.flags, np.maximum(pvalues, other.pvalues), pvalues)
        explaining += [name] if (diagnosis.flags & ~other.flags).any() else []
    pvalues, flags = map(validation.frozen, (pvalues, pvalues < diagnosis.level))
    return replace(diagnosis, pvalues=pvalues, flags=flags), explaining


def _with_distribution(
    model: cy.LifetimeModel, distribution: cy.Distribution
) -> cy.LifetimeModel | None:
    """None for a model that has no distribution to exchange."""
    if isinstance(model, cy.CompetingRisks):
        parts: Mapping[str, Any] = {
            cause: _with_distribution(part, distribution) for cause, part in model.models.items()
        }
        return None if None in parts.values() else cy.CompetingRisks(parts)
    return cy.Model(distribution, model.link) if isinstance(model, cy.Model) else None


def _name_of(model: Any) -> str:
    if isinstance(model, cy.CompetingRisks):
        return ", ".join(f"{cause}: {_name_of(part)}" for cause, part in model.models.items())
    return str(model.distribution._name) + (", with a varying shape" if model.varying else "")
