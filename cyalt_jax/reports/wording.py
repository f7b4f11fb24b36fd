"""The words that every form of an analysis shares."""

import pandas as pd

import cyalt_jax as cy
from cyalt_jax.data.hypothesis import equalities
from cyalt_jax.model.profile_text import described
from cyalt_jax.reports.analysis import Analysis

CAUSES = "taken to be independent; the life for one cause is that with the others removed"


def headings(confidence: float) -> dict[str, str]:
    """Every table that an analysis can have, in order."""
    limits = f"with {100 * confidence:g}% limits"
    return {
        "groups": "The groups, as understood",
        "cells": "The counts, as understood, against a robust fit",
        "estimates": f"Estimates, {limits}",
        "fits": "Fits",
        "tests": "Tests",
        "life": f"Life at the use condition, {limits}",
        "goodness_of_fit": "Goodness of fit: deviance, with a bootstrap p-value",
    }


def facts(analysis: Analysis) -> list[tuple[str, str]]:
    fit, request = analysis.fits[0], analysis.request
    names = fit.data.design.stress_names or ((analysis.unit,) if analysis.unit else ())
    has_energy = any(name.endswith("activation_energy") for name in fit.params)
    in_ev = ", activation_energy in eV" if has_energy else ""
    in_ev += ", the slope of arrhenius in eV" if "arrhenius(" in fit.model.equation else ""
    lines = {
        "Data": fit.data.headline,
        "Stress": ", ".join(names),
        "Model": f"{fit.model}{in_ev}",
        "Equation": fit.model.equation,
        "Causes": CAUSES if fit.model.causes else "",
        "Known": equalities(analysis.known),
        "Use condition": use_condition(analysis),
        "Covariance": request.covariance if request.covariance != "expected" else "",
        "P-values": pvalue_method(analysis),
        "Outlying cells": analysis.diagnosis.verdict,
    }
    return [(label, text) for label, text in lines.items() if text]


def use_condition(analysis: Analysis) -> str:
    if analysis.use is None:
        return ""
    return use_by_name(analysis) or in_words(analysis.use, analysis)


def use_by_name(analysis: Analysis) -> str | None:
    """Where plain levels would show a factor's codes, or a variable that the model ignores."""
    design, model = analysis.fits[0].data.design, analysis.fits[0].model
    read = model._variables_read(variables := design.layout.levels.shape[-1])
    if analysis.use is None or not read or (len(read) == variables and not design.categories):
        return None
    return described(analysis.use, design, read)


def groups_in_words(analysis: Analysis) -> pd.DataFrame:
    stresses = [in_words(profile, analysis) for profile in analysis.fits[0].data.design.stresses]
    table = analysis.tables["groups"].assign(stress=stresses)
    return table.drop(columns="withdrawals", errors="ignore")


def in_words(profile: cy.Profile, analysis: Analysis) -> str:
    names = analysis.fits[0].data.design.stress_names or (analysis.unit or "",)
    if not analysis.fits[0].model._uses_stress and profile == cy.Constant(0):
        return "none"
    if analysis.fits[0].data.design.categories:
        return described(profile, analysis.fits[0].data.design)
    if isinstance(profile, cy.Constant):
        levels = profile.level if isinstance(profile.level, tuple) else (profile.level,)
        units = (*names, *[""] * len(levels))
        return ", ".join(f"{v:g} {unit}".strip() for v, unit in zip(levels, units, strict=False))
    if isinstance(profile, cy.Cyclic):
        period = "" if profile.period is None else f" of length {profile.period:g}"
        return (
            f"cycling between {profile.floor} and {profile.ceiling}, with "
            f"{100 * profile.tau:g}% of each cycle{period} at {profile.ceiling}"
        )
    return repr(profile)


def pvalue_method(analysis: Analysis) -> str:
    request = analysis.request
    if request.tolerate is not None:
        return f"valid with up to {100 * request.tolerate:g}% outliers in each group"
    return "" if request.bootstrap is None else f"from {request.bootstrap} bootstrap replications"
