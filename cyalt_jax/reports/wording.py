"""The words that every form of an analysis shares."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.data.variables import levels_tested
from cyalt_jax.model.hypothesis import equalities
from cyalt_jax.reports.life import quantile_label
from cyalt_jax.reports.rounding import supported
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.stress.profile_text import described

CAUSES = "taken to be independent; the life for one cause is that with the others removed"
_MOST_GROUPS, _EXCERPT, _MOST_TIMES = 30, 10, 12
_MOST_ROWS = {"cells": 120, "records": 40}


class Excerpt(NamedTuple):
    """A table for reading. If it leaves rows out, `remark` says so."""

    table: pd.DataFrame
    remark: str


TABLES = {
    "forecast": "Failures in the coming period, with prediction limits{spanning}",
    "columns": "The columns, as understood",
    "groups": "The groups, as understood",
    "cells": "The counts, as understood, against a robust fit",
    "records": "The records, as understood, and their residuals",
    "estimates": "Estimates, with {limits}",
    "weibull_shape": "The Weibull shape, 1 / sigma, with {limits}",
    "fits": "Fits",
    "distributions": "The usual distributions, best first{choice}",
    "group_tests": "The joint model against separate fits of the groups",
    "group_fits": "Each group's {life}: fitted, alone, and in use without the group",
    "tests": "Tests",
    "life": "Life at the use condition, with {life_limits}{spanning}",
    "life_by_distribution": "Life by each plausible distribution, with {life_limits}",
    "acceleration": "Acceleration factors, with {limits}",
    "goodness_of_fit": "Goodness of fit: deviance, with a bootstrap p-value",
}


def headings(analysis: Analysis) -> dict[str, str]:
    """Those of the analysis's tables, in order."""
    settings = analysis.settings
    words = {
        "limits": settings.limits_in_words(),
        "life_limits": settings.limits_in_words(settings.side),
        "life": quantile_label(settings.shares[0]),
        "choice": "; the data chose among them" * analysis.is_chosen,
        "spanning": ", allowing for each plausible distribution"
        * ("life_by_distribution" in analysis.tables),
    }
    return {name: text.format(**words) for name, text in TABLES.items() if name in analysis.tables}


def facts(analysis: Analysis) -> list[tuple[str, str]]:
    data, model, settings = analysis.data, analysis.model, analysis.settings
    names = data.design.stress_names or ((settings.unit,) if settings.unit else ())
    has_energy = any(name.endswith("activation_energy") for name in model.parameters)
    in_ev = ", activation_energy in eV" if has_energy else ""
    in_ev += ", the slope of arrhenius in eV" if "arrhenius(" in model.equation else ""
    lines = {
        "Data": data.headline,
        "Units": data._units_by_kind if isinstance(data, cy.Lifetimes) else "",
        "Time": settings.time_unit,
        "Stress": ", ".join(_with_range(name, data.design) for name in names),
        "Model": f"{model}{in_ev}",
        "Distribution": "chosen by the data" if analysis.is_chosen else "",
        "Equation": model.equation,
        "Causes": CAUSES if model.causes else "",
        "Known": equalities(settings.known),
        "Use condition": use_condition(analysis),
    }
    if analysis.diagnosis is not None:
        robust = analysis.fits[-1]
        lines |= {
            "Covariance": _covariance(analysis),
            "Loss": robust.loss if robust.loss != "dpd" and robust.beta else "",
            "P-values": pvalue_method(analysis),
            analysis.diagnosis._heading: analysis.diagnosis.verdict,
            "Groups at fault": _groups_at_fault(analysis),
        }
    return [(label, text) for label, text in lines.items() if text]


def _groups_at_fault(analysis: Analysis) -> str:
    flagged = [check for check in analysis.checks if check.flagged]
    suspects = dict.fromkeys(label for check in flagged for label in check.suspects)
    return (" or ".join(suspects) or "they differ") + "; see the notes" if flagged else ""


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


def joined(words: Sequence[str], last: str) -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def amount(row: Any, unit: str, analysis: Analysis) -> str:
    """A row of a table of life, such as "820 hours (95% profile limits 610 to 1,100)"."""
    settings = analysis.settings
    value, lower, upper = supported(row["value"], row["lower"], row["upper"])
    percent = f"{100 * settings.confidence:g}%"
    if not analysis.fits:
        return f"at least {lower}{unit}, with {percent} confidence"
    limits = {
        "both": f"{settings.limits_in_words()} {lower} to {upper}",
        "lower": f"at least {lower}, with {percent} confidence",
        "upper": f"at most {upper}, with {percent} confidence",
    }
    return f"{value}{unit} ({limits[settings.side]})"


def time_unit(analysis: Analysis) -> str:
    return f" {analysis.settings.time_unit}" if analysis.settings.time_unit else ""


def use_condition(analysis: Analysis) -> str:
    if analysis.settings.use is None:
        return ""
    return use_by_name(analysis) or in_words(analysis.settings.use, analysis)


def use_by_name(analysis: Analysis) -> str | None:
    """Where plain levels would show a factor's codes, or a variable that the model ignores."""
    design, model = analysis.data.design, analysis.model
    read = model._variables_read(variables := design.layout.levels.shape[-1])
    if (
        analysis.settings.use is None
        or not read
        or (len(read) == variables and not design.categories)
    ):
        return None
    return described(analysis.settings.use, design, read)


def groups_in_words(analysis: Analysis) -> Excerpt:
    table, design = analysis.tables["groups"], analysis.data.design
    shown = len(table) if len(table) <= _MOST_GROUPS else _EXCERPT
    stresses = [in_words(profile, analysis) for profile in design.stresses[:shown]]
    rows = table.head(shown).assign(stress=stresses).drop(columns="withdrawals", errors="ignore")
    if "inspections" in rows:
        rows["inspections"] = rows["inspections"].map(_abridged)
    rows.insert(rows.columns.get_loc("units") + 1, "failures", rows.pop("failures"))
    return _excerpt(rows, len(table), f"first {shown} of {len(table):,} groups", analysis)


def _abridged(schedule: str) -> str:
    times = schedule.split(", ")
    if len(times) <= _MOST_TIMES:
        return schedule
    return f"{', '.join(times[:3])}, ..., {times[-1]} ({len(times):,} in all)"


def possible_tests(analysis: Analysis) -> pd.DataFrame:
    """The tests of groups that the design allows, less a sum that has only one term."""
    tests = analysis.tables["group_tests"].query("df > 0").round({"statistic": 4})
    return tests.drop_duplicates(["beta", "statistic", "df"])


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
    which = f"{len(rows)} of {len(table):,} {name} furthest from the fit"
    return _excerpt(rows, len(table), which, analysis)


def _excerpt(rows: pd.DataFrame, total: int, which: str, analysis: Analysis) -> Excerpt:
    remark = analysis.worded(f"These are the {which}. The report's `tables` hold them all.")
    return Excerpt(rows, "" if len(rows) == total else remark)


def in_words(profile: cy.Profile, analysis: Analysis) -> str:
    names = analysis.data.design.stress_names or (analysis.settings.unit or "",)
    if names == ("",) and not analysis.model._uses_stress and profile == cy.Constant(0):
        return "none"
    if analysis.data.design.categories:
        return described(profile, analysis.data.design)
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


def unsaid(notes: Iterable[str], findings: Sequence[str]) -> list[str]:
    """The notes that the findings do not already hold, whatever the beta that they name."""
    said = " ".join(findings)
    return [n for n in dict.fromkeys(notes) if re.sub(r"^At beta = \S+: ", "", n) not in said]


def pvalue_method(analysis: Analysis) -> str:
    settings = analysis.settings
    if settings.tolerate is not None:
        return f"valid with up to {100 * settings.tolerate:g}% outliers in each group"
    is_asked = isinstance(settings.bootstrap, int)
    return f"from {settings.bootstrap} bootstrap replications" if is_asked else ""
