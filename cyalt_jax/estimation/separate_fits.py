"""Fits in which parts of the data have parameters of their own, and tests between such fits.

Each part gets a copy of the parameters. A model is then a set of directions in which the copies may
move: all together for a parameter that they share, and alone for one that is a part's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag
from scipy.special import chdtrc

from cyalt_jax.estimation.surface import Directions, Local, Surface, Vector, minimum, whitened
from cyalt_jax.estimation.testing.tails import quadratic_form_tail

Mask = Bool[np.ndarray, " parameter"]
Points = Float[np.ndarray, "part parameter"]


class Comparison(NamedTuple):
    """A divergence test: its statistic is a sum of chi-square variables with these `weights`."""

    statistic: float
    weights: np.ndarray

    @property
    def df(self) -> int:
        return len(self.weights)

    @property
    def pvalue(self) -> float:
        if not self.df:
            return np.nan
        if np.ptp(self.weights) < 1e-9 * self.weights[0]:
            return float(chdtrc(self.df, self.statistic / self.weights[0]))
        return float(quadratic_form_tail(self.statistic, self.weights, 0 * self.weights))


@dataclass(frozen=True)
class Parts:
    surfaces: Sequence[Surface]

    def __call__(self, x: Vector) -> Local:
        points = x.reshape(len(self.surfaces), -1)
        each = [surface(point) for surface, point in zip(self.surfaces, points, strict=True)]
        loss, gradient, sensitivity = zip(*each, strict=True)
        return Local(sum(loss), np.hstack(gradient), block_diag(*sensitivity))

    def directions(self, shared: Mask, own: Sequence[Mask]) -> Directions:
        """Those of the model with these `shared` parameters, and each part's `own`."""
        identity = np.eye(len(shared))
        together = np.tile(identity[:, shared], (len(self.surfaces), 1))
        return np.hstack([together, block_diag(*(identity[:, mask] for mask in own))])

    def fitted(self, directions: Directions, *starts: Points) -> Points | None:
        """The lowest minimum from any of the `starts`."""
        found = (minimum(self, start.ravel(), directions) for start in starts)
        lowest = min((x for x in found if x is not None), key=lambda x: self(x).loss, default=None)
        return None if lowest is None else lowest.reshape(starts[0].shape)

    def compared(
        self, null: Points, narrow: Directions, alternative: Points, wide: Directions
    ) -> Comparison:
        """The fit `null` along the `narrow` directions, against a fit along `wide` ones."""
        here = self(null.ravel())
        inner, outer = (whitened(each, here.sensitivity) for each in (narrow, wide))
        # The wide directions that are orthogonal to the narrow ones, in J.
        axes = np.linalg.svd(outer.T @ here.sensitivity @ inner)[0]
        added = outer @ axes[:, inner.shape[1] :]
        weights = np.ones(added.shape[1])
        if not self.surfaces[0].is_likelihood:
            variability = block_diag(*map(Surface.variability, self.surfaces, null))
            weights = np.linalg.eigvalsh(added.T @ variability @ added)
        return Comparison(2 * max(float(here.loss - self(alternative.ravel()).loss), 0.0), weights)


def identifiable(surface: Surface, x: Vector, candidates: Sequence[int]) -> Mask:
    """Each of the `candidates` that this part can tell apart from the ones before it."""
    sensitivity, chosen = surface(x).sensitivity, np.zeros(len(x), bool)
    for candidate in candidates:
        tried = chosen | (np.arange(len(x)) == candidate)
        if whitened(np.eye(len(x))[:, tried], sensitivity).shape[1] == tried.sum():
            chosen = tried
    return chosen
