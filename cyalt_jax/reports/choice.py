"""What an analysis makes of the compared distributions: its model, its flags and its limits."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import collected_warnings, warn
from cyalt_jax.inference.limits.quantities import life_at
from cyalt_jax.model.hypothesis import bind
from cyalt_jax.reports.comparisons import ranked, reconsidered
from cyalt_jax.reports.observed import rows_table
from cyalt_jax.reports.settings import Analysis, Settings
from cyalt_jax.reports.wording import joined


def assumption_notes(settings: Settings) -> list[str]:
    """Why the data do not choose, although no distribution was named."""
    if settings.is_named or not (shapes := _shapes_stated(settings)):
        return []
    return [
        f"No distribution was named, and the meaning of {joined(shapes, 'and')} depends on it, so "
        "the log-normal is assumed."
    ]


def _shapes_stated(settings: Settings) -> list[str]:
    """The parameters that are known or tested, other than slopes, which every family shares."""
    model, stated = settings.model, set(settings.known)
    for null in settings.nulls:
        stated |= set(null.known)
        if not callable(null.null):
            stated |= set(null.null)
            continue
        # A function reads those parameters whose NaN reaches its value.
        residual, theta = bind(model, null).residual, jnp.linspace(0.6, 0.9, len(model.parameters))
        is_defined = ~np.isnan(residual(theta))
        for name, is_own in zip(model.parameters, np.eye(len(theta), dtype=bool), strict=True):
            if np.isnan(residual(jnp.where(is_own, np.nan, theta)))[is_defined].any():
                stated.add(name)
    return [name for name in model.parameters if name in stated and name not in model._slopes]


def with_distribution(begun: Analysis) -> Analysis:
    """With the options of its fits. If no distribution was named, the data choose it."""
    settings = begun.settings
    names = "model", "known", "covariance", "start", "loss"
    options = {name: getattr(settings, name) for name in names}
    ranking = None if settings.is_named else ranked(begun.data, options)
    if ranking is None or _shapes_stated(settings):
        return replace(begun, fit_options=options, ranking=ranking)
    model = ranking.fits[ranking.best].model
    return replace(
        begun,
        settings=replace(settings, model=model),
        fit_options=options | {"model": model},
        ranking=replace(ranking, own=ranking.best),
        is_chosen=True,
    )


def with_diagnosis(fitted: Analysis) -> Analysis:
    """What a plausible distribution explains is no outlier, whichever one is fitted."""
    diagnosis, ranking, notes = fitted.fits[-1].diagnose(), fitted.ranking, list(fitted.notes)
    if diagnosis.flags.any() and (ranking := ranking or ranked(fitted.data, fitted.fit_options)):
        before, (diagnosis, explaining) = diagnosis, reconsidered(diagnosis, ranking)
        if explaining:
            excused = replace(before, flags=before.flags & ~diagnosis.flags)
            notes.append(
                f"These are unusual for the {ranking.own} distribution, but are not called "
                f"outliers, as the {joined(explaining, 'or')} explains them: {excused.verdict}."
            )
    tables = {**fitted.tables, **rows_table(diagnosis)}
    return replace(fitted, diagnosis=diagnosis, ranking=ranking, tables=tables, notes=notes)


def fits_by_name(fitted: Analysis) -> dict[str, Sequence[cy.Fit]]:
    """The fits that limits on life allow for. A distribution that was named stands alone."""
    if fitted.ranking is None or not fitted.is_chosen:
        return {"": fitted.fits}
    found: dict[str, list[cy.Fit]] = {fitted.ranking.own: list(fitted.fits)}
    for name, rival in fitted.ranking.rivals.items():
        options = {**fitted.fit_options, "model": rival.model}
        for beta in (fit.beta for fit in fitted.fits):
            try:
                with collected_warnings():
                    fit = rival if beta == rival.beta else cy.fit(fitted.data, beta=beta, **options)
            except cy.EstimationError:
                warn(f"At beta = {beta:g} the limits leave out the {name}, which has no estimate.")
                continue
            found.setdefault(name, []).append(fit)
    return {**found}


def distributions_table(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """Best first, with the life that each implies."""
    if (ranking := analysis.ranking) is None:
        return {}
    settings, rows = analysis.settings, []
    use = analysis.data.design.stresses[0] if settings.use is None else settings.use
    for name, fit in ranking.fits.items():
        row = {"beta": fit.beta, "distribution": name, "status": str(fit.status)}
        row |= {"loglik": fit.loglik}
        row |= {"behind": ranking.criteria[name] - min(ranking.criteria.values())}
        if settings.predicts:
            row["life"] = life_at(fit.model, fit._theta, use, settings.shares[0])
        rows.append(row | {"plausible": name in ranking.plausible, "chosen": name == ranking.own})
    return {"distributions": pd.DataFrame(rows)}
