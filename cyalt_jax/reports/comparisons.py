"""What a report adds to an analysis: profile limits, other distributions, acceleration factors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import collected_warnings, warn
from cyalt_jax.inference.fits.comparison import criterion_of
from cyalt_jax.reports.life import LARGE_SAMPLE_COLUMNS, by_beta, tables_with_limits
from cyalt_jax.reports.settings import Analysis, with_notes
from cyalt_jax.reports.wording import in_words
from cyalt_jax.runtime.parallel import in_parallel

_USUAL = cy.LogNormal, cy.Weibull, cy.LogLogistic, cy.Exponential
_MOST_RECORDS_PROFILED, _MOST_FACTORS = 10_000, 8


def in_full(analysis: Analysis) -> Analysis:
    return with_notes(lambda: _completed(analysis)) if analysis.fits else analysis


def _completed(analysis: Analysis) -> Analysis:
    settings, tables, notes = analysis.settings, dict(analysis.tables), list(analysis.notes)
    if settings.limits is None:
        if len(tables.get("records", ())) > _MOST_RECORDS_PROFILED:
            warn('With so many records, profile limits are slow. For them, add limits="profile".')
        else:
            settings = replace(settings, limits="profile")
            tables |= tables_with_limits(analysis.fits, settings, notes)
    analysis = replace(analysis, settings=settings)
    added = {
        "distributions": _distributions(analysis),
        "acceleration": _acceleration(analysis, notes),
    }
    tables |= {name: table for name, table in added.items() if len(table)}
    return replace(analysis, tables=tables, notes=notes)


def _distributions(analysis: Analysis) -> pd.DataFrame:
    """The usual distributions under the same link, best first, with the life that each implies."""
    # A robust fit of lifetimes or of causes takes long to compile, and each family is another.
    is_quick = isinstance(analysis.data, cy.Data) and not analysis.model.causes
    chosen = analysis.fits[-1 if is_quick else 0]
    rivals = {kind()._name: _with_distribution(chosen.model, kind()) for kind in _USUAL}
    if None in rivals.values():
        return pd.DataFrame()
    name = next((name for name, model in rivals.items() if model == chosen.model), None)
    # A shape that is known for one family says nothing of another's.
    slopes = {k: v for k, v in analysis.settings.known.items() if k in chosen.model._slopes}

    def row_of(label: str) -> dict[str, Any] | None:
        options: dict[str, Any] = {**analysis.fit_options, "start": None}
        options |= {"model": rivals[label], "known": slopes}
        if label == "Exponential":
            # As a Weibull with sigma = 1, it needs no program of its own.
            sigmas = [f"{cause}_sigma" for cause in chosen.model.causes] or ["sigma"]
            options |= {"model": rivals["Weibull"], "known": slopes | dict.fromkeys(sigmas, 1.0)}
        try:
            return _row(label, cy.fit(chosen.data, beta=chosen.beta, **options), analysis)
        except cy.EstimationError:
            return None

    labels = [label for label in rivals if label != name]
    # A rival's warnings would be taken for the chosen model's. Its status is in the table.
    with collected_warnings():
        found = dict(zip(labels, in_parallel(row_of, labels), strict=True))
    for label in (label for label, row in found.items() if row is None):
        warn(f"The {label} distribution gave no estimate, and is left out of the comparison.")
    own = _row(name or _name_of(chosen.model), chosen, analysis)
    table = pd.DataFrame([own, *filter(None, found.values())])
    table = table.assign(behind=table["behind"] - table["behind"].min(), chosen=table.index == 0)
    return table.sort_values("behind", kind="stable", ignore_index=True)


def _row(label: str, fit: cy.Fit, analysis: Analysis) -> dict[str, Any]:
    settings = analysis.settings
    row = {"beta": fit.beta, "distribution": label, "status": str(fit.status)}
    row |= {"loglik": fit.loglik, "behind": criterion_of(fit)}
    if not settings.predicts:
        return row
    options: dict[str, Any] = {"confidence": settings.confidence, "side": settings.side}
    try:
        life = fit.quantile(settings.shares[0], at=settings.use, **options)
    except cy.EstimationError:
        return row | dict.fromkeys(["life", *LARGE_SAMPLE_COLUMNS], np.nan)
    return (
        row
        | {"life": life.value}
        | dict(zip(LARGE_SAMPLE_COLUMNS, (life.lower, life.upper), strict=True))
    )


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


def _acceleration(analysis: Analysis, notes: list[str]) -> pd.DataFrame:
    """Life in use over life at each tested stress, or at some of very many. Adds to `notes`."""
    settings, stresses = analysis.settings, list(dict.fromkeys(analysis.data.design.stresses))
    if settings.use is None or not analysis.model._uses_stress:
        return pd.DataFrame()
    picks = np.linspace(0, len(stresses) - 1, min(len(stresses), _MOST_FACTORS)).round()

    def factors(fit: cy.Fit) -> pd.DataFrame:
        rows = []
        for stress in (stresses[int(pick)] for pick in picks):
            found = fit.acceleration_factor(
                stress,
                at=settings.use,
                probability=settings.shares[0],
                confidence=settings.confidence,
                method="profile" if settings.method == "profile" else "transformed",
            )
            notes.extend(found.notes)
            rows.append((in_words(stress, analysis), found.value, found.lower, found.upper))
        return pd.DataFrame(rows, columns=["stress", "factor", "lower", "upper"])

    try:
        return by_beta(analysis.fits, factors)
    except cy.EstimationError:
        warn("There are no acceleration factors, as a life that they compare is infinite.")
        return pd.DataFrame()
