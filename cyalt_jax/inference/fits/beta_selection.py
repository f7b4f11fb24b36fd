"""Choosing beta from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import warn
from cyalt_jax.estimation.selection import GRID, ROUNDS, select
from cyalt_jax.inference.arguments import fixed_beta, runner_for, start_vector
from cyalt_jax.inference.fits.failures import require_estimate, require_success
from cyalt_jax.inference.observations import Observations, prepared
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.hypothesis import region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.status import Status
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class BetaSelection(Summarised):
    """What `select_beta` returns: the choice, and the last round's curve.

    Errors are in the metric of the Fisher information, in which maximum likelihood on clean data
    has a variance equal to the number of parameters. A β with no fit has NaN.

    Attributes:
        beta: The chosen β.
        pilot: The β of the last round's pilot.
        betas: The values that were tried, in increasing order.
        squared_bias: Each one's squared distance from the pilot estimate.
        variance: Each one's variance.
    """

    beta: float
    pilot: float
    betas: np.ndarray
    squared_bias: np.ndarray
    variance: np.ndarray

    @property
    def mse(self) -> np.ndarray:
        """The estimated mean squared error at each of `betas`."""
        return self.squared_bias + self.variance

    def to_frame(self) -> "pd.DataFrame":
        """A row per β, with its squared bias, variance and their sum."""
        import pandas as pd

        curves = {name: getattr(self, name) for name in ("squared_bias", "variance", "mse")}
        return pd.DataFrame({"beta": self.betas} | curves)

    def summary(self) -> Summary:
        title = f"beta = {self.beta:g} has the least estimated mean squared error"
        return Summary(title, [("Last pilot", f"beta = {self.pilot:g}")], self.to_frame())


def select_beta(
    data: Observations,
    *,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    betas: Sequence[float] = GRID,
    rounds: int = ROUNDS,
    start: Mapping[str, float] | None = None,
    loss: LossArgument = None,
) -> BetaSelection:
    """Choose β by Warwick and Jones's rule: least estimated mean squared error against a pilot.

    Args:
        data, model, known, start, loss: As in `fit`.
        betas: The values to choose among. The largest is the first pilot.
        rounds: How often the rule is applied. Each round's choice is the next round's pilot.

    Returns:
        A `BetaSelection`.
    """
    data, loss = prepared(data, loss, ["auto"])
    runner = runner_for(data, model, loss, betas=["auto"])
    region = region_of(runner.model, known)
    require_separable(runner.model, data.design, region)
    runner.start = start_vector(runner.model, start, region)
    grid = np.unique([fixed_beta(beta) for beta in validation.listed(betas, "betas")])
    chosen = jax.device_get(
        select(runner, region, list(grid), validation.whole(rounds, "rounds", 1))
    )
    if (failed := np.isnan(chosen.variance)).all():
        require_estimate(runner, data, region, grid[0])
        require_success(Status.NOT_CONVERGED, data, runner.model, region)
    if failed.any():
        warn(f"There is no estimate at beta = {grid[failed].tolist()}; the choice leaves them out.")
    curves = map(validation.frozen, (grid, chosen.squared_bias, chosen.variance))
    return BetaSelection(float(chosen.beta), float(chosen.pilot), *curves)
