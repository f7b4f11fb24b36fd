"""What every loss needs of a data set of records."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cyalt_jax.data.layout import along_profiles
from cyalt_jax.losses.density_power import DPD
from cyalt_jax.model.hazard_rates import Reading, read_at, shares_between
from cyalt_jax.model.running_integral import FEWEST_TIMES, Span, Table
from cyalt_jax.model.values import Named, Theta, named
from cyalt_jax.runtime.autodiff import value_and_slopes
from cyalt_jax.schemes.counts.table import CountTable
from cyalt_jax.schemes.scheme import Cells, Freedom, Sample, products
from cyalt_jax.schemes.times.censoring import survival_before
from cyalt_jax.schemes.times.deviance import binned_deviance
from cyalt_jax.schemes.times.records import NO_CAUSE, Fields, PerRecord, RecordLayout, records_of
from cyalt_jax.solver.linalg import Matrix
from cyalt_jax.stress.profile_base import Profile

# Just below the least misfit at which simulations showed a lower minimum.
_MISFIT_LIMIT = 0.55
_FAR_TAIL = 0.01


class AtRecords(NamedTuple):
    """The model where each record was last seen; the rest is None unless the layout needs it.

    `lower` and `entry` are cumulative hazards, and `between` the causes' shares in an interval.
    """

    last: Reading
    lower: PerRecord | None
    entry: PerRecord | None
    between: Float[Array, "record cause"] | None

    @property
    def hazards(self) -> tuple[PerRecord, PerRecord, PerRecord]:
        """At entry, at the lower bound, and when last seen."""
        last = self.last.hazard
        entry = jnp.zeros_like(last) if self.entry is None else self.entry
        return entry, last if self.lower is None else self.lower, last


@dataclass(frozen=True)
class RecordSample(Sample):
    """`proportions` holds each record's share of all units, and `weights` is 1."""

    layout: RecordLayout
    records: Fields

    def read_data(self, theta_of: Callable[[Array], Theta], x: Array) -> Any:
        return value_and_slopes(lambda y: self._at_records(named(self.model, theta_of(y))), x)

    def _at_records(self, p: Named) -> AtRecords:
        records, layout, between = self.records, self.layout, None
        if layout.has_intervals and layout.causes:
            ends = jnp.stack([jnp.where(records.between, records.lower, 0.0), records.last_seen], 1)
            between = along_profiles(
                lambda profile, _, own: shares_between(self.model, p, profile, own),
                layout.rows,
                ends,
            )
        lower = self.hazard_at(p, records.lower) if layout.has_intervals else None
        entry = self.hazard_at(p, records.entry) if layout.has_entry else None
        return AtRecords(self._read(p, records.last_seen), lower, entry, between)

    def _read(self, p: Named, times: PerRecord) -> Reading:
        """The model at a positive time for each record."""

        def one(profile: Profile, _: Array, time: Array, table: Table | None = None) -> Reading:
            model = self.model._with_integral_table(table)
            found = read_at(model, p, profile, time[None], self.layout.causes > 0)
            return jax.tree.map(lambda values: values[0], found)

        tables = self._tables(p, times)
        own = [] if tables is None else [jax.tree.map(lambda each: each[self.layout.group], tables)]
        return along_profiles(one, self.layout.rows, times, *own)

    def _tables(self, p: Named, times: PerRecord) -> Table | None:
        """Each group's table of the model's integral, where that saves work."""
        layout, logs = self.layout, jnp.log(times)
        if not self.model._has_hazard_part or len(logs) < FEWEST_TIMES * layout.groups:
            return None
        own: dict[str, Any] = {"segment_ids": layout.group, "num_segments": layout.groups}
        usual = jax.ops.segment_sum(logs, **own) / jax.ops.segment_sum(1 + 0 * logs, **own)
        span = jax.ops.segment_min(logs, **own), usual, jax.ops.segment_max(logs, **own)
        return along_profiles(
            lambda profile, _, *own: self.model._integral_table_for(p, profile, Span(*own)),
            layout,
            *span,
        )

    def hazard_at(self, p: Named, times: PerRecord) -> PerRecord:
        """The cumulative hazard at times that may be 0."""
        hazards = self._read(p, jnp.where(times > 0, times, self.records.last_seen)).hazard
        return jnp.where(times > 0, hazards, 0.0)

    def hazards_at_bounds(self, cells: Cells) -> Float[Array, "bound record"]:
        """Counted from entry. A survivor's upper bound has an infinite one."""
        entered, lower, upper = cells.hazards
        return jnp.stack([lower, jnp.where(self.records.survived, jnp.inf, upper)]) - entered

    def misplaced_share(self, cells: Cells) -> tuple[Array, Array]:
        lower, upper = self.hazards_at_bounds(cells)
        is_far_out = (upper < _FAR_TAIL) | (lower > -jnp.log(_FAR_TAIL))
        return jnp.sum(self.proportions * is_far_out), jnp.zeros(())

    def share_of_cause(self, shares: Float[Array, "record cause"]) -> PerRecord:
        """The share of each record's own cause, or 1 if it has none."""
        own = self.records.cause[:, None] == jnp.arange(self.layout.causes)
        return jnp.where(self.records.cause == NO_CAUSE, 1.0, jnp.where(own, shares, 0.0).sum(1))

    def perfect_loglik(self) -> Array:
        """The losses use the density of log time, which is t times that of time."""
        lower, counts = self.records.lower, self.records.count
        return -jnp.sum(counts * jnp.log(jnp.where(self.records.exact, lower, 1.0)))

    def observed_variability(self, cells: Cells) -> Matrix:
        return products(*self.scores_of_units(cells))

    def relative_weights(self, cells: Cells) -> PerRecord:
        """What each record counts for, against the likelihood."""
        return jnp.ones_like(self.records.count)

    def deviance(self, cells: Cells) -> Array:
        return binned_deviance(self.layout, self.records, *cells.hazards[:2])

    def rules_out_lower_minima(
        self, freedom: Freedom, cells: Cells, inverse_sensitivity: Matrix
    ) -> Array:
        is_simple = freedom.is_simple
        if not self.loss.compares_densities and (is_simple or self.layout.has_intervals):
            # Intervals have no deviance to go by.
            return jnp.asarray(is_simple)
        misfit = self.deviance(cells) / jnp.sum(self.records.count * self.records.exact)
        # For any other loss, no limit was measured.
        beta = self.beta if self.loss.is_density_power else jnp.maximum(self.beta, 0.6)
        is_small = misfit * (beta + (0.0 if is_simple else 0.3)) < _MISFIT_LIMIT
        # A small component of a mixture can settle on any cluster of times, however good the fit.
        return is_small & (is_simple | ~freedom.has_several_shapes)

    def peak_of(self, log_densities: PerRecord) -> Array:
        return jnp.max(jnp.where(self.records.exact, log_densities, -jnp.inf))

    def as_counts(self) -> Sample:
        """Each record as a group, inspected once, that has failed up to its plotting position."""
        (_, _, counts, cause, *_), survived = self.records, self.records.survived
        in_order = self.records.middle * (1 + 1e-12 * survived)
        surviving, falling = survival_before(self.layout.group, in_order, counts, ~survived)
        # Survivors have no position of their own. They keep a group with no failures in view.
        failed = jnp.clip(1 - surviving * (1 - falling / 2), 0.01, 0.99)[:, None]
        cells = [failed, 1 - failed]
        if causes := self.layout.causes:
            own = cause[:, None] == jnp.arange(causes)
            shares = jnp.where(cause[:, None] == NO_CAUSE, 1 / causes, own)
            cells = [0 * failed, 1 - failed, failed * shares]
        weights = counts * jnp.where(survived, 0.1, 1.0) + 1e-9
        table = CountTable.on(self.layout.as_table(records_of(self.records)))
        return table.sample(self.model, DPD, jnp.hstack(cells) * weights[:, None], 0)
