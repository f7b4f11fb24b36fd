"""A sample of counts whose groups are held in bands. Every quantity is a sum over them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from cyalt_jax.data.layout import PerCell, by_cause, failed_shares
from cyalt_jax.estimation.equations import Cells, Problem, Sample, counted_sample
from cyalt_jax.losses.loss import Observed, PerParameterAndCell
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.counts.arrangements import BandedLayout, joined, split
from cyalt_jax.solver.linalg import Matrix

T = TypeVar("T")


@dataclass(frozen=True)
class BandedSample(Sample):
    """Its arrays have one row of all cells, and each cell has its group's weight."""

    layout: BandedLayout
    bands: tuple[Sample, ...]

    def cells(self, theta_of: Callable[[Array], Theta], x: Array) -> Cells:
        return _all_joined([band.cells(theta_of, x) for band in self.bands])

    def in_bands(self, function: Callable[[Cells, Sample], T], cells: Cells) -> list[T]:
        leaves, structure = jax.tree.flatten(cells)
        parts = zip(*(split(self.layout, leaf) for leaf in leaves), strict=True)
        return list(map(function, (jax.tree.unflatten(structure, p) for p in parts), self.bands))

    def by_group(self, function: Callable[[Cells, Sample], T], cells: Cells) -> T:
        return _all_joined(self.in_bands(function, cells))

    def variability(self, cells: Cells) -> Matrix:
        return _total(self.in_bands(lambda own, band: band.variability(own), cells))

    def observed_variability(self, cells: Cells) -> Matrix:
        return _total(self.in_bands(lambda own, band: band.observed_variability(own), cells))

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        return self.by_group(lambda own, band: band.scores_of_units(own), cells)

    def perfect_loglik(self) -> Array:
        return _total([band.perfect_loglik() for band in self.bands])

    def as_counts(self) -> Sample:
        """Each inspection as a group of its own, which gives the same starts as the whole table."""

        def rows_of(band: Sample) -> Array:
            failed = failed_shares(band.layout, band.proportions)[..., None]
            known = by_cause(band.layout, band.proportions).cumsum(2).swapaxes(1, 2)
            weights = jnp.broadcast_to(band.weights[..., None], failed.shape)
            columns = [weights, failed - known.sum(2, keepdims=True), 1 - failed, known]
            return jnp.concatenate(columns, axis=2).reshape(failed.size, -1)

        rows = jnp.concatenate([rows_of(band) for band in self.bands])
        observed = Observed(rows[:, 1:], self.beta, ())
        return Sample(self.model, self.layout, self.loss, observed, self.units, rows[:, :1])


def banded_sample(problem: Problem, counts: PerCell, beta: ArrayLike) -> BandedSample:
    model, layout, loss = problem
    assert isinstance(layout, BandedLayout)
    units, bands = jnp.asarray(counts, float).sum(), []
    for band, own in zip(layout.bands, split(layout, counts), strict=True):
        alone = counted_sample(Problem(model, band, loss), own, beta)
        bands.append(replace(alone, units=units, weights=alone.weights * (alone.units / units)))
    weights = joined([jnp.broadcast_to(band.weights, band.proportions.shape) for band in bands])
    observed = Observed(joined([band.proportions for band in bands]), bands[0].beta, ())
    return BandedSample(model, layout, loss, observed, units, weights, tuple(bands))


def _all_joined(parts: list[T]) -> T:
    return jax.tree.map(lambda *tables: joined(tables), *parts)


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])
