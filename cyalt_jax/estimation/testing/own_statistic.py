"""A user's test statistic, run on every replication as the built-in ones are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.data.layout import PerCell
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.equations import cells_at, weighted_divergence
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import usual_covariance
from cyalt_jax.estimation.testing.protocol import Test
from cyalt_jax.estimation.testing.statistics import Estimate, Outcome, outcome_of
from cyalt_jax.estimation.testing.tails import chi_square_tail
from cyalt_jax.model.hypothesis import Null, Region
from cyalt_jax.model.values import Named, Theta, named
from cyalt_jax.runtime.frozen import FrozenFunction, arguments_read, freeze
from cyalt_jax.schemes.scheme import DataSet, Problem, Units
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.status import Status


class FitArrays(NamedTuple):
    """One fit as a statistic sees it. `theta` is `params` as a vector."""

    params: Named
    theta: Theta
    cov: Matrix
    divergence: Array
    expected_counts: PerCell


class Replication(NamedTuple):
    """What a statistic is given. `df` is the null's number of constraints.

    With exact times, `counts` are each group's failures and survivors, and there are `records`.
    """

    counts: PerCell
    beta: Array
    df: Array
    full: FitArrays
    restricted: FitArrays
    records: Units | None = None


Statistic = Callable[[Replication], Any]


@dataclass(frozen=True)
class OwnTest(Test):
    name: str
    function: FrozenFunction
    reads_full: bool
    reads_restricted: bool

    def run(
        self, runner: Runner, null: Null, beta: Tuning, covariance: str = "expected"
    ) -> Outcome:
        full = runner.fit(null.full, beta) if self.reads_full else None
        restricted = runner.fit(null.restricted, beta) if self.reads_restricted else None
        return runner.apply(own_outcome, (self.function, null), beta, full, restricted)


def own_test(name: str, statistic: Statistic, problem: Problem) -> OwnTest:
    """For the data sets of this problem, whose shapes it fixes."""
    scheme, size = problem.scheme, len(problem.model.parameters)
    shapes = jax.eval_shape(
        lambda data: (scheme.tally(data), scheme.units_in(data)), np.ones(scheme.data_shape)
    )
    counts, units = jax.tree.map(lambda each: np.ones(each.shape), shapes)
    one, theta = np.ones(()), np.ones(size)
    arrays: Any = named(problem.model, theta), theta, np.eye(size), one, counts
    example: Any = counts, one, one, FitArrays(*arrays), FitArrays(*arrays), units

    def as_array(replication: Replication) -> Array:
        if (own := replication.records) is not None:
            # A frozen function takes only floats.
            own = Units(own.time, own.failed > 0, own.group.astype(int), own.cause.astype(int))
        replication = replication._replace(records=own)
        return jnp.atleast_1d(jnp.asarray(statistic(replication), float))

    try:
        function = freeze(as_array, Replication(*example))
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise CyaltError(
            f"JAX cannot trace the test {name!r}. It takes one argument, with "
            f"{', '.join(Replication._fields)}; a fit has {', '.join(FitArrays._fields)}. "
            f"Write it with jax.numpy. {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    if function.traced.out_avals[0].shape not in ((1,), (2,)):
        raise CyaltError(f"The test {name!r} must return a statistic, or (statistic, p-value).")
    structure = jax.tree.structure(Replication(*example))
    read = jax.tree.unflatten(structure, arguments_read(function.traced))
    return OwnTest(
        name, function, *(any(jax.tree.leaves(fit)) for fit in (read.full, read.restricted))
    )


def own_outcome(
    problem: Problem,
    setting: tuple[FrozenFunction, Null],
    data: DataSet,
    beta: Array,
    full: Estimate | None,
    restricted: Estimate | None,
) -> Outcome:
    (function, null), sample = setting, problem.sample(data, beta)
    scheme, units = problem.scheme, problem.scheme.units_in(data)

    def arrays(found: Estimate | None, region: Region) -> FitArrays:
        theta = jnp.ones(len(region.lower)) if found is None else found.theta
        cells = cells_at(theta, sample)
        cov = usual_covariance(problem, region, data, beta, theta)
        divergence = weighted_divergence(cells, sample)
        expected = scheme.expected_tally(problem.model, theta, data)
        return FitArrays(named(problem.model, theta), theta, cov, divergence, expected)

    df, fits = null.rows.sum(), (arrays(full, null.full), arrays(restricted, null.restricted))
    statistic, *given = function(Replication(scheme.tally(data), beta, df, *fits, units))
    pvalue = given[0] if given else chi_square_tail(statistic, df, len(null.rows))
    # A number that is no probability must not count as a rejection, or as none.
    pvalue = jnp.where((pvalue >= 0) & (pvalue <= 1), pvalue, jnp.nan)
    status = jnp.int32(Status.CONVERGED)
    for found in filter(None, (full, restricted)):
        status = jnp.maximum(status, found.status)
    return outcome_of(statistic, pvalue, status)
