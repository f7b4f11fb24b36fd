"""What the modules behind a `Fit`'s methods may know of it."""

from typing import Protocol

import numpy as np
from jaxtyping import Float

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.inference.observations import Observations
from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.status import Status


class Fitted(Protocol):
    @property
    def data(self) -> Observations: ...
    @property
    def model(self) -> LifetimeModel: ...
    @property
    def beta(self) -> float: ...
    @property
    def cov(self) -> Float[np.ndarray, "parameter parameter"]: ...
    @property
    def status(self) -> Status: ...
    @property
    def divergence(self) -> float: ...
    @property
    def estimated(self) -> int: ...
    @property
    def _theta(self) -> Float[np.ndarray, " parameter"]: ...
    @property
    def _region(self) -> Region: ...
    @property
    def _runner(self) -> Runner: ...
    @property
    def _shared_runner(self) -> Runner: ...
