"""An analysis as self-contained HTML, for a reader who does not know the method."""

import re
from collections.abc import Iterator, Sequence
from html import escape
from itertools import starmap

import cyalt_jax as cy
from cyalt_jax.errors import collected_warnings
from cyalt_jax.reports import figures
from cyalt_jax.reports.life import LARGE_SAMPLE_COLUMNS, quantile_label
from cyalt_jax.reports.markup import STYLE, bullets, figure_of, paragraph, table_of
from cyalt_jax.reports.settings import Analysis
from cyalt_jax.reports.wording import (
    Excerpt,
    facts,
    groups_in_words,
    possible_tests,
    pvalue_method,
    rows_in_words,
    unsaid,
)

_MEANINGS = {
    "alpha0": "sets the overall scale of life, on a log scale.",
    "alpha1": "is the change in log life per unit of stress.",
    r"activation_energy|arrhenius_[^\W_]+": "is in eV, and says how strongly heat shortens life.",
    "exponent": "is the power of the stress by which life falls.",
    r"log_[^\W_]+": "is the power of that stress to which life is proportional.",
    "sigma": "is the scatter of log life between units.",
    "shape": "is the shape of the life distribution.",
    "fraction": "is the share of the units that can fail.",
    "weak_share": "is the share of the units that are weak.",
    "weak_ratio": "is the scale of the weak units' life, over that of the others.",
}
_GROUP_TESTS = {
    "link": "Do the groups' lives follow the link?",
    "shapes": "Do the groups share one shape?",
    "both": "Both at once",
}


def as_page(analysis: Analysis, content: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_title(analysis)}</title></head><body>\n{content}\n</body></html>\n"
    )


def as_element(analysis: Analysis, findings: Sequence[str]) -> str:
    """The report with its style, to stand in a page or in a notebook."""
    results = [_forecast, _guide, _life, _groups, _distributions, _estimates, _tests]
    parts = [*(results if analysis.fits else [_life]), _data, _model]
    with collected_warnings() as gaps:
        sections = "\n".join(piece for part in parts for piece in part(analysis))
    notes = unsaid([*analysis.worded_notes, *map(analysis.worded, gaps)], findings)
    return "\n".join(
        [
            f'<div class="cyalt-report"><style>{STYLE}</style><h1>{_title(analysis)}</h1>',
            bullets(findings, "findings"),
            "<h2>Points to check</h2>" + bullets(notes, "notes") if notes else "",
            sections,
            f"<footer>Made with cyalt-jax {cy.__version__}.</footer></div>",
        ]
    )


def _title(analysis: Analysis) -> str:
    return escape(f"Life test analysis: {analysis.source}")


def _forecast(analysis: Analysis) -> Iterator[str]:
    if "forecast" in analysis.tables:
        yield "<h2>Forecast</h2>"
        yield paragraph(
            "The limits allow both for chance among the units and for what the test leaves "
            "uncertain, the choice of distribution included. Failed units are not replaced."
        )
        yield table_of(analysis.tables["forecast"])
        yield from starmap(figure_of, figures.forecast_figures(analysis))


def _guide(analysis: Analysis) -> Iterator[str]:
    noun, unit = analysis.noun, analysis.settings.time_unit or "the data's own unit"
    yield "<h2>How to read this report</h2>"
    yield paragraph(
        f"β sets how much the fit distrusts surprising {noun}s. β = 0 is the classical maximum "
        f"likelihood fit: the most precise if every {noun} is right, but a few odd ones can drag "
        f"it far. A larger β gives such {noun}s less weight, at a small cost in precision. If the "
        f"results agree across β, no odd {noun} is driving them. Times are in {unit}. Figures "
        "are rounded to what their limits support."
    )


def _life(analysis: Analysis) -> Iterator[str]:
    settings, tables = analysis.settings, analysis.tables
    yield "<h2>Life</h2>"
    if not analysis.fits:
        yield paragraph(
            "Had life been shorter than these limits, so good a result would have had a chance "
            f"below {100 - 100 * settings.confidence:g}%."
        )
        yield table_of(tables["life"], ["beta", "value", "stderr", "upper"])
        return
    if "life" in tables:
        beside = " The large-sample limits beside them are less reliable with few failures."
        yield paragraph(
            f"Each figure has {settings.limits_in_words(settings.side)}, for the chance variation "
            f"in this test.{beside if LARGE_SAMPLE_COLUMNS[0] in tables['life'] else ''} Limits "
            "assume that the model, and the way that units fail, still hold in use."
        )
        if analysis.model.causes:
            yield paragraph(
                "A unit fails from whichever cause strikes first. The rows for one cause give the "
                "life with the other causes removed. They assume that the causes are independent, "
                "which the data cannot confirm."
            )
        yield table_of(tables["life"], ["stderr", *_unasked_side(analysis)])
        if "life_by_distribution" in tables:
            yield paragraph(
                "The data cannot choose between these distributions, so the limits above span "
                "those of each. All else in this report is from the first, which fits best."
            )
            hidden = ["stderr", *LARGE_SAMPLE_COLUMNS, *_unasked_side(analysis)]
            yield table_of(tables["life_by_distribution"], hidden)
    elif settings.predicts:
        advice = "No life that was asked for is finite. Give lower `probabilities`, or `times`."
        yield paragraph(analysis.worded(advice))
    else:
        yield paragraph(analysis.worded("No use condition was given. Add `at` to predict life."))
    yield from starmap(figure_of, figures.life_figures(analysis))
    if "acceleration" in tables:
        stresses, listed = set(analysis.data.design.stresses), tables["acceleration"]["stress"]
        some = " These are some of the stresses tested." if len(stresses) > listed.nunique() else ""
        yield paragraph(
            "An acceleration factor says how many times longer life is in use than at a stress of "
            f"the test. Each has {settings.limits_in_words()}.{some}"
        )
        yield table_of(tables["acceleration"])


def _unasked_side(analysis: Analysis) -> list[str]:
    other = {"lower": "upper", "upper": "lower"}.get(analysis.settings.side)
    return [other, f"large_sample_{other}"] if other else []


def _groups(analysis: Analysis) -> Iterator[str]:
    if not analysis.checks:
        return
    yield "<h2>Do the groups agree?</h2>"
    tests = possible_tests(analysis)
    if len(tests):
        yield paragraph(
            "The joint model is tested against a fit of each group alone. A flag allows for making "
            "several tests, so it needs a p-value well below 0.05."
        )
        yield table_of(tests.assign(test=tests["test"].map(_GROUP_TESTS)))
    table = analysis.tables["group_fits"]
    without = " “Without” is life in use if the group is left out." if "without" in table else ""
    yield paragraph(
        f"Each group's {quantile_label(analysis.checks[0].probability)}, as the joint model has it "
        "(“fitted”) and from its own failures (“alone”). The ratio is that of its life to what the "
        f"other groups predict.{without} A dash marks what the data do not determine."
    )
    yield table_of(table, ["units"])


def _distributions(analysis: Analysis) -> Iterator[str]:
    yield "<h2>Does the distribution fit?</h2>"
    yield from starmap(figure_of, figures.probability_figures(analysis))
    yield from starmap(figure_of, figures.residual_figures(analysis))
    if "distributions" in analysis.tables:
        table, label = analysis.tables["distributions"], quantile_label(analysis.settings.shares[0])
        yield paragraph(
            "The usual distributions under the same link, best first. “Behind” is the gap to the "
            "best in the information criterion, which is AIC at β = 0. One is plausible if chance "
            "can explain that gap. The Weibull includes the exponential."
            + (f" Life is the {label} in use." if "life" in table else "")
        )
        hidden = ["status"] if (table["status"] == str(cy.Status.CONVERGED)).all() else []
        yield table_of(table.round({"behind": 1, "loglik": 1}), hidden)


def _estimates(analysis: Analysis) -> Iterator[str]:
    yield "<h2>Estimates</h2>"
    names = analysis.model.parameters
    meanings = [f"{name} {text}" for name in names if (text := _meaning(name, analysis))]
    yield paragraph(
        " ".join([f"Each estimate has {analysis.settings.limits_in_words()}.", *meanings])
    )
    yield table_of(analysis.tables["estimates"])
    if "weibull_shape" in analysis.tables:
        yield paragraph(
            "The Weibull shape is 1 / sigma. Handbooks call it β, which is not this report's β. "
            "Above 1, units wear out; below 1, the weak ones fail early."
        )
        yield table_of(analysis.tables["weibull_shape"])
    yield from starmap(figure_of, figures.beta_figures(analysis))


def _meaning(name: str, analysis: Analysis) -> str:
    bare = {name.removeprefix(f"{cause}_") for cause in analysis.model.causes} or {name}
    known = (text for key, text in _MEANINGS.items() for each in bare if re.fullmatch(key, each))
    return next(known, "")


def _tests(analysis: Analysis) -> Iterator[str]:
    if "tests" not in analysis.tables:
        return
    tests, method = analysis.tables["tests"], pvalue_method(analysis)
    yield "<h2>Tests</h2>"
    yield paragraph(
        "A p-value below 0.05 is evidence against the hypothesis; a larger one does not prove it. "
        "Wald and Rao are two ways to ask the same question."
        + (f" These p-values are {method}." if method else "")
    )
    yield table_of(tests.assign(test=tests["test"].str.capitalize()))


def _data(analysis: Analysis) -> Iterator[str]:
    yield "<h2>The data, as understood</h2>"
    if "columns" in analysis.tables:
        yield table_of(analysis.tables["columns"])
    yield from _excerpt(groups_in_words(analysis))
    if not analysis.fits:
        return
    yield from starmap(figure_of, figures.data_figures(analysis))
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


def _model(analysis: Analysis) -> Iterator[str]:
    yield "<h2>Model</h2><dl>"
    for label, text in facts(analysis):
        yield f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>"
    yield "</dl>"
    yield paragraph(
        "F(t) is the share failed by time t. Each moment at a stress s uses up life at the rate "
        "1 / scale, and u is the total used."
        + (" The fit minimises the density power divergence." if analysis.fits else "")
    )


def _excerpt(excerpt: Excerpt) -> list[str]:
    return [table_of(excerpt.table), *([paragraph(excerpt.remark)] if excerpt.remark else [])]
