"""What every observation scheme provides. To add one, subclass `Scheme` and `Sample`.

A scheme turns a model and theta into cells. Each has an observed share of the units, an expected
share, and the gradient of its log density:

    counts between inspections    both shares
    an exact time                 observed only
    a quadrature node             expected only

The divergence, U, J, K and influence are then each one sum over cells: see `estimation.equations`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from cyalt_jax.data.layout import Layout, PerCell, with_observed_shares
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.losses.loss import Loss, Observed, PerGroup, PerParameterAndCell, Terms
from cyalt_jax.model.lifetime import LifetimeModel, cell_probabilities
from cyalt_jax.model.values import Theta
from cyalt_jax.solver.linalg import Matrix

T = TypeVar("T")
# One data set: counts [group, cell], or records [record, field].
DataSet = Float[Array, "row column"]
Kept = Bool[np.ndarray, " group"]

_PER_CELL_OF_A_CAUSE, _PER_INTEGRAL, _PER_PERIODIC_INTEGRAL = 8, 8, 200
# What the search holds, over all its starts, for a cell's probability and for each derivative.
_BYTES_PER_NUMBER = 900


class Readings(NamedTuple):
    """All that a loss needs of the model at one theta, as pairs of values and their slopes.

    `at_nodes` is None unless the loss has an integral.
    """

    at_data: Any
    at_nodes: Any = None


class Cells(NamedTuple):
    """The model at one theta: the expected shares, the gradient of the log density, the loss.

    Records also have a `peak`, the highest log density at an exact time, and the cumulative
    `hazards` at each one's entry and its two bounds.
    """

    p: PerCell
    slopes: PerParameterAndCell
    terms: Terms
    peak: Array | None = None
    hazards: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Freedom:
    """The number of parameters that a fit estimates, and whether several of them are shapes.

    A model `is_simple` if it is a straight line on probability paper.
    """

    estimated: Any
    has_several_shapes: Any
    is_simple: bool = field(metadata={"static": True})


class Units(NamedTuple):
    """Each unit's `time`, whether it `failed` then, its `group`, and its `cause` or else -1."""

    time: Array
    failed: Array
    group: Array
    cause: Array


@dataclass(frozen=True)
class Sample(ABC):
    """One data set, ready for a loss. `weights` are the shares of all `units` in rows of cells.

    Only the two `read` methods here call the model, so the others serve every model alike.
    """

    model: LifetimeModel
    layout: "Scheme"
    loss: Loss
    observed: Observed
    units: Array
    weights: PerGroup

    @property
    def beta(self) -> Array:
        return self.observed.beta

    @property
    def proportions(self) -> PerCell:
        return self.observed.shares

    def cells(self, theta_of: Callable[[Array], Theta], x: Array) -> Cells:
        """The cells at `theta_of(x)`, with derivatives by `x`."""
        return self.cells_of(Readings(self.read_data(theta_of, x), self.read_nodes(theta_of, x)))

    @abstractmethod
    def read_data(self, theta_of: Callable[[Array], Theta], x: Array) -> Any:
        """The model where the units were observed. It is the same under any loss."""

    def read_nodes(self, theta_of: Callable[[Array], Theta], x: Array) -> Any:
        return None

    @abstractmethod
    def cells_of(self, readings: Readings) -> Cells:
        """With derivatives by whatever those of the readings are by."""

    @abstractmethod
    def variability(self, cells: Cells) -> Matrix:
        """K, the covariance of the score per unit, as the model expects it."""

    @abstractmethod
    def observed_variability(self, cells: Cells) -> Matrix:
        """K as the data show it."""

    @abstractmethod
    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        """The score of a unit in each cell that can hold one, and the share of all units there."""

    @abstractmethod
    def perfect_loglik(self) -> Array:
        """The log-likelihood where the divergence at beta = 0 is nil."""

    @abstractmethod
    def deviance(self, cells: Cells) -> Array:
        """Against a model with the scheme's `free_cells` for parameters. It takes beta = 0."""

    @abstractmethod
    def as_counts(self) -> Any:
        """`Counts` that resemble the data, which is all that starting values need."""

    @abstractmethod
    def rules_out_lower_minima(
        self, freedom: Freedom, cells: Cells, inverse_sensitivity: Matrix
    ) -> Array:
        """Whether too little of the data is at odds with this minimum to hold one of its own."""

    def misplaced_share(self, cells: Cells) -> tuple[Array, Array]:
        """The share of the units that lie where the model has none, and its chance part."""
        return jnp.zeros(()), jnp.zeros(())

    def by_group(self, function: Callable[[Cells, "Sample"], T], cells: Cells) -> T:
        """`function(cells, self)`, for one that needs a row for each group and gives such rows."""
        return function(cells, self)


@dataclass(frozen=True)
class Scheme(Layout, ABC):
    """A design's layout, and how its units are observed. Replications of a test share it."""

    # Whether a data set is a table of counts, [group, cell].
    is_table: ClassVar[bool] = False
    # If this is an arrangement, the most fits for which it saves more time than it costs.
    pays_for: ClassVar[float] = 0

    @classmethod
    def on(cls, layout: Layout, **own: Any) -> Self:
        return cls(**{each.name: getattr(layout, each.name) for each in fields(Layout)} | own)

    @abstractmethod
    def sample(
        self, model: LifetimeModel, loss: Loss, data: DataSet, beta: ArrayLike, prepared: Any = None
    ) -> Sample:
        """The data set under this model and loss. It can be given what has been `prepared`."""

    @abstractmethod
    def resample(self, key: Array, model: LifetimeModel, theta: Theta, data: DataSet) -> DataSet:
        """A bootstrap draw at `theta`, with the units and the censoring that `data` show."""

    @abstractmethod
    def only_groups(self, data: np.ndarray, kept: Kept) -> tuple[Self, np.ndarray]:
        """Some of the groups, in arrays of the same shapes, so that nothing compiles again."""

    @abstractmethod
    def units(self, data: DataSet) -> Array:
        """The number of units in a data set."""

    @abstractmethod
    def work(self, loss: Loss) -> int:
        """About how many cells one reading of the loss takes."""

    @property
    @abstractmethod
    def free_cells(self) -> int:
        """The degrees of freedom of the deviance, before any parameter is estimated."""

    @property
    @abstractmethod
    def data_shape(self) -> tuple[int, int]:
        """The shape of a data set."""

    @property
    def parts(self) -> tuple[Layout, ...]:
        """The layouts at whose inspections the model is read."""
        return (self,)

    def has_nodes(self, loss: Loss) -> bool:
        """Whether the loss has an integral. What that needs of the data is `prepared` once."""
        return False

    def prepared(self, data: DataSet) -> Any:
        return None

    def as_table(self, data: DataSet) -> Layout:
        """The layout of the `Sample.as_counts` of this data set."""
        return self

    def for_groups(self, make: Callable[[int, Any], T]) -> T:
        """`make(groups, group)`, from the number of real groups and that of each table row."""
        return make(self.data_shape[0], np.arange(self.data_shape[0]))

    def is_spike(self, loss: Loss, peak: Any, is_minimum: Any) -> Any:
        """Whether a fit with this `peak` has shrunk its density onto a few exact times."""
        return np.False_

    def arranged(self, data: np.ndarray, pads: bool) -> tuple["Scheme", np.ndarray]:
        """The same data in a form that is quicker for a single analysis, with the same results."""
        return self, data

    def in_place(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Values laid out as this arrangement's data are, in the `shape` that was given."""
        return values[: shape[0]]

    def check_memory(self, needed: int) -> None:
        """Raise, with a remedy, if a search that takes so many bytes cannot be made."""
        return

    def loss_at(self, loss: Loss, beta: object) -> Loss:
        """The loss with which to compute at this beta."""
        return loss

    def has_expected_information(self, loss: Loss) -> bool:
        """If not, covariances rest on the observed information."""
        return True

    def thinned(self, data: DataSet) -> tuple[Self, DataSet] | None:
        """Less data with nearly the same minima, if a search of all would be slow."""
        return None

    def for_resampling(self, data: np.ndarray) -> tuple[Self, np.ndarray]:
        """The same data, in the form that `resample` takes."""
        return self, data

    def typical(self, replications: np.ndarray) -> Sequence[np.ndarray]:
        """Data sets to try in turn, for an estimate from which all the others can start."""
        return list(replications[:8])

    def with_counts(self, data: DataSet, counts: PerCell) -> DataSet:
        """`data` with other numbers of units, given in a row for each group."""
        return counts

    def tally(self, data: DataSet) -> Array:
        """What a study keeps of a data set, in a shape that is the same for any number of units."""
        return data

    def units_in(self, data: DataSet) -> Units | None:
        """Each unit's own outcome, for a user's statistic, if the scheme has more than a tally."""
        return None

    def expected_tally(self, model: LifetimeModel, theta: Theta, data: DataSet) -> Array:
        """The model's counterpart of `tally`."""
        cells = cell_probabilities(model, theta, with_observed_shares(self, data))
        return cells * data.sum(1, keepdims=True)


class Problem(NamedTuple):
    """The three parts that vary independently: what is modelled, observed and minimised."""

    model: LifetimeModel
    scheme: Scheme
    loss: Loss

    def sample(self, data: DataSet, beta: ArrayLike, prepared: Any = None) -> Sample:
        return self.scheme.sample(self.model, self.loss, data, beta, prepared)

    def at(self, beta: object) -> "Problem":
        return self._replace(loss=self.scheme.loss_at(self.loss, beta))

    @property
    def likelihood(self) -> "Problem":
        """The problem whose beta = 0 is maximum likelihood."""
        return self._replace(loss=DPD)

    @property
    def without_model(self) -> "Problem":
        """For the programs that are given the model's `Readings`, and so serve every model."""
        return self._replace(model=cast(Any, None))

    @property
    def work(self) -> int:
        """About how many values of a closed form one reading of the loss is worth."""
        work = self.scheme.work(self.loss)
        if self.scheme.causes and self.scheme.is_table:
            work *= _PER_CELL_OF_A_CAUSE
        if self.model._has_hazard_part:
            is_periodic = any(alike.profile.period is not None for alike in self.scheme.profiles)
            work *= _PER_PERIODIC_INTEGRAL if is_periodic else _PER_INTEGRAL
        return work

    def check_memory(self) -> None:
        self.scheme.check_memory(self.work * (1 + len(self.model.parameters)) * _BYTES_PER_NUMBER)

    @property
    def has_expected_information(self) -> bool:
        return self.scheme.has_expected_information(self.loss)


def products(vectors: PerParameterAndCell, weights: Array) -> Matrix:
    """The weighted sum of the vectors' outer products."""
    return jnp.sum((vectors * weights)[:, None] * vectors[None], tuple(range(2, vectors.ndim + 1)))


def filled(kept: Bool[np.ndarray, " row"]) -> tuple[np.ndarray, np.ndarray]:
    """The kept row that takes each row's place, and the number of places that it takes.

    Copies that share their original's count leave the divergence as it would be without them.
    """
    picks = np.arange(len(kept))
    picks[~kept] = np.resize(picks[kept], (~kept).sum())
    return picks, np.bincount(picks)[picks]
