"""Parameter values: by name for users, and as a vector in the model's order for the kernels."""

from collections.abc import Mapping
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray, Params
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.parameters import Domain

Theta = Float[Array, " parameter"]
Named = Mapping[str, Array]


class Parametrised(Protocol):
    @property
    def parameters(self) -> Mapping[str, Domain]: ...


def named(model: Parametrised, theta: EitherArray) -> Params:
    return Params((name, theta[i]) for i, name in enumerate(model.parameters))


def checked_values(model: Parametrised, params: object, what: str) -> dict[str, float]:
    """Values for some of the model's parameters, each inside its domain."""
    if not isinstance(params, Mapping):
        raise CyaltError(f"{what} must map parameter names to values, but got {params!r:.80}.")
    values = {}
    for name, value in params.items():
        domain = model.parameters[validation.choice(name, model.parameters, "parameter")]
        values[name] = validation.number(value, f"{name} in {what}")
        if values[name] not in domain:
            raise CyaltError(
                f"{name} = {values[name]:g} in {what} is outside the parameter space. "
                f"Choose a value in {domain}."
            )
    return values


def parameter_vector(model: Parametrised, params: object, what: str = "params") -> np.ndarray:
    """Values for all of the model's parameters, in its order."""
    values = checked_values(model, params, what)
    _require_all(model, values, what)
    return np.array([values[name] for name in model.parameters])


def as_theta(model: Parametrised, params: ArrayLike | Mapping[str, ArrayLike]) -> Theta:
    """Parameters by name or in order as a vector. They may be traced: only shapes are checked."""
    if isinstance(params, Mapping):
        _require_all(model, params, "params")
        theta = jnp.stack([jnp.asarray(params[name], float) for name in model.parameters])
    else:
        theta = jnp.asarray(params, float)
    if theta.shape != (len(model.parameters),):
        raise CyaltError(
            f"theta needs one number for each of {', '.join(model.parameters)}, but has the shape "
            f"{theta.shape}. Include known parameters too; for several thetas, use jax.vmap."
        )
    return theta


def _require_all(model: Parametrised, params: Mapping[str, Any], what: str) -> None:
    for name in params:
        validation.choice(name, model.parameters, "parameter")
    if missing := [name for name in model.parameters if name not in params]:
        raise CyaltError(f"{what} lacks {', '.join(missing)}. Give a value for every parameter.")
