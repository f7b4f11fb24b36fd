"""Several models fitted to the same data."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.arguments import fixed_beta
from cyalt_jax.inference.fitting import fit
from cyalt_jax.model import validation
from cyalt_jax.model.data import Data
from cyalt_jax.model.model import Model

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = ("estimated", "divergence", "loglik", "aic", "bic")


def compare_models(
    data: Data, models: Sequence[Model] | Mapping[str, Model], *, beta: float
) -> "pd.DataFrame":
    """A row per model, best first. One that fails keeps its row, with the reason as its status.

    At beta = 0 the order is by AIC. Above it the likelihood is not maximised and is swayed by the
    outliers that the fit ignores, so the order is by divergence.
    """
    import pandas as pd

    validation.instance(data, Data, "data")
    beta = fixed_beta(beta)
    labelled = list(models.items()) if isinstance(models, Mapping) else None
    rows = []
    for label, model in labelled or [
        (str(m), m) for m in validation.listed(models or [], "models")
    ]:
        validation.instance(model, Model, "Each model")
        row: dict[str, Any] = {"model": label}
        try:
            fitted = fit(data, beta=beta, model=model)
        except CyaltError as error:
            row["status"] = f"failed: {error}"
        else:
            row |= {name: getattr(fitted, name) for name in _MEASURES}
            row["status"] = str(fitted.status)
        rows.append(row)
    table = pd.DataFrame(rows, columns=["model", *_MEASURES, "status"])
    table = table.astype({"estimated": "Int64"})
    return table.sort_values("divergence" if beta else "aic", kind="stable", ignore_index=True)
