"""What can be estimated from a fit: life at a use condition, and functions of the parameters."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design
from cyalt_jax.data.layout import Layout
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.inference.diagnostics.model_check import require_rising
from cyalt_jax.inference.limits.forecasts import NewUnit
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.inference.limits.life_limits import ANGLES, life_limits, ratio_limits
from cyalt_jax.model import life
from cyalt_jax.model.hypothesis import Function, Region, trace_function
from cyalt_jax.model.lifetime import LifetimeModel, OneCause, up_to_date
from cyalt_jax.model.model import Model, link_alone
from cyalt_jax.model.parameters import POSITIVE, Domain, stretch
from cyalt_jax.model.use_conditions import Condition, condition_profile
from cyalt_jax.model.values import Theta, named
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.frozen import FrozenFunction
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profile_text import as_condition
from cyalt_jax.stress.profiles import Constant

_LARGEST_FACTOR = 1e10


def use_profile(
    model: LifetimeModel,
    theta: Any,
    design: Design,
    at: Condition | None,
    until: float | None = None,
) -> Profile:
    """The use condition, checked up to the time `until` as a group of the design would be."""
    tested, read = design.layout.levels.shape[-1], _variables_read(model, design)
    names = [design.stress_names[i] for i in sorted(read)] if design.stress_names else []
    by_name = "at={" + ", ".join(f'"{name}": ...' for name in names) + "}"
    if at is None and model._uses_stress and (tested > 1 or np.any(design.layout.levels)):
        example = by_name if names else "at=25 or at=cy.Cyclic(0, 0.27, 0.5)"
        raise CyaltError(f"Give the use condition, as in {example}.")
    profile = Constant([0] * tested) if at is None else condition_profile(at, design, read)
    time = float(np.exp(design.layout.log_times[0, 0])) if until is None else until
    use = Design([profile], [time], [1])
    if model._uses_stress and use.layout.levels.shape[-1] != tested:
        variables = "one stress" if tested == 1 else f"{tested} stress variables"
        remedy = f"Name them, as in {by_name}" if names and tested > 1 else "Give one at a time"
        raise CyaltError(f"The model takes {variables}, but got {profile!r}. {remedy}.")
    model._check_stresses(use)
    if read and design.stress_names and until is None:
        _warn_of_ignored_levels(design, use, read)
    if until is not None:
        require_rising(model, theta, profile, until)
    if _remoteness(model, theta, design, use, until) > np.log(_LARGEST_FACTOR):
        warn(
            f"Life at {as_condition(profile, design, read)} differs from any tested by a factor "
            f"above {_LARGEST_FACTOR:g}. Check that this stress is in the data's unit."
        )
    return profile


def _warn_of_ignored_levels(design: Design, use: Design, read: set[int]) -> None:
    for position, name in enumerate(design.stress_names or ()):
        tested, used = (np.asarray(each.layout.levels)[..., position] for each in (design, use))
        if position not in read and not np.isin(used, tested).all():
            warn(f"The model leaves out {name}, so its level in the use condition has no effect.")


def _remoteness(
    model: LifetimeModel, theta: Theta, design: Design, use: Design, until: float | None
) -> float:
    """The log of the factor between life in use and in the test."""
    if not isinstance(model, Model):
        # With no scale to compare, the time that was asked for or found stands in for it.
        return 0.0 if until is None else np.abs(np.log(until) - design.layout.log_times).min()
    if until is not None:
        return 0.0
    link = link_alone(model), theta[: len(model.link.parameters)]
    tested, used = (np.asarray(_log_rates(*link, each.layout)) for each in (design, use))
    return np.abs(tested - used).min()


@compiled_quickly
def _log_rates(model: Model, theta: Theta, layout: Layout) -> Array:
    return model._log_exposure(named(model, theta), layout) - layout.log_times


def quantile(
    model: LifetimeModel, design: Design, profile: Profile, probability: Numbers
) -> Quantity:
    shares = validation.numbers(probability, "The quantile's probability")
    for share in validation.listed(shares.ravel(), "The quantile's probability"):
        validation.probability(share, "The quantile's probability (0.1 for B10 life)")
    function = Partial(_log_quantile, model, profile, shares.ravel())
    label = labelled_at("Life quantile", model, design, profile)
    limits = None if profile._is_steady() else partial(life_limits, function, shares.size)
    return Quantity(label, function, POSITIVE, shares.shape, ("probability", shares), limits=limits)


def new_life(model: LifetimeModel, design: Design, profile: Profile) -> Quantity:
    """Its value is the median."""
    label = labelled_at("Life of a new unit", model, design, profile)
    median = Partial(_log_quantile, model, profile, np.array([0.5]))
    return Quantity(label, median, POSITIVE, future=NewUnit(model, profile))


def mean(model: LifetimeModel, design: Design, profile: Profile) -> Quantity:
    label, function = (
        labelled_at("Mean life", model, design, profile),
        Partial(_log_mean, model, profile),
    )
    limits = None if profile._is_steady() else partial(life_limits, function, 1)
    return Quantity(label, function, POSITIVE, limits=limits, can_diverge=True)


def reliability(model: LifetimeModel, design: Design, profile: Profile, time: Numbers) -> Quantity:
    times = validation.numbers(time, "The time")
    validation.number(min(validation.listed(times.ravel(), "The time")), "The time", 0)
    function = Partial(_survival_logit, model, profile, times.ravel())
    label = labelled_at("Reliability", model, design, profile)
    return Quantity(label, function, Domain(0, 1), times.shape, ("time", times))


def acceleration_factor(
    model: LifetimeModel, design: Design, use: Profile, test: Profile, probability: float
) -> Quantity:
    share = np.array([validation.probability(probability, "probability")])
    used, tested = (as_condition(at, design, _variables_read(model, design)) for at in (use, test))
    label = f"Acceleration factor of {tested} over {used}"
    label += f", for {model}" if isinstance(model, OneCause) else ""
    above, below = (Partial(_log_quantile, model, at, share.repeat(ANGLES)) for at in (use, test))
    steady = use._is_steady() and test._is_steady()
    limits = None if steady else partial(ratio_limits, above, below)
    return Quantity(label, Partial(_log_ratio, model, use, test, share), POSITIVE, limits=limits)


def life_at(model: LifetimeModel, theta: Any, profile: Profile, probability: float) -> float:
    """The time by which this share has failed."""
    share = np.array([probability], float)
    return float(np.exp(compiled_quickly(_log_quantile)(model, profile, share, theta))[0])


def derived(
    model: LifetimeModel, region: Region, function: str | Function, domain: Domain | None = None
) -> Quantity:
    """A parameter by name, or a function of the parameters."""
    domain = None if domain is None else validation.instance(domain, Domain, "domain")
    if callable(function):
        traced, domain = trace_function(model, function, "the function"), domain or Domain()
        shape = () if traced.size == 1 else (traced.size,)
        stretched = Partial(_stretched, traced, domain)
        return Quantity("Function of the parameters", stretched, domain, shape)
    name = validation.choice(function, model.parameters, "parameter")
    at = list(model.parameters).index(name)
    # The position is traced, so that all the parameters share their compiled code.
    domains = (*(domain or each for each in model.parameters.values()),)
    stretched = Partial(_stretched_parameter, domains, np.int64(at))
    bounds = float(region.lower[at]), float(region.upper[at])
    return Quantity(name, stretched, domains[at], bounds=bounds)


def life_from(model: LifetimeModel, cause: str | None) -> LifetimeModel:
    return model if cause is None else up_to_date(OneCause(model, cause))


def _variables_read(model: LifetimeModel, design: Design) -> set[int]:
    return model._variables_read(design.layout.levels.shape[-1])


def labelled_at(name: str, model: LifetimeModel, design: Design, profile: Profile) -> str:
    name += f" from {model}" if isinstance(model, OneCause) else ""
    read = _variables_read(model, design)
    return f"{name} at {as_condition(profile, design, read)}" if model._uses_stress else name


def _log_quantile(
    model: LifetimeModel, profile: Profile, shares: Array, theta: Theta, shift: ArrayLike = 0.0
) -> Array:
    return life.log_quantile(model, theta, profile, shares, shift)


def _log_mean(
    model: LifetimeModel, profile: Profile, theta: Theta, shift: ArrayLike = 0.0
) -> Array:
    return life.log_mean(model, theta, profile, jnp.squeeze(shift))[None]


def _survival_logit(model: LifetimeModel, profile: Profile, times: Array, theta: Theta) -> Array:
    logit = life.failure_logit(model, theta, profile, jnp.where(times > 0, times, 1.0))
    return jnp.where(times > 0, -logit, jnp.inf)


def _log_ratio(
    model: LifetimeModel, use: Profile, test: Profile, share: Array, theta: Theta
) -> Array:
    return _log_quantile(model, use, share, theta) - _log_quantile(model, test, share, theta)


def _stretched(function: FrozenFunction, domain: Domain, theta: Theta) -> Array:
    return stretch(domain, function(theta))


def _stretched_parameter(domains: tuple[Domain, ...], at: Array, theta: Theta) -> Array:
    every = jnp.stack([stretch(domain, theta[i]) for i, domain in enumerate(domains)])
    return jnp.sum(jnp.where(np.arange(len(domains)) == at, every, 0.0), keepdims=True)
