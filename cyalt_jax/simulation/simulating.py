"""`simulate`: checks a study's settings, plans it and runs it."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.contamination import CLEAN, Contamination
from cyalt_jax.data.design import Design, split_by_cause
from cyalt_jax.data.hypothesis import Hypothesis, bind, region_of
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.estimation.runners import SEARCHES
from cyalt_jax.estimation.sandwich import COVARIANCES
from cyalt_jax.estimation.search.pilot import warn_of_misses
from cyalt_jax.estimation.testing.own_statistic import OwnTest, Statistic, own_test
from cyalt_jax.estimation.testing.procedures import TESTS
from cyalt_jax.inference.arguments import (
    Beta,
    beta_for,
    bootstrap_draws,
    checked_beta,
    solver_for,
    start_vector,
    tolerance_for,
)
from cyalt_jax.inference.batches import batch_problem
from cyalt_jax.inference.hypotheses.testing import require_regular
from cyalt_jax.inference.hypotheses.tolerance_check import excess_level, too_small_notes
from cyalt_jax.inference.limits.intervals import normal_quantile
from cyalt_jax.inference.observations import loss_of_lifetimes
from cyalt_jax.losses.choice import LossArgument, loss_name
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.formula_checks import require_separable
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import named, parameter_vector
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.runtime.stopping import interruptible
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.simulation.archive import Path, library_versions
from cyalt_jax.simulation.checkpoint import opened
from cyalt_jax.simulation.chunks import Plan
from cyalt_jax.simulation.execution import execute, usual_chunk_size
from cyalt_jax.simulation.expected import expected_data
from cyalt_jax.simulation.populations import population_of
from cyalt_jax.simulation.study import Study

Test = str | Statistic

_MOST_REPLICATIONS = 2**32


@interruptible()
def simulate(
    design: Design,
    truth: Mapping[str, float],
    *,
    betas: Beta | Sequence[Beta],
    hypotheses: Mapping[str, Hypothesis] | Sequence[Hypothesis] | Hypothesis = (),
    tests: Test | Sequence[Test] | Mapping[str, Test] = ("wald", "rao"),
    units: int | Sequence[int] | None = None,
    contamination: Contamination | None = None,
    replications: int = 1000,
    seed: int = 0,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    level: float = 0.05,
    confidence: float = 0.95,
    covariance: str = "expected",
    tolerate: Contamination | None = None,
    bootstrap: int | None = None,
    raw: bool = False,
    workers: int | None = None,
    client: object = None,
    chunk_size: int | None = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
    loss: LossArgument = "dpd",
    solver: str = "scoring",
    search: str = "usual",
) -> Study:
    """Run a Monte Carlo study: draw, contaminate, fit and test, in every combination of settings.

    `workers`, `client`, `chunk_size` and `checkpoint` do not change the result.

    Args:
        design: A `Design`, for counts on its schedule, or a `Monitoring`, for lifetimes.
        truth: The true value of every parameter, by name.
        betas: One β or several. "auto" can be one of them.
        hypotheses: One `Hypothesis`, a list, or a mapping that names them. With none, the study
            only estimates.
        tests: Any of "wald", "rao", "divergence" and functions of your own; a mapping names them.
            Such a function is written with jax.numpy. It takes one replication, with `counts`,
            `beta`, `df` and the fits `full` and `restricted`, each of which has `params`, `theta`,
            `cov`, `divergence` and `expected_counts`. That of a `Monitoring` also has `records`,
            with each unit's `time`, `failed`, `group` and `cause`. It returns a statistic that is
            chi-square on `df` under the null, or else the pair (statistic, p-value).
        units: One total or several, each split as in the design; by default the design's own.
        contamination: The outliers, as a `Contamination`. Each of its shares is a setting.
        replications: The number of samples in each setting.
        seed: The seed of those samples. All settings share their random numbers.
        model, known, loss, solver: As in `fit`.
        start: The values from which each fit descends first, in place of the truth.
        search: As in `fit_many`.
        level: The tests' significance level.
        confidence: The level of the intervals whose coverage is counted.
        covariance, tolerate, bootstrap: As in `wald_test`.
        raw: Whether to keep every replication, in `Study.raw`.
        workers: The number of threads. By default all cores are used.
        client: A Dask client on which to run instead.
        chunk_size: The number of replications in each piece of work.
        checkpoint: A folder for finished chunks, from which the same call resumes.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.

    Returns:
        A `Study`.

    Example:
        >>> paper = cy.datasets.paper_study()
        >>> null = paper.hypotheses["H4b"]
        >>> study = cy.simulate(paper.design, paper.truth, hypotheses=null, betas=[0, 0.4])
        >>> bool(study.rates["rate"].between(0.03, 0.07).all())
        True
    """
    model = model_for(design, model)
    if is_monitored := isinstance(design, Monitoring):
        loss = loss_of_lifetimes(loss)
    else:
        design = split_by_cause(design, model.causes)
    theta = parameter_vector(model, truth, "truth")
    named_nulls = _labelled(hypotheses)
    nulls = tuple(bind(model, hypothesis, known) for hypothesis in named_nulls.values())
    knowns = _distinct_knowns(model, [null.full for null in nulls] or [region_of(model, known)])
    for values in knowns:
        require_separable(model, design, region_of(model, values))
    beta_values = _distinct([checked_beta(beta) for beta in validation.listed(betas, "betas")])
    problem = batch_problem(model, design, loss, beta_values)
    named_tests = _named_tests(tests)
    designs = (
        [design]
        if units is None
        else _distinct(map(design.with_total, validation.listed(units, "units")))
    )
    outliers = validation.instance(contamination or CLEAN, Contamination, "contamination")
    epsilons = _distinct(outliers.epsilon)
    validation.number(replications, "replications", 1, _MOST_REPLICATIONS)
    replications, bootstrap = (
        validation.whole(replications, "replications"),
        bootstrap_draws(bootstrap),
    )
    for null in nulls:
        if null.restricted.constraint is not None:
            beta = np.float64(0.5 if any(beta_values) or not is_monitored else 0)
            require_regular(expected_data(problem, design, theta).runner, null, beta, theta)

    populations = tuple(
        population_of(model, sized, theta, outliers, epsilon)
        for sized in designs
        for epsilon in epsilons
    )
    plan = Plan(
        problem=problem,
        solver=solver_for(solver),
        truth=theta,
        start=theta if start is None else start_vector(model, start, region_of(model, known)),
        populations=populations,
        nulls=nulls,
        regions=tuple(region_of(model, values) for values in knowns),
        tests=tuple(_traced(named_tests, each.observing(problem)) for each in populations),
        betas=tuple(beta_values),
        seed=validation.seed_value(seed),
        level=validation.significance(level),
        normal_quantile=normal_quantile(confidence),
        covariance=validation.choice(covariance, COVARIANCES, "covariance"),
        tolerance=tolerance_for(tolerate, design, named_tests.values(), bootstrap, covariance),
        bootstrap=bootstrap,
        raw=bool(raw),
        replications=replications,
        search=validation.choice(search, SEARCHES, "search"),
        workers=workers if client is None else 1,
    )
    settings = {
        "model": {"name": str(model), "equation": model.equation, "parts": repr(model)},
        "design": _plain(design),
        "truth": named(model, theta),
        "hypotheses": {name: str(hypothesis) for name, hypothesis in named_nulls.items()},
        "tests": list(named_tests),
        "loss": loss_name(loss),
        "solver": solver,
        "known": knowns,
        "start": named(model, plan.start),
        "units": [sum(sized.units) for sized in designs],
        "contamination": contamination and str(contamination),
        "epsilon": epsilons,
        "tolerate": tolerate and str(tolerate),
        "replications": replications,
        "confidence": float(confidence),
    }
    shared = ("betas", "seed", "level", "covariance", "bootstrap", "raw", "search")
    settings = json.loads(json.dumps(settings | {name: getattr(plan, name) for name in shared}))

    if raw:
        # Joining and stacking the rows holds three copies of them.
        needed, what = 3 * replications * plan.raw_bytes, f"Keeping {replications:,} replications"
        require_memory(needed, what, "Ask for fewer, or leave out raw=True.")
    size = None if chunk_size is None else validation.whole(chunk_size, "chunk_size", 1)
    usual = usual_chunk_size(plan, replications, client)
    with opened(checkpoint, plan, settings, size or usual) as folder:
        size = (size or usual) if folder is None else folder.chunk_size
        stacked, versions = execute(plan, replications, size, workers, client, folder, progress)
    grid = len(designs), len(epsilons)
    arrays = {name: array.reshape(*grid, *array.shape[1:]) for name, array in stacked.items()}
    _warn_of_failures(arrays, replications)
    for audited, missed in stacked["audit"]:
        warn_of_misses(audited, missed)
    _warn_if_too_small_to_tolerate(plan, designs, list(named_nulls))
    return Study(settings, library_versions(), arrays, tuple(versions))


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


def _named_tests(tests: Any) -> dict[str, Test]:
    if isinstance(tests, Mapping):
        pairs = [(str(name), test) for name, test in tests.items()]
    else:
        listed = _distinct(validation.listed(tests, "tests"))
        pairs = [(getattr(test, "__name__", str(test)), test) for test in listed]
    if len(dict(pairs)) < len(pairs):
        raise CyaltError('Two tests have the same name. Name them, as in {"pearson": function}.')
    return {
        name: test if callable(test) else validation.choice(test, TESTS, "test")
        for name, test in pairs
    }


def _traced(tests: Mapping[str, Test], problem: Problem) -> tuple[str | OwnTest, ...]:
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


def _warn_if_too_small_to_tolerate(plan: Plan, designs: list[Design], names: list[str]) -> None:
    if plan.tolerance is None:
        return
    for design in designs:
        runner = expected_data(plan.problem, design, plan.truth).runner
        nulls = zip(names, plan.nulls, strict=True)
        for (name, null), test, beta in itertools.product(
            nulls, map(str, plan.tests[0]), plan.betas
        ):
            chosen = np.float64(beta_for(runner, null.full, beta))
            level = excess_level(runner, test, null, chosen, plan.tolerance)
            sample = f"For {name} at beta = {beta}, a sample of {sum(design.units)} units"
            too_small_notes(test, level, sample)


def _warn_of_failures(arrays: Mapping[str, np.ndarray], replications: int) -> None:
    usable = arrays["rejections"][..., 0].min(initial=int(arrays["moments"][..., 0, :].min()))
    if replications - usable > replications / 100:
        warn(
            f"Up to {replications - usable} of the {replications} replications of a setting "
            "failed. Results are over the others, and may not be typical: see the column `failed`. "
            "Check that the truth suits the design's times, or use more units."
        )
