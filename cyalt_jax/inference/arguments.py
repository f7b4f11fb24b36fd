"""Arguments that several entry points share."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.contamination import Contamination, affected_cells, single_epsilon
from cyalt_jax.data.counts import Data
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import Region
from cyalt_jax.errors import CyaltError
from cyalt_jax.kernels.suspects import Tolerance
from cyalt_jax.model.model import Model, model_for, parameter_vector
from cyalt_jax.procedures.runners import Runner
from cyalt_jax.procedures.selection import select

Beta = float | Literal["auto"]


def fixed_beta(beta: Any) -> Any:
    return np.float64(validation.number(beta, "beta", 0))


def checked_beta(beta: Any) -> Any:
    """A NumPy scalar, whose type never changes compiled code, or "auto"."""
    return "auto" if isinstance(beta, str) and beta == "auto" else fixed_beta(beta)


def beta_for(runner: Runner, full: Region, beta: Any) -> Any:
    """A checked beta as it is; for "auto", each replication's own choice."""
    if not isinstance(beta, str):
        return beta
    return runner.once("beta", full, None, lambda: select(runner, full).beta)


def runner_for(data: Data, model: Model | None, start: Any = None) -> Runner:
    design = validation.instance(data, Data, "data").design
    return Runner(model_for(design, model), design.layout, data.counts.astype(float), start)


def start_vector(model: Model, start: Mapping[str, float] | None, region: Region) -> np.ndarray:
    """`start` in the model's order, or NaN for none. Fixed parameters can be left out."""
    if start is None:
        return np.full(len(model.parameters), np.nan)
    values = zip(model.parameters, region.lower, region.free, strict=True)
    fixed = {name: value for name, value, free in values if not free}
    return parameter_vector(
        model, {**fixed, **start} if isinstance(start, Mapping) else start, "start"
    )


def bootstrap_draws(bootstrap: Any) -> int | None:
    if bootstrap is None:
        return None
    return validation.whole(bootstrap, "bootstrap, the number of replications,", 19)


def tolerance_for(
    tolerate: Contamination | None, design: Design, tests: Any, bootstrap: Any, covariance: str
) -> Tolerance | None:
    if tolerate is None:
        return None
    epsilon = single_epsilon(tolerate, "tolerate")
    if tolerate.params is not None:
        raise CyaltError("tolerate takes `cells` (or none, for any cell), not outliers' `params`.")
    if "divergence" in tests or bootstrap is not None or covariance != "expected":
        raise CyaltError(
            "tolerate works with the Wald and Rao tests, the expected covariance and no bootstrap. "
            "Leave out either tolerate or the other option."
        )
    return Tolerance(np.asarray(epsilon), affected_cells(tolerate, design))
