"""One arm of a study: its arguments checked, and turned into a plan.

An arm is one choice among the designs, truths, models, losses and contaminations that are compared.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple, cast

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design, split_by_cause
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.estimation.runners import SEARCHES
from cyalt_jax.estimation.sandwich import COVARIANCES
from cyalt_jax.estimation.testing.choice import TESTS
from cyalt_jax.estimation.testing.own_statistic import Statistic, own_test
from cyalt_jax.estimation.testing.protocol import Test, VectorTest
from cyalt_jax.estimation.testing.tolerance import Tolerant
from cyalt_jax.inference.arguments import (
    Beta,
    Bootstrap,
    beta_for,
    bootstrap_draws,
    checked_beta,
    solver_for,
    start_vector,
    tolerance_for,
)
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.inference.fits.many import problem_and_data, typical_estimate
from cyalt_jax.inference.hypotheses.testing import require_regular
from cyalt_jax.inference.hypotheses.tolerance_check import excess_level, too_small_notes
from cyalt_jax.inference.limits.forecasts import PREDICTION
from cyalt_jax.inference.observations import loss_of_lifetimes
from cyalt_jax.inference.posteriors.priors import PriorArgument, prior_for, prior_in_words
from cyalt_jax.inference.posteriors.sampling import FEWEST_DRAWS
from cyalt_jax.losses.choice import LossArgument, loss_name
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.contamination import CLEAN, Contamination
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.hypothesis import Hypothesis, bind, region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import named, parameter_vector
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.simulation.chunks import Plan
from cyalt_jax.simulation.estimands import Estimand, estimands_of
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.simulation.populations import population_of
from cyalt_jax.simulation.posteriors import POSTERIOR, Sampling

GivenTest = str | Statistic

_MOST_REPLICATIONS = 2**32
_TYPICAL_SAMPLES = 64


class Request(NamedTuple):
    """The arguments of `simulate` that decide an arm's results, and the threads that it may use."""

    design: Design
    truth: Mapping[str, float]
    model: LifetimeModel | None
    loss: LossArgument
    contamination: Contamination | None
    prior: PriorArgument
    draws: int
    calibrate: bool
    true_model: LifetimeModel | None
    samples: Any
    betas: Any
    hypotheses: Any
    tests: Any
    quantities: Mapping[str, Estimand] | None
    intervals: Any
    resamples: int
    units: Any
    replications: int | None
    seed: int
    known: Mapping[str, float] | None
    start: Mapping[str, float] | None
    level: float
    confidence: float
    covariance: str
    tolerate: Contamination | None
    bootstrap: Bootstrap
    raw: bool
    solver: str
    search: str
    workers: int | None


class Arm(NamedTuple):
    """`settings` are plain values, and `designs` has one for each total of units."""

    plan: Plan
    settings: dict[str, Any]
    designs: list[Design]


def planned(asked: Request) -> Arm:
    model = model_for(asked.design, asked.model)
    source = _true_model(asked, model)
    is_monitored = isinstance(asked.design, Monitoring)
    design = asked.design if is_monitored else split_by_cause(asked.design, model.causes)
    loss = loss_of_lifetimes(asked.loss) if is_monitored else asked.loss
    truth = parameter_vector(source, asked.truth, "truth")
    named_nulls, named_tests = _labelled(asked.hypotheses), _named_tests(asked.tests)
    nulls = tuple(bind(model, hypothesis, asked.known) for hypothesis in named_nulls.values())
    region = region_of(model, asked.known)
    knowns = _distinct_knowns(model, [null.full for null in nulls] or [region])
    for values in knowns:
        require_separable(model, design, region_of(model, values))
    betas = _distinct([checked_beta(beta) for beta in validation.listed(asked.betas, "betas")])
    totals = () if asked.units is None else validation.listed(asked.units, "units")
    designs = _distinct(map(design.with_total, totals)) or [design]
    outliers = validation.instance(asked.contamination or CLEAN, Contamination, "contamination")
    epsilons = _distinct(outliers.epsilon)
    seed, solver = validation.seed_value(asked.seed), solver_for(asked.solver)
    problem, samples = batch_problem(model, design, loss, betas), None
    if asked.samples is not None:
        problem, samples = _given_samples(asked, model, loss, betas)
    populations = tuple(
        population_of(source, sized, truth, outliers, epsilon)
        for sized in designs
        for epsilon in epsilons
    )
    problems = [each.observing(problem) for each in populations] if samples is None else [problem]

    theta = truth
    if source is not model:
        few = drawn_data(populations[0], _TYPICAL_SAMPLES, 0) if samples is None else samples
        beta = np.float64(0.5 if any(betas) else 0)
        found = typical_estimate(problems[0], solver, region, region, few, beta)
        if not np.isfinite(found).all():
            raise CyaltError(f"The model ({model}) cannot be fitted to data of the true model.")
        # Rounded, it is the same on every machine, as a checkpoint requires.
        theta = np.clip([float(f"{value:.5g}") for value in found], region.lower, region.upper)
    for null in nulls:
        if null.restricted.constraint is not None:
            beta = np.float64(0.5 if any(betas) or not is_monitored else 0)
            require_regular(expected_data(problem, design, theta).runner, null, beta, theta)

    names, estimands = estimands_of(
        design,
        (model, theta),
        (source, truth),
        asked.quantities,
        asked.intervals,
        asked.confidence,
        asked.resamples,
    )
    sampling = None
    if asked.prior is not None:
        prior = prior_for(asked.prior, model, region, design, theta)
        draws = validation.whole(asked.draws, "draws", FEWEST_DRAWS)
        sampling = Sampling(prior, draws, bool(asked.calibrate))
        methods = (POSTERIOR, PREDICTION) if estimands.futures else (POSTERIOR,)
        estimands = estimands._replace(methods={way.name: way for way in methods})
    bootstrap = bootstrap_draws(asked.bootstrap)
    covariance = validation.choice(asked.covariance, COVARIANCES, "covariance")
    plan = Plan(
        problem=problem,
        solver=solver,
        truth=theta,
        start=theta if asked.start is None else start_vector(model, asked.start, region),
        populations=populations,
        nulls=nulls,
        regions=tuple(region_of(model, values) for values in knowns),
        tests=tuple(_traced(named_tests, each) for each in problems),
        betas=tuple(betas),
        seed=seed,
        level=validation.significance(asked.level),
        estimands=estimands,
        covariance=covariance,
        tolerance=tolerance_for(
            asked.tolerate, design, named_tests.values(), bootstrap, covariance
        ),
        bootstrap=bootstrap,
        raw=bool(asked.raw),
        replications=_replications(asked.replications) if samples is None else len(samples),
        search=validation.choice(asked.search, SEARCHES, "search"),
        workers=asked.workers,
        samples=samples,
        sampling=sampling,
    )
    targets = (None if np.isnan(value) else value for value in estimands.targets)
    settings = {
        "model": {"name": str(model), "equation": model.equation, "parts": repr(model)},
        "true_model": None if source is model else str(source),
        "design": _plain(design),
        "truth": named(source, truth),
        "targets": dict(zip(names, targets, strict=True)),
        "intervals": list(estimands.methods),
        "resamples": estimands.limits.replications,
        "hypotheses": {name: str(hypothesis) for name, hypothesis in named_nulls.items()},
        "tests": list(named_tests),
        "loss": loss_name(loss, design.layout),
        "solver": asked.solver,
        "known": knowns,
        "start": named(model, plan.start),
        "units": [sum(sized.units) for sized in designs],
        "contamination": asked.contamination and str(asked.contamination),
        "epsilon": epsilons,
        "tolerate": asked.tolerate and str(asked.tolerate),
        "prior": sampling and prior_in_words(asked.prior),
        "draws": sampling and sampling.draws,
        "calibrate": sampling and sampling.calibrate,
        "confidence": float(asked.confidence),
        "samples": None if samples is None else sha256(np.float64(samples).tobytes()).hexdigest(),
    }
    if estimands.futures:
        predicting = [name for name, way in estimands.methods.items() if way.predicts]
        settings["forecasts"] = {"of": [names[at] for at in estimands.futures], "by": predicting}
    shared = ("replications", "betas", "seed", "level", "covariance", "bootstrap", "raw", "search")
    settings |= {name: getattr(plan, name) for name in shared}
    return Arm(plan, json.loads(json.dumps(settings)), designs)


def _true_model(asked: Request, model: LifetimeModel) -> LifetimeModel:
    """The fitted `model` itself, unless the data come from another."""
    source = model if asked.true_model is None else model_for(asked.design, asked.true_model)
    if tuple(source.causes) != tuple(model.causes):
        raise CyaltError(
            f"The true model has the causes {list(source.causes)}, and the fitted one "
            f"{list(model.causes)}. Give both the same, in the same order."
        )
    return model if source == model else source


def _given_samples(
    asked: Request, model: LifetimeModel, loss: LossArgument, betas: list[Beta]
) -> tuple[Problem, np.ndarray]:
    if asked.units is not None or asked.contamination is not None:
        raise CyaltError(
            "`samples` are drawn already, so `units` and `contamination` would do nothing. Leave "
            "them out."
        )
    problem, samples = problem_and_data(model, asked.design, asked.samples, loss, betas)
    if asked.replications not in (None, len(samples)):
        raise CyaltError(
            f"There are {len(samples):,} samples, but replications={asked.replications}. Leave "
            "out `replications`."
        )
    return problem, np.ascontiguousarray(samples)


def _replications(given: int | None) -> int:
    validation.number(1000 if given is None else given, "replications", 1, _MOST_REPLICATIONS)
    return validation.whole(1000 if given is None else given, "replications")


def _labelled(hypotheses: object) -> dict[str, Hypothesis]:
    if isinstance(hypotheses, Mapping):
        pairs = [(str(name), hypothesis) for name, hypothesis in hypotheses.items()]
    else:
        pairs = [
            (str(h), h) for h in (validation.listed(hypotheses, "hypotheses") if hypotheses else [])
        ]
    if len(dict(pairs)) < len(pairs):
        raise CyaltError('Two hypotheses have the same name. Name them, as in {"slope": null}.')
    return dict(pairs)


def by_name(given: Any, what: str) -> dict[str, Any]:
    """Tests or interval methods: one, a list, or a mapping. A function goes by its own name."""
    if isinstance(given, Mapping):
        pairs = [(str(name), each) for name, each in given.items()]
    else:
        listed = _distinct(validation.listed(given, what))
        pairs = [(getattr(each, "__name__", str(each)), each) for each in listed]
    if len(dict(pairs)) < len(pairs):
        raise CyaltError(f'Two {what} have the same name. Name them, as in {{"mine": function}}.')
    return dict(pairs)


def _named_tests(tests: Any) -> dict[str, Any]:
    return {
        name: test if callable(test) else TESTS[validation.choice(test, TESTS, "test")]
        for name, test in by_name(tests, "tests").items()
    }


def _traced(tests: Mapping[str, Any], problem: Problem) -> tuple[Test, ...]:
    return tuple(
        own_test(name, test, problem) if callable(test) else test for name, test in tests.items()
    )


def _distinct_knowns(model: LifetimeModel, regions: Sequence[Any]) -> list[dict[str, float]]:
    fixed = (
        tuple(
            (name, float(value))
            for name, value, free in zip(model.parameters, r.lower, r.free, strict=True)
            if not free
        )
        for r in regions
    )
    return [dict(pairs) for pairs in _distinct(fixed)]


def _distinct(values: Any) -> list[Any]:
    return list(dict.fromkeys(values))


def _plain(design: Design) -> dict[str, Any]:
    names = ("inspections", "units", "withdrawals", "labels", "stress_names")
    plain: dict[str, Any] = {"stresses": [repr(profile) for profile in design.stresses]}
    if isinstance(design, Monitoring):
        names = ("failures", "units", "staggered", "labels", "stress_names")
        if design.removals or design.rule:
            plain |= {"removals": design.removals, "rule": design._rule_names}
        # JSON has no infinity.
        plain["until"] = [None if end == np.inf else end for end in design.until]
    return plain | {name: getattr(design, name) for name in names}


def warn_if_too_small_to_tolerate(arm: Arm) -> None:
    plan, settings, designs = arm
    if plan.tolerance is None:
        return
    for design in designs:
        runner = expected_data(plan.problem, design, plan.truth).runner
        nulls = zip(settings["hypotheses"], plan.nulls, strict=True)
        for (name, null), test, beta in itertools.product(nulls, plan.tests[0], plan.betas):
            chosen = np.float64(beta_for(runner, null.full, beta))
            level = excess_level(
                runner, Tolerant(cast(VectorTest, test), null, plan.tolerance), chosen
            )
            sample = f"For {name} at beta = {beta}, a sample of {sum(design.units)} units"
            too_small_notes(test, level, sample)
