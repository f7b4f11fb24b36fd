"""The words that every form of an analysis shares."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.data.hypothesis import equalities
from cyalt_jax.data.variables import levels_tested
from cyalt_jax.model.profile_text import described
from cyalt_jax.reports.analysis import Analysis

CAUSES = "taken to be independent; the life for one cause is that with the others removed"
_MOST_GROUPS, _EXCERPT = 30, 10
_MOST_ROWS = {"cells": 120, "records": 40}


class Excerpt(NamedTuple):
    """A table for reading. If it leaves rows out, `remark` says so."""

    table: pd.DataFrame
    remark: str


def headings(confidence: float) -> dict[str, str]:
    """Every table that an analysis can have, in order."""
    limits = f"with {100 * confidence:g}% limits"
    return {
        "columns": "The columns, as understood",
        "groups": "The groups, as understood",
        "cells": "The counts, as understood, against a robust fit",
        "records": "The records, as understood, and their residuals",
        "estimates": f"Estimates, {limits}",
        "fits": "Fits",
        "tests": "Tests",
        "life": f"Life at the use condition, {limits}",
        "goodness_of_fit": "Goodness of fit: deviance, with a bootstrap p-value",
    }


def facts(analysis: Analysis) -> list[tuple[str, str]]:
    fit = analysis.fits[0]
    names = fit.data.design.stress_names or (
        (analysis.settings.unit,) if analysis.settings.unit else ()
    )
    has_energy = any(name.endswith("activation_energy") for name in fit.params)
    in_ev = ", activation_energy in eV" if has_energy else ""
    in_ev += ", the slope of arrhenius in eV" if "arrhenius(" in fit.model.equation else ""
    lines = {
        "Data": fit.data.headline,
        "Units": fit.data._units_by_kind if isinstance(fit.data, cy.Lifetimes) else "",
        "Stress": ", ".join(_with_range(name, fit.data.design) for name in names),
        "Model": f"{fit.model}{in_ev}",
        "Equation": fit.model.equation,
        "Causes": CAUSES if fit.model.causes else "",
        "Known": equalities(analysis.fit_options["known"]),
        "Use condition": use_condition(analysis),
        "Covariance": _covariance(analysis),
        "Loss": fit.loss if fit.loss != "dpd" and analysis.fits[-1].beta else "",
        "P-values": pvalue_method(analysis),
        analysis.diagnosis._heading: analysis.diagnosis.verdict,
    }
    return [(label, text) for label, text in lines.items() if text]


def _with_range(name: str, design: cy.Design) -> str:
    """With the levels tested, if the table of groups is too long to show them all."""
    if len(design.units) <= _MOST_GROUPS or name not in (design.stress_names or ()):
        return name
    if name in design.categories:
        return f"{name} ({', '.join(design.categories[name])})"
    levels = levels_tested(design)[:, (design.stress_names or ()).index(name)]
    return f"{name} ({levels.min():g} to {levels.max():g})"


def _covariance(analysis: Analysis) -> str:
    first, last = analysis.fits[0].covariance, analysis.fits[-1].covariance
    if first != last:
        return f"{first} at beta = 0, and {last} above it"
    return "" if first == "expected" else first


def use_condition(analysis: Analysis) -> str:
    if analysis.settings.use is None:
        return ""
    return use_by_name(analysis) or in_words(analysis.settings.use, analysis)


def use_by_name(analysis: Analysis) -> str | None:
    """Where plain levels would show a factor's codes, or a variable that the model ignores."""
    design, model = analysis.fits[0].data.design, analysis.fits[0].model
    read = model._variables_read(variables := design.layout.levels.shape[-1])
    if (
        analysis.settings.use is None
        or not read
        or (len(read) == variables and not design.categories)
    ):
        return None
    return described(analysis.settings.use, design, read)


def groups_in_words(analysis: Analysis) -> Excerpt:
    table, design = analysis.tables["groups"], analysis.fits[0].data.design
    shown = len(table) if len(table) <= _MOST_GROUPS else _EXCERPT
    stresses = [in_words(profile, analysis) for profile in design.stresses[:shown]]
    rows = table.head(shown).assign(stress=stresses).drop(columns="withdrawals", errors="ignore")
    rows.insert(rows.columns.get_loc("units") + 1, "failures", rows.pop("failures"))
    return _excerpt(rows, len(table), f"first {shown} of {len(table):,} groups")


def rows_in_words(analysis: Analysis) -> Excerpt:
    """The cells or the records. Of many, those that are furthest from the fit."""
    name = "cells" if "cells" in analysis.tables else "records"
    table = rows = analysis.tables[name]
    if len(table) > _MOST_ROWS[name]:
        furthest = np.lexsort((-table["residual"].abs(), table["pvalue"]))
        rows = table.iloc[furthest[: np.clip(table["flag"].sum(), _EXCERPT, _MOST_ROWS[name])]]
    rows = rows.round({"expected": 2, "residual": 2, "weight": 2})
    rows = rows.assign(flag=rows["flag"].map({True: "yes", False: ""}))
    # A record's place in its distribution says more than a count expected as far out.
    rows = rows.drop(columns=["influence", "residual" if name == "cells" else "expected"])
    return _excerpt(rows, len(table), f"{len(rows)} of {len(table):,} {name} furthest from the fit")


def _excerpt(rows: pd.DataFrame, total: int, which: str) -> Excerpt:
    whole = len(rows) == total
    return Excerpt(rows, "" if whole else f"These are the {which}. --csv and --json hold them all.")


def in_words(profile: cy.Profile, analysis: Analysis) -> str:
    names = analysis.fits[0].data.design.stress_names or (analysis.settings.unit or "",)
    if names == ("",) and not analysis.fits[0].model._uses_stress and profile == cy.Constant(0):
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
    settings = analysis.settings
    if settings.tolerate is not None:
        return f"valid with up to {100 * settings.tolerate:g}% outliers in each group"
    return "" if settings.bootstrap is None else f"from {settings.bootstrap} bootstrap replications"
