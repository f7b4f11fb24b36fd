"""Arguments that several entry points share."""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.estimation.arranging import arranged, as_given
from cyalt_jax.estimation.bootstrap import require_feasible
from cyalt_jax.estimation.runners import Runner, Tuning
from cyalt_jax.estimation.sandwich import COVARIANCES
from cyalt_jax.estimation.search.descent import SOLVERS, Solver
from cyalt_jax.estimation.selection import select
from cyalt_jax.estimation.testing.protocol import VectorTest
from cyalt_jax.estimation.testing.suspects import Tolerance
from cyalt_jax.inference.observations import Observations, problem_and_counts
from cyalt_jax.losses.choice import LossArgument, loss_for
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.contamination import Contamination, affected_cells, single_epsilon
from cyalt_jax.model.hypothesis import Region
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import parameter_vector
from cyalt_jax.schemes.counts.scheme import table_problem
from cyalt_jax.schemes.scheme import Problem

Beta = float | Literal["auto"]
Bootstrap = int | Literal["auto"] | None


def fixed_beta(beta: object) -> np.float64:
    return np.float64(validation.number(beta, "beta", 0))


def checked_beta(beta: object) -> Beta:
    """A NumPy scalar, whose type never changes compiled code, or "auto"."""
    return "auto" if isinstance(beta, str) and beta == "auto" else fixed_beta(beta)


def beta_for(runner: Runner, full: Region, beta: Beta) -> Tuning:
    """A checked beta as it is; for "auto", each replication's own choice."""
    if not isinstance(beta, str):
        return beta
    return runner.once("beta", full, None, lambda: select(runner, full).beta)


def runner_for(
    data: Observations,
    model: LifetimeModel | None,
    loss: LossArgument = None,
    solver: str = "scoring",
    betas: Iterable[float | str] = (),
) -> Runner:
    """The checked arguments for `prepared` data. A user's loss is tried at `betas`."""
    model = model_for(data.design, model)
    problem, counts = problem_and_counts(data, model, DPD)
    problem = problem._replace(loss=loss_for(loss, problem.scheme, betas))
    runner = arranged(Runner(problem, counts, solver=solver_for(solver)))
    runner.problem.check_memory()
    return runner


def for_tolerating(runner: Runner) -> Runner:
    """Outliers are placed in the table as given, which must then fit in memory."""
    runner = as_given(runner)
    runner.problem.check_memory()
    return runner


def covariance_for(runner: Runner, beta: Tuning, kind: str) -> str:
    """The likelihood of records has no expected information, and takes the observed one."""
    validation.choice(kind, COVARIANCES, "covariance")
    is_unknown = kind == "expected" and not runner.problem.at(beta).has_expected_information
    return "observed" if is_unknown else kind


def problem_for(
    model: LifetimeModel, design: Design, loss: LossArgument, betas: Iterable[float | str]
) -> Problem:
    problem = table_problem(model, design.layout, loss_for(loss, design.layout, betas))
    problem.check_memory()
    return problem


def solver_for(solver: str) -> Solver:
    return Solver(validation.choice(solver, SOLVERS, "solver"))


def start_vector(
    model: LifetimeModel, start: Mapping[str, float] | None, region: Region
) -> np.ndarray:
    """`start` in the model's order, or NaN for none. Fixed parameters can be left out."""
    if start is None:
        return np.full(len(model.parameters), np.nan)
    values = zip(model.parameters, region.lower, region.free, strict=True)
    fixed = {name: value for name, value, free in values if not free}
    return parameter_vector(
        model, {**fixed, **start} if isinstance(start, Mapping) else start, "start"
    )


def bootstrap_draws(bootstrap: object) -> Bootstrap:
    if bootstrap is None:
        return None
    if isinstance(bootstrap, str) and bootstrap == "auto":
        return "auto"
    return require_feasible(validation.whole(bootstrap, 'bootstrap, if not "auto" or None,', 19))


def tolerance_for(
    tolerate: Contamination | None,
    design: Design,
    tests: Collection[object],
    bootstrap: Bootstrap,
    covariance: str,
) -> Tolerance | None:
    if tolerate is None:
        return None
    design._require_cells("tolerate", "Use a beta above 0, which discounts outliers.")
    epsilon = single_epsilon(tolerate, "tolerate")
    if tolerate.params is not None:
        raise CyaltError("tolerate takes `cells` (or none, for any cell), not outliers' `params`.")
    if (
        any(not isinstance(test, VectorTest) for test in tests)
        or isinstance(bootstrap, int)
        or covariance != "expected"
    ):
        raise CyaltError(
            "tolerate works with the Wald and Rao tests, the expected covariance and no bootstrap. "
            "Leave out either tolerate or the other option."
        )
    return Tolerance(np.asarray(epsilon), affected_cells(tolerate, design))
