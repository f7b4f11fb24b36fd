"""Tells the author of a distribution, link or profile what is wrong with it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.hypothesis import equalities
from cyalt_jax.errors import CyaltError
from cyalt_jax.kernels.life import log_exposure_quantile
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.model import (
    Model,
    Theta,
    log_exposure,
    model_for,
    named,
    parameter_vector,
    require_traceable,
    tails,
)

_NAN_GRADIENT = (
    "A root or a log of 0, or an overflow, does this even in the unused branch of a jnp.where: "
    "keep its argument in range first."
)
_Z = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(200))


def check_model(
    model: Model, design: Design | None = None, *, params: Mapping[str, float] | None = None
) -> None:
    """Raise a `CyaltError` that lists every fault found; return quietly if there is none.

    The distribution is tried at `params`, or else at typical values. A `design` adds a trial of
    the link at its stresses.
    """
    validation.require_x64()
    require_traceable(validation.instance(model, Model, "model"))
    if design is not None:
        model_for(design, model)
    if params is None:
        lower, upper = np.array([(d.lower, d.upper) for d in model.parameters.values()]).T
        trials = [_inside(model, x, lower, upper) for x in (0.0, -0.7, 0.4)]
    else:
        trials = [parameter_vector(model, params)]
    faults: dict[str, str] = {}
    for theta in trials:
        found = _distribution_faults(model, theta)
        found += [] if design is None else _link_faults(model, design, theta)
        for fault in found:
            faults.setdefault(fault, equalities(named(model, theta)))
    if faults:
        lines = (f"- {fault} (Seen at {where}.)" for fault, where in faults.items())
        raise CyaltError("\n".join([f"{model} has faults:", *lines]))


def _inside(model: Model, x: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    theta = np.asarray(to_theta(model, np.full(len(lower), x)))  # type: ignore[arg-type]
    offset = np.minimum(np.exp(x), (upper - lower) / (3 - x))
    nearest = np.where(np.isfinite(lower), lower + offset, upper - offset)
    return np.where((lower < theta) & (theta < upper), theta, nearest)


@jax.jit
def _probe(model: Model, theta: Theta) -> tuple[Any, ...]:
    def failed(theta: Theta, z: Array) -> Array:
        return tails(model, theta, z)[0]

    slopes = jax.vmap(jax.jacfwd(failed, (0, 1)), (None, 0))(theta, _Z)
    ends = tails(model, theta, jnp.array([-1e4, 1e4]))[0]
    deciles = log_exposure_quantile(model, theta, jnp.linspace(0.1, 0.9, 9))
    return *tails(model, theta, jnp.asarray(_Z)), jnp.column_stack(slopes), ends, deciles


def _distribution_faults(model: Model, theta: Any) -> list[str]:
    failed, surviving, slopes, ends, deciles = jax.device_get(_probe(model, theta))
    if not np.isfinite(failed + surviving).all():
        return ["The cdf is NaN or infinite for some z. z is a log, and can be any real number."]
    faults = []
    if min(failed.min(), surviving.min()) < -1e-12 or np.abs(failed + surviving - 1).max() > 1e-8:
        faults.append("The cdf and survival must lie in [0, 1] and sum to 1.")
    if np.diff(failed).min() < -1e-9:
        faults.append("The cdf is not monotone: it must rise with z. Is it the survival function?")
    elif np.fmin(ends[0], failed[0]) > 1e-3 or np.fmax(ends[1], failed[-1]) < 1 - 1e-3:
        faults.append("The cdf must run from 0 to 1 as z runs over the real line.")
    # Further out, an overflow meets a probability of exactly 0, which the model handles.
    if not np.isfinite(slopes[np.minimum(failed, surviving) > 0]).all():
        faults.append(f"The cdf has a NaN gradient. {_NAN_GRADIENT}")
    elif not faults:
        used = np.nan_to_num(np.abs(slopes)).max(0)[len(model.link.parameters) : -1] > 0
        faults += [
            f"The cdf has no gradient in {name}. Use it, or remove it from `parameters`."
            for name, matters in zip(model.distribution.parameters, used, strict=True)
            if not matters
        ]
        faults += [] if faults else _second_derivative_faults(model, theta, deciles)
    return faults


def _second_derivative_faults(model: Model, theta: Any, z: np.ndarray) -> list[str]:
    try:
        curvature = _curvature(model, theta, z)
    except NotImplementedError as error:
        return [f"JAX has no second derivative for the cdf, which Hessians need: {error}."]
    return [] if np.isfinite(curvature).all() else [f"The cdf has a NaN Hessian. {_NAN_GRADIENT}"]


@jax.jit
def _curvature(model: Model, theta: Theta, z: Array) -> Array:
    return jax.jacfwd(jax.jacfwd(lambda t: tails(model, t, z)[0]))(theta)


def _link_faults(model: Model, design: Design, theta: Any) -> list[str]:
    if not np.isfinite(log_exposure(model, theta, design.layout)).all():
        return ["The link is NaN or infinite at one of the design's stresses."]
    slopes = jax.jacfwd(lambda t: log_exposure(model, t, design.layout))(theta)
    if not np.isfinite(slopes).all():
        return [f"The link has a NaN gradient. {_NAN_GRADIENT}"]
    return []
