"""A user's own measure of performance: the mean of a function of the replications."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.simulation.layout import settings_of

if TYPE_CHECKING:
    import pandas as pd

# It takes the replications of one setting, and returns a number for each.
Measure = Callable[["pd.DataFrame"], Any]


def reads(measure: Measure, rows: "pd.DataFrame", *columns: str) -> bool:
    """Whether it asks for any of these columns, when it is tried on the `rows` without them."""
    try:
        with np.errstate(all="ignore"):
            measure(rows.drop(columns=list(columns), errors="ignore"))
    except Exception as error:
        # `averaged` explains any other fault.
        return any(repr(column) in str(error) for column in columns)
    return False


def averaged(name: str, measure: Measure, replications: "pd.DataFrame") -> "pd.DataFrame":
    """Each setting's `mean` over the replications that succeeded, and its `stderr`."""
    import pandas as pd

    succeeded = np.isfinite(replications["value"])
    if "lower" in replications:
        succeeded &= replications["upper"] - replications["lower"] >= 0
    else:
        succeeded &= np.isfinite(replications["stderr"])
    settings, found, undefined = settings_of(replications), [], 0
    for setting, rows in replications[succeeded].groupby(settings, sort=False):
        # A comparison with an unknown truth would be False, and not NaN.
        if rows["true_value"].isna().any() and reads(measure, rows, "true_value"):
            continue
        values = _values(name, measure, rows)
        with np.errstate(invalid="ignore", over="ignore"):
            spread = values.std(ddof=1) if len(values) > 1 else np.nan
            found.append((*setting, values.mean(), spread / np.sqrt(len(values))))
        undefined += np.isnan(values).sum()
    if undefined:
        warn(
            f"The measure {name!r} is NaN for {undefined:,} estimates, so their settings have no "
            "figure. Define it for every estimate, or choose a `parameter`."
        )
    table = pd.DataFrame(found, columns=[*settings, "mean", "stderr"])
    return table.astype(replications.dtypes[settings])


def _values(name: str, measure: Measure, rows: "pd.DataFrame") -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(measure(rows), float)
    except Exception as error:
        raise CyaltError(
            f"The measure {name!r} failed: {type(error).__name__}: {error}. It takes rows of "
            "`raw.to_frame()`. Write it with NumPy, as in lambda r: abs(r.value - r.true_value)."
        ) from error
    if values.shape != (len(rows),):
        raise CyaltError(
            f"The measure {name!r} must give one number for each of the {len(rows)} replications, "
            f"but gave the shape {values.shape}. Leave out any mean: the table takes it."
        )
    return values
