"""The likelihood of records: exact, censored in any way, with causes and late entry.

The expected information would need the censoring times of units that failed first. But it is also
the mean of a sum of squares over the records, which needs no such times, and that sum is J and K
here. See "Records" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from cyalt_jax.data.layout import PerCell, along_profiles
from cyalt_jax.losses.loss import UNDERFLOW, PerParameterAndCell, Terms
from cyalt_jax.model.hazard_rates import shares_between
from cyalt_jax.model.values import Named, Theta, named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.scheme import Cells, products
from cyalt_jax.schemes.times.records import PerRecord
from cyalt_jax.schemes.times.sample import RecordSample
from cyalt_jax.solver.linalg import Matrix

# A quantity whose log's gradient is squared in the information, and its weight there.
Square = tuple[PerRecord, PerRecord]


@dataclass(frozen=True)
class LikelihoodSample(RecordSample):
    """The first row of cells is the records: units with no probability. The rest is the squares."""

    def cells(self, theta_of: Callable[[Array], Theta], x: Array) -> Cells:
        (loglik, squares), (gradient, changes) = value_and_slopes(
            lambda y: self._loglik_and_squares(named(self.model, theta_of(y))), x
        )
        rows = [
            jnp.where(weight > UNDERFLOW, change * (1 / value), 0.0)
            for (value, weight), (change, _) in zip(squares, changes, strict=True)
        ]
        slopes, shares = jnp.stack([gradient, *rows], 1), self.proportions
        p = shares * jnp.stack([jnp.zeros_like(loglik), *(weight for _, weight in squares)])
        units = jnp.where(jnp.arange(len(p))[:, None] == 0, shares, 0.0)
        terms = Terms(-shares * loglik, -units, slopes, jnp.ones((1, 1)))
        return Cells(p, slopes, terms, self.peak_of(loglik))

    def variability(self, cells: Cells) -> Matrix:
        return products(cells.slopes, cells.p)

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        return cells.slopes[:, :1], self.proportions

    def _loglik_and_squares(self, p: Named) -> tuple[PerRecord, list[Square]]:
        """Hazards count from entry, which conditions on survival until then."""
        records, layout = self.records, self.layout
        exact, entry = records.exact, records.entry
        at_end = self.read(p, self.records.last_seen)
        at_lower = self.hazard_at(p, records.lower) if layout.has_intervals else at_end.hazard
        survived = jnp.where(records.lower > entry, at_lower - self.hazard_at(p, self.entry), 0.0)
        loglik = jnp.log(jnp.where(exact, at_end.rate, 1.0)) - survived
        timing = at_end.rate / survived, jnp.where(exact, 1.0, 0.0)
        squares, shares = [(survived, survived)], at_end.shares

        if layout.has_intervals:
            between = ~exact & ~records.survived
            rise = jnp.where(between, at_end.hazard - at_lower, 1.0)
            chance, reached = -jnp.expm1(-rise), survived + rise
            odds = jnp.exp(-rise) / chance
            loglik += jnp.where(between, jnp.log(chance), 0.0)
            timing = (
                jnp.where(between, reached / survived, timing[0]),
                jnp.where(between, (survived / rise) * (reached * odds), timing[1]),
            )
            excess = jnp.maximum(rise / chance - 1, 0.0)
            squares.append((rise, jnp.where(between, odds * rise * excess, 0.0)))
            if shares is not None:
                ends = jnp.stack(
                    [jnp.where(between, records.lower, 0.0), self.records.last_seen], 1
                )
                over_interval = along_profiles(
                    lambda profile, _, own: shares_between(self.model, p, profile, own),
                    layout.rows,
                    ends,
                )
                shares = jnp.where(between[:, None], over_interval, shares)
        if shares is not None:
            share = self.share_of_cause(shares)
            loglik += jnp.log(share)
            squares.append((share, jnp.ones_like(share)))
        return loglik, [*squares, timing]
