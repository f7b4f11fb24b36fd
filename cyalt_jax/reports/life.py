"""The tables of estimates and of life in use, with the limits that are asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.reports.settings import Settings

ALL_CAUSES = "all"
LARGE_SAMPLE_COLUMNS = ["large_sample_lower", "large_sample_upper"]


def by_beta(fits: Sequence[cy.Fit], table_of: Callable[[cy.Fit], pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([table_of(fit).assign(beta=fit.beta) for fit in fits], ignore_index=True)
    return table[["beta", *table.columns[:-1]]]


def estimate_tables(
    fits: Sequence[cy.Fit], settings: Settings, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Their intervals' notes are added to `notes`."""
    estimates = by_beta(fits, lambda fit: _estimates(fit, settings, notes))
    shapes = _weibull_shapes(fits[0].model, estimates)
    return {"estimates": estimates} | ({"weibull_shape": shapes} if len(shapes) else {})


def life_tables(
    fits: Mapping[str, Sequence[cy.Fit]], settings: Settings, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Life by the first distribution, with limits that span those of all. Adds to `notes`."""
    life_of = partial(_life, settings=settings, notes=notes)
    life, *others = (by_beta(own, partial(life_of, name)) for name, own in fits.items())
    if life.empty or not others:
        return {} if life.empty else {"life": life}
    each = pd.concat([life, *others], keys=list(fits), names=["distribution"]).reset_index(0)
    keys = [name for name in ("beta", "cause", "quantity") if name in life]
    rows = each.groupby(keys, sort=False)
    each = each.iloc[np.argsort(rows.ngroup(), kind="stable")].reset_index(drop=True)
    own = life.set_index(keys).index
    # A distribution that has a fit but no row has put that life at infinity.
    fitted = pd.Series([fit.beta for some in fits.values() for fit in some]).value_counts()
    is_open = rows.size()[own].to_numpy() < life["beta"].map(fitted)
    spans = {}
    for lower, upper in (("lower", "upper"), LARGE_SAMPLE_COLUMNS):
        if lower in life:
            spans[lower] = rows[lower].min()[own].to_numpy()
            spans[upper] = np.where(is_open, np.inf, rows[upper].max()[own])
    order = [*keys, *each.columns.drop(keys)]
    return {"life": life.assign(**spans), "life_by_distribution": each[order]}


def from_all_causes(life: pd.DataFrame, beta: float) -> pd.DataFrame:
    life = life[life["cause"] == ALL_CAUSES] if "cause" in life else life
    return life[life["beta"] == beta]


def quantile_label(share: float) -> str:
    return f"time to {100 * share:g}% failed"


def reliability_label(time: float) -> str:
    return f"reliability at {time:g}"


def _estimates(fit: cy.Fit, settings: Settings, notes: list[str]) -> pd.DataFrame:
    rows = []
    for name, value in fit.params.items():
        limits = _limits(partial(fit.interval, name), settings, notes)[2:]
        rows.append((name, value, fit.stderr[name], *limits))
    columns = ["parameter", "estimate", "stderr", *_limit_columns(settings)]
    return pd.DataFrame(rows, columns=columns)


def _limit_columns(settings: Settings) -> list[str]:
    return ["lower", "upper", *([] if settings.method == "transformed" else LARGE_SAMPLE_COLUMNS)]


def _limits(
    interval: Callable[..., cy.Interval], settings: Settings, notes: list[str]
) -> tuple[float, ...]:
    """The value, its standard error, and the `_limit_columns`."""
    interval = partial(interval, confidence=settings.confidence, seed=settings.seed)
    found = interval(method=settings.method)
    notes += found.notes
    numbers = found.value, found.stderr, found.lower, found.upper
    if settings.method == "transformed":
        return numbers
    try:
        plain = interval(method="transformed")
    except cy.EstimationError:
        return *numbers, np.nan, np.nan
    return *numbers, plain.lower, plain.upper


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


def _life(name: str, fit: cy.Fit, settings: Settings, notes: list[str]) -> pd.DataFrame:
    """Life in use, overall and by cause."""
    rows = []
    for cause in (None, *fit.model.causes):
        for label, quantity in _asked(fit, settings):
            estimate = partial(quantity, at=settings.use, cause=cause, side=settings.side)
            try:
                rows.append((cause or ALL_CAUSES, label, *_limits(estimate, settings, notes)))
            except cy.EstimationError:
                whose = "" if cause is None else f" of {cause} alone"
                warn(
                    f"At beta = {fit.beta:g} the {name or 'fitted'} distribution{whose} has no "
                    f"finite {label}."
                )
    numeric = ["value", "stderr", *_limit_columns(settings)]
    table = pd.DataFrame(rows, columns=["cause", "quantity", *numeric])
    table = table.astype(dict.fromkeys(numeric, float))
    return table if fit.model.causes else table.drop(columns="cause")


def _asked(fit: cy.Fit, settings: Settings) -> Iterator[tuple[str, Callable[..., cy.Interval]]]:
    for share in settings.shares:
        yield quantile_label(share), partial(fit.quantile, share)
    yield "mean life", fit.mean
    for time in settings.times:
        yield reliability_label(time), partial(fit.reliability, time)
