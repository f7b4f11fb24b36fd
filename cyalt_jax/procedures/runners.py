"""Two ways to run the same kernels: on one data set, and on a buffer of replications.

Tests and the choice of beta are written once against `Runner`, so a study computes exactly what
a single analysis would.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from cyalt_jax.data.hypothesis import Region
from cyalt_jax.data.layout import Layout
from cyalt_jax.kernels.loss import PerCell, sample_of
from cyalt_jax.kernels.sandwich import COVARIANCES
from cyalt_jax.kernels.statistics import Estimate
from cyalt_jax.model.coordinates import to_point
from cyalt_jax.model.model import Model, Theta
from cyalt_jax.procedures.rivals import may_have_rival
from cyalt_jax.procedures.search import descend, estimate
from cyalt_jax.procedures.starts import metric_at
from cyalt_jax.runtime.blocks import blockwise
from cyalt_jax.runtime.compiled import compiled, compiled_quickly
from cyalt_jax.status import Status

# The last step is taken unchecked and convergence is superlinear, so the error is far smaller.
_TOLERANCE = 1e-6
_STEPS = 40

T = TypeVar("T")


class Runner:
    """One data set, fitted by the full search. `start` is tried as well, unless it holds NaN."""

    def __init__(self, model: Model, layout: Layout, counts: Any, start: Any = None) -> None:
        self.model, self.layout, self.counts = model, layout, counts
        self.start: Any = np.full(len(model.parameters), np.nan) if start is None else start
        self._results: dict[Hashable, tuple[Any, Any]] = {}

    def map(self, kernel: Callable[..., Any], shared: tuple[Any, ...], *own: Any) -> Any:
        """`kernel(*shared, *own)`, where `own` is what differs between replications."""
        return compiled_quickly(kernel)(*shared, *own)

    def apply(self, kernel: Callable[..., Any], setting: Any, beta: Any, *own: Any) -> Any:
        """`kernel(model, layout, setting, counts, beta, *own)`."""
        return self.map(kernel, (self.model, self.layout, setting), self.counts, beta, *own)

    def with_counts(self, counts: Any, start: Any) -> "Runner":
        return Runner(self.model, self.layout, counts, start)

    def fit(self, region: Region, beta: Any) -> Estimate:
        """The estimate in `region`. Hypotheses that need the same fit share it."""
        if region.free.any():
            return self.once("fit", region, beta, lambda: self._fit(region, beta))
        point = functools.partial(self.map, _only_point, (region.lower,), self.counts)
        return self.once("point", region, None, point)

    def covariance(self, region: Region, beta: Any, kind: str = "expected") -> Array:
        """The covariance at `fit(region, beta)`."""
        theta = self.fit(region, beta).theta
        return self.once(
            kind, region, beta, lambda: self.apply(COVARIANCES[kind], region, beta, theta)
        )

    def once(self, name: str, region: Region, beta: Any, compute: Callable[[], T]) -> T:
        bounds = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(region))
        key = name, region.constraint, bounds, beta if isinstance(beta, float) else id(beta)
        if key not in self._results:
            # Holding on to beta keeps its id from being reused.
            self._results[key] = beta, compute()
        return self._results[key][1]

    def _fit(self, region: Region, beta: Any) -> Estimate:
        return estimate(self.model, self.layout, self.counts, beta, region, self.start)


class Batch(Runner):
    """A buffer whose first `live` rows are replications, with one `start` for all or one each.

    Each descends from its start. Those that may have a lower minimum then get the full search.
    """

    def __init__(self, model: Model, layout: Layout, counts: Any, start: Any, live: Any) -> None:
        if np.ndim(start) == 1:
            start = jax.device_put(np.tile(start, (len(counts), 1)))
        super().__init__(model, layout, counts, start)
        self.live = live

    def map(self, kernel: Callable[..., Any], shared: tuple[Any, ...], *own: Any) -> Any:
        return blockwise(kernel)(self.live, shared, own)

    def with_counts(self, counts: Any, start: Any) -> "Batch":
        return Batch(self.model, self.layout, counts, start, self.live)

    def _fit(self, region: Region, beta: Any) -> Estimate:
        found = self.apply(_descend, region, beta, self.start)
        doubtful, count = _among_live(self.apply(may_have_rival, region, beta, found), self.live)

        def search_next(_: Any, carry: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
            counts, own_beta, start = _first(carry[1], self.counts, beta, carry[0].theta)
            better = estimate(self.model, self.layout, counts, own_beta, region, start)
            return _replace_first(*carry, better)

        carry = found, doubtful
        # Looping outside compiled code spares a batch of good fits the search's compilation.
        if isinstance(count, jax.core.Tracer):
            return jax.lax.fori_loop(0, count, search_next, carry)[0]
        for turn in range(int(count)):
            carry = search_next(turn, carry)
        return carry[0]


def _only_point(theta: Theta, counts: PerCell) -> Estimate:
    return Estimate(theta, jnp.full((), jnp.nan, float), jnp.int32(Status.CONVERGED))


def _descend(
    model: Model, layout: Layout, region: Region, counts: PerCell, beta: Array, start: Theta
) -> Estimate:
    x = to_point(model, jnp.clip(start, region.lower, region.upper))
    sample, metric = sample_of(layout, counts, beta), metric_at(model, x, layout)
    return descend(model, sample, region, x, metric, _TOLERANCE, _STEPS).estimate


@compiled
def _among_live(flags: Bool[Array, " row"], live: Array) -> tuple[Array, Array]:
    flags &= jnp.arange(len(flags)) < live
    return flags, flags.sum()


@compiled_quickly
def _first(flags: Bool[Array, " row"], *arrays: Array) -> tuple[Array, ...]:
    row = jnp.argmax(flags)
    return tuple(array[row] if array.ndim else array for array in arrays)


@compiled_quickly
def _replace_first(
    found: Estimate, flags: Bool[Array, " row"], better: Estimate
) -> tuple[Estimate, Array]:
    row = jnp.argmax(flags)
    found = jax.tree.map(lambda rows, value: rows.at[row].set(value), found, better)
    return found, flags.at[row].set(False)
