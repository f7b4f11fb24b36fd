"""Many fits of one design at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import Live, Numbers
from cyalt_jax.data.counts import checked_replications
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Bounds, Hypothesis, regions_for
from cyalt_jax.errors import warn
from cyalt_jax.inference.arguments import (
    Beta,
    beta_for,
    checked_beta,
    problem_for,
    solver_for,
    start_vector,
)
from cyalt_jax.inference.loss_checks import LossArgument
from cyalt_jax.kernels.sandwich import COVARIANCES
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import named
from cyalt_jax.procedures.runners import Batch, Runner
from cyalt_jax.runtime.buffers import over_buffers
from cyalt_jax.status import Status, succeeded
from cyalt_jax.summary import Summarised, Summary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Summarised):
    """Arrays with a row per replication. A failed row holds NaN, and its `status` says why."""

    model: LifetimeModel
    beta: np.ndarray
    params: Mapping[str, np.ndarray]
    stderr: Mapping[str, np.ndarray]
    cov: np.ndarray
    divergence: np.ndarray
    status: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        """Which rows have an estimate, on a bound or not."""
        return succeeded(self.status)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        errors = {f"stderr_{name}": column for name, column in self.stderr.items()}
        status = pd.Categorical.from_codes(self.status, [str(code) for code in Status])
        rest = {"beta": self.beta, "divergence": self.divergence, "status": status}
        rest = {f"fit_{name}" if name in self.params else name: v for name, v in rest.items()}
        return pd.DataFrame({**self.params, **errors, **rest})

    def summary(self) -> Summary:
        import pandas as pd

        estimates = pd.DataFrame(dict(self.params))
        table = estimates.agg(["mean", "std", "median"]).T.reset_index(names="parameter")
        facts = [("Model", str(self.model)), ("Equation", self.model.equation or "as in its code")]
        return Summary(f"{len(self.status):,} fits: {_tally(self.status)}", facts, table)


def fit_many(
    design: Design,
    counts: Numbers,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str = "expected",
    workers: int | None = None,
    loss: LossArgument = "dpd",
    solver: str = "scoring",
) -> Fits:
    """Fit every row of `counts[replication, group, cell]`, on all cores or `workers` threads.

    The options are those of `fit`. The `start` that every row tries is by default the fit to
    their mean.
    """
    model, beta = model_for(design, model), checked_beta(beta)
    design, counts = checked_replications(design, counts, model.causes)
    problem, minimiser = problem_for(model, design, loss, [beta]), solver_for(solver)
    validation.choice(covariance, COVARIANCES, "covariance")
    full, region = regions_for(model, restrict, known, bounds)
    require_separable(model, design, region)
    if start is None:
        pooled = Runner(problem, counts.mean(0), solver=minimiser)
        origin = np.asarray(pooled.fit(region, np.float64(beta_for(pooled, full, beta))).theta)
    else:
        origin = start_vector(model, start, region)

    def compute(indices: np.ndarray, live: Live) -> tuple[Any, ...]:
        rows = jax.device_put(counts[indices].astype(float, copy=False))
        batch = Batch(problem, rows, origin, minimiser, live=live)
        chosen = beta_for(batch, full, beta)
        found, cov = batch.fit(region, chosen), batch.covariance(region, chosen, covariance)
        return *found, cov, np.broadcast_to(chosen, len(indices))

    theta, divergence, status, cov, betas = over_buffers(compute, len(counts), workers)
    stderr = np.sqrt(np.maximum(np.einsum("rii->ir", cov), 0))
    status[succeeded(status) & np.isnan(stderr.sum(0))] = Status.SINGULAR
    if (failed := ~succeeded(status)).any():
        theta[failed] = divergence[failed] = cov[failed] = stderr[:, failed] = np.nan
        warn(f"{failed.sum()} of {len(failed)} fits failed and hold NaN: {_tally(status[failed])}.")
    for array in (theta, divergence, status, cov, betas, stderr):
        array.flags.writeable = False
    return Fits(model, betas, named(model, theta.T), named(model, stderr), cov, divergence, status)


def _tally(status: np.ndarray) -> str:
    return ", ".join(f"{n:,} {Status(code)}" for code, n in enumerate(np.bincount(status)) if n)
