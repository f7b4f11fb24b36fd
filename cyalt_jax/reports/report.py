"""The whole analysis of a test in one call."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.atomic import expanded, write_atomically
from cyalt_jax.errors import warn
from cyalt_jax.inference.arguments import Beta, Bootstrap, bootstrap_draws, checked_beta
from cyalt_jax.io.reader import Reading, reading_of
from cyalt_jax.io.text import parsing
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.use_conditions import Condition, condition_profile
from cyalt_jax.model.values import checked_values
from cyalt_jax.reports import exports
from cyalt_jax.reports.analysis import analysis_of
from cyalt_jax.reports.choice import distributions_table
from cyalt_jax.reports.comparisons import ranked
from cyalt_jax.reports.findings import findings
from cyalt_jax.reports.life import by_beta
from cyalt_jax.reports.observed import settled
from cyalt_jax.reports.request import model_for
from cyalt_jax.reports.settings import (
    DEFAULT_SHARES,
    Analysis,
    Settings,
    default_limits,
    with_notes,
)
from cyalt_jax.reports.wording import in_words
from cyalt_jax.summary import Summarised, Summary

_MOST_FACTORS = 8


class Report(Summarised):
    """What `analyze` returns. A notebook shows the whole report, and a terminal its findings.

    Attributes:
        findings: The sentences that the report leads with.
        notes: What needs checking before the findings are relied on.
        fits: The `Fit` at each β, by β. A test with no failures has none.
        tables: Each DataFrame by name, unrounded, as docs/reports.md lists them.
    """

    findings: tuple[str, ...]
    notes: tuple[str, ...]
    fits: Mapping[float, cy.Fit]
    tables: Mapping[str, pd.DataFrame]

    def __init__(self, _analysis: Analysis) -> None:
        # The tables hold the tests' results, and a null that is a lambda could not be pickled.
        settings = replace(_analysis.settings, nulls=())
        self._analysis = analysis = _in_full(replace(_analysis, settings=settings))
        self.findings, self.notes = tuple(findings(analysis)), tuple(analysis.worded_notes)
        self.fits = {fit.beta: fit for fit in analysis.fits}
        self.tables = {name: table.copy() for name, table in analysis.tables.items()}

    def to_frame(self) -> pd.DataFrame:
        """The table of life in use; without a use condition, that of the estimates."""
        return self._analysis.tables["life" if "life" in self.tables else "estimates"].copy()

    def summary(self) -> Summary:
        """The findings and the notes."""
        return exports.in_brief(self._analysis, self.findings)

    def to_html(self) -> str:
        """The report as one self-contained page."""
        from cyalt_jax.reports.html import as_page

        return as_page(self._analysis, self._element)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report to a file, whole or not at all.

        Args:
            path: Ends in .html for the page, or in .json, .tex or .txt for the tables.
        """
        forms: dict[str, Callable[[Analysis], str]] = {
            ".html": lambda _: self.to_html(),
            ".json": exports.as_json,
            ".tex": exports.as_latex,
            ".txt": exports.as_text,
        }
        target = expanded(path)
        suffix = validation.choice(target.suffix.lower(), sorted(forms), "file ending")
        write_atomically(target, forms[suffix](self._analysis))

    def _repr_html_(self) -> str:
        return self._element

    @cached_property
    def _element(self) -> str:
        # Matplotlib is imported only for a report that is shown.
        from cyalt_jax.reports.html import as_element

        return as_element(self._analysis, self.findings)


def analyze(
    data: Any,
    *,
    model: cy.LifetimeModel | str | None = None,
    beta: Beta | Sequence[Beta] = (0, 0.4),
    at: Condition | None = None,
    probabilities: Numbers = DEFAULT_SHARES,
    times: Numbers = (),
    period: Numbers = (),
    fleet: Numbers = (),
    ages: Numbers = (),
    hypotheses: cy.Hypothesis | Sequence[cy.Hypothesis] = (),
    confidence: float = 0.95,
    limits: str | None = None,
    side: str = "both",
    time_unit: str | None = None,
    known: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str = "expected",
    loss: LossArgument = None,
    tolerate: float | None = None,
    bootstrap: Bootstrap = "auto",
    goodness: int | None = None,
    seed: int = 0,
    assume_lifetimes: bool = False,
) -> Report:
    """Fit, check and predict, as `cyalt analyze --html` does.

    Args:
        data: `Data` or `Lifetimes`, or a file or table that `read` takes without options.
        model: A model, or a distribution's name as for `--distribution`, such as "weibull". A name
            gets the usual link for the data's stresses. By default the data choose among the
            log-normal, Weibull and log-logistic.
        beta: One or more values of β, or "auto".
        at: The use condition, as in `Fit.quantile`.
        probabilities: The shares failed to give the life for. The checks use the first.
        times: The times to give the reliability at.
        period: One or more lengths of time to forecast the failures in. The report leads with that.
        fleet, ages: The `units` in use and their `ages`, as in `Fit.predict_failures`. By default
            the forecast is for the test's survivors.
        hypotheses: One or more nulls, for the Wald and Rao tests.
        confidence: The confidence level of all limits.
        limits: "large-sample", or a `method` of `Fit.interval`, whose default is taken unless
            there are over 10,000 records and 1,000 failures. The two then agree.
        side: "both", "lower" or "upper", for the limits on life.
        time_unit: The name of the unit of time; by default the one that a file's headers state.
        known, start, covariance, loss: As in `fit`. With no failures, `known` is as in
            `life_bound`.
        tolerate: The share of outliers, in any cell, under which the p-values must hold.
        bootstrap: As in `wald_test` and `rao_test`.
        goodness: The number of replications for goodness of fit, or 0 to leave it out.
        seed: The seed of those replications.
        assume_lifetimes: As in `read`, for a file or table.

    Returns:
        A `Report`. Its `notes` include every `CyaltWarning`, such as one of a misfit of the groups.

    Example:
        >>> use = cy.Cyclic(floor=0, ceiling=0.27, tau=0.5)
        >>> report = cy.analyze(cy.datasets.evaporator(), at=use, probabilities=0.5, goodness=0)
        >>> round(report.tables["life"]["value"][0])
        81765
    """
    is_read = isinstance(data, cy.Data | cy.Lifetimes)
    source = Path(data).name if isinstance(data, str | os.PathLike) else "your data"

    def listed(values: Any, name: str) -> list[Any]:
        return (
            [] if isinstance(values, Sequence) and not values else validation.listed(values, name)
        )

    def compute() -> Analysis:
        reading = Reading(data, [], None)
        if not is_read:
            reading = reading_of(data, assume_lifetimes=assume_lifetimes)
        observed = settled(reading.data)
        design = observed.data.design
        if isinstance(model, str | None):
            bound = model_for(observed.data, model)
        else:
            bound = validation.instance(model, cy.LifetimeModel, "model")._bound_to(design)
        read = bound._variables_read(design.layout.levels.shape[-1])
        stated_unit = getattr(getattr(bound, "link", None), "unit", None)
        fixed = dict(checked_values(bound, {} if known is None else known, "known"))
        nulls = listed(hypotheses, "hypotheses")
        settings = Settings(
            model=bound,
            is_named=model is not None,
            betas=[checked_beta(each) for each in validation.listed(beta, "beta")],
            use=None if at is None else condition_profile(at, design, read),
            unit=parsing.temperature_unit(design, None) or stated_unit,
            time_unit=time_unit or reading.time_unit,
            shares=[
                validation.probability(p, "A probability")
                for p in validation.listed(probabilities, "probabilities")
            ],
            times=[validation.number(t, "A time") for t in listed(times, "times")],
            periods=[validation.number(t, "A period", 0) for t in listed(period, "period")],
            fleet=[validation.whole(n, "The fleet", 0) for n in listed(fleet, "fleet")],
            ages=[validation.number(t, "An age", 0) for t in listed(ages, "ages")],
            known=fixed,
            start=start,
            nulls=[_with_known(null, fixed) for null in nulls],
            tolerate=tolerate,
            bootstrap=bootstrap_draws(bootstrap),
            goodness=goodness,
            confidence=confidence,
            limits=default_limits(observed.data) if limits is None else limits,
            side=side,
            covariance=covariance,
            loss=loss,
            seed=validation.seed_value(seed),
            is_command=False,
        )
        return analysis_of(source, reading, observed, settings)

    # A report is passed on, so it names the file but not the folders above it.
    folders = str(data) if isinstance(data, str | os.PathLike) else source
    report = Report(with_notes(compute, lambda note: note.replace(folders, source)))
    for message in dict.fromkeys(report._analysis.warned):
        warn(message)
    return report


def _with_known(null: cy.Hypothesis, known: Mapping[str, float]) -> cy.Hypothesis:
    validation.instance(null, cy.Hypothesis, "Each hypothesis")
    return replace(null, known={**known, **null.known}) if known else null


def _in_full(analysis: Analysis) -> Analysis:
    """With what a report adds to the command's analysis: other distributions, and acceleration."""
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
