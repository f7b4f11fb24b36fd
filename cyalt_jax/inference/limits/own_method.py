"""A user's interval function, run on every row and value as the built-in ones are."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.limits.protocol import Estimate, Method, PerValue
from cyalt_jax.runtime.frozen import FrozenFunction, arguments_read, freeze, tracing_explained
from cyalt_jax.runtime.rows import in_plain_vmap, over_rows

OwnMethod = Callable[[Any, Any], tuple[Any, Any]]
GivenMethod = str | OwnMethod
_USAGE = (
    "take (estimate, confidence), where the estimate has value, stderr and resampled, and return "
    "the pair (lower, upper)"
)


class Resamples(NamedTuple):
    value: Any
    stderr: Any


class OneEstimate(NamedTuple):
    """One value, as a user's function sees it."""

    value: Any
    stderr: Any
    resampled: Resamples


def own_method(name: str, function: OwnMethod, resamples: int) -> Method:
    """No resample is drawn, and no standard error of one is found, unless the function reads it."""
    one, draws = np.ones(()), np.ones(resamples)
    with tracing_explained(f"the interval method {name!r}", _USAGE):
        frozen = freeze(
            partial(_as_array, function), OneEstimate(one, one, Resamples(draws, draws)), one
        )
    if frozen.traced.out_avals[0].shape != (2,):
        raise CyaltError(f"The interval method {name!r} must return two numbers, (lower, upper).")
    _, _, of_values, of_errors, _ = arguments_read(frozen.traced)
    draws_any = of_values or of_errors
    limits = partial(_limits, name, frozen, draws_any)
    return Method(
        name,
        limits,
        rows_at_a_time=128 if draws_any else np.inf,
        resamples=draws_any,
        studentises=of_errors,
        keeps_to_range=False,
        sees_tails=True,
    )


def _as_array(function: OwnMethod, estimate: OneEstimate, confidence: Array) -> Array:
    return jnp.asarray(function(estimate, confidence), float)


def _limits(
    name: str, function: FrozenFunction, resamples: bool, estimate: Estimate, confidence: float
) -> tuple[PerValue, PerValue]:
    drawn = None
    if resamples:
        _, _, values, errors, _ = estimate.resampled
        each = values, values if errors is None else errors
        drawn = Resamples(*(draws.reshape(-1, estimate.resamples) for draws in each))
    own = estimate.value.ravel(), estimate.stderr.ravel(), drawn
    shared, work = (function, np.float64(confidence)), estimate.resamples * resamples + 1
    found = over_rows(_of_one, work, shared, *own, vectorised=in_plain_vmap)
    if (found[:, 0] > found[:, 1]).any():
        raise CyaltError(
            f"The interval method {name!r} gave a lower limit above its upper one. Return (lower, "
            "upper), or NaN where it has no interval."
        )
    return tuple(found.T.reshape(2, *estimate.value.shape))


def _of_one(
    function: FrozenFunction, confidence: Array, value: Array, stderr: Array, drawn: Any
) -> Array:
    unread = jax.tree.map(jnp.asarray, function.recipe[1].resampled)
    return function(OneEstimate(value, stderr, drawn or unread), confidence)
