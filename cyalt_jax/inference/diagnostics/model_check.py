"""Tells the author of a model, distribution, link or profile what is wrong with it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray, Params
from cyalt_jax.data.design import Design, split_by_cause
from cyalt_jax.data.layout import Layout, along_profiles
from cyalt_jax.data.regrouping import refined
from cyalt_jax.errors import CyaltError, warn
from cyalt_jax.model.admission import current_model, model_for, require_traceable
from cyalt_jax.model.competing import CompetingRisks
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.formula import Formula
from cyalt_jax.model.hypothesis import equalities
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.links import NoStress
from cyalt_jax.model.model import Model
from cyalt_jax.model.parameters import unprefixed
from cyalt_jax.model.values import Named, Theta, named, parameter_vector
from cyalt_jax.runtime.compiled import compiled_quickly
from cyalt_jax.runtime.component import is_built_in
from cyalt_jax.schemes.counts.table import CountTable
from cyalt_jax.schemes.scheme import Scheme
from cyalt_jax.stress.profile_base import Profile

# Each fault, and the parameters at which it was first seen.
Faults = dict[str, str]

_MOST_STRESSES = 8
_NAN_GRADIENT = (
    "A root or a log of 0, or an overflow, does this even in the unused branch of a jnp.where: "
    "keep its argument in range first."
)
_FALLS = "The cdf is not monotone: it must rise with time, so a hazard cannot be negative."
_Z = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(200))
_SHARES_OF_THE_TEST = np.geomspace(1e-9, 1, 150)
_INTEGRATION_ERROR = 1e-5


def check_model(
    model: LifetimeModel, design: Design | None = None, *, params: Mapping[str, float] | None = None
) -> None:
    """Look for faults in a model of your own, and return quietly if there is none.

    Args:
        model: Any `LifetimeModel`, or a `Model` with parts of your own.
        design: A design at whose stresses and times the model is tried too.
        params: The values at which it is tried; by default typical ones of each domain.

    Raises:
        CyaltError: With every fault found, such as a cdf that falls or a NaN gradient.
    """
    validation.require_x64()
    if design is None:
        model = current_model(model)
        variables = _stress_variables(model)
    else:
        model = model_for(design, model)
    if design is None and not isinstance(model, Model | CompetingRisks):
        design = Design([[0.5] * variables, [1.0] * variables], [1e3], [1, 1])
    trials = _typical(model) if params is None else [parameter_vector(model, params)]
    if report := _report(model, design, trials):
        raise CyaltError(report)


def faults_of_own_code(model: LifetimeModel, design: Design) -> str:
    """What `check_model` would say of a user's model, or nothing."""
    return "" if is_built_in(model) else _report(model, design, _typical(model))


def integration_notes(model: LifetimeModel, scheme: Scheme, theta: Theta) -> list[str]:
    """A warning, which is also returned, if twice the nodes would change the cell probabilities."""
    if isinstance(model, Model):
        return []

    error = np.max([_largest_change(model, theta, at, refined(at, 2)) for at in scheme.parts])
    if not error > _INTEGRATION_ERROR:
        return []
    note = (
        f"The model's integral over time is accurate only to {error:.0g} in a cell's probability, "
        "and the estimates may be off by far more. Its hazard is not smooth between the changes "
        "of stress, or is too steep. Give `cumulative_hazard` or `cdf` in closed form."
    )
    if scheme.causes and isinstance(scheme, CountTable):
        note += (
            " Sharing failures among causes is also rough where the stress jumps between two "
            "inspections. Exact times, or a cycle with no period, avoid that."
        )
    warn(note)
    return [note]


def require_rising(
    model: LifetimeModel, theta: EitherArray, profile: Profile, until: float
) -> None:
    """A user's model that holds for the test's stresses need not hold under a use `profile`."""
    if isinstance(model, Model) or is_built_in(model):
        return
    jumps = np.outer([*profile._jumps(), *profile.breaks], [1 - 1e-9, 1 + 1e-9])
    grid = until * np.append(_SHARES_OF_THE_TEST, np.linspace(0.01, 1, 150))
    times = np.sort(np.append(grid, np.minimum(jumps, until)))
    if _falls(np.asarray(_values_at(model, theta, profile, times))[None]):
        raise CyaltError(
            f"Under {profile!r}, the model's probability of having failed falls with time. A "
            "function that reads only the present stress holds for constant stresses alone: "
            "define `hazard`, or use profile.integrate. A hazard must not be negative."
        )


@compiled_quickly
def _values_at(model: LifetimeModel, theta: Theta, profile: Profile, times: Array) -> Array:
    return model._values(named(model, theta), profile, times)


def _falls(values: np.ndarray) -> bool:
    """Whether curves [group, time, ...] fall by more than the error of an integral."""
    with np.errstate(invalid="ignore"):
        return bool((np.diff(values, axis=1) < -1e-6 * np.abs(values[:, 1:]) - 1e-12).any())


@compiled_quickly
def _largest_change(model: LifetimeModel, theta: Theta, *layouts: Layout) -> Array:
    coarse, fine = (cell_probabilities(model, theta, layout) for layout in layouts)
    return jnp.abs(coarse - fine).max()


def _stress_variables(model: LifetimeModel) -> int:
    """The fewest that the model's code can take."""
    for variables in range(1, _MOST_STRESSES + 1):
        with suppress(CyaltError):
            require_traceable(model, variables)
            return variables
    require_traceable(model, 1)
    return 1


def _typical(model: LifetimeModel) -> list[np.ndarray]:
    lower, upper = np.array([(d.lower, d.upper) for d in model.parameters.values()]).T

    def inside(x: float) -> np.ndarray:
        theta = np.asarray(to_theta(model, jnp.full(len(lower), x)))
        offset = np.minimum(np.exp(x), (upper - lower) / (3 - x))
        nearest = np.where(np.isfinite(lower), lower + offset, upper - offset)
        return np.where((lower < theta) & (theta < upper), theta, nearest)

    return [inside(x) for x in (0.0, -0.7, 0.4)]


def _report(model: LifetimeModel, design: Design | None, trials: Sequence[np.ndarray]) -> str:
    faults = _faults(model, design, [named(model, theta) for theta in trials])
    lines = [f"- {fault} (Seen at {where}.)" for fault, where in faults.items()]
    return "\n".join([f"{model} has faults:", *lines]) if faults else ""


def _faults(model: LifetimeModel, design: Design | None, trials: Sequence[Named]) -> Faults:
    faults: Faults = {}
    if isinstance(model, CompetingRisks):
        for cause, part in model.models.items():
            own = _faults(part, design, [unprefixed(cause, part.parameters, p) for p in trials])
            faults |= {f"{cause}: {fault}": where for fault, where in own.items()}
        return faults
    if isinstance(model, Model):
        found = [_distribution_faults(model, p) + _link_faults(model, design, p) for p in trials]
    elif design is not None:
        found = [
            _curve_faults(model, split_by_cause(design, model.causes).layout, p) for p in trials
        ]
        # Values that are typical of the domains can overflow at real stresses, or hide a parameter.
        found = [[f for f in each if f == _FALLS or all(f in x for x in found)] for each in found]
    else:
        return faults
    for p, each in zip(trials, found, strict=True):
        faults = dict.fromkeys(each, equalities({k: float(v) for k, v in p.items()})) | faults
    return faults


@jax.jit
def _distribution_at(model: Model, shapes: Named) -> tuple[Array, Array, Named, Array]:
    def failed(shapes: Named, z: Array) -> Array:
        return model.distribution.tails(z, shapes)[0]

    slopes = jax.vmap(jax.jacfwd(failed, (0, 1)), (None, 0))(shapes, _Z)
    return *model._tails_of(shapes, jnp.asarray(_Z)), slopes[0], slopes[1]


def _distribution_faults(model: Model, p: Named) -> list[str]:
    variables = max(link.stresses or 1 for link in model._links)
    # A formula's terms need not exist at a stress of 1, so only its intercept is tried.
    links = {k: NoStress() if isinstance(v, Formula) else v for k, v in model.varying.items()}
    at_one = Model(model.distribution, model.link, varying=links)._shapes_at(p, jnp.ones(variables))
    shapes = Params((k, np.float64(v)) for k, v in at_one.items())
    failed, surviving, slopes, density = jax.device_get(_distribution_at(model, shapes))
    if not np.isfinite(failed + surviving).all():
        return ["The cdf is NaN or infinite for some z. z is a log, and can be any real number."]
    faults = []
    if min(failed.min(), surviving.min()) < -1e-12 or np.abs(failed + surviving - 1).max() > 1e-8:
        faults.append("The cdf and survival must lie in [0, 1] and sum to 1.")
    # A cure fraction, or a normal life below time 0, keeps an end away by an estimated amount.
    movable = np.nan_to_num(np.abs([slope[[0, -1]] for slope in slopes.values()])).max(0) > 0
    if np.diff(failed).min() < -1e-9:
        faults.append("The cdf is not monotone: it must rise with z. Is it the survival function?")
    elif ((np.array([failed[0], surviving[-1]]) > 1e-3) & ~movable).any() and not _slow(density):
        faults.append(
            "The cdf must run from 0 to 1 as z runs over the real line. If some units never fail, "
            "make their share a parameter."
        )
    # Further out, an overflow meets a probability of exactly 0, which the model handles.
    between = np.minimum(failed, surviving) > 0
    if not np.isfinite(np.array([*slopes.values(), density])[:, between]).all():
        return [*faults, f"The cdf has a NaN gradient. {_NAN_GRADIENT}"]
    unused = [
        name for name in model.distribution.parameters if not np.nan_to_num(slopes[name]).any()
    ]
    return faults or [_no_gradient(name) for name in unused]


def _slow(density: Array) -> bool:
    """Whether a tail is only too heavy to have reached its end."""
    return bool(np.nan_to_num(density[np.array([0, -1])]).max() > 1e-7)


def _link_faults(model: Model, design: Design | None, p: Named) -> list[str]:
    if design is None:
        return []

    def log_exposure(p: Named) -> Array:
        return model._log_exposure(p, design.layout)

    if not np.isfinite(log_exposure(p)).all():
        return ["The link is NaN or infinite at one of the design's stresses."]
    if not np.isfinite(jax.tree.leaves(jax.jacfwd(log_exposure)(p))).all():
        return [f"The link has a NaN gradient. {_NAN_GRADIENT}"]
    return []


@compiled_quickly
def _curves_at(model: LifetimeModel, p: Named, layout: Layout) -> tuple[Array, Named]:
    """The cdf or cumulative hazard [group, time, cause], and its slopes."""

    def curves(p: Named) -> Array:
        def along(profile: Profile, times: Array) -> Array:
            grid = times[-1] * _SHARES_OF_THE_TEST
            return model._values(p, profile, grid).reshape(len(grid), -1)

        return along_profiles(along, layout)

    return curves(p), jax.jacfwd(curves)(p)


def _curve_faults(model: LifetimeModel, layout: Layout, p: Named) -> list[str]:
    values, slopes = jax.device_get(_curves_at(model, p, layout))
    if np.isnan(values).any():
        return [f"The {model._form} is NaN at some of the test's times and stresses."]
    most = 1 + 1e-9 if model._form == "cdf" else np.inf
    if _falls(values):
        return [_FALLS]
    if values.min() < -1e-12 or values.sum(2).max() > most:
        return ["The probability of having failed, from all causes together, must lie in [0, 1]."]
    telling = (values > 1e-100) & (values < min(most - 2e-9, 30))
    if not np.isfinite(np.array(list(slopes.values()))[:, telling]).all():
        return [f"The {model._form} has a NaN gradient. {_NAN_GRADIENT}"]
    return [_no_gradient(k) for k, slope in slopes.items() if telling.any() and not slope.any()]


def _no_gradient(name: str) -> str:
    return f"The cdf has no gradient in {name}. Use it, or remove it from `parameters`."
