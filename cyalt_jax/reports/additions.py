"""What a report adds to the command's analysis: other distributions, and acceleration factors."""

from dataclasses import replace

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.reports.choice import distributions_table
from cyalt_jax.reports.comparisons import ranked
from cyalt_jax.reports.life import by_beta
from cyalt_jax.reports.settings import Analysis, with_notes
from cyalt_jax.reports.wording import in_words

_MOST_FACTORS = 8


def in_full(analysis: Analysis) -> Analysis:
    return with_notes(lambda: _completed(analysis)) if analysis.fits else analysis


def _completed(analysis: Analysis) -> Analysis:
    ranking = analysis.ranking or ranked(analysis.data, analysis.fit_options)
    analysis, notes = replace(analysis, ranking=ranking), list(analysis.notes)
    tables = {**analysis.tables, **distributions_table(analysis)}
    if len(factors := _acceleration(analysis, notes)):
        tables["acceleration"] = factors
    return replace(analysis, tables=tables, notes=notes)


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
                method=settings.quick_method,
            )
            notes.extend(found.notes)
            rows.append((in_words(stress, analysis), found.value, found.lower, found.upper))
        return pd.DataFrame(rows, columns=["stress", "factor", "lower", "upper"])

    try:
        return by_beta(analysis.fits, factors)
    except cy.EstimationError:
        warn("There are no acceleration factors, as a life that they compare is infinite.")
        return pd.DataFrame()
