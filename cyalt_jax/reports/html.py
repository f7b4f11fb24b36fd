"""An analysis as one self-contained HTML page, for a reader who does not know the method."""

import math
import warnings
from collections.abc import Iterator
from html import escape

import numpy as np
from matplotlib.figure import Figure

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.plots.style import colour, literal, marked
from cyalt_jax.procedures.selection import GRID
from cyalt_jax.reports.analysis import Analysis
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
from cyalt_jax.reports.wording import facts, groups_in_words, pvalue_method, use_condition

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
    notes = list(dict.fromkeys([*analysis.notes, *gaps]))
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
        place = f"In use ({use_condition(analysis)})" if analysis.use else "As tested"
        life = tables["life"].query("beta == @robust.beta")
        whose = ", from all causes" if "cause" in life else ""
        for row in (life[life["cause"] == ALL_CAUSES] if whose else life).itertuples():
            yield (
                f"{place}{whose}: {row.quantity} is {shown(row.value)}, with "
                f"{_confidence(analysis)} limits {shown(row.lower)} to {shown(row.upper)}."
            )
            place = "In use" if analysis.use else place
    if "tests" in tables:
        for null, rows in (
            tables["tests"].query("beta == @robust.beta").groupby("hypothesis", sort=False)
        ):
            verdicts = ("is not rejected", "is rejected by one test of two", "is rejected")
            pvalues = " and ".join(map(pvalue_text, rows["pvalue"]))
            verdict = verdicts[(rows["pvalue"] <= 0.05).sum()]
            yield f"“{null}” {verdict} at the 5% level (p {pvalues})."
    if analysis.diagnosis.flags.any():
        yield f"Check the records of these outlying counts: {analysis.diagnosis.verdict}."
    else:
        yield "No count stands out from the others."
    if "goodness_of_fit" in tables:
        pvalue = tables["goodness_of_fit"]["pvalue"].item()
        verdict = "are consistent with" if pvalue > 0.05 else "are not fully explained by"
        yield f"The counts {verdict} the model (goodness of fit, p {pvalue_text(pvalue)})."


def _sections(analysis: Analysis) -> Iterator[str]:
    robust, tables, limits = analysis.fits[-1], analysis.tables, _confidence(analysis)
    design = robust.data.design
    yield "<h2>How to read this report</h2>"
    yield paragraph(
        "β sets how much the fit distrusts surprising counts. β = 0 is the classical maximum "
        "likelihood fit: the most precise if every count is right, but a few odd ones can drag it "
        "far. A larger β gives such counts less weight, at a small cost in precision. If the "
        "results agree across β, no odd count is driving them. Times are in the file's own unit."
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
                "which the counts cannot confirm."
            )
        yield table_of(tables["life"].drop(columns="stderr"))
    elif analysis.use or not robust.model._uses_stress:
        yield paragraph("No life that was asked for is finite. Give a lower --quantile, or --time.")
    else:
        yield paragraph("No use condition was given. Add --use to predict life in service.")
    yield figure_of(
        lambda figure: cy.plots.probability(
            robust, at=analysis.use, confidence=analysis.request.confidence, ax=figure.subplots()
        ),
        "Points are the shares found failed at each inspection, and lines are the fitted model. "
        "Points near their line support the model. Shares of 0% and 100% cannot be drawn.",
    )
    yield "<h2>Estimates</h2>"
    estimates = tables["estimates"]
    causes = robust.model.causes
    meanings = {
        f"{c}_{name}": text for c in causes for name, text in _MEANINGS.items()
    } or _MEANINGS
    yield table_of(
        estimates.assign(meaning=estimates["parameter"].map(lambda n: meanings.get(n, "")))
    )
    if free := [name for name in robust.params if name not in analysis.known]:
        yield figure_of(
            lambda figure: _along_beta(figure, analysis, free),
            f"Each estimate against β, with {limits} limits. A line that is flat next to the width "
            "of its band means that outliers play no part.",
            height=2.7 * math.ceil(len(free) / 3),
        )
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
    yield "<h2>The data, as understood</h2>"
    yield table_of(groups_in_words(analysis))
    if not all(isinstance(profile, cy.Constant) for profile in design.stresses):
        yield figure_of(
            lambda figure: cy.plots.stress(design, at=analysis.use, ax=figure.subplots()),
            "The stress on each group.",
            height=2.8,
        )
    yield figure_of(
        lambda figure: cy.plots.counts(robust, ax=figure.subplots()),
        "Bars are the counts, and diamonds are what the fitted model expects.",
    )
    yield paragraph(
        "A count is marked as outlying only if chance is unlikely to explain its gap from the "
        "expected value, allowing for the number of counts. Weight is a count's say in the fit, "
        "from 0 to 1."
    )
    cells = tables["cells"].drop(columns=["residual", "influence", "pvalue"])
    cells = cells.round({"expected": 2, "weight": 2})
    cells = cells.rename(columns={"lower": "from", "upper": "to", "flag": "outlying"})
    yield table_of(cells.assign(outlying=cells["outlying"].map({True: "yes", False: ""})))
    yield "<h2>Model</h2><dl>"
    yield from (
        f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in facts(analysis)
    )
    yield "</dl>"
    yield paragraph(
        "F(t) is the share failed by time t. Each moment at a stress s uses up life at the rate "
        "1 / scale, and u is the total used. The fit minimises the density power divergence."
    )


def _along_beta(figure: Figure, analysis: Analysis, names: list[str]) -> None:
    """As `cy.plots.along_beta`, but with one fit at each beta for all the panels."""
    first, confidence = analysis.fits[0], analysis.request.confidence
    curves = np.full((len(names), 3, len(GRID)), np.nan)
    for i, beta in enumerate(GRID):
        try:
            fit = cy.fit(first.data, beta=beta, model=first.model, known=analysis.known)
        except cy.EstimationError as error:
            warn(f"The plot has a gap at beta = {beta:g}. {error}")
            continue
        table = fit.to_frame(confidence=confidence).set_index("parameter")
        curves[..., i] = table.loc[names, ["estimate", "lower", "upper"]]
    for i, (name, (estimate, lower, upper)) in enumerate(zip(names, curves, strict=True)):
        ax = figure.add_subplot(math.ceil(len(names) / 3), min(len(names), 3), i + 1)
        ax.plot(GRID, estimate, **marked(0))
        ax.fill_between(GRID, lower, upper, color=colour(0), alpha=0.15, linewidth=0)
        ax.set(xlabel="β", ylabel=literal(name))
        ax.spines[["top", "right"]].set_visible(False)


def _confidence(analysis: Analysis) -> str:
    return f"{100 * analysis.request.confidence:g}%"
