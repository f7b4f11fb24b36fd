"""The minimum divergence fit of one data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import EstimationError
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.sandwich import COVARIANCES, standard_errors
from cyalt_jax.estimation.testing.statistics import Estimate
from cyalt_jax.inference.arguments import (
    Beta,
    beta_for,
    checked_beta,
    covariance_for,
    runner_for,
    start_vector,
)
from cyalt_jax.inference.diagnostics.model_check import integration_notes
from cyalt_jax.inference.fits.bounds import estimate_notes
from cyalt_jax.inference.fits.failures import require_estimate
from cyalt_jax.inference.fits.fit_result import Fit
from cyalt_jax.inference.fits.loss_notes import loss_notes
from cyalt_jax.inference.observations import Observations, prepared
from cyalt_jax.losses.choice import LossArgument, loss_name
from cyalt_jax.model.formula_checks import left_out_notes, require_separable
from cyalt_jax.model.hypothesis import Bounds, Hypothesis, Region, equalities, regions_for
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.links import TEMPERATURE_UNITS, LogLinear
from cyalt_jax.model.model import Model
from cyalt_jax.model.values import named
from cyalt_jax.status import Status


def fit(
    data: Observations,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    restrict: Hypothesis | None = None,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str = "expected",
    solver: str = "scoring",
    loss: LossArgument = None,
) -> Fit:
    """Fit a model to one life test by minimum divergence.

    Args:
        data: Counts on a schedule, as `Data`, or `Lifetimes`.
        beta: Trades efficiency for robustness. 0 is maximum likelihood, 0.3 to 0.5 is a usual
            compromise and 1 is very robust. "auto" lets the data choose, as `select_beta` does.
        model: Any `LifetimeModel`; by default log-normal, with the usual link for a stress that
            is named as a temperature, voltage, current or humidity, and else the log-linear one.
        restrict: A `Hypothesis` under which to fit.
        known: Values at which to hold some parameters, by name.
        bounds: Narrower ranges for some parameters, as in {"sigma": (0.1, None)}.
        start: Values that are tried besides the starts from the data. The lowest minimum wins.
        covariance: "expected" (the paper's), "observed", or "empirical", which survives a wrong
            model. For `Lifetimes` at β = 0, the observed one stands in for the expected.
        solver: "scoring", the fastest, or "jaxopt-lbfgs" or "optax-lbfgs".
        loss: "dpd" (the paper's) counts each cell by its probability, and "log-time" by its
            density. Exact times have no cells, so there the two are one. The default is "dpd" for
            up to ten inspections, and else "log-time". "gamma" is the γ-divergence with γ = β,
            which is less biased by many very short lives. A loss of your own is a `DensityLoss`,
            or for counts a function of one group's `(observed, p, beta)` that is least where the
            model's shares `p` equal those observed.

    Returns:
        The `Fit`.

    Raises:
        EstimationError: If the data determine no estimate. It gives the cause and a remedy.

    Example:
        >>> fit = cy.fit(cy.datasets.evaporator(), beta=0.4)
        >>> round(fit.params["sigma"], 2), fit.status.name
        (0.15, 'CONVERGED')
    """
    beta = checked_beta(beta)
    data, loss = prepared(data, loss, [beta])
    runner = runner_for(data, model, loss, solver, [beta])
    model = runner.model
    validation.choice(covariance, COVARIANCES, "covariance")
    full, region = regions_for(model, restrict, known, bounds)
    require_separable(model, data.design, region)
    runner.start = start_vector(model, start, region)
    chosen = np.float64(beta_for(runner, full, beta))

    covariance = covariance_for(runner, chosen, covariance)
    found = _estimate(runner, region, chosen)
    require_estimate(runner, data, region, chosen)
    notes = estimate_notes(runner, region, chosen, found.theta)
    if isinstance(beta, str):
        notes.append("beta was chosen from the data; the standard errors treat it as fixed.")
    notes += model_notes(data, runner, found.theta)
    notes += loss_notes(runner, chosen, found.theta)
    cov = np.asarray(runner.covariance(region, chosen, covariance))
    if np.isnan(stderr := standard_errors(cov)).any():
        remedy = "a smaller beta" if chosen else "a simpler model"
        remedy = remedy if covariance == "expected" else 'covariance="expected"'
        raise EstimationError(
            f"The {covariance} covariance is singular at {equalities(named(model, found.theta))}. "
            f"Use {remedy}, or fix a parameter with `known`."
        )
    return Fit(
        data=data,
        model=model,
        beta=float(chosen),
        params=named(model, found.theta.tolist()),
        stderr=named(model, stderr.tolist()),
        cov=validation.frozen((cov + cov.T) / 2),
        status=Status(int(found.status)),
        divergence=float(found.divergence),
        covariance=covariance,
        restrict=restrict,
        notes=tuple(notes),
        _region=region,
        loss=loss_name(loss, data.design.layout),
        _loss=runner.problem.loss,
    )


def _estimate(runner: Runner, region: Region, beta: np.float64) -> Estimate:
    found = runner.fit(region, beta)
    if region.free.any():
        return found
    return found._replace(divergence=runner.sums_at_fit(region, beta).divergence)


def model_notes(data: Observations, runner: Runner, theta: Any) -> list[str]:
    model = runner.model
    notes = integration_notes(model, runner.scheme, theta) + left_out_notes(model, data.design)
    in_degrees = set(data.design.stress_names or ()) & {*TEMPERATURE_UNITS}
    if in_degrees and isinstance(model, Model) and type(model.link) is LogLinear:
        notes.append(
            "Log life is taken as linear in the temperature. The usual link is Arrhenius, which "
            "can give a very different life in use."
        )
    if len(data.causes) > 1 and not model.causes:
        notes.append(
            "The causes of failure are pooled. If stress speeds them up differently, life in use "
            "needs a model for each: see cy.CompetingRisks."
        )
    if model.causes and not data.causes:
        notes.append("The data give no causes, so only the model's form tells the causes apart.")
    return notes
