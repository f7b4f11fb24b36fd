"""The delta method: every row's estimates of some quantities, with their standard errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from cyalt_jax.inference.limits.fitted_rows import FittedRows, stretched_values
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.model.coordinates import Space, to_theta
from cyalt_jax.model.parameters import Domain, is_stretched
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import value_and_slopes


class Delta(NamedTuple):
    """The first three are on the stretched scale, and the others on the quantities' own."""

    centre: Any
    slopes: Any
    error: Any
    value: Any
    stderr: Any


@np.errstate(invalid="ignore", over="ignore")
def delta_method(rows: FittedRows, quantities: Sequence[Quantity]) -> Delta:
    functions, domains = joint(quantities)
    centre, slopes = rows.map(values_and_slopes, (functions,), rows.theta)
    # An infinite centre is a certainty, such as a reliability of 1 at time 0.
    slopes = np.where(np.isinf(centre)[:, None], 0.0, slopes)
    error = np.sqrt(np.einsum("riv,rij,rjv->rv", slopes, rows.cov, slopes).clip(0))
    rates = np.column_stack(list(map(_natural_rate, domains, centre.T)))
    stderr = np.where(error > 0, rates, 0) * error
    return Delta(centre, slopes, error, natural_values(domains, centre), stderr)


def values_and_slopes(functions: tuple[Partial, ...], theta: Theta) -> tuple[Array, Array]:
    return value_and_slopes(lambda at: stretched_values(functions, at), theta)


def joint(quantities: Sequence[Quantity]) -> tuple[tuple[Partial, ...], tuple[Domain, ...]]:
    """Their functions, and the domain of each of their values."""
    domains = tuple(each.domain for each in quantities for _ in range(each.size))
    return tuple(each.stretched for each in quantities), domains


def natural_values(domains: tuple[Domain, ...], points: Float[Any, "... value"]) -> Any:
    return to_theta(Space(domains), points)


def _natural_rate(domain: Domain, x: np.ndarray) -> np.ndarray:
    """The derivative of `unstretch`, which keeps its digits where the value rounds to a bound."""
    if is_stretched(domain) and np.isfinite(width := domain.upper - domain.lower):
        return width / (2 + 2 * np.cosh(x))
    return np.exp(x if np.isfinite(domain.lower) else -x) if is_stretched(domain) else 1 + 0 * x
