"""The units of a continuously monitored test, from which a study draws its records."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.draws import censored_at, lives_at
from cyalt_jax.schemes.times.endings import Draw, Ending
from cyalt_jax.schemes.times.nodes import require_followable
from cyalt_jax.schemes.times.records import Fields, PerRecord, Records, records_of
from cyalt_jax.schemes.times.scheme import RecordedTimes

Source = tuple[LifetimeModel, Theta]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MonitoredPopulation:
    """The records run group by group.

    Each record is of the unit that `unit` names. Spare records share the last unit between them,
    which changes no result and lets tests of several sizes use the same compiled code.
    """

    layout: RecordedTimes
    regular: Source
    outliers: Source | None
    is_outlier: Bool[Array, " record"]
    unit: Int[Array, " record"]
    counts: PerRecord
    until: Float[Array, " group"]
    endings: tuple[Ending, ...]

    def observing(self, problem: Problem) -> Problem:
        """The problem for this population's data, whose layout depends on the number of units."""
        require_followable(self.layout, problem.loss)
        return problem._replace(scheme=self.layout)

    @property
    def work(self) -> int:
        return len(self.unit)

    def draw(self, key: Array) -> Records:
        uniforms = jax.random.uniform(key, (len(self.unit), 3))[self.unit].T
        lives, causes = lives_at(uniforms[:2], *self.regular, self.layout)
        if self.outliers is not None:
            others = lives_at(uniforms[:2], *self.outliers, self.layout)
            lives = jnp.where(self.is_outlier, others[0], lives)
            causes = jnp.where(self.is_outlier, others[1], causes)
        ends = until = self.until[self.layout.group]
        for ending in self.endings:
            ends = ending(ends, Draw(lives, self.layout.group, self.counts, uniforms[2], key))
        # A rule that gives no time must not pass for a test that saw nothing.
        ends = jnp.where(ends > 0, ends, jnp.nan)
        return records_of(Fields(*censored_at(ends, lives, causes, self.counts), 0 * lives, until))
