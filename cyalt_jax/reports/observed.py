"""The data in the form that a whole analysis uses, and their tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import cyalt_jax as cy
from cyalt_jax.errors import warn
from cyalt_jax.inference.observations import Observations, failures_by_group, prepared
from cyalt_jax.stress.profile_text import described


class Settled(NamedTuple):
    """`refusal` says why the data allow only beta = 0, if they do."""

    data: Observations
    refusal: str | None


def settled(data: Observations) -> Settled:
    """Intervals on a schedule become counts here, once, so that every beta sees the same data."""
    if isinstance(data, cy.Data):
        return Settled(_without_unseen_causes(data), None)
    try:
        return Settled(prepared(data, None, ["auto"])[0], None)
    except cy.EstimationError as error:
        return Settled(data, str(error))


def groups_table(data: Observations) -> pd.DataFrame:
    design, failures = data.design, failures_by_group(data)[0]
    if isinstance(data, cy.Data):
        return design.to_frame().assign(failures=failures)
    groups = {
        "group": design.labels,
        "stress": [described(profile, design) for profile in design.stresses],
        "units": design.units,
        "failures": failures,
        "until": np.ravel(design.inspections),
    }
    return pd.DataFrame(groups)


def rows_table(diagnosis: cy.Diagnosis) -> dict[str, pd.DataFrame]:
    """The cells or the records against the fit, under that name."""
    rows = diagnosis.to_frame()
    if "cause" in rows:
        rows.loc[np.isfinite(rows["upper"]) & (rows["cause"] == ""), "cause"] = "unknown"
    return {"cells" if isinstance(diagnosis.fit.data, cy.Data) else "records": rows}


def _without_unseen_causes(data: cy.Data) -> cy.Data:
    seen = {cause: rows for cause, rows in data.causes.items() if rows.any()}
    if unseen := [cause for cause in data.causes if cause not in seen]:
        warn(f"No unit is known to have failed from {' or '.join(unseen)}, so it is not modelled.")
        return cy.Data(data.design, data.counts, causes=seen)
    return data
