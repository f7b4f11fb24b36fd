"""A lower limit on life from a test in which nothing failed."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design
from cyalt_jax.data.variables import levels_tested
from cyalt_jax.errors import CyaltError, EstimationError
from cyalt_jax.estimation.cell_checks import loglik
from cyalt_jax.inference.arguments import runner_for
from cyalt_jax.inference.limits import quantities
from cyalt_jax.inference.limits.intervals import Interval, normal_quantile, with_slopes
from cyalt_jax.inference.observations import Observations, failures_by_group, prepared
from cyalt_jax.inference.roles import NO_SCALE, roles_of
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.hypothesis import equalities, region_of
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.model import Model
from cyalt_jax.model.parameters import unstretch
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.solver.crossing import first_crossing
from cyalt_jax.stress.profile_base import Profile

# The scales that are tried, on the axis that has no bounds.
_SCALES = np.sinh(np.linspace(-1, 1, 21) * np.arcsinh(600))


def life_bound(
    data: Observations,
    *,
    model: LifetimeModel | None = None,
    known: Mapping[str, float] | None = None,
    at: Condition | None = None,
    probability: Numbers = 0.1,
    time: Numbers | None = None,
    confidence: float = 0.95,
) -> Interval:
    """The life that a test with no failures has shown, given the shape of the distribution.

    It is the life at which so good a result has the chance 1 − `confidence`. For Weibull lives
    this is known as the Weibayes limit.

    Args:
        data, model: As in `fit`.
        known: Every parameter but the one that sets the scale. A slope may be left out if the
            use condition is no harsher than the test: no acceleration is then assumed.
        at: The use condition, as in `Fit.quantile`; by default the test's, if it had only one.
        probability: The share failed to give the life for, or several.
        time: One or more times, for a limit on the reliability then instead.
        confidence: The one-sided confidence level.

    Returns:
        An `Interval` with a `lower` limit. Its `value` is the end of the range, as the best fit is
        that units never fail.

    Example:
        >>> data = cy.Lifetimes([1000], [None], counts=[30])
        >>> weibull = cy.Model(cy.Weibull(), cy.NoStress())
        >>> round(cy.life_bound(data, model=weibull, known={"sigma": 0.5}).lower)
        1027
    """
    normal_quantile(confidence, "lower")
    runner = runner_for(prepared(data, None, [0])[0], model)
    model, design = runner.model, data.design
    if failures_by_group(data)[0].any():
        raise CyaltError('Some units failed. Use cy.fit, and fit.quantile with side="lower".')
    theta, scale, slopes = unknown_scale(model, known, design)

    def excess(theta: np.ndarray) -> float:
        """How far the chance of no failure falls short. An underflow can give NaN."""
        return 1 - confidence - float(np.nan_to_num(np.exp(runner.by_likelihood(loglik, theta))))

    if (least := solve_for_scale(model, theta, scale, excess)) is None:
        raise EstimationError(
            f"No value of {scale} makes a test with no failures unlikely, so the data put no limit "
            "on life. Test more units."
        )
    if at is None and len(set(design.stresses)) == 1:
        at = design.stresses[0]
    use = quantities.use_profile(model, least, design, at)
    unaccelerated = require_milder(model, least, design, use, slopes)

    if time is None:
        quantity = quantities.quantile(model, design, use, probability)
    else:
        quantity = quantities.reliability(model, design, use, time)
    lowest = np.asarray(unstretch(quantity.domain, with_slopes(quantity.stretched, least)[0]))
    highest, infinite = np.full_like(lowest, quantity.domain.upper), np.full_like(lowest, np.inf)
    lower, best, spread = map(quantity.shaped, (lowest, highest, infinite))
    stated = f" and on {equalities(known)}" if known else ""
    note = f"No unit failed, so this limit rests on the model{stated}, which the data cannot check."
    return Interval(
        label=quantity.label,
        value=best,
        lower=lower,
        upper=best,
        stderr=spread,
        confidence=confidence,
        method="no failures",
        _points=quantity.points,
        notes=(note, *unaccelerated),
        side="lower",
    )


def unknown_scale(
    model: LifetimeModel, known: Mapping[str, float] | None, design: Design
) -> tuple[np.ndarray, str, list[str]]:
    """The `known` values with 0 for the others, and the names of those: the scale, and slopes."""
    region, names = region_of(model, known), list(model.parameters)
    unknown = [name for name, free in zip(names, region.free, strict=True) if free]
    slopes = [name for name in unknown if name in model._slopes]
    trial = np.clip(to_theta(model, jnp.zeros(len(names))), region.lower, region.upper)
    is_scale = roles_of(model, trial, region.free, design) == "scale"
    if not is_scale.any():
        raise EstimationError(f"Such a test puts no limit on life, as {NO_SCALE}")
    scale = min(np.array(names)[is_scale].tolist(), key=lambda name: (name not in unknown, name))
    if (others := [name for name in unknown if name not in slopes]) != [scale]:
        raise EstimationError(
            f"A test with few or no failures can bound only {scale}, the scale of life. "
            + (
                f"State {' and '.join(n for n in others if n != scale)} with `known`."
                if set(others) - {scale}
                else "Leave it out of `known`."
            )
        )
    return np.where(region.free, 0.0, region.lower), scale, slopes


def solve_for_scale(
    model: LifetimeModel, theta: np.ndarray, scale: str, excess: Callable[[np.ndarray], float]
) -> np.ndarray | None:
    """`theta` with the scale at which `excess` changes its sign, or None if it never does."""
    domain = model.parameters[scale]

    def with_scale(x: float) -> np.ndarray:
        value = np.clip(unstretch(domain, x), domain.lower, domain.upper)
        return np.where([name == scale for name in model.parameters], value, theta)

    def along(x: float) -> float:
        return excess(with_scale(x))

    first, *trials = _SCALES if along(_SCALES[0]) < along(_SCALES[-1]) else _SCALES[::-1]
    root = None if along(first) > 0 else first_crossing(along, first, trials, 1e-13)
    return None if root is None else with_scale(root)


def require_milder(
    model: LifetimeModel, theta: np.ndarray, design: Design, use: Profile, slopes: list[str]
) -> list[str]:
    """A note if unknown `slopes` are taken as 0, which is safe only if use is the milder stress."""
    if not slopes or set(design.stresses) == {use}:
        return []

    def effects(plan: Design, name: str, slope: float) -> np.ndarray:
        assert isinstance(model, Model)
        levels = np.unique(levels_tested(plan), axis=0)
        levels = levels[:, 0] if model.link.stresses == 1 else levels
        flat: Any = dict(zip(model.parameters, theta, strict=True))
        steep, scale = flat | {name: slope}, model.link.log_scale
        return np.array([scale(s, steep) - scale(s, flat) for s in levels])

    in_use = Design([use], [1.0], [1])
    for name in slopes:
        is_milder = isinstance(model, Model) and use._is_steady()
        for slope in (value for value in (-1.0, 1.0) if value in model.parameters[name]):
            is_milder = is_milder and (
                effects(in_use, name, slope).min() >= effects(design, name, slope).max()
            )
        if not is_milder:
            raise EstimationError(
                f"Life at this use condition depends on {name}, which a test with few or no "
                "failures cannot show. State it with `known`."
            )
    stated = " and ".join(slopes)
    return [f"No acceleration is assumed. State {stated} with `known` to get credit for it."]
