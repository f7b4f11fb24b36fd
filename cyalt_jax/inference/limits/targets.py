"""Quantities of life that a study estimates, stated apart from any model."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design
from cyalt_jax.inference.limits import fleets, quantities
from cyalt_jax.inference.limits.intervals import Quantity
from cyalt_jax.model.lifetime import LifetimeModel, OneCause, up_to_date
from cyalt_jax.model.use_conditions import Condition
from cyalt_jax.stress.profile_base import Profile


@dataclass(frozen=True)
class Target(ABC):
    _: KW_ONLY
    # A mapping has no hash, and a target can be the key of a prior.
    at: Condition | None = field(default=None, hash=False)
    cause: str | None = None

    def _under(self, model: LifetimeModel, design: Design, theta: np.ndarray) -> Quantity:
        """`theta` serves only to check the use condition."""
        use = quantities.use_profile(model, theta, design, self.at)
        return self._quantity(quantities.life_from(model, self.cause), design, theta, use)

    @abstractmethod
    def _quantity(
        self, model: LifetimeModel, design: Design, theta: np.ndarray, use: Profile
    ) -> Quantity: ...


@dataclass(frozen=True)
class Quantile(Target):
    """The time by which a share of the units has failed, as one of a study's `quantities`.

    Args:
        probability, at, cause: As in `Fit.quantile`.
    """

    probability: float

    def _quantity(
        self, model: LifetimeModel, design: Design, theta: np.ndarray, use: Profile
    ) -> Quantity:
        return quantities.quantile(model, design, use, self.probability)


@dataclass(frozen=True)
class Mean(Target):
    """The mean life, as one of a study's `quantities`.

    Args:
        at, cause: As in `Fit.mean`.
    """

    def _quantity(
        self, model: LifetimeModel, design: Design, theta: np.ndarray, use: Profile
    ) -> Quantity:
        return quantities.mean(model, design, use)


@dataclass(frozen=True)
class Reliability(Target):
    """The probability of still working at a time, as one of a study's `quantities`.

    Args:
        time, at, cause: As in `Fit.reliability`.
    """

    time: float

    def _quantity(
        self, model: LifetimeModel, design: Design, theta: np.ndarray, use: Profile
    ) -> Quantity:
        return quantities.reliability(model, design, use, self.time)


@dataclass(frozen=True)
class AccelerationFactor(Target):
    """Life in use over life under a test stress, as one of a study's `quantities`.

    Args:
        stress, at, cause, probability: As in `Fit.acceleration_factor`.
    """

    stress: Condition
    _: KW_ONLY
    probability: float = 0.5

    def _quantity(
        self, model: LifetimeModel, design: Design, theta: np.ndarray, use: Profile
    ) -> Quantity:
        test = quantities.use_profile(model, theta, design, self.stress)
        return quantities.acceleration_factor(model, design, use, test, self.probability)


@dataclass(frozen=True)
class Failures(Target):
    """The failures of a fleet in a coming period, as one of a study's `quantities`.

    The study gains the interval method "prediction", which is judged against a count that is drawn
    for each replication. So is "plug-in", if it is asked for. Others are for the expected number.

    Args:
        period, at, units, ages, cause: As in `Fit.predict_failures`.
    """

    period: float
    _: KW_ONLY
    units: Numbers = field(hash=False)
    ages: Numbers = field(default=0, hash=False)

    def _quantity(
        self, model: LifetimeModel, design: Design, theta: np.ndarray, use: Profile
    ) -> Quantity:
        whole = model.model if isinstance(model, OneCause) else model
        fleet = self.period, self.units, self.ages, self.cause
        return fleets.in_use(up_to_date(whole), design, use, *fleet)
