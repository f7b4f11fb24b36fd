"""Prediction limits on the panel: how often the real count lies beyond each."""

import warnings

import numpy as np
from panel import PANEL, Case
from verdicts import report

import cyalt_jax as cy
from claims.intervals import with_failures

FLEETS = 50, 5000, 100_000
_REPLICATIONS, _RESAMPLES = 600, 99


def tails(case: Case, beta: float, replications: int = _REPLICATIONS, **options):
    """By method, the highest tail over the fleets. The period is the true B10 life in use."""
    period = float(case.model.life(case.truth, at=case.use).ppf(0.1))
    fleets = {str(units): cy.Failures(period, at=case.use, units=units) for units in FLEETS}
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        study = case.simulate(
            betas=beta,
            quantities=fleets,
            intervals="plug-in",
            resamples=_RESAMPLES,
            replications=replications,
            **options,
        )
    return study.intervals.groupby("method")[["above", "below"]].max()


def prediction_limits() -> None:
    for name, case in PANEL.items():
        rows = _REPLICATIONS // 3 if name == "100 inspections" else _REPLICATIONS
        settings = {
            "clean": (case, None),
            "15 failures": (with_failures(case, 15), None),
            "10% early": (case, case.outliers(0.1, "early")),
        }
        for what, (sized, outliers) in settings.items():
            found = tails(sized, 0.4, rows, contamination=outliers)
            for method, (above, below) in found.iterrows():
                most = 0.05 if method == "prediction" and outliers is None else None
                label = f"{name}, {what}, {method}: too high {above:.3f}, too low {below:.3f}"
                report(label, np.maximum(above, below), most=most)
