"""An analysis as one self-contained HTML page, for a reader who does not know the method."""

import warnings
from collections.abc import Iterator
from html import escape
from itertools import starmap

import cyalt_jax as cy
from cyalt_jax.reports.analysis import Analysis
from cyalt_jax.reports.figures import beta_figures, data_figures, probability_figures
from cyalt_jax.reports.life import ALL_CAUSES
from cyalt_jax.reports.markup import (
    STYLE,
    bullets,
    figure_of,
    paragraph,
    pvalue_text,
    shown,
    table_of,
)
from cyalt_jax.reports.messages import in_command_terms
from cyalt_jax.reports.wording import (
    Excerpt,
    facts,
    groups_in_words,
    pvalue_method,
    rows_in_words,
    use_condition,
)

_MEANINGS = {
    "alpha0": "sets the overall scale of life, on a log scale",
    "alpha1": "change in log life per unit of stress",
    "activation_energy": "in eV: how strongly heat shortens life",
    "exponent": "life falls as this power of the stress",
    "sigma": "scatter of log life between units",
    "shape": "shape of the life distribution",
    "fraction": "share of the units that can fail",
    "weak_share": "share of the units that are weak",
    "weak_ratio": "scale of the weak units' life, over that of the others",
}


def as_html(analysis: Analysis) -> str:
    title = escape(f"Life test analysis: {analysis.source}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cy.CyaltWarning)
        sections = "\n".join(_sections(analysis))
    gaps = [str(w.message) for w in caught if issubclass(w.category, cy.CyaltWarning)]
    notes = list(dict.fromkeys([*analysis.notes, *map(in_command_terms, gaps)]))
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
            bullets(list(_findings(analysis)), "findings"),
            "<h2>Points to check</h2>" + bullets(notes, "notes") if notes else "",
            sections,
            f"<footer>Made with cyalt-jax {cy.__version__}.</footer></body></html>\n",
        ]
    )


def _findings(analysis: Analysis) -> Iterator[str]:
    robust, tables = analysis.fits[-1], analysis.tables
    which = f"the {'robust' if robust.beta else 'classical'} fit (β = {robust.beta:g})"
    yield f"The test had {robust.data.headline}. These findings are from {which}."
    if "life" in tables:
        place = f"In use ({use_condition(analysis)})" if analysis.settings.use else "As tested"
        life = tables["life"].query("beta == @robust.beta")
        whose = ", from all causes" if "cause" in life else ""
        for row in (life[life["cause"] == ALL_CAUSES] if whose else life).itertuples():
            yield (
                f"{place}{whose}: {row.quantity} is {shown(row.value)}, with "
                f"{_confidence(analysis)} limits {shown(row.lower)} to {shown(row.upper)}."
            )
            place = "In use" if analysis.settings.use else place
    if "tests" in tables:
        for null, rows in (
            tables["tests"].query("beta == @robust.beta").groupby("hypothesis", sort=False)
        ):
            verdicts = ("is not rejected", "is rejected by one test of two", "is rejected")
            pvalues = " and ".join(map(pvalue_text, rows["pvalue"]))
            verdict = verdicts[(rows["pvalue"] <= 0.05).sum()]
            yield f"“{null}” {verdict} at the 5% level (p {pvalues})."
    noun = _noun(analysis)
    if analysis.diagnosis.flags.any():
        yield f"Check the records of these outlying {noun}s: {analysis.diagnosis.verdict}."
    else:
        yield f"No {noun} stands out from the others."
    if "goodness_of_fit" in tables:
        pvalue = tables["goodness_of_fit"]["pvalue"].item()
        verdict = "are consistent with" if pvalue > 0.05 else "are not fully explained by"
        yield f"The {noun}s {verdict} the model (goodness of fit, p {pvalue_text(pvalue)})."


def _sections(analysis: Analysis) -> Iterator[str]:
    robust, tables, limits = analysis.fits[-1], analysis.tables, _confidence(analysis)
    noun = _noun(analysis)
    yield "<h2>How to read this report</h2>"
    yield paragraph(
        f"β sets how much the fit distrusts surprising {noun}s. β = 0 is the classical maximum "
        f"likelihood fit: the most precise if every {noun} is right, but a few odd ones can drag "
        f"it far. A larger β gives such {noun}s less weight, at a small cost in precision. If the "
        f"results agree across β, no odd {noun} is driving them. Times are in the file's own unit."
    )
    yield "<h2>Life</h2>"
    if "life" in tables:
        yield paragraph(
            f"The {limits} limits cover the chance variation in this test. They assume that the "
            "model, and the way that units fail, still hold in use."
        )
        if robust.model.causes:
            yield paragraph(
                "A unit fails from whichever cause strikes first. The rows for one cause give the "
                "life with the other causes removed. They assume that the causes are independent, "
                "which the data cannot confirm."
            )
        yield table_of(tables["life"].drop(columns="stderr"))
    elif analysis.settings.use or not robust.model._uses_stress:
        yield paragraph("No life that was asked for is finite. Give a lower --quantile, or --time.")
    else:
        yield paragraph("No use condition was given. Add --use to predict life in service.")
    yield from starmap(figure_of, probability_figures(analysis))
    yield "<h2>Estimates</h2>"
    estimates = tables["estimates"]
    causes = robust.model.causes
    meanings = {
        f"{c}_{name}": text for c in causes for name, text in _MEANINGS.items()
    } or _MEANINGS
    yield table_of(
        estimates.assign(meaning=estimates["parameter"].map(lambda n: meanings.get(n, "")))
    )
    yield from starmap(figure_of, beta_figures(analysis))
    if "tests" in tables:
        yield "<h2>Tests</h2>"
        method = (
            f" These p-values are {pvalue_method(analysis)}." if pvalue_method(analysis) else ""
        )
        yield paragraph(
            "A p-value below 0.05 is evidence against the hypothesis; a larger one does not prove "
            f"it. Wald and Rao are two ways to ask the same question.{method}"
        )
        yield table_of(tables["tests"].assign(test=tables["tests"]["test"].str.capitalize()))
    yield from _data_section(analysis)
    yield "<h2>Model</h2><dl>"
    yield from (
        f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in facts(analysis)
    )
    yield "</dl>"
    yield paragraph(
        "F(t) is the share failed by time t. Each moment at a stress s uses up life at the rate "
        "1 / scale, and u is the total used. The fit minimises the density power divergence."
    )


def _data_section(analysis: Analysis) -> Iterator[str]:
    yield "<h2>The data, as understood</h2>"
    yield table_of(analysis.tables["columns"])
    yield from _excerpt(groups_in_words(analysis))
    yield from starmap(figure_of, data_figures(analysis))
    rows, remark = rows_in_words(analysis)
    if "cells" in analysis.tables:
        yield paragraph(
            "A count is marked as outlying only if chance is unlikely to explain its gap from the "
            "expected value, allowing for the number of counts. Weight is a count's say in the "
            "fit, from 0 to 1."
        )
    else:
        yield paragraph(
            "A record is marked as outlying only if chance is unlikely to explain so early or late "
            "a life, allowing for the number of units. Its residual is in standard deviations, "
            "and is negative if early. Weight is its say in the fit, from 0 to 1."
        )
    names = {"lower": "from", "upper": "to", "flag": "outlying"}
    yield from _excerpt(Excerpt(rows.drop(columns="pvalue").rename(columns=names), remark))


def _excerpt(excerpt: Excerpt) -> list[str]:
    return [table_of(excerpt.table), *([paragraph(excerpt.remark)] if excerpt.remark else [])]


def _noun(analysis: Analysis) -> str:
    return "count" if "cells" in analysis.tables else "lifetime"


def _confidence(analysis: Analysis) -> str:
    return f"{100 * analysis.settings.confidence:g}%"
