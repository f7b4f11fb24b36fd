"""The likelihood of records: exact, censored in any way, with causes and late entry.

The expected information would need the censoring times of units that failed first. But it is also
the mean of a sum of squares over the records, which needs no such times, and that sum is J and K
here. See "Records" in docs/methods.md.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from cyalt_jax.data.layout import PerCell
from cyalt_jax.losses.loss import UNDERFLOW, PerParameterAndCell, Terms
from cyalt_jax.runtime.autodiff import chained
from cyalt_jax.schemes.scheme import Cells, Readings, products
from cyalt_jax.schemes.times.records import PerRecord
from cyalt_jax.schemes.times.sample import AtRecords, RecordSample
from cyalt_jax.solver.linalg import Matrix

# A quantity whose log's gradient is squared in the information, and its weight there.
Square = tuple[PerRecord, PerRecord]


@dataclass(frozen=True)
class LikelihoodSample(RecordSample):
    """The first row of cells is the records: units with no probability. The rest is the squares."""

    def cells_of(self, readings: Readings) -> Cells:
        (loglik, squares), (gradient, changes) = chained(
            self._loglik_and_squares, *readings.at_data
        )
        rows = [
            jnp.where(weight > UNDERFLOW, change * (1 / value), 0.0)
            for (value, weight), (change, _) in zip(squares, changes, strict=True)
        ]
        slopes, shares = jnp.stack([gradient, *rows], 1), self.proportions
        p = shares * jnp.stack([jnp.zeros_like(loglik), *(weight for _, weight in squares)])
        units = jnp.where(jnp.arange(len(p))[:, None] == 0, shares, 0.0)
        terms = Terms(-shares * loglik, -units, slopes, jnp.ones((1, 1)))
        return Cells(p, slopes, terms, self.peak_of(loglik), readings.at_data[0].hazards)

    def variability(self, cells: Cells) -> Matrix:
        return products(cells.slopes, cells.p)

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        return cells.slopes[:, :1], self.proportions

    def _loglik_and_squares(self, at: AtRecords) -> tuple[PerRecord, list[Square]]:
        """Hazards count from entry, which conditions on survival until then."""
        records, layout = self.records, self.layout
        exact, at_end, (at_entry, at_lower, _) = records.exact, at.last, at.hazards
        survived = jnp.where(records.lower > records.entry, at_lower - at_entry, 0.0)
        loglik = jnp.log(jnp.where(exact, at_end.rate, 1.0)) - survived
        timing = at_end.rate / survived, jnp.where(exact, 1.0, 0.0)
        squares, shares = [(survived, survived)], at_end.shares

        if layout.has_intervals:
            between = records.between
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
            if shares is not None and at.between is not None:
                shares = jnp.where(between[:, None], at.between, shares)
        if shares is not None:
            share = self.share_of_cause(shares)
            loglik += jnp.log(share)
            squares.append((share, jnp.ones_like(share)))
        return loglik, [*squares, timing]
