"""The tables of results of a whole analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.errors import collected_warnings, warn
from cyalt_jax.inference.arguments import Beta
from cyalt_jax.inference.observations import Observations, failures_by_group, has_intervals
from cyalt_jax.io.reader import Reading
from cyalt_jax.reports.choice import (
    assumption_notes,
    distributions_table,
    fits_by_name,
    with_diagnosis,
    with_distribution,
)
from cyalt_jax.reports.forecast import forecast_table
from cyalt_jax.reports.life import (
    by_beta,
    estimate_tables,
    life_tables,
    quantile_label,
    reliability_label,
)
from cyalt_jax.reports.observed import Settled, groups_table
from cyalt_jax.reports.settings import LARGE_SAMPLE, Analysis, Settings
from cyalt_jax.runtime.parallel import awaited, in_parallel, thread_pool
from cyalt_jax.runtime.stopping import interruptible

T = TypeVar("T")

_MOST_UNITS_DRAWN = 10_000


def analysis_of(source: str, reading: Reading, observed: Settled, settings: Settings) -> Analysis:
    tables = {"groups": groups_table(observed.data)}
    if reading.columns:
        tables = {"columns": pd.DataFrame(reading.columns, columns=["column", "role"]), **tables}
    begun = Analysis(
        source=source,
        data=observed.data,
        settings=settings,
        tables=tables,
        notes=assumption_notes(settings),
    )
    _check_request(observed, settings)
    has_failures = failures_by_group(observed.data)[0].any()
    return _with_fits(begun, observed) if has_failures else _with_bounds(begun)


def _check_request(observed: Settled, settings: Settings) -> None:
    if settings.times and not settings.predicts:
        raise cy.CyaltError("`times` need the use condition. Add `at`.")
    if (settings.fleet and not settings.periods) or (settings.ages and not settings.fleet):
        raise cy.CyaltError("A forecast for a `fleet` needs its size and a `period`. Add them.")
    if settings.fleet and not settings.predicts:
        raise cy.CyaltError("A `fleet` needs the use condition. Add `at`.")
    if (
        settings.tolerate is not None or isinstance(settings.bootstrap, int)
    ) and not settings.nulls:
        raise cy.CyaltError("`tolerate` and `bootstrap` apply to tests. Add `hypotheses`.")
    if settings.tolerate is not None and isinstance(observed.data, cy.Lifetimes):
        remedy = (
            "" if observed.refusal else ", as a beta above 0 discounts outliers, or add `schedule`"
        )
        raise cy.CyaltError(
            "`tolerate` places outliers in the cells of an inspection schedule, but the data are "
            f"lifetimes. Leave it out{remedy}."
        )
    if settings.goodness:
        validation.whole(settings.goodness, "`goodness` (or 0 for none)", 19)


def _with_fits(begun: Analysis, observed: Settled) -> Analysis:
    (data, refusal), settings = observed, begun.settings
    if refusal and any(settings.betas):
        warn(refusal)
    begun = with_distribution(begun)
    fits = _fits(data, [0.0] if refusal else settings.betas, begun.fit_options)
    fitted = replace(begun, fits=fits, allows_robust=not refusal)
    # The bootstrap takes about as long to compile as all the rest, so it runs alongside.
    with interruptible(), thread_pool(partial(_attempt, _goodness_of_fit)) as pool:
        pending = pool.submit(fitted)
        analysis = _with_results(fitted)
        notes = list(analysis.notes)
        goodness = _outcome(awaited(pending), notes) or {}
    return replace(analysis, tables={**analysis.tables, **goodness}, notes=notes)


def _attempt(task: Callable[[Any], T], item: Any) -> tuple[T | cy.EstimationError, list[str]]:
    """For a worker. It holds its warnings back, so that their order does not depend on timing."""
    with collected_warnings() as messages:
        try:
            return task(item), messages
        except cy.EstimationError as error:
            return error, messages


def _outcome(attempt: tuple[T | cy.EstimationError, list[str]], notes: list[str]) -> T | None:
    """That of an `_attempt`. Why there is none is added to `notes`."""
    result, messages = attempt
    for message in messages:
        warn(message)
    if isinstance(result, cy.EstimationError):
        notes.append(str(result))
        return None
    return result


def _with_results(fitted: Analysis) -> Analysis:
    fitted = with_diagnosis(fitted)
    fits, settings = fitted.fits, fitted.settings
    notes = [*fitted.notes, *(note for fit in fits for note in fit.notes)]
    columns = ["beta", "loglik", "aic", "bic", "divergence"]
    # That of lifetimes can differ from one beta to the next.
    columns += ["covariance"] if isinstance(fitted.data, cy.Lifetimes) else []
    tables = {**fitted.tables, **estimate_tables(fits, settings, notes)}
    if settings.periods or settings.predicts:
        fitted = replace(fitted, plausible=fits_by_name(fitted))
    if settings.periods:
        tables["forecast"] = forecast_table(fitted.plausible, settings, notes)
    tables |= life_tables(fitted.plausible, settings, notes) if settings.predicts else {}
    tables |= {} if settings.is_named else distributions_table(fitted)
    tables["fits"] = pd.DataFrame(
        {name: getattr(fit, name) for name in columns} | {"status": str(fit.status)} for fit in fits
    )
    if settings.nulls:
        results = [result for null in settings.nulls for result in _tests(fitted, null)]
        tables["tests"] = pd.concat(map(_test_row, results), ignore_index=True)
        notes += [note for result in results for note in result.notes]
    if checks := _group_checks(fits, settings, notes):
        tables["group_tests"] = by_beta(list(checks), lambda fit: checks[fit].tests)
        tables["group_fits"] = by_beta(list(checks), lambda fit: checks[fit].groups)
    return replace(fitted, tables=tables, notes=notes, checks=list(checks.values()))


def _goodness_of_fit(fitted: Analysis) -> dict[str, pd.DataFrame]:
    robust, settings = fitted.fits[-1], fitted.settings
    if not (draws := _goodness_draws(robust, settings.goodness)):
        return {}
    result = robust.goodness_of_fit(replications=draws, seed=settings.seed)
    return {"goodness_of_fit": by_beta([robust], lambda _: result.to_frame())}


def _with_bounds(begun: Analysis) -> Analysis:
    """Lower limits on life, which are all that a test with no failures gives."""
    settings = begun.settings
    if not settings.predicts and len(set(begun.data.design.stresses)) > 1:
        raise cy.EstimationError(
            "With no failures there is no estimate, but only a lower limit on life. Add `at` for "
            "the use condition, and state the shape with `known`."
        )
    if settings.nulls:
        warn("With no failures there is no estimate, so the hypotheses are not tested.")
    if settings.periods:
        warn("With no failures there is no estimate, and so no forecast.")
    asked: list[tuple[str, dict[str, Any]]] = [
        *((quantile_label(share), {"probability": share}) for share in settings.shares),
        *((reliability_label(time), {"time": time}) for time in settings.times),
    ]
    options = {name: getattr(settings, name) for name in ("model", "known", "confidence")}
    bounds = [cy.life_bound(begun.data, at=settings.use, **options, **which) for _, which in asked]
    life = pd.DataFrame(
        {"beta": 0.0, "quantity": label}
        | {name: getattr(bound, name) for name in ("value", "stderr", "lower", "upper")}
        for (label, _), bound in zip(asked, bounds, strict=True)
    )
    return replace(
        begun,
        settings=replace(settings, side="lower", limits=LARGE_SAMPLE),
        tables={**begun.tables, "life": life},
        notes=[*begun.notes, *bounds[0].notes],
    )


def _group_checks(
    fits: Sequence[cy.Fit], settings: Settings, notes: list[str]
) -> dict[cy.Fit, cy.GroupCheck]:
    """At every beta, as a robust fit is the less likely to notice a small group that is off."""

    def check_of(fit: cy.Fit) -> cy.GroupCheck:
        return fit.check_groups(at=settings.use, probability=settings.shares[0])

    checks: dict[cy.Fit, cy.GroupCheck] = {}
    if len(fits[0].data.design.units) == 1:
        return checks
    for fit, attempt in zip(fits, in_parallel(partial(_attempt, check_of), fits), strict=True):
        if (check := _outcome(attempt, notes)) is None:
            continue
        checks[fit] = check
        if check.flagged:
            warn(f"At beta = {fit.beta:g}: {check.verdict}")
        notes += check.notes
    return checks


def _goodness_draws(fit: cy.Fit, asked: int | None) -> int:
    """The replications for goodness of fit, or 0 if it is left out."""
    # The bootstrap of lifetimes draws every unit, while that of counts takes no longer for more.
    units = sum(fit.data.design.units) if isinstance(fit.data, cy.Lifetimes) else 0
    if asked != 0 and isinstance(fit.data, cy.Lifetimes) and has_intervals(fit.data):
        raise cy.EstimationError(
            "Goodness of fit is not tested, as these records do not show how to draw others like "
            "them. Judge it by the report's probability plot."
        )
    if asked is not None:
        return asked
    if units > _MOST_UNITS_DRAWN:
        raise cy.EstimationError(
            f"Goodness of fit is not tested, as a bootstrap of {units:,} units is slow. Add "
            "goodness=99 to run it."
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
            warn(f"The data chose beta = {fit.beta:g}. Limits treat it as fixed.")
    if not fits:
        raise next(iter(errors.values()))
    for beta, failure in errors.items():
        warn(f"The fit at beta = {beta} failed and is left out. {failure}")
    return [fits[beta] for beta in sorted(fits)]


def _test_row(result: cy.TestResult) -> pd.DataFrame:
    kind = "bootstrap" if result.bootstrap else "tolerant" if result.tolerate else LARGE_SAMPLE
    return result.to_frame().assign(
        kind_of_pvalue=kind, large_sample_pvalue=result.large_sample_pvalue
    )


def _tests(fitted: Analysis, null: cy.Hypothesis) -> list[cy.TestResult]:
    fits, settings = fitted.fits, fitted.settings
    # A bootstrap repeats the data's choice of beta, if the test would make the same as the fit.
    can_repeat = fitted.allows_robust and null.known == settings.known
    options: dict[str, Any] = {
        "model": fits[0].model,
        "tolerate": None if settings.tolerate is None else cy.Contamination(settings.tolerate),
        "bootstrap": settings.bootstrap,
        "seed": settings.seed,
        "loss": settings.loss,
    }
    results = []
    for fit in fits:
        options["start"] = fit.params
        beta: Beta = "auto" if can_repeat and fit.beta not in settings.betas else fit.beta
        results += [
            cy.wald_test(fit.data, null, beta=beta, covariance=settings.covariance, **options),
            cy.rao_test(fit.data, null, beta=fit.beta, **options),
        ]
    return results
