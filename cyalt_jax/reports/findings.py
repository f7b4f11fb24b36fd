"""The sentences that a report leads with."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.reports.choice_text import about_the_distribution
from cyalt_jax.reports.forecast import forecast_sentences
from cyalt_jax.reports.gap import explained, gap_of
from cyalt_jax.reports.life import from_all_causes, quantile_label
from cyalt_jax.reports.rounding import pvalue_text, supported
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.reports.wording import amount, time_unit, use_condition


def findings(analysis: Analysis) -> Iterator[str]:
    if not analysis.fits:
        yield f"The test had {analysis.data.headline}, so it gives only lower limits on life."
        yield from _lives(analysis, both=False)
        return
    yield from forecast_sentences(analysis)
    robust, gap = analysis.fits[-1], gap_of(analysis)
    which = f"the {'robust' if robust.beta else 'classical'} fit (β = {robust.beta:g})"
    opening = f"The test had {analysis.data.headline}."
    if gap is None or not analysis.settings.predicts:
        yield f"{opening} These findings are from {which}."
    else:
        yield f"{opening} The classical fit (β = 0) and {which} differ, so life is given by both."
    # A misfit of the groups undermines every figure, so it comes before them.
    is_misfit = any(check.flagged for check in analysis.checks)
    yield from _groups(analysis) if is_misfit else ()
    yield from _lives(analysis, both=gap is not None)
    if gap is not None:
        yield explained(analysis, gap)
    yield from about_the_distribution(analysis)
    yield from () if is_misfit else _groups(analysis)
    for part in (_weibull_shape, _tests, _outliers, _goodness):
        yield from part(analysis)


def _life_rows(analysis: Analysis, beta: float) -> pd.DataFrame:
    """From all causes, by quantity."""
    life = analysis.tables.get("life", pd.DataFrame(columns=["beta", "quantity", "value"]))
    return from_all_causes(life, beta).drop_duplicates("quantity").set_index("quantity")


def _lives(analysis: Analysis, *, both: bool) -> Iterator[str]:
    settings = analysis.settings
    classical = _life_rows(analysis, 0)
    leading = _life_rows(analysis, analysis.fits[-1].beta) if analysis.fits else classical
    place = f"In use ({use_condition(analysis)})" if settings.use else "As tested"
    whose = ", from all causes" if analysis.model.causes else ""
    for quantity, row in leading.iterrows():
        unit = "" if "reliability" in quantity else time_unit(analysis)
        life = amount(row, unit, analysis)
        if both and quantity in classical.index:
            other = amount(classical.loc[quantity], unit, analysis)
            life = f"{other} by the classical fit, and {life} by the robust one"
        yield f"{place}{whose}: {quantity} is {life}."
        # The condition is spelt out once.
        place = "In use" if settings.use else place


def _groups(analysis: Analysis) -> Iterator[str]:
    """The first check that finds a misfit, or else the most robust one."""
    if not analysis.checks:
        return
    flagged, robust = [check for check in analysis.checks if check.flagged], analysis.checks[-1]
    check = flagged[0] if flagged else robust
    # If nothing could be tested, the note says so in more detail.
    if check.notes and not check.tests["df"].any():
        yield check.notes[0]
        return
    at_beta = f"At β = {check.beta:g}: " if 0 < len(flagged) < len(analysis.checks) else ""
    sentences = [at_beta + check.verdict, *_without_suspect(check, analysis)]
    has_outliers = analysis.diagnosis is not None and analysis.diagnosis.flags.any()
    if flagged and has_outliers and not robust.flagged:
        sentences.append("The robust fit finds no such misfit, so the outliers below may cause it.")
    yield " ".join([*sentences, *check.notes[:1]])


def _without_suspect(check: cy.GroupCheck, analysis: Analysis) -> Iterator[str]:
    suspects = check.groups[check.groups["flag"]]
    if len(suspects) == 1 and np.isfinite(life := suspects.iloc[0].get("without", np.nan)):
        yield (
            f"Without group {suspects['group'].item()}, {quantile_label(check.probability)} "
            f"in use is {supported(life)[0]}{time_unit(analysis)}."
        )


def _weibull_shape(analysis: Analysis) -> Iterator[str]:
    table = analysis.tables.get("weibull_shape", pd.DataFrame(columns=["beta"]))
    for row in table[table["beta"] == analysis.fits[-1].beta].to_dict("records"):
        value, lower, upper = supported(row["estimate"], row["lower"], row["upper"])
        whose = f" of {row['cause']}" if "cause" in row else ""
        if row["lower"] == row["upper"]:
            yield f"The Weibull shape{whose} is taken to be {value}."
            continue
        meaning = "the failure rate may be constant"
        if row["lower"] > 1 or row["upper"] < 1:
            meaning = f"the failure rate {'rises' if row['lower'] > 1 else 'falls'} with age"
        yield f"The Weibull shape{whose} is {value} ({lower} to {upper}): {meaning}."


def _tests(analysis: Analysis) -> Iterator[str]:
    if "tests" not in analysis.tables:
        return
    tests = analysis.tables["tests"]
    robust = tests[tests["beta"] == analysis.fits[-1].beta]
    for null, rows in robust.groupby("hypothesis", sort=False):
        verdicts = ("is not rejected", "is rejected by one test of two", "is rejected")
        pvalues = " and ".join(
            pvalue_text(row.pvalue) + " by the bootstrap" * (row.kind_of_pvalue == "bootstrap")
            for row in rows.itertuples()
        )
        verdict = verdicts[(rows["pvalue"] <= 0.05).sum()]
        yield f"“{null}” {verdict} at the 5% level (p {pvalues})."


def _outliers(analysis: Analysis) -> Iterator[str]:
    if analysis.diagnosis is not None and analysis.diagnosis.flags.any():
        yield f"Check the records of these outlying {analysis.noun}s: {analysis.diagnosis.verdict}."
    else:
        yield f"No single {analysis.noun} is further out than chance can explain."


def _goodness(analysis: Analysis) -> Iterator[str]:
    if "goodness_of_fit" not in analysis.tables:
        return
    pvalue, noun = analysis.tables["goodness_of_fit"]["pvalue"].item(), analysis.noun
    test = f"(goodness of fit, p {pvalue_text(pvalue)})"
    if pvalue <= 0.05:
        yield f"The {noun}s are not fully explained by the model {test}."
    elif any(check.flagged for check in analysis.checks):
        yield f"The overall test is too blunt to see the groups' misfit {test}."
    else:
        yield f"The {noun}s are consistent with the model {test}."
