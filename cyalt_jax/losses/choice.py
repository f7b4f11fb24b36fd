"""The `loss` argument: a DPD by name, or a user's function that is checked to be one."""

import functools
from collections.abc import Callable, Iterable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.layout import Layout
from cyalt_jax.errors import CyaltError
from cyalt_jax.losses.density_power import DPD, LOG_TIME
from cyalt_jax.losses.loss import Loss
from cyalt_jax.losses.own import OwnLoss
from cyalt_jax.model.frozen import freeze
from cyalt_jax.runtime.compiled import compiled_quickly

BY_NAME = {"dpd": DPD, "log-time": LOG_TIME}
# The paper's loss counts a cell by its probability. With more inspections than this, the survivors'
# cell outweighs all the others, and outliers can sway it more than they do maximum likelihood.
_FEW_INSPECTIONS = 10

LossArgument = Literal["dpd", "log-time"] | Callable[[Array, Array, Array], Array] | None


def loss_name(loss: LossArgument, layout: Layout) -> str:
    """With none given, the design decides."""
    if callable(loss):
        return getattr(loss, "__name__", "own").replace("<lambda>", "own")
    if loss is None:
        return "dpd" if layout.inspections <= _FEW_INSPECTIONS else "log-time"
    return loss


def loss_for(loss: LossArgument, layout: Layout, betas: Iterable[float | str] = ()) -> Loss:
    """The loss for this design. A user's is tried at each of `betas`."""
    if not callable(loss):
        what = "loss (or give a function of observed, p and beta)"
        return BY_NAME[validation.choice(loss_name(loss, layout), BY_NAME, what)]
    cells = layout.cells
    shares = np.linspace(1, 2, cells) / (1.5 * cells)
    try:
        function = freeze(functools.partial(_as_array, loss), shares, shares, np.ones(()))
        if function.traced.out_avals[0].shape:
            raise CyaltError("The loss must return one number for a group. Sum it over the cells.")
        own = OwnLoss(function)
        trials = {beta: _trial(own, shares, 0.5 if beta == "auto" else beta) for beta in betas}
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise CyaltError(
            "JAX cannot trace or differentiate the loss. It must take (observed, p, beta), and use "
            "jax.numpy, with jnp.where in place of `if`. "
            f"{type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    for beta, (value, gradient, curvature) in jax.device_get(trials).items():
        if not np.isfinite(value):
            raise CyaltError(
                f"The loss is NaN or infinite at beta = {beta}. If it divides by beta, give one "
                "above 0."
            )
        if not (np.isfinite(curvature) and curvature > 0 and np.isfinite(gradient).all()):
            raise CyaltError(
                "The loss must curve upwards, smoothly, where p equals the observed shares: "
                "standard errors rest on that. Check its sign, and square a distance."
            )
        if np.ptp(gradient) > 1e-6 * cells * curvature:
            raise CyaltError(
                "The loss must be least where p equals the observed shares, or its estimates miss "
                "the truth in any sample. Check its formula, and the order (observed, p, beta)."
            )
    return own


def _as_array(loss: Callable[..., Array], *arguments: Array) -> Array:
    return jnp.asarray(loss(*arguments), float)


@compiled_quickly
def _trial(loss: OwnLoss, shares: Array, beta: Array) -> tuple[Array, Array, Array]:
    """The loss at a poor fit, and its gradient and one curvature at a perfect one."""
    direction = shares - shares[::-1]
    curvature = direction @ loss.curvature_along(direction, shares, beta)
    gradient = jax.grad(loss.function, 1)(shares, shares, jnp.asarray(beta, float))
    return loss.function(shares[::-1], shares, beta), gradient, curvature
