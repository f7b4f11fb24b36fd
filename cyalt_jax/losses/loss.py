"""What every loss provides. To add one, subclass `Loss` and name it in `choice.BY_NAME`."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Float

from cyalt_jax.data.layout import Layout, PerCell

PerParameterAndCell = Float[Array, "parameter group cell"]
PerGroup = Float[Array, "group 1"]

# Below this a probability has underflowed.
UNDERFLOW = 1e-300


class Observed(NamedTuple):
    """The observed shares and beta, and what a loss can work out from them once."""

    shares: PerCell
    beta: Array
    prepared: tuple[Array, ...]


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

    # Whether beta has its usual meaning, so that 0 gives the likelihood.
    is_density_power: ClassVar[bool] = False

    @abstractmethod
    def observe(self, shares: PerCell, beta: Array, layout: Layout) -> Observed:
        """What does not change with theta."""

    @abstractmethod
    def terms(self, observed: Observed, p: PerCell, slopes: PerParameterAndCell) -> Terms:
        """The loss where the model has the probabilities `p`, whose logs have these `slopes`."""

    @abstractmethod
    def weights(self, observed: Observed, p: PerCell) -> PerCell:
        """What a unit in each cell counts for, against the likelihood."""
