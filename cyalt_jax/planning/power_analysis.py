"""Power, sample size, and the level of a test under contamination."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError, EstimationError, warn
from cyalt_jax.estimation.testing.choice import TESTS
from cyalt_jax.estimation.testing.large_sample import vector_limit
from cyalt_jax.estimation.testing.protocol import VectorTest
from cyalt_jax.estimation.testing.tails import squared_norm_tail
from cyalt_jax.inference.arguments import Bootstrap, bootstrap_draws, fixed_beta
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.inference.hypotheses.testing import require_regular
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.contamination import Contamination, single_epsilon
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.hypothesis import Hypothesis, bind
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.planning.effects import TRUE_NULL, approximate_power, defined, effects_of
from cyalt_jax.planning.rejections import (
    MOST_MONITORED,
    MOST_UNITS,
    PlannedTest,
    Tally,
    simulated,
    units_for,
)
from cyalt_jax.planning.values import PlanningValues, planning_for
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.schemes.times.records import check_memory_for_lives
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.solver.crossing import first_crossing

_WITH_FORMULAS = {name: test for name, test in TESTS.items() if isinstance(test, VectorTest)}
_tail = compiled_quickly(squared_norm_tail)
_METHODS = ("simulation", "noncentral", "normal")
# The standard error of a simulated rate is then at most 0.0065.
_REPLICATIONS = 6000
# Units are sought within this log factor of the design's.
_LOG_REACH = 60.0
_MORE_FAILURES = "More units, or watching them while they are failing, would help."


def power(
    design: Design,
    truth: PlanningValues,
    null: Hypothesis,
    *,
    beta: float,
    model: LifetimeModel | None = None,
    test: str = "wald",
    level: float = 0.05,
    method: str = "simulation",
    replications: int = _REPLICATIONS,
    seed: int = 0,
    loss: LossArgument = None,
    bootstrap: Bootstrap = "auto",
) -> float:
    """The probability that a test rejects its null, on clean data.

    Args:
        design: A `Design`, or a `Monitoring`.
        truth: The true value of every parameter, by name. For the mean power over several, a list
            of such, or a `Posterior`, which brings its own model.
        null: The `Hypothesis` to be tested.
        beta: The test's β, as a number.
        model, loss: As in `fit`.
        test: "wald" or "rao".
        level: The significance level.
        method: "simulation" runs the test on drawn samples, and one with no estimate counts as not
            rejecting. "noncentral" (χ²) and "normal" (the paper's, for the Wald test) are formulas
            for large samples near the null, and can be far off elsewhere.
        replications: The number of simulated samples.
        seed: The seed of those samples.
        bootstrap: As the test will be run: see `wald_test`. The formulas do not depend on it.

    Returns:
        The power, from 0 to 1.
    """
    planned = _planned(
        design, truth, null, beta, model, test, level, replications, seed, loss, bootstrap
    )
    _check_method(planned, method, _METHODS)
    simulates = _simulates(method, design, sum(design.units))
    effects = effects_of(planned, design, method)
    if simulates:
        tally = simulated(planned, design, planned.replications)
        _report_failures(tally, sum(design.units), "count as not rejecting")
        return tally.power
    return approximate_power(planned, method, effects)


def sample_size(
    design: Design,
    truth: PlanningValues,
    null: Hypothesis,
    *,
    beta: float,
    power: float = 0.8,
    model: LifetimeModel | None = None,
    test: str = "wald",
    level: float = 0.05,
    method: str = "simulation",
    replications: int = _REPLICATIONS,
    seed: int = 0,
    loss: LossArgument = None,
    bootstrap: Bootstrap = "auto",
) -> int:
    """The number of units that a test needs for a stated power.

    Args:
        design, truth, null, beta, model, test, level: As in `cy.power`.
        power: The power that is wanted.
        method, replications, seed, loss, bootstrap: As in `cy.power`.

    Returns:
        The total units, split as in the design. `design.with_total` makes that test.
    """
    planned = _planned(
        design, truth, null, beta, model, test, level, replications, seed, loss, bootstrap
    )
    if validation.probability(power, "power") <= planned.level:
        raise CyaltError(f"The power must be above the level, {level:g}. Ask for more.")
    _check_method(planned, method, _METHODS)
    effects, units = effects_of(planned, design, method), sum(design.units)
    is_false = effects[0] >= 1e-12 * units
    if not is_false.any():
        raise CyaltError(TRUE_NULL)
    effects[0] *= is_false

    def excess(log_factor: float) -> float:
        return approximate_power(planned, method, effects, math.exp(log_factor)) - power

    log_factor = first_crossing(excess, -_LOG_REACH, [_LOG_REACH], 1e-13)
    if log_factor is None:
        raise CyaltError(
            f"{np.sum(~is_false)} of the {len(is_false)} planning values satisfy the null, so no "
            "number of units gives this mean power. Leave them out, or ask for less."
        )
    units = max(math.floor(math.exp(log_factor) * units) + 1, len(design.units))
    if method == "simulation" and isinstance(design, Monitoring) and units > MOST_MONITORED:
        raise CyaltError(
            f"This needs very roughly {units:,} units, too many to simulate one by one. "
            'Use method="noncentral", which is accurate for so many.'
        )
    if _simulates(method, design, units):
        units, tally = units_for(planned, design, power, guess=units)
        _report_failures(tally, units, "count as not rejecting")
    return units


def predicted_level(
    design: Design,
    truth: PlanningValues,
    null: Hypothesis,
    *,
    beta: float,
    contamination: Contamination,
    model: LifetimeModel | None = None,
    test: str = "wald",
    level: float = 0.05,
    method: str = "simulation",
    replications: int = _REPLICATIONS,
    seed: int = 0,
    loss: LossArgument = None,
    bootstrap: Bootstrap = "auto",
) -> float:
    """The rate at which a test rejects when the data hold outliers, as `simulate` reports it.

    Samples with no estimate are left out, so that they cannot make a level look safe.

    Args:
        design, truth, null, beta, model, test, level: As in `power`.
        replications, seed, loss, bootstrap: As in `power`.
        contamination: The outliers, as a `Contamination` with one `epsilon`.
        method: "simulation", or "noncentral" for the large-sample limit.

    Returns:
        The test's real level if `truth` satisfies the null, and otherwise its real power.
    """
    planned = _planned(
        design, truth, null, beta, model, test, level, replications, seed, loss, bootstrap
    )
    epsilon = single_epsilon(contamination, "contamination")
    _check_method(planned, method, ("simulation", "noncentral"))
    if _simulates(method, design, units := sum(design.units)):
        tally = simulated(planned, design, planned.replications, contamination)
        if tally.failed == tally.replications:
            raise EstimationError(
                f"No simulated test of {units:,} units had an estimate. {_MORE_FAILURES}"
            )
        _report_failures(tally, units, "are left out")
        return tally.rate
    bound, beta, rates = planned.null, planned.beta, []
    critical = chdtri(planned.df, planned.level)
    for theta in planned.truths:
        runner, population = expected_data(planned.problem, design, theta, contamination, epsilon)
        found = runner.fit(planned.test.region(bound), beta)
        mean, covariance = runner.apply(
            vector_limit, (planned.test, bound), beta, population, found.theta
        )
        rates.append(defined(float(_tail(critical, mean, covariance)), int(found.status)))
    return float(np.mean(rates))


def _planned(
    design: Design,
    truth: PlanningValues,
    null: Hypothesis,
    beta: float,
    model: LifetimeModel | None,
    test: str,
    level: float,
    replications: int,
    seed: int,
    loss: LossArgument,
    bootstrap: Bootstrap,
) -> PlannedTest:
    model, truths, known = planning_for(design, truth, model, "truth")
    planned = PlannedTest(
        problem=batch_problem(model, design, loss, [fixed_beta(beta)]),
        truths=truths,
        null=bind(model, null, known),
        test=_WITH_FORMULAS[validation.choice(test, _WITH_FORMULAS, "test")],
        beta=fixed_beta(beta),
        level=validation.significance(level),
        replications=validation.whole(replications, "replications", 100),
        seed=validation.seed_value(seed),
        bootstrap=bootstrap_draws(bootstrap),
    )
    require_separable(model, design, planned.null.full)
    if not planned.test.reads_restricted and planned.null.restricted.constraint is not None:
        for theta in truths:
            runner = expected_data(planned.problem, design, theta).runner
            require_regular(runner, planned.null, planned.beta, theta)
    return planned


def _check_method(planned: PlannedTest, method: str, methods: Sequence[str]) -> None:
    validation.choice(method, methods, "method")
    if method == "normal" and planned.test.reads_restricted:
        raise CyaltError("The normal approximation is for the Wald test. Leave out `method`.")


def _simulates(method: str, design: Design, units: int) -> bool:
    if method == "simulation" and isinstance(design, Monitoring):
        check_memory_for_lives(units)
        return True
    if method == "simulation" and units > MOST_UNITS:
        warn(
            f"{units:,} units are too many to simulate, so this is the large-sample result. "
            'Ask for it with method="noncentral".'
        )
    return method == "simulation" and units <= MOST_UNITS


def _report_failures(tally: Tally, units: int, treatment: str) -> None:
    share = tally.failed / tally.replications
    if share > 0.01:
        others = f" Of the others, {tally.rate:.1%} rejected." if share < 1 else ""
        warn(
            f"With {units:,} units, {share:.1%} of the simulated tests had no estimate, "
            f"and {treatment}.{others} {_MORE_FAILURES}"
        )
