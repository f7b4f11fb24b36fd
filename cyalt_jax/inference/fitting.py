"""The minimum density power divergence fit of one data set."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.counts import Data
from cyalt_jax.data.hypothesis import Bounds, Hypothesis, Region, equalities, regions_for
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.inference.arguments import Beta, beta_for, checked_beta, runner_for, start_vector
from cyalt_jax.inference.bounds import estimate_notes
from cyalt_jax.inference.failures import require_success
from cyalt_jax.inference.fit_result import Fit
from cyalt_jax.inference.small_samples import few_failures_notes
from cyalt_jax.kernels.diagnostics import divergence_at
from cyalt_jax.kernels.sandwich import COVARIANCES
from cyalt_jax.kernels.statistics import Estimate
from cyalt_jax.model.links import TEMPERATURE_UNITS, LogLinear
from cyalt_jax.model.model import Model, named
from cyalt_jax.procedures.runners import Runner
from cyalt_jax.status import Status

SOLVERS = ("scoring", "jaxopt-lbfgs", "optax-lbfgs")


def fit(
    data: Data,
    *,
    beta: Beta,
    model: Model | None = None,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str = "expected",
    solver: str = "scoring",
) -> Fit:
    """Fit by minimum density power divergence; raise `EstimationError` if there is no estimate.

    `beta` trades efficiency for robustness: 0 is maximum likelihood, and "auto" lets the data
    choose. `restrict` fits under a null. `start` is tried besides the starts that come from the
    data, and the lowest minimum wins. `covariance` is "expected" (the paper's), "observed" or
    "empirical"; `solver` is "scoring", "jaxopt-lbfgs" or "optax-lbfgs".
    """
    runner, beta = runner_for(data, model), checked_beta(beta)
    model = runner.model
    validation.choice(covariance, COVARIANCES, "covariance")
    validation.choice(solver, SOLVERS, "solver")
    full, region = regions_for(model, restrict, known, bounds)
    runner.start = start_vector(model, start, region)
    chosen = np.float64(beta_for(runner, full, beta))

    found = jax.device_get(_estimate(runner, region, chosen, solver))
    require_success(Status(int(found.status)), data, model, region)
    notes = estimate_notes(runner, region, chosen, found.theta)
    if isinstance(beta, str):
        notes.append("beta was chosen from the data; the standard errors treat it as fixed.")
    if type(model.link) is LogLinear and set(data.design.stress_names or ()) & {*TEMPERATURE_UNITS}:
        notes.append(
            "Log life is taken as linear in the temperature. The usual link is Arrhenius, which "
            "can give a very different life in use."
        )
    notes += few_failures_notes(data, "limits") if region.free.any() else []
    cov = np.asarray(runner.apply(COVARIANCES[covariance], region, chosen, found.theta))
    # Rounding can leave a parameter that a constraint fixes with a tiny negative variance.
    if not (np.diag(cov) >= -1e-10 * np.abs(cov).max() - 1e-20).all():
        remedy = "a smaller beta" if covariance == "expected" else 'covariance="expected"'
        raise EstimationError(
            f"The {covariance} covariance is singular at {equalities(named(model, found.theta))}. "
            f"Use {remedy}, or fix a parameter with `known`."
        )
    return Fit(
        data=data,
        model=model,
        beta=float(chosen),
        params=named(model, found.theta.tolist()),
        stderr=named(model, np.sqrt(np.maximum(np.diag(cov), 0)).tolist()),
        cov=validation.frozen((cov + cov.T) / 2),
        status=Status(int(found.status)),
        divergence=float(found.divergence),
        covariance=covariance,
        restrict=restrict,
        notes=tuple(notes),
        _region=region,
    )


def _estimate(runner: Runner, region: Region, beta: Any, solver: str) -> Estimate:
    if not region.free.any():
        found, shared = runner.fit(region, beta), (runner.model, runner.layout)
        return found._replace(
            divergence=runner.map(divergence_at, shared, runner.counts, beta, found.theta)
        )
    if solver == "scoring":
        return runner.fit(region, beta)
    if region.constraint is not None:
        raise CyaltError(f'{solver} cannot keep to a function h = 0. Use solver="scoring".')
    # optax is slow to import.
    from cyalt_jax.procedures.lbfgs import MINIMISERS, stock_estimate

    problem = runner.model, runner.layout, runner.counts, beta, region, runner.start
    return stock_estimate(MINIMISERS[solver], *problem)
