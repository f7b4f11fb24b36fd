"""The tables of estimates and of life in use, with the limits that are asked for."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.inference.small_samples import few_failures_notes
from cyalt_jax.reports.settings import Settings

ALL_CAUSES = "all"
LARGE_SAMPLE_COLUMNS = ["large_sample_lower", "large_sample_upper"]
_LIFE_COLUMNS = ["value", "stderr", "lower", "upper"]


def by_beta(fits: Sequence[cy.Fit], table_of: Callable[[cy.Fit], pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([table_of(fit).assign(beta=fit.beta) for fit in fits], ignore_index=True)
    return table[["beta", *table.columns[:-1]]]


def tables_with_limits(
    fits: Sequence[cy.Fit], settings: Settings, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Their intervals' notes are added to `notes`, where they replace those of other limits."""
    if settings.method in ("profile", "bca"):
        outdated = few_failures_notes(fits[0].data, "limits")
        notes[:] = [note for note in notes if note not in outdated]
    estimates = by_beta(fits, lambda fit: _estimates(fit, settings, notes))
    tables = {"estimates": estimates, "weibull_shape": _weibull_shapes(fits[0].model, estimates)}
    if settings.predicts:
        tables["life"] = by_beta(fits, lambda fit: _life(fit, settings, notes))
    return {name: table for name, table in tables.items() if len(table)}


def quantile_label(share: float) -> str:
    return f"time to {100 * share:g}% failed"


def reliability_label(time: float) -> str:
    return f"reliability at {time:g}"


def _estimates(fit: cy.Fit, settings: Settings, notes: list[str]) -> pd.DataFrame:
    table = fit.to_frame(confidence=settings.confidence)
    if settings.method == "transformed":
        return table
    table[LARGE_SAMPLE_COLUMNS] = table[["lower", "upper"]]
    for row, name in enumerate(fit.params):
        found = fit.interval(
            name, confidence=settings.confidence, method=settings.method, seed=settings.seed
        )
        table.loc[row, ["lower", "upper"]] = found.lower, found.upper
        notes += found.notes
    return table


def _weibull_shapes(model: cy.LifetimeModel, estimates: pd.DataFrame) -> pd.DataFrame:
    """1 / sigma, as engineers give it."""
    parts = model.models if isinstance(model, cy.CompetingRisks) else {"": model}
    causes = {
        f"{cause}_sigma" if cause else "sigma": cause
        for cause, part in parts.items()
        if isinstance(part, cy.Model) and _is_weibull(part.distribution)
    }
    sigma = estimates[estimates["parameter"].isin(causes)].reset_index()
    columns = {"beta": sigma["beta"]}
    columns |= {"cause": sigma["parameter"].map(causes)} if model.causes else {}
    inverted = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
    return pd.DataFrame(columns | {name: 1 / sigma[other] for name, other in inverted.items()})


def _is_weibull(distribution: cy.Distribution) -> bool:
    if isinstance(distribution, cy.LimitedFailure):
        return _is_weibull(distribution.distribution)
    return type(distribution) is cy.Weibull


def _life(fit: cy.Fit, settings: Settings, notes: list[str]) -> pd.DataFrame:
    """Life in use, overall and by cause."""
    rows, is_plain = [], settings.method == "transformed"
    for cause in (None, *fit.model.causes):
        for label, quantity in _asked(fit, settings):
            estimate = partial(
                quantity,
                at=settings.use,
                cause=cause,
                confidence=settings.confidence,
                side=settings.side,
            )
            try:
                plain = estimate()
            except cy.EstimationError:
                whose = "" if cause is None else f" of {cause} alone"
                warn(
                    f"At beta = {fit.beta:g} the fitted distribution{whose} has no finite {label}."
                )
                continue
            found = plain if is_plain else estimate(method=settings.method, seed=settings.seed)
            notes += found.notes
            numbers = (getattr(found, name) for name in _LIFE_COLUMNS)
            rows.append((cause or ALL_CAUSES, label, *numbers, plain.lower, plain.upper))
    numeric = [*_LIFE_COLUMNS, *LARGE_SAMPLE_COLUMNS]
    table = pd.DataFrame(rows, columns=["cause", "quantity", *numeric])
    unwanted = [
        *(LARGE_SAMPLE_COLUMNS if is_plain else []),
        *([] if fit.model.causes else ["cause"]),
    ]
    return table.astype(dict.fromkeys(numeric, float)).drop(columns=unwanted)


def _asked(fit: cy.Fit, settings: Settings) -> Iterator[tuple[str, Callable[..., cy.Interval]]]:
    for share in settings.shares:
        yield quantile_label(share), partial(fit.quantile, share)
    yield "mean life", fit.mean
    for time in settings.times:
        yield reliability_label(time), partial(fit.reliability, time)
