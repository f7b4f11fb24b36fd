"""What tells whether a checkpoint, or a cluster's worker, has the same study as this call."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cyalt_jax.data.layout import Alike, Layout
from cyalt_jax.estimation.cell_checks import divergence_at
from cyalt_jax.estimation.drawn import drawn_data
from cyalt_jax.estimation.testing.own_statistic import OwnTest, own_outcome
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome
from cyalt_jax.estimation.testing.suspects import Tolerance
from cyalt_jax.inference.limits.intervals import with_slopes
from cyalt_jax.inference.posteriors.priors import Prior
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.model.hypothesis import Null, Region
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities, unrecorded
from cyalt_jax.model.model import Model
from cyalt_jax.model.values import named
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.runtime.frozen import FrozenFunction, freeze
from cyalt_jax.schemes.sampling import Population
from cyalt_jax.schemes.times.endings import ByFunction
from cyalt_jax.schemes.times.population import MonitoredPopulation
from cyalt_jax.schemes.times.records import RecordLayout, fields_of
from cyalt_jax.simulation.chunks import Plan
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant, Cyclic, MultiCyclic, Ramp, Steps

# For each field of a plan that holds some code of the user's, the digests of its programs.
Code = dict[str, list[str]]

_TRIAL_RUNS = 32
_FIELDS_IN_WORDS = {
    "problem": "model, loss or stress profiles",
    "populations": "true model, outliers or rules",
    "nulls": "hypotheses",
    "estimands": "quantities or interval methods",
    "sampling": "prior",
}
# The fields that a checkpoint holds, in its order. The classes are free to have others, in any.
_STORED_FIELDS: dict[type, str] = {
    Population: "units probabilities",
    MonitoredPopulation: "layout regular outliers is_outlier unit counts until endings",
    Layout: "log_times inspected levels shares retained profiles",
    RecordLayout: "log_times inspected levels shares retained profiles rows group",
    Alike: "profile times groups",
    Cyclic: "floor ceiling tau period",
    MultiCyclic: "levels shares period",
    Steps: "levels changes",
    Ramp: "start rate until",
    Region: "lower upper target",
    Null: "full restricted",
    Tolerance: "epsilon allowed",
    Prior: "defaulted shapes lower upper jeffreys",
    Outcome: "statistic pvalue status",
}


class Fingerprint(NamedTuple):
    """Trial values miss a branch that they do not take, so a user's `code` is compared whole."""

    numbers: np.ndarray
    code: Code

    def has_numbers(self, others: np.ndarray, accuracy: float) -> bool:
        return others.shape == self.numbers.shape and np.allclose(
            others, self.numbers, accuracy, 1e-4 * accuracy, equal_nan=True
        )

    def changed_code(self, other: Code) -> str | None:
        """In words, the first part of the study whose code is not the `other`."""
        changed = (name for name in self.code | other if self.code.get(name) != other.get(name))
        return next((_FIELDS_IN_WORDS.get(name, name) for name in changed), None)


def fingerprint_of(plans: Sequence[Plan]) -> Fingerprint:
    return Fingerprint(np.hstack(list(map(numbers_of, plans))), code_of(plans))


def code_of(plans: Sequence[Plan]) -> Code:
    """Traced programs hold the values of any global variables and closures that were read."""
    code: Code = {}
    for plan in plans:
        of_model = cache(partial(_digests_of_model, plan.problem.scheme.levels.shape[-1]))
        for field in fields(plan):
            for part in _code_in(getattr(plan, field.name)):
                digests = [part.digest] if isinstance(part, FrozenFunction) else of_model(part)
                code.setdefault(field.name, []).extend(digests)
    return code


def _code_in(part: Any) -> Iterator[FrozenFunction | LifetimeModel]:
    """Whatever a user writes is frozen by the time it is in a plan, or else is part of a model."""
    within: Any = ()
    if isinstance(part, FrozenFunction):
        yield part
    elif isinstance(part, LifetimeModel):
        if not is_built_in(part):
            yield part
    elif names := _field_names(part):
        within = (getattr(part, name) for name in sorted(names))
    elif isinstance(part, Mapping):
        within = part.values()
    elif isinstance(part, partial):
        within = part.args, part.keywords
    elif isinstance(part, list | tuple):
        within = part
    for each in within:
        yield from _code_in(each)


def _field_names(part: Any) -> Iterable[str]:
    if isinstance(part, Profile):
        return vars(part)
    if is_dataclass(type(part)):
        return [field.name for field in fields(part)]
    return getattr(type(part), "_fields", ())


def _digests_of_model(variables: int, model: LifetimeModel) -> list[str]:
    model, profile, times = unrecorded(model), Constant([1.0] * variables), np.ones(1)
    p = named(model, np.ones(len(model.parameters)))
    programs = [
        freeze(lambda p, t: (model._tails(p, profile, t), model._hazards(p, profile, t)), p, times),
        freeze(model._start, times[0]),
    ]
    if isinstance(model, Model):
        shapes = model._shapes_at(p, jnp.ones(variables))
        # A formula for the mean need not trace, unless a mean is asked for.
        with suppress(Exception):
            programs.append(freeze(model._standard_mean, shapes))
    return [program.digest for program in programs]


def numbers_of(plan: Plan) -> np.ndarray:
    """The plan's own numbers, and the values of its functions at some trial points.

    Stored checkpoints hold them, so what a study of an earlier release gives must never change.
    """
    first = plan.populations[0]
    model, layout, _ = first.observing(plan.problem)
    domains = [(d.lower, d.upper, d.closed) for d in model.parameters.values()]
    parts: list[Any] = [plan.populations, plan.regions, plan.nulls, plan.tolerance, domains]
    if isinstance(first, MonitoredPopulation):
        sources = [first.outliers, None if first.regular[0] == model else first.regular]
        parts += [cell_probabilities(*source, layout) for source in filter(None, sources)]
    steps = np.cos(np.arange(1, len(plan.truth) + 1))
    for size in (0.01, -0.05, 0.3):
        theta = plan.truth + size * steps * (np.abs(plan.truth) + 0.1)
        parts.append(cell_probabilities(model, theta, layout))
        functions = [null.restricted.constraint for null in plan.nulls]
        parts.append([function(theta) for function in functions if function is not None])
        parts += _of_own_functions(plan, theta, abs(size))
        others = plan.estimands.quantities[len(theta) :]
        parts += [with_slopes(quantity.stretched, theta)[0] for quantity in others]
        if plan.sampling is not None:
            parts.append([plan.sampling.prior.log_own(theta), plan.sampling.prior])
    return np.concatenate([np.ravel(array).astype(float) for array in _arrays_in(parts)])


def _arrays_in(tree: Any) -> Iterator[Any]:
    for part in jax.tree.leaves(tree, lambda node: isinstance(node, tuple(_STORED_FIELDS))):
        if kinds := [kind for kind in type(part).__mro__ if kind in _STORED_FIELDS]:
            yield from _arrays_in(
                [getattr(part, name) for name in _STORED_FIELDS[kinds[0]].split()]
            )
        else:
            yield part


def _of_own_functions(plan: Plan, theta: Any, beta: Any) -> list[Any]:
    """A user's loss, rules and statistics at one trial point; nothing for the built-in ones."""
    first, truth = plan.populations[0], plan.truth
    problem, values = first.observing(plan.problem), list[Any]()
    own_tests = [test for test in plan.tests[0] if isinstance(test, OwnTest)]
    if not isinstance(first, MonitoredPopulation):
        data = first.expected_counts
        if problem.loss != DPD:
            values.append(compiled_quickly(divergence_at)(problem, data, beta, theta))
    elif own_tests or any(isinstance(ending, ByFunction) for ending in first.endings):
        # A life is found to ten digits, which another machine may not repeat.
        values.append(np.float32(fields_of(runs := drawn_data(first, _TRIAL_RUNS, 0)).lower))
        data = runs[0]
    for test, null in itertools.product(own_tests, plan.nulls):
        fits = (Estimate(at, beta, jnp.int32(0)) for at in (theta, (theta + truth) / 2))
        setting = test.function, null
        values.append(compiled_quickly(own_outcome)(problem, setting, data, beta, *fits))
    return values
