"""`simulate`: plans the arms of a study, and runs them."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.estimation.bootstrap import warn_of_resamples
from cyalt_jax.estimation.search.pilot import warn_of_misses
from cyalt_jax.inference.arguments import Beta, Bootstrap
from cyalt_jax.inference.limits.own_method import GivenMethod
from cyalt_jax.inference.posteriors.priors import PriorArgument, is_by_parameter
from cyalt_jax.losses.choice import LossArgument
from cyalt_jax.model.contamination import Contamination
from cyalt_jax.model.hypothesis import Hypothesis
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.runtime.stopping import interruptible
from cyalt_jax.simulation.archive import Path, library_versions
from cyalt_jax.simulation.arms import (
    GivenTest,
    Request,
    by_name,
    planned,
    warn_if_too_small_to_tolerate,
)
from cyalt_jax.simulation.checkpoint import opened
from cyalt_jax.simulation.chunks import Arrays
from cyalt_jax.simulation.estimands import Estimand
from cyalt_jax.simulation.execution import execute, usual_chunk_size
from cyalt_jax.simulation.posteriors import CHECKS, warn_of_posteriors
from cyalt_jax.simulation.study import FACTORS, Study, array_name

T = TypeVar("T")
# One, or several by name.
Compared: TypeAlias = T | Mapping[str, T]


@interruptible()
def simulate(
    design: Compared[Design],
    truth: Compared[Mapping[str, float]],
    *,
    betas: Beta | Sequence[Beta] = (0, 0.4),
    quantities: Mapping[str, Estimand] | None = None,
    intervals: GivenMethod | Sequence[GivenMethod] | Mapping[str, GivenMethod] = "transformed",
    resamples: int = 500,
    hypotheses: Mapping[str, Hypothesis] | Sequence[Hypothesis] | Hypothesis = (),
    tests: GivenTest | Sequence[GivenTest] | Mapping[str, GivenTest] = ("wald", "rao"),
    units: int | Sequence[int] | None = None,
    contamination: Compared[Contamination | None] = None,
    replications: int | None = None,
    seed: int = 0,
    model: Compared[LifetimeModel | None] = None,
    prior: Compared[PriorArgument] = None,
    draws: int = 300,
    calibrate: bool = True,
    true_model: LifetimeModel | None = None,
    samples: Any = None,
    known: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    level: float = 0.05,
    confidence: float = 0.95,
    covariance: str = "expected",
    tolerate: Contamination | None = None,
    bootstrap: Bootstrap = None,
    raw: bool = False,
    workers: int | None = None,
    client: object = None,
    chunk_size: int | None = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
    loss: Compared[LossArgument] = None,
    solver: str = "scoring",
    search: str = "usual",
) -> Study:
    """Run a Monte Carlo study: draw, contaminate, fit and test, in every combination of settings.

    `design`, `truth`, `model`, `loss`, `contamination` and `prior` can each be a mapping that names
    several. Each such argument becomes a column of every table.

    `workers`, `client`, `chunk_size` and `checkpoint` do not change the result.

    Args:
        design: A `Design`, for counts on its schedule, or a `Monitoring`, for lifetimes.
        truth: The true value of every parameter, by name.
        betas: One β or several. "auto" can be one of them.
        quantities: What to estimate besides the parameters, by name: a `Quantile`, `Mean`,
            `Reliability`, `AccelerationFactor` or `Failures`, or a function of the parameters.
        intervals: The methods for `Study.intervals`: any that `Fit.interval` takes, functions of
            your own included; a mapping names them. A fit's default is "adjusted-profile".
        resamples: The number of bootstrap samples for each such interval. Those of replication r
            have the seed `seed` + r.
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
        replications: The number of samples in each setting; by default 1,000.
        seed: The seed of those samples. All settings share their random numbers.
        model, known, loss, solver: As in `fit`.
        prior: "default", or any prior that `posterior` takes. The estimate is then the posterior
            median, and the one interval is the "posterior" one. The tests stay as they are.
        draws, calibrate: As in `posterior`, for four chains with the seed `seed` + r.
        true_model: The model that draws the data, if it is not the fitted one. `truth` is then in
            its terms, and only quantities of life have true values.
        samples: Data that were drawn elsewhere, in any form that `fit_many` takes.
        start: The values from which each fit descends first, in place of the truth.
        search: As in `fit_many`.
        level: The tests' significance level.
        confidence: The level of the intervals whose coverage is counted.
        covariance, tolerate: As in `wald_test`.
        bootstrap: As in `wald_test`, but by default the p-values are the large-sample ones. "auto"
            measures each built-in test as a single analysis runs it.
        raw: Whether to keep every replication, for `Study.raw` and for measures of your own.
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
    given: dict[str, Any] = locals() | {"workers": workers if client is None else 1}
    request = Request(**{name: given[name] for name in Request._fields})
    choices = _choices(request)
    priors = [given["prior"][each["prior"]] if "prior" in each else prior for each in choices]
    request = request._replace(intervals=_intervals_of_fits(intervals, priors))
    arms = [
        planned(request._replace(**{factor: given[factor][name] for factor, name in each.items()}))
        for each in choices
    ]
    plans = [arm.plan for arm in arms]
    settings = [
        arm.settings | {"names": {factor: str(name) for factor, name in each.items()}}
        for arm, each in zip(arms, choices, strict=True)
    ]
    whole = settings[0] | {"compared": [each["names"] for each in settings], "arms": settings[1:]}

    if raw:
        # Joining and stacking the rows holds three copies of them.
        needed = 3 * sum(plan.replications * plan.raw_bytes for plan in plans)
        what = f"Keeping {plans[0].replications:,} replications"
        require_memory(needed, what, "Ask for fewer, or leave out raw=True.")
    size = None if chunk_size is None else validation.whole(chunk_size, "chunk_size", 1)
    usual = usual_chunk_size(plans, client)
    with opened(checkpoint, plans, whole, size or usual) as folder:
        size = (size or usual) if folder is None else folder.chunk_size
        results, versions = execute(plans, size, workers, client, folder, progress)
    arrays = {}
    for number, (arm, stacked) in enumerate(zip(arms, results, strict=True)):
        grid = len(arm.designs), len(arm.settings["epsilon"])
        for name, array in stacked.items():
            arrays[array_name(number, name)] = array.reshape(*grid, *array.shape[1:])
        for audited, missed in stacked["audit"]:
            warn_of_misses(audited, missed)
        warn_if_too_small_to_tolerate(arm)
    counts = np.vstack([each["resamples"].reshape(-1, 4) for each in results])
    warn_of_resamples(counts[np.argmax(counts[:, 1] + counts[:, 3])])
    warn_of_posteriors(np.vstack([each["posteriors"].reshape(-1, len(CHECKS)) for each in results]))
    _warn_of_failures(results, plans[0].replications)
    return Study(whole, library_versions(), arrays, tuple(versions))


def _choices(request: Request) -> list[dict[str, Any]]:
    """For each arm, the name that it takes of every argument that has several."""
    several = {}
    for factor in FACTORS:
        given = getattr(request, factor)
        # One truth is a mapping too, but of numbers.
        is_named = isinstance(given, Mapping) and (
            factor != "truth" or any(isinstance(each, Mapping) for each in given.values())
        )
        # So can one prior be, of distributions.
        is_named &= not (factor == "prior" and is_by_parameter(given))
        if is_named and (not given or len(set(map(str, given))) < len(given)):
            raise CyaltError(f"Give at least one {factor}, and each a name of its own.")
        if is_named:
            several[factor] = list(given)
    if request.samples is not None and (drawn := {"design", "truth"} & set(several)):
        raise CyaltError(f"`samples` come from one {drawn.pop()}. Give that one alone.")
    return [dict(zip(several, names, strict=True)) for names in product(*several.values())]


def _intervals_of_fits(intervals: object, priors: list[Any]) -> dict[str, Any]:
    """The methods for the arms that have no prior."""
    listed, usual = by_name(intervals, "intervals"), {"transformed": "transformed"}
    others = {name: way for name, way in listed.items() if way != "posterior"} or usual
    if others.get("transformed", "transformed") != "transformed" or "posterior" in others:
        raise CyaltError('The names "transformed" and "posterior" are taken. Choose another.')
    if "posterior" in listed and all(prior is None for prior in priors):
        raise CyaltError('The "posterior" interval needs a `prior`, such as prior="default".')
    if others != usual and all(prior is not None for prior in priors):
        raise CyaltError(
            f"With a prior, the interval is the posterior's. To compare it with {list(others)}, "
            'write prior={"none": None, "weak": "default"}.'
        )
    return others


def _warn_of_failures(results: list[Arrays], replications: int) -> None:
    most = 0
    for arrays in results:
        usable = arrays["rejections"][..., 0].min(initial=int(arrays["moments"][..., 0, :].min()))
        without_limits = arrays["intervals"][..., 0, :] - arrays["intervals"][..., 1, :]
        most = max(most, replications - usable, int(without_limits.max()))
    if most > replications / 100:
        warn(
            f"Up to {most} of the {replications} replications of a setting failed. Results are "
            "over the others, and may not be typical: see the column `failed`. Check that the "
            "truth suits the design's times, or use more units."
        )
