"""The table of life in use."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import warn

ALL_CAUSES = "all"
_LIFE_COLUMNS = ("value", "stderr", "lower", "upper")


def life_table(
    fit: cy.Fit,
    use: Any,
    shares: Sequence[float],
    times: Sequence[float],
    confidence: float,
    notes: list[str],
) -> pd.DataFrame:
    """The table of life in use, overall and by cause. Its intervals' notes are added to `notes`."""
    rows = []
    for cause in (None, *fit.model.causes):
        options: dict[str, Any] = {"at": use, "confidence": confidence, "cause": cause}
        whose = "" if cause is None else f" of {cause} alone"
        asked: list[tuple[str, Callable[[], cy.Interval]]] = [
            *(
                (f"time to {100 * p:g}% failed", partial(fit.quantile, p, **options))
                for p in shares
            ),
            ("mean life", partial(fit.mean, **options)),
            *((f"reliability at {t:g}", partial(fit.reliability, t, **options)) for t in times),
        ]
        for label, estimate in asked:
            try:
                interval = estimate()
            except cy.EstimationError:
                warn(
                    f"At beta = {fit.beta:g} the fitted distribution{whose} has no finite {label}."
                )
                continue
            notes += interval.notes
            numbers = (float(getattr(interval, name)) for name in _LIFE_COLUMNS)
            rows.append((cause or ALL_CAUSES, label, *numbers))
    table = pd.DataFrame(rows, columns=["cause", "quantity", *_LIFE_COLUMNS])
    table = table.astype(dict.fromkeys(_LIFE_COLUMNS, float))
    return table if fit.model.causes else table.drop(columns="cause")
