"""The rules by which a monitored test ends. Each can bring forward the end of any unit."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from cyalt_jax.data.monitoring import Monitoring, Rule
from cyalt_jax.errors import CyaltError
from cyalt_jax.runtime.frozen import FrozenFunction, freeze
from cyalt_jax.schemes.times.records import PerRecord

# No stream of `Draw.key` that a test's lives use has this number.
_RULES_STREAM = 2**32 - 1


class Draw(NamedTuple):
    """One run of a test, before anything is censored. Each unit has a `uniform` number to spare."""

    lives: PerRecord
    group: Int[Array, " record"]
    counts: PerRecord
    uniform: PerRecord
    key: Array


class Ending(Protocol):
    def __call__(self, ends: PerRecord, draw: Draw) -> PerRecord: ...


class AfterFailures(NamedTuple):
    """`failures` counts through all groups: the units of the earlier ones, and a group's own."""

    failures: Float[Array, " group"]

    def __call__(self, ends: PerRecord, draw: Draw) -> PerRecord:
        order = jnp.lexsort((draw.lives, draw.group))
        reached = jnp.searchsorted(jnp.cumsum(draw.counts[order]), self.failures - 1e-7)
        return jnp.minimum(ends, draw.lives[order[reached]][draw.group])


class StaggeredStart(NamedTuple):
    share: Array

    def __call__(self, ends: PerRecord, draw: Draw) -> PerRecord:
        return ends * (1 - self.share * draw.uniform)


class ByFunction(NamedTuple):
    """A rule of one group's lives, for the groups of one size that have it."""

    function: FrozenFunction
    records: Int[Array, "group unit"]

    def __call__(self, ends: PerRecord, draw: Draw) -> PerRecord:
        def in_group(records: Array) -> Array:
            key = jax.random.fold_in(draw.key, _RULES_STREAM)
            key = jax.random.fold_in(key, draw.group[records[0]])
            return self.function(draw.lives[records], jax.random.key_data(key))

        found = jax.vmap(in_group)(self.records)
        return ends.at[self.records].set(jnp.minimum(ends[self.records], found))


def endings_of(monitoring: Monitoring) -> tuple[Ending, ...]:
    units, endings = np.array(monitoring.units), list[Any]()
    if monitoring.failures:
        endings.append(AfterFailures((units.cumsum() - units + monitoring.failures).astype(float)))
    if monitoring.staggered:
        endings.append(StaggeredStart(cast(Any, np.float64(monitoring.staggered))))
    if monitoring.removals:
        rules: list[Any] = [Progressive(row) for row in monitoring.removals]
        endings += _by_function(rules, units)
    return (*endings, *_by_function(monitoring.rule or (), units))


class Progressive(NamedTuple):
    """Progressive Type-II censoring: at each failure, some working units are removed at random."""

    removals: tuple[int, ...]

    def __call__(self, lives: Array, key: Array, /) -> ArrayLike:
        order = jnp.argsort(jax.random.uniform(key, lives.shape))
        shuffled = lives[order]

        def next_failure(state: tuple[Array, Array], removals: Array) -> tuple[Any, None]:
            on_test, ends = state
            failing = jnp.argmin(jnp.where(on_test, shuffled, jnp.inf))
            on_test &= jnp.arange(len(lives)) != failing
            removed = on_test & (jnp.cumsum(on_test) <= removals)
            return (on_test & ~removed, jnp.where(removed, shuffled[failing], ends)), None

        first = jnp.ones(len(lives), bool), jnp.full_like(lives, jnp.inf)
        ends = jax.lax.scan(next_failure, first, jnp.array(self.removals))[0][1]
        return ends[jnp.argsort(order)]


def _by_function(rules: Sequence[Rule], units: np.ndarray) -> list[ByFunction]:
    members: dict[tuple[Rule, int], list[Any]] = {}
    for rule, size, stop in zip(rules, units.tolist(), units.cumsum(), strict=False):
        members.setdefault((rule, size), []).append(np.arange(stop - size, stop))
    return [ByFunction(_traced(*alike), cast(Any, np.stack(r))) for alike, r in members.items()]


def _traced(rule: Rule, units: int) -> FrozenFunction:
    try:
        function = freeze(functools.partial(_with_key, rule), np.ones(units), np.ones(2))
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise CyaltError(
            f"JAX cannot trace the rule for a group of {units} units. It takes (lives, key) and "
            "returns one time, or one for each unit. Write it with jax.numpy, and jnp.where in "
            f"place of `if`. {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    return function


def _with_key(rule: Rule, lives: Array, words: Array) -> Array:
    """A frozen function takes only floats, so the key comes as its two words."""
    key = jax.random.wrap_key_data(words.astype("uint32"), impl="threefry2x32")
    with jax.threefry_partitionable(True):
        return jnp.broadcast_to(jnp.asarray(rule(lives, key), float), lives.shape)
