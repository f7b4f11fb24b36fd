"""The tables of results of a whole analysis."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.inference.arguments import Beta
from cyalt_jax.inference.observations import Observations, has_intervals
from cyalt_jax.io.reader import Reading
from cyalt_jax.reports.life import life_table
from cyalt_jax.reports.messages import in_command_terms
from cyalt_jax.reports.observed import Settled, data_tables

DEFAULT_SHARES = 0.1, 0.5
_MOST_UNITS_DRAWN = 10_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What is asked for. `unit` is that of temperature. A command's notes name its options."""

    model: cy.LifetimeModel
    betas: Sequence[Beta]
    use: cy.Profile | None
    unit: str | None
    shares: Sequence[float]
    times: Sequence[float]
    known: Mapping[str, float]
    start: Mapping[str, float] | None
    nulls: Sequence[cy.Hypothesis]
    tolerate: float | None
    bootstrap: int | None
    goodness: int | None
    confidence: float
    covariance: str
    seed: int
    is_command: bool

    @property
    def predicts(self) -> bool:
        return self.use is not None or not self.model._uses_stress


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """`fits` are in the order of beta, so the last is the most robust.

    `fit_options` are their other arguments. `allows_robust` says that beta may exceed 0.
    """

    source: str
    settings: Settings
    fits: Sequence[cy.Fit]
    fit_options: Mapping[str, Any]
    allows_robust: bool
    diagnosis: cy.Diagnosis
    tables: Mapping[str, pd.DataFrame]
    notes: list[str]

    def worded(self, message: str) -> str:
        return in_command_terms(message) if self.settings.is_command else message


def with_notes(compute: Callable[[], Analysis], edited: Callable[[str], str] = str) -> Analysis:
    """Warnings become the analysis's notes, so that every output carries them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cy.CyaltWarning)
        analysis = compute()
    messages = [*(edited(str(w.message)) for w in caught), *analysis.notes]
    return replace(analysis, notes=list(dict.fromkeys(map(analysis.worded, messages))))


def analysis_of(source: str, reading: Reading, observed: Settled, settings: Settings) -> Analysis:
    data, loss, refusal = observed
    if refusal and any(settings.betas):
        warn(refusal)
    names = "model", "known", "covariance", "start"
    fit_options = {name: getattr(settings, name) for name in names} | {"loss": loss}
    fits = _fits(data, [0.0] if refusal else settings.betas, fit_options)
    diagnosis, notes = fits[-1].diagnose(), [note for fit in fits for note in fit.notes]
    columns = ["beta", "loglik", "aic", "bic", "divergence"]
    # That of lifetimes can differ from one beta to the next.
    columns += ["covariance"] if isinstance(data, cy.Lifetimes) else []
    tables = {
        "columns": pd.DataFrame(reading.columns, columns=["column", "role"]),
        **data_tables(diagnosis),
        "estimates": _by_beta(fits, lambda fit: fit.to_frame(confidence=settings.confidence)),
        "fits": pd.DataFrame(
            {name: getattr(fit, name) for name in columns} | {"status": str(fit.status)}
            for fit in fits
        ),
    }
    if settings.nulls:
        results = [result for null in settings.nulls for result in _tests(fits, null, settings)]
        tables["tests"] = pd.concat([result.to_frame() for result in results], ignore_index=True)
        notes += [note for result in results for note in result.notes]
    if settings.predicts:
        options = settings.use, settings.shares, settings.times, settings.confidence, notes
        life = _by_beta(fits, lambda fit: life_table(fit, *options))
        tables |= {"life": life} if len(life) else {}
    try:
        if draws := _goodness_draws(fits[-1], settings.goodness):
            result = fits[-1].goodness_of_fit(replications=draws, seed=settings.seed)
            tables["goodness_of_fit"] = _by_beta(fits[-1:], lambda _: result.to_frame())
    except cy.EstimationError as error:
        notes.append(str(error))
    return Analysis(
        source=source,
        settings=settings,
        fits=fits,
        fit_options=fit_options,
        allows_robust=not refusal,
        diagnosis=diagnosis,
        tables=tables,
        notes=notes,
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


def _tests(fits: Sequence[cy.Fit], null: cy.Hypothesis, settings: Settings) -> list[cy.TestResult]:
    options: dict[str, Any] = {
        "model": fits[0].model,
        "tolerate": None if settings.tolerate is None else cy.Contamination(settings.tolerate),
        "bootstrap": settings.bootstrap,
        "seed": settings.seed,
        "loss": fits[0].loss,
    }
    results = []
    for fit in fits:
        options["start"] = fit.params
        results += [
            cy.wald_test(fit.data, null, beta=fit.beta, covariance=settings.covariance, **options),
            cy.rao_test(fit.data, null, beta=fit.beta, **options),
        ]
    return results


def _by_beta(fits: Sequence[cy.Fit], table_of: Callable[[cy.Fit], pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([table_of(fit).assign(beta=fit.beta) for fit in fits], ignore_index=True)
    return table[["beta", *table.columns[:-1]]]
