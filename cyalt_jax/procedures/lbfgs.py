"""jaxopt's and optax's own L-BFGS, run from the same starts and held to the same test."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import Layout
from cyalt_jax.kernels.loss import PerCell, sample_of
from cyalt_jax.kernels.statistics import Estimate
from cyalt_jax.model.coordinates import to_point, to_theta
from cyalt_jax.model.model import Model, Theta
from cyalt_jax.procedures.search import Descent, descend, lowest, quadratic_at, starts_in
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.solver.jaxopt_import import LBFGS
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.solver.scoring import Point

Minimiser = Callable[[Callable[[Point], Array], Point], Point]

_STEPS = 300
_GRADIENT = 1e-10
# A line search cannot resolve the minimum more finely than the square root of rounding.
_TOLERANCE = 1e-5


@jax.tree_util.Partial
def _jaxopt_lbfgs(loss: Callable[[Point], Array], start: Point) -> Point:
    solver = LBFGS(loss, maxiter=_STEPS, tol=_GRADIENT, implicit_diff=False, unroll=False)
    return solver.run(start).params


@jax.tree_util.Partial
def _optax_lbfgs(loss: Callable[[Point], Array], start: Point) -> Point:
    optimiser = optax.lbfgs()

    def step(carry: tuple) -> tuple:
        turn, x, state, _ = carry
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        update, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        return turn + 1, x + update, state, jnp.linalg.norm(gradient)

    first = 0, start, optimiser.init(start), jnp.inf
    return jax.lax.while_loop(lambda c: (c[0] < _STEPS) & (c[3] > _GRADIENT), step, first)[1]


MINIMISERS: dict[str, Minimiser] = {"jaxopt-lbfgs": _jaxopt_lbfgs, "optax-lbfgs": _optax_lbfgs}


@compiled
def stock_estimate(
    minimise: Minimiser,
    model: Model,
    layout: Layout,
    counts: PerCell,
    beta: Array,
    region: Region,
    start: Theta,
) -> Estimate:
    sample = sample_of(layout, counts, beta)
    lower, upper = to_point(model, region.lower), to_point(model, region.upper)

    def run(x: Point, metric: Matrix) -> Descent:
        def loss(y: Point) -> Array:
            return quadratic_at(model, sample, _fold(y, lower, upper)).loss

        x = _fold(minimise(loss, _unfold(x, lower, upper)), lower, upper)
        x = jnp.where(x - lower < 1e-9, lower, jnp.where(upper - x < 1e-9, upper, x))
        judged = descend(model, sample, region, x, metric, _TOLERANCE, 1)
        theta = jnp.where(region.free, to_theta(model, x), region.lower)
        return judged._replace(estimate=judged.estimate._replace(theta=theta))

    return lowest(jax.lax.map(lambda pair: run(*pair), starts_in(model, sample, region, start)))


def _fold(y: Point, lower: Point, upper: Point) -> Point:
    """Map free coordinates smoothly onto the box, reaching its walls."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(below, lower, 0.0), jnp.where(above, upper, 0.0)
    one_sided = jnp.where(below, low + y**2, jnp.where(above, high - y**2, y))
    return jnp.where(below & above, low + (high - low) * jnp.sin(y) ** 2, one_sided)


def _unfold(x: Point, lower: Point, upper: Point) -> Point:
    """The inverse of `_fold`, kept off the walls, where its slope vanishes."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    share = jnp.clip(jnp.nan_to_num((x - lower) / (upper - lower)), 1e-4, 1 - 1e-4)
    one_sided = jnp.sqrt(jnp.maximum(jnp.minimum(x - lower, upper - x), 1e-4))
    return jnp.where(
        below & above, jnp.arcsin(jnp.sqrt(share)), jnp.where(below | above, one_sided, x)
    )
