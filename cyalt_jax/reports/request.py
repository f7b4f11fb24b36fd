"""From the options of `cyalt analyze`, as they were typed, to an analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.errors import warn
from cyalt_jax.inference.arguments import checked_beta
from cyalt_jax.inference.observations import Observations
from cyalt_jax.io.reader import Reading, reading_of
from cyalt_jax.io.text import parsing
from cyalt_jax.io.text.link_choice import respelt, variables_in
from cyalt_jax.io.text.use_text import use_condition
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.reports.analysis import analysis_of
from cyalt_jax.reports.observed import settled
from cyalt_jax.reports.settings import (
    DEFAULT_SHARES,
    Analysis,
    Settings,
    default_limits,
    with_notes,
)


@dataclass(frozen=True)
class Request:
    """The options, as they were typed."""

    distribution: str | None
    link: str | None
    unit: str | None
    betas: Sequence[str]
    use: str | None
    quantiles: Sequence[str]
    times: Sequence[str]
    periods: Sequence[str]
    fleet: Sequence[str]
    ages: Sequence[str]
    known: Sequence[str]
    start: Sequence[str]
    nulls: Sequence[str]
    tolerate: float | None
    bootstrap: int | None
    goodness: int | None
    confidence: float
    limits: str | None
    side: str
    time_unit: str | None
    covariance: str
    loss: str | None
    seed: int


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
    def compute() -> Analysis:
        source, reading = "standard input" if str(file) == "-" else file.name, read()
        observed = settled(reading.data)
        settings = _settings(observed.data, request, reading.time_unit)
        return analysis_of(source, reading, observed, settings)

    # A report is passed on, so it names the file but not the folders above it.
    return with_notes(compute, lambda note: note.replace(str(file), file.name))


def _settings(data: Observations, request: Request, time_unit: str | None) -> Settings:
    model = model_for(data, request.distribution, request.link, request.unit)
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
    if shares and use is None and model._uses_stress:
        raise cy.CyaltError("--quantile needs the use condition. Add --use.")
    validation.probability(request.confidence, "--confidence")

    return Settings(
        model=model,
        is_named=request.distribution is not None,
        betas=list(map(checked_beta, parsing.numbers(request.betas, "--beta", ["auto"]))),
        use=use,
        unit=unit,
        time_unit=request.time_unit or time_unit,
        shares=shares or DEFAULT_SHARES,
        times=times,
        periods=parsing.numbers(request.periods, "--period"),
        fleet=parsing.numbers(request.fleet, "--fleet"),
        ages=parsing.numbers(request.ages, "--ages"),
        known=known,
        start=parsing.assignments(request.start, "--start") or None,
        nulls=nulls,
        tolerate=request.tolerate,
        bootstrap="auto" if request.bootstrap is None else request.bootstrap or None,
        goodness=request.goodness,
        confidence=request.confidence,
        limits=default_limits(data) if request.limits is None else request.limits,
        side=request.side,
        covariance=request.covariance,
        loss=cast(LossArgument, request.loss),
        seed=request.seed,
        is_command=True,
    )


def model_for(
    data: Observations, distribution: str | None, link: str | None = None, unit: str | None = None
) -> cy.LifetimeModel:
    """Competing risks, if units failed from two or more causes. Unnamed, it is log-normal."""
    distribution = "lognormal" if distribution is None else distribution

    def model_of(name: str) -> cy.Model:
        model = parsing.model_of(name, respelt(link, data.design.stress_names), unit, data.design)
        if link is None and isinstance(model.link, cy.Formula):
            warn(
                f'The link "{model.link.text}" was chosen from the columns. `model` gives another.'
            )
        return model

    distributions = parsing.by_cause(distribution, list(data.causes))
    if len(data.causes) < 2:
        return model_of(distribution)
    return cy.CompetingRisks({cause: model_of(name) for cause, name in distributions.items()})
