"""`posterior`: the robust posterior of one data set."""

from collections.abc import Mapping
from typing import NoReturn

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.errors import EstimationError, warn
from cyalt_jax.inference.arguments import Beta, beta_for, checked_beta, runner_for
from cyalt_jax.inference.diagnostics.model_check import faults_of_own_code
from cyalt_jax.inference.fits.failures import require_success
from cyalt_jax.inference.fits.fitting import model_notes
from cyalt_jax.inference.observations import Observations, prepared
from cyalt_jax.inference.posteriors import notes
from cyalt_jax.inference.posteriors.density import BayesianModel, WeightedData
from cyalt_jax.inference.posteriors.modes import modes_of_rows
from cyalt_jax.inference.posteriors.priors import (
    PriorArgument,
    prior_for,
    prior_in_words,
    split_prior,
)
from cyalt_jax.inference.posteriors.propriety import endless_along
from cyalt_jax.inference.posteriors.result import Posterior
from cyalt_jax.inference.posteriors.rows import chains_of_rows, has_posterior
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.coordinates import stretched_names
from cyalt_jax.model.hypothesis import Bounds, region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.status import Status, succeeded

FEWEST_DRAWS = 50
_UNCALIBRATED = (
    "With calibrate=False the posterior's spread is not that of the estimate. Under the "
    "paper's loss it is too wide, and more so the higher beta is."
)


def posterior(
    data: Observations,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    prior: PriorArgument = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    calibrate: bool = True,
    known: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    loss: LossArgument = None,
) -> Posterior:
    """Sample the posterior in which the divergence stands in for the likelihood.

    At β = 0 it is that of Bayes' rule. A warning says if the chains or the prior cannot be trusted.

    Args:
        data, beta, model: As in `fit`.
        prior: A function from the named parameters to their log density, on their own scales and
            written with jax.numpy. Or a mapping from some names to objects with `log_prob`, such as
            NumPyro's distributions; the other names keep the default, which is Jeffreys' prior
            times a wide normal. "normal" gives that normal alone. A key can also be a `Quantile`,
            whose prior takes the place of one on the scale.
        draws: The length of each chain, after its warm-up.
        chains: The number of chains.
        seed: Their seed.
        calibrate: Whether to weight the loss so that the posterior is as wide as the estimate's
            distribution. False gives the pseudo-posterior of the literature.
        known, bounds, loss: As in `fit`.

    Returns:
        A `Posterior`.

    Raises:
        EstimationError: If neither the data nor the prior determine some parameter.

    Example:
        >>> post = cy.posterior(cy.datasets.evaporator(), beta=0.4)
        >>> round(post.params["sigma"], 1), post.draws["sigma"].shape
        (0.2, (4, 1000))
    """
    beta, seeds = checked_beta(beta), np.array([validation.seed_value(seed)])
    draws = validation.whole(draws, "draws", FEWEST_DRAWS)
    chains = validation.whole(chains, "chains", 1)
    data, loss = prepared(data, loss, [beta])
    runner = runner_for(data, model, loss, betas=[beta])
    model, region = runner.model, region_of(runner.model, known, bounds)
    require_memory(100 * draws * chains * len(region.free), f"{draws:,} draws", "Ask for fewer.")
    chosen = np.float64(beta_for(runner, region, beta))
    found = jax.device_get(runner.fit(region, chosen))
    stated = prior_for(prior, model, region, data.design, found.theta).for_compiling()
    bayesian = BayesianModel(
        runner.problem.at(chosen), stated.within(region), stated, np.bool(calibrate)
    )

    status = Status(int(found.status))
    row = runner.data, chosen, np.where(succeeded(status), found.theta, np.nan)
    rows = modes_of_rows(bayesian, *(np.asarray(each)[None] for each in row))
    if not has_posterior(bayesian, rows[1])[0]:
        _refuse(bayesian, rows[0], data, status)
    sample = chains_of_rows(bayesian, *rows, seeds, chains, draws)
    every = *rows, sample, endless_along(bayesian, *rows)
    weighted, modes, sample, endless = jax.tree.map(lambda leaf: leaf[0], every)

    warnings = notes.improper_notes(bayesian, weighted, endless)
    warnings += notes.chain_notes(bayesian, sample)
    warnings += notes.leaning_notes(bayesian, sample, weighted.has_estimate)
    for each in warnings:
        warn(each)
    remarks = model_notes(data, runner, np.median(sample.theta, (0, 1)))
    remarks += [_UNCALIBRATED] if chosen and not calibrate else []
    words = _in_words(prior, bayesian, weighted)
    parts = bayesian, weighted, modes, sample, {} if callable(prior) else split_prior(prior)[0]
    return Posterior(data, model, float(chosen), words, (*warnings, *remarks), *parts)


def _refuse(
    bayesian: BayesianModel, weighted: WeightedData, data: Observations, status: Status
) -> NoReturn:
    if not np.isfinite(weighted.precision).all():
        raise EstimationError(
            "The design cannot tell some parameters apart, as with a slope and a single stress, "
            "and the default prior does not either. Give one of them a `prior`, or state it in "
            "`known`."
        )
    if succeeded(status) and not weighted.has_estimate.all():
        status = Status.NO_FINITE_ESTIMATE
    remark = "A posterior then needs a `prior` that says more, above all of a shape such as sigma."
    require_success(status, data, bayesian.model, bayesian.region, remark)
    raise EstimationError(
        "The posterior has no mode: it is 0 wherever the search began, or flat. Check that the "
        "prior suits the data's units and is proper, and give any edge of its support in `bounds`."
        f"\n{faults_of_own_code(bayesian.model, data.design)}".strip()
    )


def _in_words(given: PriorArgument, bayesian: BayesianModel, weighted: WeightedData) -> str:
    defaulted = bayesian.prior.defaulted & bayesian.region.free
    if not defaulted.any():
        return prior_in_words(given)
    cov = np.linalg.inv(weighted.precision[np.ix_(defaulted, defaulted)])
    labels = np.array(stretched_names(bayesian.model))[defaulted]
    figures = zip(labels, weighted.centre[defaulted], np.sqrt(np.diag(cov)), strict=True)
    normals = [f"{label} {mean:.3g} ± {spread:.3g}" for label, mean, spread in figures]
    own = "" if bayesian.prior.own is None else f"{prior_in_words(given)}; for the others, "
    factor = "Jeffreys', times " * (bayesian.prior.jeffreys is not None)
    return f"{own}{factor}a joint normal: {', '.join(normals)}"
