"""An analysis as one self-contained HTML page, for a reader who does not know the method."""

import base64
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.plots.style import colour, literal, marked
from cyalt_jax.procedures.selection import GRID
from cyalt_jax.reports.analysis import ALL_CAUSES, Analysis
from cyalt_jax.reports.output import rendered
from cyalt_jax.reports.wording import facts, groups_in_words, pvalue_method, use_condition

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 54rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.findings { background: #eef5fa; border-left: 4px solid #0072B2; padding: .8rem 1rem .8rem 2rem }
.notes { background: #fdf5e3; border-left: 4px solid #E69F00; padding: .8rem 1rem .8rem 2rem }
li + li { margin-top: .4rem } .table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; text-align: left }
.number { text-align: right } .flagged { background: #fbe3c0; font-weight: 600 }
figure { margin: 1.2rem 0 } img { max-width: 100% }
figcaption, footer { color: #555; font-size: .9rem }
dt { font-weight: 600 } dd { margin: 0 0 .4rem } footer { margin-top: 2rem }
"""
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
_TITLES = {"stderr": "Standard error", "pvalue": "p-value", "beta": "β", "df": "Degrees of freedom"}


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
            f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
            _list(list(_findings(analysis)), "findings"),
            "<h2>Points to check</h2>" + _list(notes, "notes") if notes else "",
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
                f"{place}{whose}: {row.quantity} is {_shown(row.value)}, with "
                f"{_confidence(analysis)} limits {_shown(row.lower)} to {_shown(row.upper)}."
            )
            place = "In use" if analysis.use else place
    if "tests" in tables:
        for null, rows in (
            tables["tests"].query("beta == @robust.beta").groupby("hypothesis", sort=False)
        ):
            verdicts = ("is not rejected", "is rejected by one test of two", "is rejected")
            pvalues = " and ".join(map(_pvalue, rows["pvalue"]))
            verdict = verdicts[(rows["pvalue"] <= 0.05).sum()]
            yield f"“{null}” {verdict} at the 5% level (p {pvalues})."
    if analysis.diagnosis.flags.any():
        yield f"Check the records of these outlying counts: {analysis.diagnosis.verdict}."
    else:
        yield "No count stands out from the others."
    if "goodness_of_fit" in tables:
        pvalue = tables["goodness_of_fit"]["pvalue"].item()
        verdict = "are consistent with" if pvalue > 0.05 else "are not fully explained by"
        yield f"The counts {verdict} the model (goodness of fit, p {_pvalue(pvalue)})."


def _sections(analysis: Analysis) -> Iterator[str]:
    robust, tables, limits = analysis.fits[-1], analysis.tables, _confidence(analysis)
    design = robust.data.design
    yield "<h2>How to read this report</h2>"
    yield _text(
        "β sets how much the fit distrusts surprising counts. β = 0 is the classical maximum "
        "likelihood fit: the most precise if every count is right, but a few odd ones can drag it "
        "far. A larger β gives such counts less weight, at a small cost in precision. If the "
        "results agree across β, no odd count is driving them. Times are in the file's own unit."
    )
    yield "<h2>Life</h2>"
    if "life" in tables:
        yield _text(
            f"The {limits} limits cover the chance variation in this test. They assume that the "
            "model, and the way that units fail, still hold in use."
        )
        if robust.model.causes:
            yield _text(
                "A unit fails from whichever cause strikes first. The rows for one cause give the "
                "life with the other causes removed. They assume that the causes are independent, "
                "which the counts cannot confirm."
            )
        yield _table(tables["life"].drop(columns="stderr"))
    elif analysis.use or not robust.model._uses_stress:
        yield _text("No life that was asked for is finite. Give a lower --quantile, or --time.")
    else:
        yield _text("No use condition was given. Add --use to predict life in service.")
    yield _figure(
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
    yield _table(
        estimates.assign(meaning=estimates["parameter"].map(lambda n: meanings.get(n, "")))
    )
    if free := [name for name in robust.params if name not in analysis.known]:
        yield _figure(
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
        yield _text(
            "A p-value below 0.05 is evidence against the hypothesis; a larger one does not prove "
            f"it. Wald and Rao are two ways to ask the same question.{method}"
        )
        yield _table(tables["tests"].assign(test=tables["tests"]["test"].str.capitalize()))
    yield "<h2>The data, as understood</h2>"
    yield _table(groups_in_words(analysis))
    if not all(isinstance(profile, cy.Constant) for profile in design.stresses):
        yield _figure(
            lambda figure: cy.plots.stress(design, at=analysis.use, ax=figure.subplots()),
            "The stress on each group.",
            height=2.8,
        )
    yield _figure(
        lambda figure: cy.plots.counts(robust, ax=figure.subplots()),
        "Bars are the counts, and diamonds are what the fitted model expects.",
    )
    yield _text(
        "A count is marked as outlying only if chance is unlikely to explain its gap from the "
        "expected value, allowing for the number of counts. Weight is a count's say in the fit, "
        "from 0 to 1."
    )
    cells = tables["cells"].drop(columns=["residual", "influence", "pvalue"])
    cells = cells.round({"expected": 2, "weight": 2})
    cells = cells.rename(columns={"lower": "from", "upper": "to", "flag": "outlying"})
    yield _table(cells.assign(outlying=cells["outlying"].map({True: "yes", False: ""})))
    yield "<h2>Model</h2><dl>"
    yield from (
        f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in facts(analysis)
    )
    yield "</dl>"
    yield _text(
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


def _figure(draw: Callable[[Figure], Any], caption: str, height: float = 4.2) -> str:
    figure = Figure(figsize=(8.6, height), layout="constrained")
    draw(figure)
    source = "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _table(table: pd.DataFrame) -> str:
    styles = {name: ' class="number"' * (table[name].dtype.kind in "iuf") for name in table}

    def row(tag: str, texts: Mapping[str, str], flagged: Any = False) -> str:
        cells = "".join(f"<{tag}{styles[k]}>{escape(text)}</{tag}>" for k, text in texts.items())
        return f'<tr class="flagged">{cells}</tr>' if flagged else f"<tr>{cells}</tr>"

    rows = [row("th", {name: _TITLES.get(name, name.capitalize()) for name in table})]
    for record in table.to_dict("records"):
        texts = {name: _shown(value) for name, value in record.items()}
        texts |= (
            {"pvalue": _pvalue(record["pvalue"]).removeprefix("= ")} if "pvalue" in record else {}
        )
        rows.append(row("td", texts, record.get("outlying")))
    return '<div class="table"><table>' + "\n".join(rows) + "</table></div>"


def _shown(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    # A reliability just under 1 must not read as a certainty.
    if 0.999 < value < 1:
        return f"{value:.{min(2 - math.floor(math.log10(1 - value)), 16)}f}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def _pvalue(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else f"= {value:.2g}"


def _confidence(analysis: Analysis) -> str:
    return f"{100 * analysis.request.confidence:g}%"


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _list(items: list[str], style: str) -> str:
    return f'<ul class="{style}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"
