"""The Wald-type, Rao-type and divergence-difference tests on one data set."""

from collections.abc import Mapping
from typing import cast

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.counts import observed_by_cause
from cyalt_jax.data.design import Design
from cyalt_jax.data.lifetimes import Lifetimes
from cyalt_jax.data.schedules import on_schedule
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.estimation.bootstrap import (
    USUAL_DRAWS,
    as_extreme,
    bootstrap_pvalue,
    report_failures,
)
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.sandwich import COVARIANCES
from cyalt_jax.estimation.search.descent import nearest_feasible
from cyalt_jax.estimation.testing.divergence import DIVERGENCE
from cyalt_jax.estimation.testing.protocol import Test, VectorTest
from cyalt_jax.estimation.testing.rao import RAO
from cyalt_jax.estimation.testing.tolerance import Tolerant
from cyalt_jax.estimation.testing.wald import WALD
from cyalt_jax.inference.arguments import (
    Beta,
    Bootstrap,
    beta_for,
    bootstrap_draws,
    checked_beta,
    covariance_for,
    for_tolerating,
    runner_for,
    start_vector,
    tolerance_for,
)
from cyalt_jax.inference.diagnostics.model_check import integration_notes
from cyalt_jax.inference.fits.bounds import estimate_notes, null_notes
from cyalt_jax.inference.fits.failures import require_estimate, require_feasible, require_success
from cyalt_jax.inference.fits.loss_notes import loss_notes
from cyalt_jax.inference.hypotheses.blind_spots import blind_spot_notes
from cyalt_jax.inference.hypotheses.procedure import Procedure, are_enough
from cyalt_jax.inference.hypotheses.result import TestResult
from cyalt_jax.inference.hypotheses.tolerance_check import excess_level, too_small_notes
from cyalt_jax.inference.observations import Observations, has_intervals, prepared, require_counts
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.contamination import Contamination
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.hypothesis import Hypothesis, Null, bind
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import named
from cyalt_jax.status import Status, succeeded

_MAY_REJECT = 0.1
_NO_BOOTSTRAP = (
    "The sample is small, so this p-value can be several times too low, and no bootstrap is "
    "possible: the intervals lie on no schedule, or the null gives too few samples with an "
    "estimate. The Rao test keeps its level."
)


def wald_test(
    data: Observations,
    null: Hypothesis,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    covariance: str = "expected",
    tolerate: Contamination | None = None,
    bootstrap: Bootstrap = "auto",
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
) -> TestResult:
    """The Wald-type test: how far the estimate is from the null, in its own covariance.

    The expected covariance is taken at a simple null, and otherwise at the estimate.

    Args:
        data, beta, model, covariance, start, loss, solver: As in `fit`.
        null: The `Hypothesis` to test.
        tolerate: A `Contamination`, for a p-value that holds under the worst placing of that many
            outliers. It needs counts, the expected covariance and no bootstrap.
        bootstrap: A number of samples to draw under the null for the p-value, or None for the
            large-sample one. "auto" draws 999 if the sample is too small for that.
        seed: The seed of those samples.

    Returns:
        A `TestResult`.
    """
    validation.choice(covariance, COVARIANCES, "covariance")
    data, runner = _checked(data, model, loss, solver, beta, bootstrap)
    return _run(WALD, data, runner, null, beta, tolerate, bootstrap, seed, start, covariance)


def rao_test(
    data: Observations,
    null: Hypothesis,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    tolerate: Contamination | None = None,
    bootstrap: Bootstrap = "auto",
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
) -> TestResult:
    """The Rao-type test: how far the score is from zero, at the fit under the null.

    Args:
        data, beta, model, start, loss, solver: As in `fit`.
        null, tolerate, seed: As in `wald_test`.
        bootstrap: As there, but "auto" never draws: this test keeps its level in small samples.

    Returns:
        A `TestResult`.

    Example:
        >>> null = cy.Hypothesis({"sigma": 0.156})
        >>> result = cy.rao_test(cy.datasets.evaporator(), null, beta=0.4)
        >>> result.df, result.pvalue > 0.05
        (1, True)
    """
    data, runner = _checked(data, model, loss, solver, beta, bootstrap)
    return _run(RAO, data, runner, null, beta, tolerate, bootstrap, seed, start)


def divergence_test(
    data: Observations,
    null: Hypothesis,
    *,
    beta: Beta,
    model: LifetimeModel | None = None,
    bootstrap: Bootstrap = "auto",
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    loss: LossArgument = None,
    solver: str = "scoring",
) -> TestResult:
    """How much the null raises the divergence: the likelihood-ratio test at β = 0.

    Args:
        data, beta, model, start, loss, solver: As in `fit`.
        null, bootstrap, seed: As in `wald_test`.

    Returns:
        A `TestResult`.
    """
    data, runner = _checked(data, model, loss, solver, beta, bootstrap)
    return _run(DIVERGENCE, data, runner, null, beta, None, bootstrap, seed, start)


def _checked(
    data: Observations,
    model: LifetimeModel | None,
    loss: LossArgument,
    solver: str,
    beta: Beta,
    bootstrap: Bootstrap,
) -> tuple[Observations, Runner]:
    betas, is_asked = [checked_beta(beta)], isinstance(bootstrap_draws(bootstrap), int)
    data, loss = prepared(data, loss, betas, "A bootstrap test" if is_asked else "")
    return data, runner_for(data, model, loss, solver, betas)


def _run(
    test: Test,
    data: Observations,
    runner: Runner,
    hypothesis: Hypothesis,
    beta: Beta,
    tolerate: Contamination | None,
    bootstrap: Bootstrap,
    seed: int,
    start: Mapping[str, float] | None,
    covariance: str | None = None,
) -> TestResult:
    """`covariance` is for a test that has a choice of them."""
    design: Design = data.design
    if tolerate is not None:
        counts = require_counts(data, "tolerate", "Use a beta above 0, which discounts outliers")
        design, runner = observed_by_cause(counts, runner.model.causes)[0], for_tolerating(runner)
    beta = checked_beta(beta)
    model, null = runner.model, bind(runner.model, hypothesis)
    require_separable(model, design, null.full)
    runner.start = start_vector(model, start, null.restricted)
    bootstrap = bootstrap_draws(bootstrap)
    tolerance = tolerance_for(tolerate, design, [test], bootstrap, covariance or "expected")
    chosen = np.float64(beta_for(runner, null.full, beta))
    procedure, seed = (
        Procedure(test, null, beta, covariance or "expected"),
        validation.seed_value(seed),
    )
    covariance = covariance_for(runner, chosen, covariance) if covariance else "expected"

    regions = [null.full] if test.reads_full else []
    if test.reads_restricted or tolerate is not None or isinstance(bootstrap, int):
        regions.append(null.restricted)
    fits = [runner.fit(region, chosen) for region in regions]
    for region in regions:
        require_estimate(runner, data, region, chosen)
    notes = null_notes(runner, null, chosen, is_two_sided=not test.reads_full)
    for found, region in zip(fits, regions, strict=True):
        notes += estimate_notes(runner, region, chosen, found.theta)
    if not test.reads_restricted and null.restricted.constraint is not None:
        require_regular(runner, null, chosen, fits[0].theta)

    outcome = plain = procedure.outcome_at(runner, chosen)
    tolerant = tolerance and Tolerant(cast(VectorTest, test), null, tolerance)
    if tolerant:
        outcome = tolerant.outcome(runner, chosen, plain)
    statistic, pvalue, status = (value.item() for value in jax.device_get(outcome))
    require_success(Status(status), data, model, null.full)
    if tolerant:
        notes += too_small_notes(test, excess_level(runner, tolerant, chosen))
    draws, failed = None, 0
    if tolerance is None and procedure.bootstraps(runner, plain, bootstrap):
        drawn = _under_the_null(procedure, data, runner, bootstrap, seed)
        if drawn is not None:
            draws, failed = len(drawn), int(np.isnan(drawn).sum())
            pvalue = bootstrap_pvalue(float(as_extreme(drawn, statistic).sum()), draws - failed)
        elif pvalue < _MAY_REJECT:
            warn(_NO_BOOTSTRAP)
            notes.append(_NO_BOOTSTRAP)
    plain_pvalue = pvalue if tolerance is None else float(plain.pvalue)
    notes += blind_spot_notes(runner, null, chosen, pvalue, plain_pvalue)
    notes += loss_notes(runner, chosen, fits[0].theta)
    notes += integration_notes(model, runner.scheme, fits[0].theta)
    if isinstance(beta, str) and draws is None:
        notes.append("beta was chosen from the data; the p-value treats it as fixed.")
    return TestResult(
        test=test.name,
        null=hypothesis,
        beta=float(chosen),
        statistic=statistic,
        df=int(null.rows.sum()),
        pvalue=pvalue,
        params=named(model, np.asarray(fits[0].theta).tolist()),
        data=data,
        model=model,
        covariance=covariance,
        tolerate=tolerate,
        bootstrap=draws,
        failed=failed,
        notes=tuple(dict.fromkeys(notes)),
        large_sample_pvalue=float(plain.pvalue),
        _bound=(runner, null),
    )


def _under_the_null(
    procedure: Procedure, data: Observations, runner: Runner, bootstrap: Bootstrap, seed: int
) -> np.ndarray | None:
    """The statistics of bootstrap samples. If "auto" asks for them in vain, None."""
    restricted = procedure.under_null(runner)
    if isinstance(data, Lifetimes) and has_intervals(data):
        if (counts := on_schedule(data)) is None:
            return None
        # The counts must be tested with the covariance that the records took.
        procedure = procedure._replace(covariance=covariance_for(runner, 0.0, procedure.covariance))
        runner = runner_for(counts, runner.model)
    if not succeeded(int(restricted.status)):
        return None
    draws = bootstrap if isinstance(bootstrap, int) else USUAL_DRAWS
    drawn = procedure.drawn(runner, restricted.theta, draws, seed)[0]
    if isinstance(bootstrap, int):
        report_failures(int(np.isnan(drawn).sum()), draws)
        return drawn
    return drawn if are_enough(np.isfinite(drawn).sum(), draws) else None


def require_regular(runner: Runner, null: Null, beta: np.float64, theta: EitherArray) -> None:
    """The Wald test never visits the null, so check that it exists and that h has a slope there."""
    nearest, reached = nearest_feasible(runner.problem, null.restricted, runner.data, theta)
    if not reached:
        found = runner.fit(null.restricted, beta)
        require_feasible(Status(int(found.status)), runner.model)
        nearest = found.theta
    there, here = (np.linalg.norm(_normals(null, point), axis=1) for point in (nearest, theta))
    if (there < 1e-8 * here).any():
        raise CyaltError(
            "The gradient of h vanishes where h = 0, which makes the Wald test invalid. "
            "State the null without powers or products of its constraints."
        )


@jax.jit
def _normals(null: Null, theta: EitherArray) -> EitherArray:
    return jax.jacfwd(null.residual)(theta)
