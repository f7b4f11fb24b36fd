"""A loss that compares densities in log time, for exact and right-censored times.

Its cells are of two kinds. A record has units and no probability. The outcomes that the model
expects have a probability and no units: failing at a quadrature node, or surviving to an end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax.data.layout import PerCell, along_profiles
from cyalt_jax.losses.density_power import LOG_UNDERFLOW
from cyalt_jax.losses.loss import UNDERFLOW, Densities, PerParameterAndCell, Terms
from cyalt_jax.model.hazard_rates import Reading, read_at
from cyalt_jax.model.values import Named, Theta, named
from cyalt_jax.runtime.autodiff import chained, value_and_slopes
from cyalt_jax.schemes.scheme import Cells, Readings, products
from cyalt_jax.schemes.times.censoring import Censoring, PerEnd
from cyalt_jax.schemes.times.nodes import nodes_between, panel_edges
from cyalt_jax.schemes.times.records import NO_CAUSE, PerRecord
from cyalt_jax.schemes.times.sample import RecordSample
from cyalt_jax.solver.linalg import Matrix, diagonal, eliminate
from cyalt_jax.stress.profile_base import Profile


class Outcomes(NamedTuple):
    """What the model expects of each group: the log densities of failing, and of surviving."""

    failing: Float[Array, "group panel node"]
    widths: Float[Array, "group panel node"]
    surviving: PerEnd
    reaches: Float[Array, "group end panel"]  # 1 if a unit with that end is watched in that panel


class TimeCells(NamedTuple):
    """`Cells` in one row (records, then nodes, then ends), and the outcomes in their own shapes."""

    p: PerCell
    slopes: PerParameterAndCell
    terms: Terms
    peak: Array
    hazards: Any
    outcomes: Outcomes
    densities: Densities


@dataclass(frozen=True)
class LogTimeSample(RecordSample):
    censoring: Censoring

    def read_nodes(self, theta_of: Callable[[Array], Theta], x: Array) -> Any:
        outcomes, slopes = value_and_slopes(
            lambda y: self._outcomes(named(self.model, theta_of(y))), x
        )
        return outcomes, (slopes.failing, slopes.surviving)

    def cells_of(self, readings: Readings) -> TimeCells:  # type: ignore[override]
        (at_records, changes), (outcomes, at_nodes) = readings

        def in_one_row(at: tuple[Any, ...]) -> Array:
            records, failing, surviving = at
            parts = self._log_densities(records), failing.ravel(), surviving.ravel()
            return jnp.concatenate(parts)[None]

        values = at_records.last, outcomes.failing, outcomes.surviving
        logs, slopes = chained(in_one_row, values, (changes.last, *at_nodes))
        # Tested this way round so that a NaN stays one.
        vanishes = logs <= LOG_UNDERFLOW
        logs, slopes = jnp.where(vanishes, LOG_UNDERFLOW, logs), jnp.where(vanishes, 0.0, slopes)

        units = self.censoring.units[:, None] / self.units * self.censoring.shares
        watched = jnp.sum(units[..., None] * outcomes.reaches, 1)[..., None] * outcomes.widths
        seen = self.proportions[0]
        widths = jnp.concatenate([0 * seen, watched.ravel(), units.ravel()])[None]
        p = widths * jnp.exp(logs)
        shares = jnp.pad(self.proportions, ((0, 0), (0, logs.shape[1] - len(seen))))
        of_outcomes = (np.indices(each.shape)[0].ravel() for each in (watched, units))
        group = jnp.concatenate([self.layout.group, *of_outcomes])
        densities = Densities(shares, p, widths, logs, group, self.censoring.units, self.beta)

        # A record shows no density of its own, which only adds a constant to the divergence.
        terms = self.loss.density_terms(densities, jnp.zeros(()), slopes)
        peak = self.peak_of(logs[0, : len(seen)])
        return TimeCells(p, slopes, terms, peak, at_records.hazards, outcomes, densities)

    def _log_densities(self, reading: Reading) -> PerRecord:
        """In log time for a failure. For a survivor, it is the log of the chance to survive."""
        share = 1.0 if reading.shares is None else self.share_of_cause(reading.shares)
        return jnp.where(self.records.exact, _log_density(reading, share), -reading.hazard)

    def variability(self, cells: Cells) -> Matrix:
        """K if every unit's end were known, less what estimating the ends takes from it."""
        means, (_, shares, units, _, _) = self._mean_scores(cells), self.censoring
        known = products(cells.terms.effects, cells.p)
        known -= products(means, units[:, None] * shares / self.units)
        return _less(known, self._imputation_error(means))

    def observed_variability(self, cells: Cells) -> Matrix:
        assert isinstance(cells, TimeCells)
        effects = self.loss.density_effects(cells.densities, cells.slopes)
        observed: Any = cells._replace(terms=cells.terms._replace(effects=effects))
        return super().observed_variability(observed)

    def scores_of_units(self, cells: Cells) -> tuple[PerParameterAndCell, PerCell]:
        """Each record's score, about the mean for its own end, or for those still open to it."""
        group, times = self.layout.group, jnp.log(self.records.lower)[:, None]
        ends, shares = self.censoring.log_times[group], self.censoring.shares[group]
        gaps = jnp.where(shares > 0, jnp.minimum(jnp.abs(ends - times), 1e9), jnp.inf)
        nearest = gaps == gaps.min(1, keepdims=True)
        open_ends = shares * (self.records.exact[:, None] & (ends >= times))
        chances = jnp.where(open_ends.any(1, keepdims=True), open_ends, nearest)
        means = jnp.sum(self._mean_scores(cells)[:, group] * chances, 2) / chances.sum(1)
        return cells.terms.effects[..., : len(times)] - means[:, None], self.proportions

    def relative_weights(self, cells: Cells) -> PerRecord:
        """Each record's weight: for a failure, against the highest density in its group."""
        assert isinstance(cells, TimeCells)
        group, count = self.layout.group, len(self.records.lower)
        failing, widths, *_ = cells.outcomes
        highest = jnp.max(jnp.where(widths > 0, failing, LOG_UNDERFLOW), (1, 2))[group]
        at = cells.densities
        best = at.logs.at[0, :count].set(jnp.where(self.records.exact, highest, 0.0))
        ratios = self.loss.density_weights(at, at.logs) / self.loss.density_weights(at, best)
        return jnp.minimum(ratios[0, :count], 1)

    def _outcomes(self, p: Named) -> Outcomes:
        model, layout, records = self.model, self.layout, self.records
        failures = jnp.where(records.exact, records.count, 0.0)
        masked = jnp.sum(failures * (records.cause == NO_CAUSE)) / (failures.sum() + UNDERFLOW)

        def in_group(profile: Profile, until: Array, ends: Array, shares: Array) -> Outcomes:
            last = jnp.max(jnp.where(shares > 0, ends, -jnp.inf))
            ends, near = jnp.minimum(ends, last), jnp.log(until[0])
            edges, ends = panel_edges(model, p, profile, ends, near, layout.cycles)
            nodes, widths = nodes_between(edges)
            times = jnp.exp(jnp.append(nodes, ends))
            tabulated = model._tabulated(p, profile, times)
            everywhere = read_at(tabulated, p, profile, times, layout.causes > 0)
            reading = jax.tree.map(lambda values: values[: nodes.size], everywhere)
            failing = _log_density(reading, 1.0).reshape(nodes.shape)
            if reading.shares is not None:
                # Each node is split by cause, and once more for the failures of unknown cause.
                split = [_log_density(reading, s).reshape(nodes.shape) for s in reading.shares.T]
                failing = jnp.hstack(split + [failing] * layout.masks)
                widths = jnp.hstack(
                    [widths * (1 - masked)] * layout.causes + [widths * masked] * layout.masks
                )
            surviving = -everywhere.hazard[nodes.size :]
            return Outcomes(failing, widths, surviving, 1.0 * (ends[:, None] > nodes.mean(1)))

        return along_profiles(in_group, layout, self.censoring.log_times, self.censoring.shares)

    def _mean_scores(self, cells: Cells) -> Float[Array, "parameter group end"]:
        """The mean of the weighted score over the outcomes of a unit with each end."""
        assert isinstance(cells, TimeCells)
        failing, widths, surviving, reaches = cells.outcomes
        effects = cells.terms.effects[:, 0, len(self.records.lower) :]
        at_nodes = effects[:, : failing.size].reshape(-1, *failing.shape)
        at_ends = effects[:, failing.size :].reshape(-1, *surviving.shape)
        in_panels = jnp.sum(at_nodes * widths * jnp.exp(failing), 3)
        return jnp.sum(in_panels[:, :, None] * reaches, 3) + at_ends * jnp.exp(surviving)

    def _imputation_error(self, means: Float[Array, "parameter group end"]) -> Matrix:
        """The variance that is lost with the ends of the failed units, by Greenwood's formula."""
        _, shares, units, at_risk, all_at_risk = self.censoring

        def beyond(values: Array) -> Array:
            return jnp.cumsum(values[..., ::-1], -1)[..., ::-1] - values

        later = beyond(shares)
        chance = shares / jnp.maximum(shares + later, 1e-100)
        noise = chance * (1 - chance) / self.units
        gaps = means - beyond(means * shares) / jnp.maximum(later, 1e-9)
        hidden = jnp.maximum(units[:, None] * (shares + later) - at_risk, 0.0)
        own = hidden * (1 + jnp.where(at_risk > 0, hidden / jnp.maximum(at_risk, 1e-9), 0.0))
        # The floor keeps the derivative of the root finite.
        pooled_noise = jnp.sqrt(jnp.maximum(noise, 1e-100) / jnp.maximum(all_at_risk, 1))
        borrowed = jnp.where(at_risk > 0, 0.0, hidden * pooled_noise)
        return products(gaps, noise * own) + products(jnp.sum(gaps * borrowed, 1), jnp.ones(()))


def _log_density(reading: Reading, share: Array | float) -> Array:
    rate = reading.rate * share
    # Once survival has underflowed, the rate can be NaN.
    vanishes = (reading.hazard > 690) | ((rate <= UNDERFLOW) & (rate > -1e-12))
    return jnp.where(vanishes, -jnp.inf, jnp.log(rate) - reading.hazard)


def _less(whole: Matrix, part: Matrix) -> Matrix:
    """`whole - part` to first order, in a form that noise in `part` cannot make indefinite."""
    total = whole + part
    ridge = jnp.eye(len(total)) * (1e-12 * jnp.abs(diagonal(total)) + 1e-200)
    return whole - part + part @ eliminate(total + ridge, part)[0]
