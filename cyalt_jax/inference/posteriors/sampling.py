"""`posterior`: the robust posterior of one data set."""

from collections.abc import Mapping

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.hypothesis import Bounds, region_of
from cyalt_jax.errors import EstimationError, warn
from cyalt_jax.inference.arguments import Beta, beta_for, checked_beta, runner_for
from cyalt_jax.inference.diagnostics.model_check import faults_of_own_code
from cyalt_jax.inference.fits.fitting import model_notes
from cyalt_jax.inference.observations import Observations, prepared
from cyalt_jax.inference.posteriors import notes
from cyalt_jax.inference.posteriors.density import Belief, Evidence
from cyalt_jax.inference.posteriors.modes import modes_of_rows
from cyalt_jax.inference.posteriors.priors import PriorArgument, prior_for, prior_in_words
from cyalt_jax.inference.posteriors.propriety import endless_along
from cyalt_jax.inference.posteriors.result import Posterior
from cyalt_jax.inference.posteriors.rows import chains_of_rows, has_posterior
from cyalt_jax.inference.small_samples import few_failures_notes
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.coordinates import stretched_names
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.status import succeeded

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
            NumPyro's distributions; the other names keep the default, which is weak and proper.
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
    stated = prior_for(prior, model, region, data.design, found.theta)
    belief = Belief(runner.problem.at(chosen), stated.within(region), stated, np.bool(calibrate))

    has_estimate = bool(succeeded(found.status))
    row = runner.data, chosen, np.where(has_estimate, found.theta, np.nan)
    rows = modes_of_rows(belief, *(np.asarray(each)[None] for each in row))
    if not has_posterior(belief, rows[1])[0]:
        raise EstimationError(_why_none(belief, rows[0], data))
    sample = chains_of_rows(belief, *rows, seeds, chains, draws)
    every = *rows, sample, endless_along(belief, *rows)
    evidence, modes, sample, endless = jax.tree.map(lambda leaf: leaf[0], every)

    warnings = notes.improper_notes(belief, evidence, endless) + notes.mode_notes(belief, modes)
    warnings += notes.chain_notes(belief, sample)
    warnings += notes.leaning_notes(belief, sample, has_estimate)
    for each in warnings:
        warn(each)
    remarks = model_notes(data, runner, np.median(sample.theta, (0, 1)))
    remarks += few_failures_notes(data, "posterior") if stated.own is None else []
    remarks += [_UNCALIBRATED] if chosen and not calibrate else []
    words = _in_words(prior, belief, evidence)
    parts = belief, evidence, modes, sample, dict(prior) if isinstance(prior, Mapping) else {}
    return Posterior(data, model, float(chosen), words, (*warnings, *remarks), *parts)


def _why_none(belief: Belief, evidence: Evidence, data: Observations) -> str:
    if not np.isfinite(evidence.precision).all():
        return (
            "The design cannot tell some parameters apart, as with a slope and a single stress, "
            "and the default prior does not either. Give one of them a `prior`, or state it in "
            "`known`."
        )
    return (
        "The posterior has no mode: it is 0 wherever the search began, or flat. Check that the "
        "prior suits the data's units and is proper, and give any edge of its support in `bounds`."
        f"\n{faults_of_own_code(belief.model, data.design)}"
    ).strip()


def _in_words(given: PriorArgument, belief: Belief, evidence: Evidence) -> str:
    defaulted = belief.prior.defaulted & belief.region.free
    if not defaulted.any():
        return prior_in_words(given)
    cov = np.linalg.inv(evidence.precision[np.ix_(defaulted, defaulted)])
    labels = np.array(stretched_names(belief.model))[defaulted]
    figures = zip(labels, evidence.centre[defaulted], np.sqrt(np.diag(cov)), strict=True)
    normals = [f"{label} {mean:.3g} ± {spread:.3g}" for label, mean, spread in figures]
    others = "" if belief.prior.own is None else "; for the others, given that, the default"
    return f"{prior_in_words(given)}{others}, a joint normal: {', '.join(normals)}"
