"""A loss that is written in means and integrals of the model's density, and differentiated by JAX.

See "Losses on densities" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, PerCell
from cyalt_jax.errors import CyaltError
from cyalt_jax.losses.loss import Densities, Loss, Observed, PerParameterAndCell, Terms

# `mean` or `integral`: from a function of the density to one number.
Total = Callable[[Callable[[Array], Array]], Array]

MOST_TOTALS = 12
# A loss sees no density below this, whose third derivatives still do not overflow.
_LEAST_DENSITY = 1e-100
_LEAST_LOG = np.log(_LEAST_DENSITY)
# A unit at the least density must count for less than this, or the floor would change the answer.
_NO_WEIGHT = 1e-5
_FEWEST_UNITS = 10
_TRACE = 1e-30


class Summand(NamedTuple):
    """What one outcome adds to a mean or to an integral. The other field is None."""

    of_mean: Array | None
    of_integral: Array | None


@dataclass(frozen=True)
class DensityLoss:
    """A loss of your own for counts and exact times alike, to give as `loss=`.

    Args:
        function: Takes `(mean, integral, beta)` and returns one group's loss. `mean(g)` is the mean
            of g(f) over the group's units, and `integral(g)` the integral of g(f) over all their
            possible outcomes. f is the model's density of log life, or for a survivor the chance
            to survive. Small groups are taken together as one.

    Example:
        >>> def least_squares(mean, integral, beta):
        ...     return integral(lambda f: f**2) - 2 * mean(lambda f: f)
        >>> cy.fit(cy.datasets.evaporator(), beta=1, loss=cy.DensityLoss(least_squares)).loss
        'least_squares'
    """

    function: Callable[[Total, Total, Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise CyaltError("DensityLoss takes a function of (mean, integral, beta).")


@dataclass(frozen=True)
class Formula:
    """Such a function in single numbers alone, so that one trace serves data of any shape."""

    function: Callable[[Total, Total, Array], Array]

    def __call__(self, f: Array, beta: Array, *totals: Array) -> tuple[Array, list[Summand]]:
        """The loss if its means and integrals are `totals`, and what a density `f` adds to each."""
        summands: list[Summand] = []

        def total_of(summand: Summand) -> Array:
            if len(summands) == MOST_TOTALS:
                raise CyaltError(f"A loss can call mean and integral {MOST_TOTALS} times in all.")
            summands.append(summand)
            return totals[len(summands) - 1]

        value = self.function(
            lambda g: total_of(Summand(jnp.asarray(g(f), float), None)),
            lambda g: total_of(Summand(None, jnp.asarray(g(f), float))),
            beta,
        )
        return jnp.asarray(value, float), summands


@jax.tree_util.register_static
@dataclass(frozen=True)
class OnDensities(Loss):
    """The loss of a `Formula`, which is frozen if a user wrote it, less that at a perfect fit."""

    formula: Callable[..., tuple[Array, list[Summand]]]
    is_likelihood_at_zero: bool = False
    compares_densities = True
    sums_over_groups = False

    def observe(self, shares: PerCell, beta: Array, layout: Layout, units: Array) -> Observed:
        return Observed(shares, beta, (layout.widths, units))

    def terms(self, observed: Observed, p: PerCell, slopes: PerParameterAndCell) -> Terms:
        at = _of_table(observed, p)
        shown = _of_table(observed, observed.shares).logs
        found, weights = self.density_terms(at, shown, slopes), at.group_shares[:, None]
        return Terms(
            found.divergence / weights,
            found.residuals / weights,
            found.effects,
            found.scale / weights,
        )

    def weights(self, observed: Observed, p: PerCell) -> PerCell:
        at = _of_table(observed, p)
        return self.density_weights(at, at.logs)

    def density_terms(self, at: Densities, shown: PerCell, slopes: PerParameterAndCell) -> Terms:
        logs, is_floored = _floored(at.logs), at.logs <= _LEAST_LOG
        values, pull_back = jax.vjp(lambda *logs: self._values(at, *logs), logs, logs)
        of_units, of_outcomes = pull_back(at.group_shares / (1 + at.beta))
        residuals = jnp.where(is_floored, 0.0, of_units + of_outcomes)

        # At a perfect fit, the model has the density that the data show, and nothing elsewhere.
        shown = jnp.broadcast_to(_floored(shown), logs.shape)
        rise = values - self._values(at._replace(widths=at.shares * jnp.exp(-shown)), shown, shown)
        is_ruled_out = is_floored & (jnp.abs(of_units) > _NO_WEIGHT * at.shares + _TRACE)
        divergence = jnp.where(is_ruled_out, jnp.inf, at.shares * at.for_cells(rise))

        expected = at._replace(shares=at.p)
        scale = jnp.abs(jax.grad(self._total, 1)(expected, logs, logs))
        return Terms(divergence, residuals, self.density_effects(expected, slopes), scale)

    def density_effects(self, at: Densities, slopes: PerParameterAndCell) -> PerParameterAndCell:
        def costs_of_units(logs: PerCell) -> PerCell:
            return jax.grad(lambda own: self._total(at._replace(shares=own), logs, logs))(at.shares)

        def change(slope: PerCell) -> PerCell:
            return -jax.jvp(costs_of_units, (_floored(at.logs),), (slope,))[1]

        return jax.vmap(change)(jnp.where(at.logs <= _LEAST_LOG, 0.0, slopes))

    def density_weights(self, at: Densities, logs: PerCell) -> PerCell:
        # A trace of a unit is added at each of `logs`, to see how hard it pulls.
        added = at._replace(
            shares=jnp.hstack([at.p, jnp.full_like(logs, _TRACE)]),
            widths=jnp.hstack([at.widths, jnp.zeros_like(logs)]),
            group=None if at.group is None else jnp.tile(at.group, 2),
        )
        both = _floored(jnp.hstack([at.logs, logs]))
        return -jax.grad(self._total, 1)(added, both, both)[:, logs.shape[1] :] / _TRACE

    def integrand_at_zero(self, beta: Array) -> Array:
        """The size of all that is integrated, where the density vanishes."""
        summands = self.formula(_LEAST_DENSITY, beta, *[1.0] * MOST_TOTALS)[1]
        return jnp.abs(jnp.array(jax.tree.leaves([each.of_integral for each in summands]))).sum()

    def _total(self, at: Densities, in_means: PerCell, in_integrals: PerCell) -> Array:
        return at.group_shares @ self._values(at, in_means, in_integrals) / (1 + at.beta)

    def _values(
        self, at: Densities, in_means: PerCell, in_integrals: PerCell
    ) -> Float[Array, " group"]:
        """Each group's loss, where its means and its integrals read these log densities."""
        totals = [jnp.ones_like(at.units)] * MOST_TOTALS
        summands = jax.eval_shape(self.formula, *[at.beta] * (2 + MOST_TOTALS))[1]
        # One at a time, since a summand can read an earlier total.
        for position, (of_mean, _) in enumerate(summands):
            measure, logs = (at.widths, in_integrals) if of_mean is None else (at.shares, in_means)

            def summand(*arguments: Array, position: int = position) -> Array:
                return jax.tree.leaves(self.formula(*arguments)[1])[position]

            earlier = [*map(at.for_cells, totals[:position]), *[1.0] * (MOST_TOTALS - position)]
            added = jnp.vectorize(summand)(jnp.exp(logs), at.beta, *earlier)
            totals[position] = _per_unit(at, at.for_groups(measure * added))
        return jax.vmap(lambda *own: self.formula(1.0, at.beta, *own)[0])(*totals)


def _per_unit(at: Densities, sums: Float[Array, " group"]) -> Float[Array, " group"]:
    """Over the group's own units, or for a small group over those of all small groups.

    A loss that is curved in a mean of n units has a bias of order 1 / n, however many groups there
    are. From n = √N on, that is small beside the standard error of N units.
    """
    # The slack lets expected counts, which add up only to rounding, decide as whole ones do.
    is_large = at.units > 0.999 * jnp.maximum(_FEWEST_UNITS, jnp.sqrt(at.units.sum()))
    # The trace keeps the pool from being empty.
    members = jnp.where(is_large, _TRACE, 1.0)
    pooled = (members @ sums) / (members @ at.group_shares)
    return jnp.where(is_large, sums / jnp.where(is_large, at.group_shares, 1.0), pooled)


def _of_table(observed: Observed, p: PerCell) -> Densities:
    shares, beta, (widths, units) = observed
    weights, densities = units / units.sum(), p / widths
    # Tested this way round so that a NaN stays one.
    logs = jnp.log(jnp.where(densities < _LEAST_DENSITY / 2, _LEAST_DENSITY / 2, densities))
    return Densities(weights * shares, weights * p, weights * widths, logs, None, units[:, 0], beta)


def _floored(logs: PerCell) -> PerCell:
    return jnp.where(logs < _LEAST_LOG, _LEAST_LOG, logs)
