"""What a test costs, and how many units a budget buys."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.life import bisect
from cyalt_jax.runtime.frozen import FrozenFunction, freeze, tracing_explained

Cost = Callable[[Array, Any], Any]
Units = Float[Any, " group"]

_MOST_UNITS = 1e9


class Budget(NamedTuple):
    """`is_open` marks the groups of a `Monitoring` whose ends stay infinite."""

    function: FrozenFunction
    limit: float
    is_open: Any

    def cost(self, units: Units, times: Sequence[Any]) -> Array:
        ends = [jnp.where(self.is_open[at], jnp.inf, row) for at, row in enumerate(times)]
        return self.function(units, ends)

    def spare(self, least: Units, shares: Units, times: Sequence[Any]) -> Array:
        """The units that can be added to `least` in these `shares`, as a smooth function."""

        def excess(fixed: Any, log_spare: Array) -> Array:
            shares, times = fixed
            return self.cost(least + jnp.exp(log_spare) * shares, times) - self.limit

        frozen = functools.partial(excess, jax.lax.stop_gradient((shares, times)))
        root = bisect(frozen, jnp.zeros(()), np.log(_MOST_UNITS), 44)
        value, slope = jax.jvp(frozen, (root,), (jnp.ones(()),))
        # This is 0, and has the root's derivative. A cost that rises in steps has none.
        change = (value - excess((shares, times), root)) / jnp.where(slope > 0, slope, jnp.inf)
        return jnp.exp(root + change)


def budget_for(
    cost: Cost | None, limit: float | None, design: Design, ends_move: bool
) -> Budget | None:
    if cost is None and limit is None:
        return None
    if not callable(cost) or limit is None:
        raise CyaltError(
            "`cost` and `budget` go together, as in "
            "cost=lambda units, inspections: 40 * units.sum() + inspections.max(), budget=5000."
        )
    units, times = np.array(design.units, float), [np.array(row) for row in design.inspections]
    is_open = np.array([np.isinf(row).any() and not ends_move for row in times])
    with tracing_explained("the cost", "take each group's units and inspection times"):
        function = freeze(functools.partial(_in_arrays, cost), units, times)
    if function.traced.out_avals[0].shape:
        raise CyaltError("The cost must be one number for the whole test. Sum it over the groups.")
    return Budget(function, validation.positive(limit, "budget"), is_open)


def require_binding(budget: Budget, units: Units, times: Sequence[Any]) -> None:
    if not np.isfinite(cost := float(budget.cost(units, times))):
        raise CyaltError(
            f"The cost of the starting design is {cost}. If it counts the time on test, give the "
            "Monitoring an end with `until`, or let `inspections` choose one."
        )
    if not budget.cost(units * _MOST_UNITS / units.sum(), times) > budget.limit:
        raise CyaltError("The budget buys any number of units. Let the cost rise with `units`.")


def _in_arrays(cost: Cost, units: Array, times: list[Array]) -> Array:
    is_table = len({len(row) for row in times}) == 1
    return jnp.asarray(cost(units, jnp.stack(times) if is_table else times), float)
