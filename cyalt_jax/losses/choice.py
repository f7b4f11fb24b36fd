"""The `loss` argument: a built-in one by name, or a user's function that is checked to be one."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.data.layout import Layout
from cyalt_jax.errors import CyaltError
from cyalt_jax.losses.density_loss import MOST_TOTALS, DensityLoss, Formula, OnDensities
from cyalt_jax.losses.density_power import DPD, LOG_TIME
from cyalt_jax.losses.gamma import GAMMA
from cyalt_jax.losses.loss import Loss
from cyalt_jax.losses.own import OwnLoss
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.frozen import FrozenFunction, freeze

BY_NAME = {"dpd": DPD, "log-time": LOG_TIME, "gamma": GAMMA}
# The paper's loss counts a cell by its probability. With more inspections than this, the survivors'
# cell outweighs all the others, and outliers can sway it more than they do maximum likelihood.
_FEW_INSPECTIONS = 10
_TRIAL_CELLS = 8

LossArgument = str | DensityLoss | Callable[[Array, Array, Array], Array] | None


def loss_name(loss: LossArgument, layout: Layout) -> str:
    """With none given, the design decides."""
    if isinstance(loss, DensityLoss) or callable(loss):
        function = loss.function if isinstance(loss, DensityLoss) else loss
        name = getattr(function, "__name__", "own").replace("<lambda>", "own")
        return f"own {name}" if name in BY_NAME else name
    if loss is None:
        return "dpd" if layout.inspections <= _FEW_INSPECTIONS else "log-time"
    return loss


def is_likelihood(loss: LossArgument, betas: Iterable[float | str]) -> bool:
    """Whether all of these fits are by maximum likelihood. A user's loss is never taken for it."""
    built_in = BY_NAME.get(loss, DPD) if isinstance(loss, str) else DPD if loss is None else None
    return bool(built_in and built_in.is_likelihood_at_zero) and all(beta == 0 for beta in betas)


def loss_for(loss: LossArgument, layout: Layout, betas: Iterable[float | str] = ()) -> Loss:
    """The loss for this design. A user's is tried at each of `betas`."""
    if not (isinstance(loss, DensityLoss) or callable(loss)):
        what = "loss (or give a cy.DensityLoss, or a function of observed, p and beta)"
        return BY_NAME[validation.choice(loss_name(loss, layout), BY_NAME, what)]
    own: Loss
    try:
        if isinstance(loss, DensityLoss):
            arguments, cells = "(mean, integral, beta)", _TRIAL_CELLS
            own = OnDensities(_frozen(Formula(loss.function), *np.ones(2 + MOST_TOTALS)))
        else:
            arguments, cells = "(observed, p, beta)", layout.cells
            own = OwnLoss(_frozen(functools.partial(_as_array, loss), *np.ones((2, cells)), 1.0))
        shares = np.linspace(1, 2, cells) / (1.5 * cells)
        trials = {beta: _trial(own, shares, 0.5 if beta == "auto" else beta) for beta in betas}
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise CyaltError(
            f"JAX cannot trace or differentiate the loss. It must take {arguments}, and use "
            "jax.numpy, with jnp.where in place of `if`. "
            f"{type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    for beta, (value, gradient, curvature, at_nothing) in jax.device_get(trials).items():
        if not np.isfinite(value):
            raise CyaltError(
                f"The loss is NaN or infinite at beta = {beta}. If it divides by beta, give one "
                "above 0."
            )
        if at_nothing > 1e-10:
            raise CyaltError(
                "In integral(g), g(f) must vanish where f does, or the integral over all times is "
                "infinite. Subtract g(0)."
            )
        if not (np.isfinite(curvature) and curvature > 0 and np.isfinite(gradient).all()):
            raise CyaltError(
                "The loss must curve upwards, smoothly, where the model equals the data: standard "
                "errors rest on that. Check its sign, and square a distance."
            )
        if np.ptp(gradient) > 1e-6 * cells * curvature:
            raise CyaltError(
                "The loss must be least where the model equals the data, or its estimates miss "
                f"the truth in any sample. Check its formula, and the order {arguments}."
            )
    return own


def _frozen(function: Callable[..., Any], *examples: object) -> FrozenFunction:
    frozen = freeze(function, *examples)
    if any(result.shape for result in frozen.traced.out_avals):
        raise CyaltError(
            "The loss must return one number for a group. Sum it over the cells, or in a "
            "DensityLoss let each g(f) be one number."
        )
    return frozen


def _as_array(loss: Callable[..., Array], *arguments: Array) -> Array:
    return jnp.asarray(loss(*arguments), float)


@compiled_quickly
def _trial(loss: Loss, shares: Array, beta: Array) -> tuple[Array, ...]:
    """The loss at a poor fit; its gradient and one curvature at a perfect one; and g(0)."""
    # Unequal intervals give densities on both sides of 1.
    log_times = np.geomspace(0.01, 1, len(shares) - 1).cumsum()[None]
    unread: Any = None
    layout = Layout(jnp.asarray(log_times), jnp.ones(log_times.shape, bool), unread, unread, None)
    shares, beta = shares[None], jnp.asarray(beta, float)
    observed = loss.observe(shares, beta, layout, jnp.ones((1, 1)))
    direction = shares - shares[:, ::-1]
    poor, perfect = (
        loss.terms(observed, p, (direction / p)[None]) for p in (shares[:, ::-1], shares)
    )
    at_nothing = loss.integrand_at_zero(beta) if isinstance(loss, OnDensities) else jnp.zeros(())
    curvature = jnp.sum(perfect.effects * direction)
    return poor.divergence.sum(), perfect.residuals / shares, curvature, at_nothing
