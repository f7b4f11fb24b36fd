"""The units of a continuously monitored test, from which a study draws its records."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cyalt_jax.model.lifetime import LifetimeModel
from cyalt_jax.model.values import Theta
from cyalt_jax.schemes.scheme import Problem
from cyalt_jax.schemes.times.draws import censored_at, lives_at
from cyalt_jax.schemes.times.records import Fields, PerRecord, Records
from cyalt_jax.schemes.times.scheme import RecordedTimes

Source = tuple[LifetimeModel, Theta]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MonitoredPopulation:
    """The records run group by group. `failures` and `staggered` are None where they do not apply.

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
    # Counted through all groups: the units of the earlier ones, and a group's own failures.
    failures: Float[Array, " group"] | None
    staggered: Array | None

    def observing(self, problem: Problem) -> Problem:
        """The problem for this population's data, whose layout depends on the number of units."""
        return problem._replace(scheme=self.layout)

    def draw(self, key: Array) -> Records:
        uniforms = jax.random.uniform(key, (len(self.unit), 3))[self.unit].T
        lives, causes = lives_at(uniforms[:2], *self.regular, self.layout)
        if self.outliers is not None:
            others = lives_at(uniforms[:2], *self.outliers, self.layout)
            lives = jnp.where(self.is_outlier, others[0], lives)
            causes = jnp.where(self.is_outlier, others[1], causes)
        ends = self.until
        if self.failures is not None:
            order = jnp.lexsort((lives, self.layout.group))
            reached = jnp.searchsorted(jnp.cumsum(self.counts[order]), self.failures - 1e-7)
            ends = jnp.minimum(ends, lives[order[reached]])
        ends = ends[self.layout.group]
        if self.staggered is not None:
            ends *= 1 - self.staggered * uniforms[2]
        records = censored_at(ends, lives, causes)
        return records.at[:, Fields._fields.index("count")].set(self.counts)
