"""Planning values: one set of parameters, several, or a posterior."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.inference.posteriors.result import Posterior
from cyalt_jax.model.admission import model_for
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import parameter_vector

PlanningValues: TypeAlias = Mapping[str, float] | Sequence[Mapping[str, float]] | Posterior

# The draws that stand for a posterior.
_DRAWS = 64


class Planning(NamedTuple):
    """Equally likely values. `known` is what their posterior held fixed, if they come from one."""

    model: LifetimeModel
    thetas: Float[np.ndarray, "value parameter"]
    known: Mapping[str, float]


def planning_for(
    design: Design, given: PlanningValues, model: LifetimeModel | None, what: str
) -> Planning:
    known: Mapping[str, float] = {}
    if isinstance(given, Posterior):
        model, known = given.model if model is None else model, given._known
        picks = np.linspace(0, len(given._pooled) - 1, _DRAWS).astype(int)
        given = [dict(zip(given.draws, draw, strict=True)) for draw in given._pooled[picks]]
    model = model_for(design, model)
    if not isinstance(given, list | tuple) or not all(isinstance(x, Mapping) for x in given):
        return Planning(model, parameter_vector(model, given, what)[None], known)
    if not given:
        raise CyaltError(f"{what} is an empty list. Give at least one set of planning values.")
    return Planning(model, np.array([parameter_vector(model, x, what) for x in given]), known)
