"""The forecast that an analysis leads with, if it was given a period."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

import cyalt_jax as cy
from cyalt_jax.reports.life import by_beta
from cyalt_jax.reports.settings import Analysis, Settings
from cyalt_jax.reports.wording import time_unit, use_condition


def forecast_of(fit: cy.Fit, settings: Settings, periods: Any) -> cy.Interval:
    fleet: dict[str, Any] = {
        "at": settings.use,
        "units": settings.fleet,
        "ages": settings.ages or 0,
    }
    options: dict[str, Any] = {"confidence": settings.confidence, "seed": settings.seed}
    return fit.predict_failures(periods, **options, **fleet if settings.fleet else {})


def forecast_table(
    fits: Mapping[str, Sequence[cy.Fit]], settings: Settings, notes: list[str]
) -> pd.DataFrame:
    """By the first distribution, with limits that span those of all. Adds to `notes`."""

    def rows_of(fit: cy.Fit) -> pd.DataFrame:
        notes.extend((found := forecast_of(fit, settings, settings.periods)).notes)
        return found.to_frame().drop(columns="stderr").rename(columns={"value": "expected"})

    each = pd.concat(by_beta(own, rows_of) for own in fits.values())
    rows = each.groupby(["beta", "period"], as_index=False)
    table = rows.agg({"expected": "first", "lower": "min", "upper": "max"})
    return table.astype({"lower": int, "upper": int})


def forecast_sentences(analysis: Analysis) -> Iterator[str]:
    if "forecast" not in analysis.tables:
        return
    settings, table = analysis.settings, analysis.tables["forecast"]
    among = "Of the test's survivors"
    if settings.fleet:
        place = f" in use ({use_condition(analysis)})" if settings.use else ""
        units = sum(settings.fleet) * (len(settings.ages) or 1 if len(settings.fleet) == 1 else 1)
        among = f"Of {units:,.0f} units{place}"
    for row in table[table["beta"] == analysis.fits[-1].beta].to_dict("records"):
        expected = f"{row['expected']:,.0f}" if row["expected"] >= 10 else f"{row['expected']:.2g}"
        yield (
            f"{among}, {expected} are expected to fail in the next {row['period']:,.10g}"
            f"{time_unit(analysis) or ' time units'} ({100 * settings.confidence:g}% prediction "
            f"limits {row['lower']:,} to {row['upper']:,})."
        )
