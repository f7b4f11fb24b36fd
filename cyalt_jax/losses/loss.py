"""What every loss provides. `gamma.py` shows how to add one, with a line in `choice.BY_NAME`."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from cyalt_jax.data.layout import Layout, PerCell
from cyalt_jax.errors import not_defined

PerParameterAndCell = Float[Array, "parameter group cell"]
PerGroup = Float[Array, "group 1"]

# Below this a probability has underflowed.
UNDERFLOW = 1e-300


class Observed(NamedTuple):
    """The observed shares and beta, and what a loss can work out from them once."""

    shares: PerCell
    beta: Array
    prepared: tuple[Array, ...]


class Densities(NamedTuple):
    """Outcomes with their log densities: cells, or exact times and quadrature nodes.

    `shares` are observed and `p` expected, both out of all units. `widths` is p over the density.
    `group` is that of each outcome, or None if each row is a group. `units` are the groups'.
    """

    shares: PerCell
    p: PerCell
    widths: PerCell
    logs: PerCell
    group: Int[Array, " cell"] | None
    units: Float[Array, " group"]
    beta: Array

    @property
    def group_shares(self) -> Float[Array, " group"]:
        return self.units / self.units.sum()

    def for_groups(self, values: PerCell) -> Float[Array, " group"]:
        """The sum in each group."""
        if self.group is None:
            return values.sum(1)
        return jax.ops.segment_sum(values[0], self.group, len(self.units))

    def for_cells(self, values: Float[Array, " group"]) -> PerCell:
        """Its group's value at each outcome."""
        return values[:, None] if self.group is None else values[self.group][None]


class Terms(NamedTuple):
    """A loss and its derivatives at one theta, before the groups are weighted.

    With l the loss over 1 + beta and W the gradient of p, `residuals` is p·dl/dp, and `effects`
    is W·d²l/dp² at a perfect fit. `scale` is the loss's size: 1 for the likelihood.
    """

    divergence: PerCell | PerGroup
    residuals: PerCell
    effects: PerParameterAndCell
    scale: PerCell | PerGroup


class Loss(ABC):
    """How far a group's observed shares are from the model's. It is a static part of a pytree."""

    # Whether it is the density power divergence, for which the search has shortcuts.
    is_density_power: ClassVar[bool] = False
    # If not, it cannot be computed for some groups at a time.
    sums_over_groups: ClassVar[bool] = True
    # Whether it is traced for one number of cells, so that the table cannot be padded.
    has_fixed_cells: ClassVar[bool] = False
    # Whether beta = 0 gives maximum likelihood.
    is_likelihood_at_zero: bool = False
    # If so it takes exact times too, through the three methods that read `Densities`.
    compares_densities: bool = False

    @abstractmethod
    def observe(self, shares: PerCell, beta: Array, layout: Layout, units: PerGroup) -> Observed:
        """What does not change with theta."""

    @abstractmethod
    def terms(self, observed: Observed, p: PerCell, slopes: PerParameterAndCell) -> Terms:
        """The loss where the model has the probabilities `p`, whose logs have these `slopes`."""

    @abstractmethod
    def weights(self, observed: Observed, p: PerCell) -> PerCell:
        """What a unit in each cell counts for, against the likelihood."""

    def density_terms(self, at: Densities, shown: PerCell, slopes: PerParameterAndCell) -> Terms:
        """As `terms`, where the data themselves show the log densities `shown`."""
        raise not_defined(self, "density_terms")

    def density_effects(self, at: Densities, slopes: PerParameterAndCell) -> PerParameterAndCell:
        """The `effects` of `Terms`, but at the observed shares."""
        raise not_defined(self, "density_effects")

    def density_weights(self, at: Densities, logs: PerCell) -> PerCell:
        """What a unit would count for at each outcome, if its log density there were `logs`."""
        raise not_defined(self, "density_weights")
