"""What every entry point requires of a model before it compiles anything."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.competing import CompetingRisks
from cyalt_jax.model.lifetime import LifetimeModel, unrecorded, up_to_date
from cyalt_jax.model.links import TEMPERATURE_UNITS
from cyalt_jax.model.model import Model
from cyalt_jax.model.usual_link import POWER_LAWS, usual_link
from cyalt_jax.model.values import named
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.stress.profiles import Constant

_DEFAULT = Model()
# What JAX says, and what the author of a model can do about it.
_NO_DERIVATIVE = {
    "custom_vjp": (
        "uses jax.custom_vjp, which has no forward-mode derivative. Give its rule with "
        "jax.custom_jvp instead."
    ),
    "Betainc gradient": (
        "uses betainc with an estimated shape, in which JAX has no derivative. Write that shape "
        "as a number, or integrate the density on fixed nodes."
    ),
}


def model_for(design: Design, model: LifetimeModel | None) -> LifetimeModel:
    """The model that a `model=` argument stands for, bound to the design and checked against it."""
    validation.require_concrete(validation.instance(design, Design, "design").layout, "The design")
    names = design.stress_names or ()
    unit = next((name for name in names if name in TEMPERATURE_UNITS), None)
    if model is None and (unit or set(names) & set(POWER_LAWS)):
        model = Model(link=usual_link(design, names, unit))
    return traceable_model_for(design, model)


def traceable_model_for(design: Design, model: LifetimeModel | None) -> LifetimeModel:
    """The same for a design that JAX may be tracing."""
    validation.require_x64()
    validation.instance(design, Design, "design")
    model = _DEFAULT if model is None else current_model(model, design)
    model._check_stresses(design)
    require_traceable(model, design.layout.levels.shape[-1])
    return model


def current_model(model: LifetimeModel, design: Design | None = None) -> LifetimeModel:
    validation.instance(model, LifetimeModel, "model")
    return up_to_date(model if design is None else model._bound_to(design))


def require_traceable(model: LifetimeModel, variables: int) -> None:
    """Raise unless JAX can trace and differentiate the model, with this many stress variables."""
    if not is_built_in(model):
        _require_traceable(jax.tree.structure(model), variables)


@lru_cache(maxsize=256)
def _require_traceable(identity: object, variables: int) -> None:
    model = unrecorded(jax.tree.unflatten(identity, []))
    if isinstance(model, Model):
        for part, function, (argument, p) in model._trial_calls():
            if not is_built_in(part):
                _try(part, function, (argument, p), ())
        return
    for part in model.models.values() if isinstance(model, CompetingRisks) else ():
        require_traceable(part, variables)
    p, profile = named(model, np.ones(len(model.parameters))), Constant([1.0] * variables)
    shape = (len(model.causes),) if model.causes else ()
    _try(model, lambda t, p: model._value(t, profile, p), (np.ones(()), p), shape)
    for name in jax.eval_shape(lambda time: model._start(time), np.ones(())):
        validation.choice(name, model.parameters, f"parameter in the start of {model}:")


def _try(
    part: object, function: Callable[..., Any], arguments: tuple[Any, ...], shape: tuple[int, ...]
) -> None:
    try:
        # JAX caches traces by function, so it gets a new one.
        traced = jax.make_jaxpr(lambda a: jax.jvp(function, a, a))(arguments)
    except KeyError as error:
        raise CyaltError(
            f"{part!r} uses the parameter {error}, which it does not declare. "
            "Add it to `parameters`."
        ) from error
    except RecursionError:
        raise CyaltError(
            f"The functions of {part!r} call each other without end. Those that it does not "
            "define follow from those that it does: to use a parent's, write super().cdf(z, p)."
        ) from None
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        first_line = f"{error}\n".splitlines()[0]
        fault = next((text for said, text in _NO_DERIVATIVE.items() if said in str(error)), None)
        fault = fault or (
            "is not traceable by JAX. Write it with jax.numpy and jax.scipy, and jnp.where in "
            f"place of `if`. {type(error).__name__}: {first_line}"
        )
        raise CyaltError(f"{part!r} {fault}") from error
    # JAX notices that this derivative is missing only when it comes to run it.
    if "custom_lin" in str(traced):
        raise CyaltError(f"{part!r} {_NO_DERIVATIVE['custom_vjp']}")
    if {result.shape for result in traced.out_avals} != {shape}:
        wanted = f"one number for each of its {shape[0]} causes" if shape else "one number"
        raise CyaltError(
            f"{part!r} must return {wanted} for one input. Several stress variables come as a "
            "vector, and several causes need naming in `causes`."
        )
