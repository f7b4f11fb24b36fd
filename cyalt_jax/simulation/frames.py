"""One arm's arrays as tidy tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cyalt_jax.model.hypothesis import equalities
from cyalt_jax.simulation.chunks import Arrays
from cyalt_jax.simulation.posteriors import CHECKS
from cyalt_jax.simulation.tallies import estimate_figures, interval_figures, proportion
from cyalt_jax.status import Status

if TYPE_CHECKING:
    import pandas as pd


class ArmTables(NamedTuple):
    settings: dict[str, Any]
    arrays: Arrays

    @property
    def names(self) -> dict[str, str]:
        return self.settings["names"]

    @property
    def targets(self) -> dict[str, float | None]:
        return self.settings["targets"]

    def rates(self) -> "pd.DataFrame":
        usable, rejected = self.arrays["rejections"].transpose(5, 2, 3, 4, 0, 1)
        rate, stderr = proportion(rejected, usable)
        failed = self.settings["replications"] - usable
        return self._table(["hypothesis", "test"], rate=rate, stderr=stderr, failed=failed)

    def estimates(self) -> "pd.DataFrame":
        sums = self.arrays["moments"], self.arrays["spreads"]
        moments, spreads = (each.transpose(4, 2, 5, 3, 0, 1) for each in sums)
        figures = list(estimate_figures(moments, spreads, self._truth(3)).items())
        figures.insert(7, ("failed", self.settings["replications"] - moments[0].astype(int)))
        # A column of the truths' names takes the place of that of the values.
        renamed = {"truth": "true_value"} if "truth" in self.names else {}
        columns = {renamed.get(name, name): figure for name, figure in figures}
        return self._table(["known", "parameter"], **columns)

    def intervals(self) -> "pd.DataFrame":
        sums = self.arrays["intervals"].transpose(5, 2, 6, 4, 3, 0, 1)
        widths = self.arrays["widths"].transpose(2, 3, 6, 5, 4, 0, 1)
        figures = interval_figures(sums, widths, self._truth(4))
        return self._table(["known", "parameter", "method"], **figures)

    def posteriors(self) -> "pd.DataFrame":
        sums = dict(zip(CHECKS, self.arrays["posteriors"].transpose(4, 2, 3, 0, 1), strict=True))
        columns = {name: each.astype(int) for name, each in sums.items()}
        table = self._table(["known"], **columns | {"ess": sums["ess"] / sums["sampled"].clip(1)})
        return table if self.settings["prior"] else table[:0]

    def raw_tests(self) -> "pd.DataFrame":
        statistic, pvalue, status = self.arrays["outcomes"].transpose(6, 3, 4, 5, 0, 1, 2)
        columns = {"statistic": statistic, "pvalue": pvalue, "status": status}
        return self._table(["hypothesis", "test"], ["replication"], **columns)

    def raw_estimates(self) -> "pd.DataFrame":
        fits, size = self.arrays["fits"].transpose(3, 5, 4, 0, 1, 2), len(self.targets)
        columns = {"estimate": fits[:, :size], "stderr": fits[:, size:-2]}
        columns |= {"chosen_beta": fits[:, -2:-1], "status": fits[:, -1:]}
        return self._table(["known", "parameter"], ["replication"], **columns)

    def raw_values(self, *, with_limits: bool) -> "pd.DataFrame":
        """With limits, there is a row for each interval method."""
        fits, size = self.arrays["fits"].transpose(3, 5, 4, 0, 1, 2), len(self.targets)
        columns = {"value": fits[:, :size], "stderr": fits[:, size:-2]}
        axes = ["known", "parameter"]
        if with_limits:
            columns = {name: array[:, :, None] for name, array in columns.items()}
            limits = self.arrays["limits"].transpose(6, 3, 7, 5, 4, 0, 1, 2)
            columns["lower"], columns["upper"] = limits
            axes.append("method")
        columns["true_value"] = self._truth(len(axes) + 2)
        if with_limits and "realised" in self.arrays:
            counts = self.arrays["realised"].transpose(3, 5, 4, 0, 1, 2)[:, :, None]
            predicts = np.isin(self.settings["intervals"], self.settings["forecasts"]["by"])
            columns["true_value"] = np.where(
                predicts.reshape(-1, 1, 1, 1, 1), counts, columns["true_value"]
            )
        return self._table(axes, ["replication"], **columns)

    def _truth(self, further_axes: int) -> np.ndarray:
        return np.array(list(self.targets.values()), float).reshape(-1, *[1] * further_axes)

    def _table(
        self, first: Sequence[str], last: Sequence[str] = (), /, **columns: np.ndarray
    ) -> "pd.DataFrame":
        """Of arrays whose axes are the `first`, beta, units, epsilon and the `last`."""
        settings = self.settings
        labels = {
            "hypothesis": list(settings["hypotheses"]),
            "test": settings["tests"],
            "known": [known_label(known) for known in settings["known"]],
            "parameter": list(self.targets),
            "method": settings["intervals"],
            "beta": settings["betas"],
            "units": settings["units"],
            "epsilon": settings["epsilon"],
            "replication": range(settings["replications"]),
        }
        axes: dict[str, Any] = {factor: [name] for factor, name in self.names.items()}
        axes |= {name: labels[name] for name in (*first, "beta", "units", "epsilon", *last)}
        table = _tidy(axes, **columns)
        for known in settings["known"] if "parameter" in first else ():
            fixed = (table["known"] == known_label(known)) & table["parameter"].isin(list(known))
            table = table[~fixed]
        if "method" in first and (forecasts := settings.get("forecasts")):
            table = table[
                ~table["method"].isin(forecasts["by"]) | table["parameter"].isin(forecasts["of"])
            ]
        return table


def known_label(known: Mapping[str, float]) -> str:
    return equalities(known) or "none"


def _tidy(axes: Mapping[str, Sequence[Any]], **columns: np.ndarray) -> "pd.DataFrame":
    """A tidy table of arrays whose axes are `axes`, in order."""
    import pandas as pd

    shape = tuple(map(len, axes.values()))
    positions = np.indices(shape).reshape(len(shape), -1)
    table = {
        name: pd.Series(list(labels), dtype=None if labels else object).array[position]
        for (name, labels), position in zip(axes.items(), positions, strict=True)
    }
    table |= {name: np.broadcast_to(array, shape).ravel() for name, array in columns.items()}
    if "status" in table:
        names = [str(code) for code in Status]
        table["status"] = pd.Categorical.from_codes(table["status"].astype(int), names)
    return pd.DataFrame(table)
