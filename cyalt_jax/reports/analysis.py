"""`cyalt analyze`: from the options to the tables of results."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.errors import warn
from cyalt_jax.inference.arguments import Beta, checked_beta
from cyalt_jax.inference.observations import Observations, has_intervals
from cyalt_jax.io import parsing
from cyalt_jax.io.formula_names import respelt, variables_in
from cyalt_jax.io.reader import Reading, reading_of
from cyalt_jax.io.use_text import use_condition
from cyalt_jax.reports.life import life_table
from cyalt_jax.reports.messages import in_command_terms
from cyalt_jax.reports.observed import data_tables, settled
from cyalt_jax.runtime.compiled import in_haste

_MOST_UNITS_DRAWN = 10_000
_FEW_CELLS, _FEW_DRAWS = 100, 999


@dataclass(frozen=True)
class Request:
    """The options, as they were typed."""

    distribution: str
    link: str | None
    unit: str | None
    betas: Sequence[str]
    use: str | None
    quantiles: Sequence[str]
    times: Sequence[str]
    known: Sequence[str]
    start: Sequence[str]
    nulls: Sequence[str]
    tolerate: float | None
    bootstrap: int | None
    goodness: int | None
    confidence: float
    covariance: str
    loss: str | None
    seed: int


@dataclass(frozen=True)
class Analysis:
    """`fits` are in the order of beta, so the last is the most robust.

    `fit_options` are their other arguments. `allows_robust` says that beta may exceed 0.
    """

    source: str
    request: Request
    fits: Sequence[cy.Fit]
    fit_options: Mapping[str, Any]
    allows_robust: bool
    use: cy.Profile | None
    unit: str | None
    diagnosis: cy.Diagnosis
    tables: Mapping[str, pd.DataFrame]
    notes: list[str]


def data_from(
    file: Path,
    schedule: Sequence[str] | None,
    stresses: Sequence[str] | None,
    columns: Sequence[str] | None,
    options: Mapping[str, Any],
    codes: Sequence[str] | None = None,
    link: str | None = None,
) -> Reading:
    def one_or_each(values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else values or None

    def by_key(texts: Sequence[str] | None, usage: str) -> dict[str, list[str]]:
        values: dict[str, list[str]] = {}
        for text in texts or ():
            key, equals, value = text.partition("=")
            if not equals:
                raise cy.CyaltError(f"Write {usage}, not {text!r}.")
            values.setdefault(key.strip(), []).append(value.strip())
        return values

    return reading_of(
        file,
        schedule=one_or_each([parsing.numbers([text], "--schedule") for text in schedule or ()]),
        stresses=one_or_each([parsing.profile(text) for text in stresses or ()]),
        columns=by_key(columns, "--columns as role=header, such as count=Failed"),
        codes=by_key(codes, "--codes as kind=code, such as censored=2"),
        variables=variables_in(link),
        **options,
    )


def analysed(file: Path, read: Callable[[], Reading], request: Request) -> Analysis:
    """Warnings become the analysis's notes, so that every output carries them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cy.CyaltWarning)
        source, reading = "standard input" if str(file) == "-" else file.name, read()
        with in_haste() if _is_light(reading.data, request) else nullcontext():
            analysis = _analysis(source, reading, request)
    # A report is passed on, so it names the file but not the folders above it.
    messages = [*(str(w.message).replace(str(file), file.name) for w in caught), *analysis.notes]
    analysis.notes[:] = dict.fromkeys(map(in_command_terms, messages))
    return analysis


def _is_light(data: Observations, request: Request) -> bool:
    """Whether optimising the kernels would take longer than all that they have to compute."""
    draws = max(request.bootstrap or 0, request.goodness or 0)
    if isinstance(data, cy.Lifetimes) or data.causes or request.tolerate or draws > _FEW_DRAWS:
        return False
    return data.counts.size <= _FEW_CELLS


def _analysis(source: str, reading: Reading, request: Request) -> Analysis:
    data, loss, refusal = settled(reading.data, request.loss)
    model = _model(data, request)
    unit = parsing.temperature_unit(data.design, request.unit)
    known = parsing.assignments(request.known, "--known")
    nulls = [parsing.hypothesis(text, model, known) for text in request.nulls]
    use = (
        None
        if request.use is None
        else use_condition(request.use, data.design, model, request.unit)
    )
    shares = parsing.numbers(request.quantiles, "--quantile")
    times = parsing.numbers(request.times, "--time")
    predicts = use is not None or not model._uses_stress
    if (shares or times) and not predicts:
        raise cy.CyaltError("--quantile and --time need the use condition. Add --use.")
    if (request.tolerate is not None or request.bootstrap is not None) and not nulls:
        raise cy.CyaltError('--tolerate and --bootstrap apply to tests. Add --test "name=value".')
    if request.tolerate is not None and isinstance(data, cy.Lifetimes):
        remedy = "" if refusal else ", as a beta above 0 discounts outliers, or add --schedule"
        raise cy.CyaltError(
            "--tolerate places outliers in the cells of an inspection schedule, but the file holds "
            f"lifetimes. Leave it out{remedy}."
        )
    validation.probability(request.confidence, "--confidence")
    if request.goodness:
        validation.whole(request.goodness, "--goodness (or 0 for none)", 19)

    betas = list(map(checked_beta, parsing.numbers(request.betas, "--beta", ["auto"])))
    if refusal and any(betas):
        warn(refusal)
    fit_options: dict[str, Any] = {
        "model": model,
        "known": known,
        "covariance": request.covariance,
        "loss": loss,
    }
    fit_options["start"] = parsing.assignments(request.start, "--start") or None
    fits = _fits(data, [0.0] if refusal else betas, fit_options)
    diagnosis, notes = fits[-1].diagnose(), [note for fit in fits for note in fit.notes]
    columns = ["beta", "loglik", "aic", "bic", "divergence"]
    # That of lifetimes can differ from one beta to the next.
    columns += ["covariance"] if isinstance(data, cy.Lifetimes) else []
    tables = {
        "columns": pd.DataFrame(reading.columns, columns=["column", "role"]),
        **data_tables(diagnosis),
        "estimates": _by_beta(fits, lambda fit: fit.to_frame(confidence=request.confidence)),
        "fits": pd.DataFrame(
            {name: getattr(fit, name) for name in columns} | {"status": str(fit.status)}
            for fit in fits
        ),
    }
    if nulls:
        results = [result for null in nulls for result in _tests(fits, null, request)]
        tables["tests"] = pd.concat([result.to_frame() for result in results], ignore_index=True)
        notes += [note for result in results for note in result.notes]
    if predicts:
        options = use, shares or [0.1, 0.5], times, request.confidence, notes
        life = _by_beta(fits, lambda fit: life_table(fit, *options))
        tables |= {"life": life} if len(life) else {}
    try:
        if draws := _goodness_draws(fits[-1], request.goodness):
            result = fits[-1].goodness_of_fit(replications=draws, seed=request.seed)
            tables["goodness_of_fit"] = _by_beta(fits[-1:], lambda _: result.to_frame())
    except cy.EstimationError as error:
        notes.append(str(error))
    return Analysis(
        source, request, fits, fit_options, not refusal, use, unit, diagnosis, tables, notes
    )


def _goodness_draws(fit: cy.Fit, asked: int | None) -> int:
    """The replications for goodness of fit, or 0 if it is left out."""
    # The bootstrap of lifetimes draws every unit, while that of counts takes no longer for more.
    units = sum(fit.data.design.units) if isinstance(fit.data, cy.Lifetimes) else 0
    if asked != 0 and isinstance(fit.data, cy.Lifetimes) and has_intervals(fit.data):
        raise cy.EstimationError(
            "Goodness of fit is not tested, as these records do not show how to draw others like "
            "them. Judge it by the probability plot that --html draws."
        )
    if asked is not None:
        return asked
    if units > _MOST_UNITS_DRAWN:
        raise cy.EstimationError(
            f"Goodness of fit is not tested, as a bootstrap of {units:,} units is slow. Add "
            "--goodness 99 to run it."
        )
    # With a model for each cause, most bootstrap samples need the full search.
    return 199 if fit.model.causes or units else 999


def _model(data: Observations, request: Request) -> cy.LifetimeModel:
    """Competing risks, if units failed from two or more causes."""
    link = respelt(request.link, data.design.stress_names)

    def model_of(distribution: str) -> cy.Model:
        model = parsing.model_of(distribution, link, request.unit, data.design)
        if request.link is None and isinstance(model.link, cy.Formula):
            warn(f'The link "{model.link.text}" was chosen from the columns. --link gives another.')
        return model

    distributions = parsing.by_cause(request.distribution, list(data.causes))
    if len(data.causes) < 2:
        return model_of(request.distribution)
    return cy.CompetingRisks({cause: model_of(name) for cause, name in distributions.items()})


def _fits(data: Observations, betas: Sequence[Beta], options: Mapping[str, Any]) -> list[cy.Fit]:
    """A beta with no estimate is reported, and ends the run only if no other has one."""
    fits, errors = {}, {}
    for beta in betas:
        try:
            fit = cy.fit(data, beta=beta, **options)
        except cy.EstimationError as error:
            errors[beta] = error
            continue
        fits[fit.beta] = fit
        if beta == "auto":
            warn(f"The data chose beta = {fit.beta:g}. Limits and p-values treat it as fixed.")
    if not fits:
        raise next(iter(errors.values()))
    for beta, failure in errors.items():
        warn(f"The fit at beta = {beta} failed and is left out. {failure}")
    return [fits[beta] for beta in sorted(fits)]


def _tests(fits: Sequence[cy.Fit], null: cy.Hypothesis, request: Request) -> list[cy.TestResult]:
    options: dict[str, Any] = {
        "model": fits[0].model,
        "tolerate": None if request.tolerate is None else cy.Contamination(request.tolerate),
        "bootstrap": request.bootstrap,
        "seed": request.seed,
        "loss": fits[0].loss,
    }
    results = []
    for fit in fits:
        options["start"] = fit.params
        results += [
            cy.wald_test(fit.data, null, beta=fit.beta, covariance=request.covariance, **options),
            cy.rao_test(fit.data, null, beta=fit.beta, **options),
        ]
    return results


def _by_beta(fits: Sequence[cy.Fit], table_of: Callable[[cy.Fit], pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([table_of(fit).assign(beta=fit.beta) for fit in fits], ignore_index=True)
    return table[["beta", *table.columns[:-1]]]
