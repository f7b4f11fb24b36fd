"""Counts in a table [group, cell], whose cells are the intervals between inspections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from cyalt_jax.data.layout import PerCell, with_observed_shares
from cyalt_jax.data.regrouping import of_groups
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import UNDERFLOW, Loss, PerParameterAndCell
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.values import Theta
from cyalt_jax.runtime.autodiff import reciprocal, value_and_slopes
from cyalt_jax.runtime.memory import require_memory
from cyalt_jax.schemes.counts.multinomial import multinomial
from cyalt_jax.schemes.scheme import (
    Cells,
    DataSet,
    Freedom,
    Kept,
    Readings,
    Sample,
    Scheme,
    filled,
    products,
)
from cyalt_jax.solver.linalg import Matrix

TO_SHRINK = "Join neighbouring intervals, or groups under the same stress."

# Just below the least misfit at which simulations showed a lower minimum, for 1, 2 and more
# parameters. See "Batches" in docs/methods.md.
_MISFIT_LIMITS, _LIMIT_WITH_SEVERAL_SHAPES = (0.7, 2.0, 3.3), 2.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountTable(Scheme):
    is_table: ClassVar[bool] = True

    def sample(
        self, model: LifetimeModel, loss: Loss, data: DataSet, beta: ArrayLike, prepared: Any = None
    ) -> "Counts":
        counts = jnp.asarray(data, float)
        group_units = counts.sum(1, keepdims=True)
        observed = loss.observe(counts / group_units, jnp.asarray(beta, float), self, group_units)
        units = counts.sum()
        layout = with_observed_shares(self, counts)
        return Counts(model, layout, loss, observed, units, group_units / units)

    def resample(self, key: Array, model: LifetimeModel, theta: Theta, data: DataSet) -> DataSet:
        cells = cell_probabilities(model, theta, with_observed_shares(self, data))
        return multinomial(self.uniforms(key), data.sum(1)[None], cells[None])

    def uniforms(self, key: Array) -> Float[Array, "cell 1 group"]:
        return jax.random.uniform(key, (self.cells - 1, 1, len(self.log_times)))

    def only_groups(self, data: np.ndarray, kept: Kept) -> tuple[Self, np.ndarray]:
        picks, copies = filled(kept)
        own = {name: getattr(self, name) for name in ("withdraws", "causes", "masks")}
        retained = None if self.retained is None else self.retained[picks]
        part = self.on(of_groups(self, picks), retained=retained, **own)
        return part, data[picks] / copies[:, None]

    def units(self, data: DataSet) -> Array:
        return data.sum()

    def work(self, loss: Loss) -> int:
        return len(self.log_times) * self.cells

    @property
    def free_cells(self) -> int:
        return int(np.sum(self.inspected)) * max(self.causes, 1)

    def typical(self, replications: np.ndarray) -> Sequence[np.ndarray]:
        # Several times as quick as `replications.mean(0)`.
        total = np.einsum("r...->...", replications, dtype=np.result_type(replications, np.int64))
        return [total / len(replications)]

    @property
    def data_shape(self) -> tuple[int, int]:
        return len(self.log_times), self.cells

    def check_memory(self, needed: int) -> None:
        require_memory(needed, f"A fit of {self.work(DPD):,} cells", TO_SHRINK)


@dataclass(frozen=True)
class Counts(Sample):
    """`layout` holds the shares of withdrawals and of unknown causes that the counts show."""

    layout: CountTable

    def read_data(self, theta_of: Callable[[Array], Theta], x: Array) -> Any:
        return value_and_slopes(
            lambda y: cell_probabilities(self.model, theta_of(y), self.layout), x
        )

    def cells_of(self, readings: Readings) -> Cells:
        p, gradient = readings.at_data
        # Tested this way round so that a NaN stays one.
        empty = p <= UNDERFLOW
        slopes = jnp.where(empty, 0.0, gradient * reciprocal(jnp.where(empty, 1.0, p)))
        return Cells(p, slopes, self.loss.terms(self.observed, p, slopes))

    def variability(self, cells: Cells) -> Matrix:
        return products(*self.scores_of_units(cells))

    def observed_variability(self, cells: Cells) -> Matrix:
        """The spread of n scores about their own mean lacks a share 1 / n of their variance.

        In a group of one it lacks all. Their spread about the model's mean makes up that share.
        """
        about_data = self._centred_scores(cells, self.proportions)
        about_model = products(self.scores_of_units(cells)[0], self.proportions)
        return products(about_data, self.weights * self.proportions) + about_model / self.units

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        if self.layout.reads_counts:
            return self._centred_scores(cells, cells.p), self.weights * cells.p
        return _centred(cells.terms.effects, cells.p), self.weights * cells.p

    def perfect_loglik(self) -> Array:
        retained = 1.0 if self.layout.retained is None else self.layout.retained
        counts = self.units * self.weights * self.proportions
        return jnp.sum(xlogy(counts, self.proportions) - xlogy(counts, retained))

    def deviance(self, cells: Cells) -> Array:
        return 2 * self.units * jnp.sum(self.weights * cells.terms.divergence)

    def misplaced_share(self, cells: Cells) -> tuple[Array, Array]:
        """Those that would have to change cell for the counts to match the model."""
        layout, p = self.layout, cells.p
        groups = layout.for_groups(lambda groups, _: groups)
        count = layout.inspected.sum() * max(layout.causes, 1) + groups
        share = jnp.sum(self.weights * jnp.abs(p - self.proportions)) / 2
        return share, 0.4 * jnp.sqrt(count / self.units)

    def as_counts(self) -> Sample:
        return self

    def rules_out_lower_minima(
        self, freedom: Freedom, cells: Cells, inverse_sensitivity: Matrix
    ) -> Array:
        """Another minimum takes a poor fit, or an estimate that rests on a few cells."""
        directions = jnp.tensordot(inverse_sensitivity, cells.slopes, 1)
        leverage = jnp.sum(cells.slopes * directions, 0)
        information = self.weights * cells.p * jnp.sum(cells.terms.effects * directions, 0)
        divergence = jnp.sum(self.weights * cells.terms.divergence)
        misfit = divergence * jnp.sum(jnp.abs(information) * leverage)

        few = [freedom.estimated <= 1, freedom.estimated == 2]
        limit = jnp.select(few, _MISFIT_LIMITS[:2], _MISFIT_LIMITS[2])
        # Near the likelihood other minima are rare. For any other loss, no limit was measured.
        limit /= jnp.maximum(self.beta + 0.1, 0.0 if self.loss.is_density_power else 0.7)
        cautious = jnp.minimum(limit, _LIMIT_WITH_SEVERAL_SHAPES)
        return misfit < jnp.where(freedom.has_several_shapes, cautious, limit)

    def _centred_scores(self, cells: Cells, shares: PerCell) -> PerParameterAndCell:
        """Minus the change in a group's score as a unit moves from `shares` to a cell.

        Withdrawals and unknown causes have their shares read off the counts, so a unit also moves
        the score through those. Ignoring that overstates K for every beta above 0.
        """

        def total_score(observed: PerCell) -> Theta:
            p, before = cells.p, self.layout.retained
            if self.layout.reads_counts and before is not None:
                after = jnp.asarray(with_observed_shares(self.layout, observed).retained)
                usable = (before > 0) & (after > 0)
                p *= jnp.where(usable, after, 1.0) / jnp.where(usable, before, 1.0)
            seen = self.loss.observe(observed, self.beta, self.layout, self.units * self.weights)
            residuals = self.loss.terms(seen, p, cells.slopes).residuals
            return jnp.sum(cells.slopes * (weights * residuals), (1, 2))

        # A unit can move the scores of other groups, unless the loss is a sum over them.
        weights = 1.0 if self.loss.sums_over_groups else self.weights
        return _centred(-jax.jacrev(total_score)(shares) / weights, shares)


def _centred(effects: PerParameterAndCell, shares: PerCell) -> PerParameterAndCell:
    return effects - jnp.sum(effects * shares, 2, keepdims=True)
