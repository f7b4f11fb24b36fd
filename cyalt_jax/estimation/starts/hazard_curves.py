"""Starting values for any model, by least squares on its log cumulative hazards.

Nothing is known of what the parameters mean, and at first they can put every failure far outside
the test, where the model has no gradient. So the model is read on a clock of its own, slowed until
it sees the failures. A penalty on that delay then leads the parameters to the data's time scale.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, along_profiles, by_cause, failed_shares
from cyalt_jax.data.regrouping import refined
from cyalt_jax.estimation.starts.recipes import STARTS, UNTRIMMED, Recipe, recipes, trimmed
from cyalt_jax.model.coordinates import to_theta
from cyalt_jax.model.incidence import hazard_of, normalised
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.parameters import is_stretched, stretch
from cyalt_jax.model.values import named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.runtime.lanes import vmap_lanes
from cyalt_jax.schemes.counts.table import Counts
from cyalt_jax.solver.geometry import Point
from cyalt_jax.solver.linalg import Matrix, diagonal, solve_kkt

# The log cumulative hazard, and then the log of each cause's share of the failures so far.
Curves = Float[Array, "group inspection curve"]

_LOG_DELAYS = np.linspace(-40, 40, 41)
_DELAY_PENALTY = 0.03
_STEPS = 40
# Integrals over time take this share of their nodes.
_ROUGHLY = 1 / 8
# Inspections count less in the metric once their log cumulative hazard is this far from 0.
_TELLING = 6.0


def curve_starts(
    sample: Counts, lower: Point, upper: Point
) -> tuple[Float[Array, "start parameter"], Float[Array, "start parameter parameter"]]:
    """`STARTS` points in the solver's coordinates, and the metric that they share."""
    model, layout = sample.model, sample.layout
    failed = failed_shares(layout, sample.proportions)
    hinted, hint = _hint(sample, failed)
    varied = recipes(len(lower), layout)
    stretched = np.array([is_stretched(domain) for domain in model.parameters.values()])
    # On a closed bound, such as a rate of 0, a model can have no gradient.
    room = jnp.minimum(upper - lower, 2.0) / 2 * np.resize([1, 1e-3, 1, 0.1], (STARTS, 1))
    # A parameter on a log scale can be moved at random. A slope can meet a stress in the hundreds.
    spread = (
        np.random.default_rng(0).normal(size=varied.origin.shape) * (np.arange(STARTS) > 1)[:, None]
    )
    origins = jnp.where(stretched, spread, varied.origin)
    origins = jnp.clip(origins, lower + room, upper - room)
    origins = jnp.where(hinted & (np.arange(STARTS) % 2 == 1)[:, None], hint, origins)

    def start(recipe: Recipe) -> tuple[Point, Array]:
        target, weights = _target(sample, trimmed(failed, recipe), recipe.emphasis)

        def residuals(point: Array) -> Array:
            curves = _curves(model, point[:-1], _delayed(layout, point[-1]))
            misfit = jnp.where(weights > 0, jnp.sqrt(weights) * (curves - target), 0.0)
            return jnp.append(misfit, _DELAY_PENALTY * point[-1])

        x = jnp.clip(recipe.origin, lower, upper)
        misfits = jax.lax.map(lambda delay: _squares(residuals(jnp.append(x, delay))), _LOG_DELAYS)
        point = jnp.append(x, jnp.asarray(_LOG_DELAYS)[jnp.argmin(misfits)])
        box = jnp.append(lower, -jnp.inf), jnp.append(upper, jnp.inf)
        longest = np.append(np.where(stretched, 1.0, np.inf), np.inf)
        point, misfit = _least_squares(residuals, point, *box, longest)
        return point[:-1], misfit

    points, misfits = vmap_lanes(start)(varied._replace(origin=origins))
    # A poor start can be blind to a parameter, and its own metric would then hide a runaway.
    metric = curve_metric(model, points[jnp.argmin(misfits[:UNTRIMMED])], layout)
    return points, jnp.broadcast_to(metric, (STARTS, *metric.shape))


def curve_metric(model: LifetimeModel, x: Point, layout: Layout) -> Matrix:
    """The mean square change in the curves per step in `x`, and in parameters on a log scale."""
    curves, slopes = value_and_slopes(lambda y: _curves(model, y, layout), x)
    # Far out in a tail a small step changes much, but nothing that could be observed.
    weights = layout.inspected[..., None] / (1 + (curves / _TELLING) ** 4)
    slopes = jnp.where(jnp.isfinite(slopes), slopes * jnp.sqrt(weights), 0.0).reshape(len(x), -1)
    stretched = [is_stretched(domain) for domain in model.parameters.values()]
    return slopes @ slopes.T / jnp.maximum(weights.sum(), 1) + 0.1 * np.diag(stretched)


def _curves(model: LifetimeModel, x: Point, layout: Layout) -> Curves:
    p, layout = named(model, to_theta(model, x)), refined(layout, _ROUGHLY)
    if layout.causes:
        values = along_profiles(lambda profile, t: model._values(p, profile, t), layout)
        hazard = hazard_of(*model._tails_from(values.sum(2)))
        curves = jnp.concatenate([hazard[..., None], normalised(values)], axis=2)
    else:
        curves = hazard_of(*model._tails_at(p, layout))[..., None]
    return jnp.log(jnp.where(curves > 1e3, 1e3, jnp.where(curves < 1e-100, 1e-100, curves)))


def _target(sample: Counts, failed: Array, emphasis: Array) -> tuple[Curves, Curves]:
    """The observed curves, kept finite, and their weights."""
    layout = sample.layout
    weights = layout.inspected * sample.weights * emphasis * (failed * (1 - failed) + 1e-3)
    weights = (weights / weights.sum())[..., None]
    target = jnp.log(-jnp.log1p(-(failed + 0.002) / 1.01))[..., None]
    if not layout.causes:
        return target, weights
    so_far = by_cause(layout, sample.proportions).cumsum(2).swapaxes(1, 2)
    shares = normalised(so_far + 0.3 / (sample.weights[..., None] * sample.units))
    return (
        jnp.concatenate([target, jnp.log(shares)], axis=2),
        jnp.concatenate([weights, weights * shares], axis=2),
    )


def _delayed(layout: Layout, log_delay: Array) -> Layout:
    profiles = (each._replace(times=each.times * jnp.exp(-log_delay)) for each in layout.profiles)
    return replace(layout, log_times=layout.log_times - log_delay, profiles=tuple(profiles))


def _hint(sample: Counts, failed: Array) -> tuple[np.ndarray, Point]:
    """Which parameters the model's own `start` gives, and their values."""
    model, weights = sample.model, sample.layout.inspected * (failed * (1 - failed) + 1e-6)
    given = model._start(jnp.exp(jnp.sum(weights * sample.layout.log_times) / weights.sum()))
    values = [
        stretch(d, given[name]) if name in given else 0.0 for name, d in model.parameters.items()
    ]
    return np.array([name in given for name in model.parameters]), jnp.asarray(values, float)


def _squares(residuals: Array) -> Array:
    total = jnp.sum(residuals**2)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def _least_squares(
    residuals: Callable[[Point], Array],
    start: Point,
    lower: Point,
    upper: Point,
    longest: np.ndarray,
) -> tuple[Array, ...]:
    """Levenberg and Marquardt's method, with no step beyond `longest` in any coordinate."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, damping, trial, x, misfit, gradient, normal = state
        values, slopes = value_and_slopes(residuals, trial)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
        better = _squares(values) < misfit
        new = trial, _squares(values), slopes @ values, slopes @ slopes.T
        x, misfit, gradient, normal = (
            jnp.where(better, a, b) for a, b in zip(new, (x, misfit, gradient, normal), strict=True)
        )
        damping = jnp.where(better, jnp.maximum(damping / 10, 1e-10), damping * 30)
        pressing = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        ridge = jnp.eye(len(x)) * (damping * (diagonal(normal) + 0.1 / longest) + 1e-100)
        step = solve_kkt(normal + ridge, -gradient[:, None], (lower < upper) & ~pressing)[0][:, 0]
        trial = jnp.clip(x + step / jnp.maximum(1, jnp.max(jnp.abs(step) / longest)), lower, upper)
        return turn + 1, damping, trial, x, misfit, gradient, normal

    zero = jnp.zeros(())
    blank = zero + jnp.inf, 0 * start, jnp.zeros((len(start),) * 2)
    first: tuple[Array, ...] = zero, zero + 1e-2, start, start, *blank
    return jax.lax.while_loop(lambda state: state[0] < _STEPS, improve, first)[3:5]
