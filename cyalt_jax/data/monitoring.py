"""The plan of a life test in which every failure is seen when it happens."""

import copy
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from cyalt_jax import validation
from cyalt_jax.arrays import Params, array_module
from cyalt_jax.data.design import Design, apportion, one_per_group, row_per_group
from cyalt_jax.data.layout import Alike, Layout
from cyalt_jax.data.regrouping import inspected_at
from cyalt_jax.errors import CyaltError
from cyalt_jax.stress.profile_base import Level, Profile
from cyalt_jax.stress.profiles import Constant
from cyalt_jax.summary import Summary, counted

if TYPE_CHECKING:
    import pandas as pd

PerGroup = Float[np.ndarray, " group"]
Rule = Callable[[Array, Array], ArrayLike]

_GOLDEN_RATIO = (1 + 5**0.5) / 2
# A test with no end is followed through its cycles for this many times its longest life.
_BEYOND_THE_DATA = 4
_ARGUMENTS = (
    *("stresses", "units", "until", "failures", "removals", "rule", "staggered"),
    *("labels", "stress_names", "categories"),
)


@dataclass(frozen=True, init=False, repr=False)
class Monitoring(Design):
    """Groups of units that are watched continuously, so that each failure has an exact time.

    A unit is watched until the first of the ends that `until`, `failures`, `removals` and `rule`
    give it. With none of them, every unit runs to failure.

    Args:
        stresses, units, labels, stress_names, categories: As in `Design`.
        until: The time: one for all groups, or one for each.
        failures: The number of failures in a group: one for all groups, or one for each.
        removals: For progressive Type-II censoring, the number of working units that are removed
            at random at each failure: one list for all groups, or one for each.
        rule: A function `(lives, key)` in jax.numpy, or one for each group. It takes one group's
            lives and a JAX random key, and returns when watching stops: one time, or one for each
            unit. To stop at a time, it may use only the failures that have happened by then.
        staggered: Lets the units start at random, evenly over this share of the time `until`, so
            that each is censored at an age of its own.

    Example:
        >>> cy.Monitoring([0.5, 1.0], [40, 20], failures=[20, 15]).with_total(120).failures
        (40, 30)
    """

    failures: tuple[int, ...] | None = None
    removals: tuple[tuple[int, ...], ...] | None = None
    rule: tuple[Rule, ...] | None = None
    staggered: float = 0.0
    # False for the design of some `Lifetimes`, whose `until` may be just the last time seen.
    _is_plan: bool = field(default=True, compare=False)

    def __init__(
        self,
        stresses: Sequence[Profile | Level],
        units: Sequence[int],
        *,
        until: float | Sequence[float] | None = None,
        failures: int | Sequence[int] | None = None,
        removals: Sequence[int] | Sequence[Sequence[int]] | None = None,
        rule: Rule | Sequence[Rule] | None = None,
        staggered: float = 0.0,
        labels: Sequence[str] | None = None,
        stress_names: Sequence[str] | None = None,
        categories: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        given = validation.listed(stresses, "stresses")
        groups = len(given)
        sizes = _whole(one_per_group(units, groups, "units"), "The number of units in a group")
        ends = _ends(_for_each(np.inf if until is None else until, groups, "until"))
        names = range(1, groups + 1) if labels is None else one_per_group(labels, groups, "labels")
        # The layout needs some finite time. Whoever reads it first sets one, with `ending_at`.
        is_traced = validation.is_traced((given, ends))
        finite = array_module(ends).where(ends == np.inf, 1.0, ends)
        naming: dict[str, Any] = {"stress_names": stress_names, "categories": categories}
        if is_traced or (levels := _constant_levels(given)) is None:
            super().__init__(given, [[end] for end in finite], sizes.tolist(), **naming)
        else:
            vars(self).update(_at_levels(levels, finite, naming))
        vars(self).update(
            inspections=tuple(zip(validation.as_tuple(ends), strict=True)),
            units=tuple(sizes.tolist()),
            labels=tuple(map(str, names)),
            failures=None if failures is None else _failures(failures, sizes),
            removals=None if removals is None else _removals(removals, sizes),
            rule=None if rule is None else _rules(rule, groups),
            staggered=validation.number(staggered, "staggered, a share of the test,", 0, 1),
        )
        if self.staggered and (self._stops_by_lives or (not is_traced and np.isinf(ends).any())):
            raise CyaltError(
                "A staggered start needs a test of a fixed length. Give every group a time "
                "`until`, and leave out `failures`, `removals` and `rule`."
            )

    def __getattr__(self, name: str) -> Any:
        """JAX may rebuild a design from any objects, so it is made whole only when it is read."""
        if name not in ("layout", "stresses", "inspections", "units") or "_parts" not in vars(self):
            raise AttributeError(f"A Monitoring has no attribute {name!r}.")
        numbers, groups = self._parts
        if validation.is_traced(numbers):
            return _while_traced(numbers, groups, name)
        vars(self).update(vars(_whole_again(numbers, groups)))
        return vars(self)[name]

    @property
    def until(self) -> tuple[float, ...]:
        """The latest time at which each group ends, or infinity if there is none."""
        return tuple(end for (end,) in self.inspections)

    @property
    def _stops_by_lives(self) -> bool:
        return bool(self.failures or self.removals or self.rule)

    def replace(self, **changes: Any) -> "Monitoring":
        """A copy with these `changes` to the constructor's arguments."""
        for name in changes:
            validation.choice(name, _ARGUMENTS, "argument of a Monitoring")
        return Monitoring(**({name: getattr(self, name) for name in _ARGUMENTS} | changes))

    def with_total(self, units: int) -> "Monitoring":
        """The same test with `units` in all. Each group stops at the same share of failures."""
        total = validation.whole(units, "The total number of units", len(self.units))
        # Among equal groups the odd units are spread evenly, and not all given to the first.
        ties = 1 - 1e-12 * (np.arange(len(self.units)) * _GOLDEN_RATIO % 1)
        sizes = apportion(ties * self.units, total)
        return self._with_units(sizes)

    def _with_units(self, units: Sequence[int] | np.ndarray) -> "Monitoring":
        scaled: dict[str, Any] = {}
        if self.failures:
            failures = np.floor(np.array(units) * self.failures / self.units + 0.5)
            scaled["failures"] = np.maximum(failures, 1)
        if self.removals:
            scaled["removals"] = list(map(_scaled_removals, self.removals, units))
        return self.replace(units=units, **scaled)

    def to_frame(self) -> "pd.DataFrame":
        """One row per group."""
        table = super().to_frame().drop(columns="inspections").assign(until=self.until)
        if self.failures:
            table["failures"] = self.failures
        if self.removals:
            table["removals"] = [", ".join(map(str, row)) for row in self.removals]
        if self.rule:
            table["rule"] = self._rule_names
        if self.staggered:
            table["staggered"] = self.staggered
        return table

    @property
    def _rule_names(self) -> list[str]:
        names = (getattr(rule, "__name__", "own") for rule in self.rule or ())
        return [name.replace("<lambda>", "own") for name in names]

    def summary(self) -> Summary:
        title = f"Monitoring: {sum(self.units):,} units in {counted(len(self.units), 'group')}"
        return Summary(title, table=self.to_frame())

    def _require_cells(self, what: str, remedy: str = "") -> None:
        raise CyaltError(
            f"{what} works on the cells of an inspection schedule, which continuous monitoring "
            f"does not have. {remedy or 'Give a cy.Design, with frequent inspections if need be.'}"
        )


class _Numbers(NamedTuple):
    """What JAX traces of the design of some `Lifetimes`. Profiles of one kind are stacked."""

    stresses: tuple[Profile, ...]
    until: Any
    units: Any


class _Groups(NamedTuple):
    """What it does not trace. `by_kind` lists the groups under each kind of profile."""

    by_kind: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...]
    stress_names: tuple[str, ...] | None
    categories: tuple[tuple[str, tuple[str, ...]], ...]


def _flatten(design: Monitoring) -> tuple[tuple[Any, ...], Monitoring | _Groups]:
    """A plan is static. The ends of an observed design are data, and differ from run to run."""
    if design._is_plan:
        return (), design
    if "_parts" in vars(design):
        return design._parts
    stresses, _, by_kind = zip(*design.layout.profiles, strict=True)
    numbers = _Numbers(stresses, np.array(design.until), np.array(design.units, float))
    names = design.labels, design.stress_names, tuple(design.categories.items())
    return numbers, _Groups(tuple(tuple(each.tolist()) for each in by_kind), *names)


def _unflatten(groups: Monitoring | _Groups, numbers: Sequence[Any]) -> Monitoring:
    if isinstance(groups, Monitoring):
        return groups
    design = object.__new__(Monitoring)
    vars(design).update(
        _parts=(_Numbers(*numbers), groups),
        labels=groups.labels,
        stress_names=groups.stress_names,
        categories=Params(groups.categories),
    )
    return as_observed(design)


jax.tree_util.register_pytree_node(Monitoring, _flatten, _unflatten)


def _while_traced(numbers: _Numbers, groups: _Groups, name: str) -> Any:
    if name == "stresses":
        raise AttributeError("A design that JAX is tracing has its stresses only in its layout.")
    ends: Any = jnp.asarray(numbers.until)[:, None]
    if name != "layout":
        return ends if name == "inspections" else numbers.units
    kinds: Any = zip(numbers.stresses, map(np.array, groups.by_kind), strict=True)
    profiles = tuple(Alike(profile, ends[own], own) for profile, own in kinds)
    # Only the profiles are read, and all else follows from them and the ends.
    return inspected_at(Layout(ends, ends, ends, ends, None, profiles), ends)


def _whole_again(numbers: _Numbers, groups: _Groups) -> Monitoring:
    stacks, until, units = jax.tree.map(np.asarray, numbers)
    stresses = {
        group: jax.tree.map(operator.methodcaller("item", place), stack)
        for stack, own in zip(stacks, groups.by_kind, strict=True)
        for place, group in enumerate(own)
    }
    return Monitoring(
        [stresses[group] for group in sorted(stresses)],
        np.ceil(units),
        until=until,
        labels=groups.labels,
        stress_names=groups.stress_names,
        categories=dict(groups.categories),
    )


def cycles_until(groups: Layout, ends: Float[np.ndarray, " group"]) -> int:
    """The cycles of stress to follow. A power of two seldom needs compiling for."""
    horizons = np.minimum(ends, _BEYOND_THE_DATA * np.exp(groups.log_times[:, -1]))
    periodic = (alike for alike in groups.profiles if alike.profile.period is not None)
    most = max((np.max(horizons[a.groups] / a.profile.period) for a in periodic), default=0)
    return 1 << math.ceil(max(math.log2(most), 0)) if most else 0


def as_observed(monitoring: Monitoring) -> Monitoring:
    vars(monitoring).update(_is_plan=False)
    return monitoring


def ending_at(monitoring: Monitoring, times: PerGroup) -> Monitoring:
    """The same groups, simply watched until these finite `times`."""
    simply = {"failures": None, "removals": None, "rule": None, "staggered": 0.0}
    if not all(type(stress) is Constant for stress in monitoring.stresses):
        return monitoring.replace(until=times, **simply)
    ended, layout, ends = copy.copy(monitoring), monitoring.layout, times[:, None]
    vars(ended).pop("_parts", None)
    profiles = tuple(alike._replace(times=ends[alike.groups]) for alike in layout.profiles)
    vars(ended).update(
        inspections=tuple(zip(times.tolist(), strict=True)),
        layout=replace(layout, log_times=np.log(ends), profiles=profiles),
        **simply,
    )
    return ended


def at_constant_levels(
    levels: Float[np.ndarray, "group stress"],
    units: Int[np.ndarray, " group"],
    until: PerGroup,
    labels: Sequence[str],
    **naming: Any,
) -> Monitoring:
    """`Monitoring` from checked arrays."""
    monitoring = object.__new__(Monitoring)
    vars(monitoring).update(
        _at_levels(levels, until, naming),
        inspections=tuple(zip(until.tolist(), strict=True)),
        units=tuple(units.tolist()),
        labels=tuple(labels),
    )
    return monitoring


def _at_levels(
    levels: Float[np.ndarray, "group stress"], until: PerGroup, naming: Mapping[str, Any]
) -> dict[str, Any]:
    """What a design holds of its stresses. It is quick even with a group for each of many units."""
    # A few groups stand for all in the checks: the first, and one for each code of a factor.
    names, factors = list(naming["stress_names"] or ()), naming["categories"] or ()
    columns = [column for name, column in zip(names, levels.T, strict=False) if name in factors]
    rows = np.hstack([0, *(np.unique(column, return_index=True)[1] for column in columns)])
    few = Design(levels[rows].tolist(), [1.0], [1] * len(rows), **naming)
    kind: Any = jax.tree.structure(few.stresses[0])
    ends, groups = until[:, None], len(levels)
    stacked: Any = kind.unflatten(list(levels.T)), ends, np.arange(groups)
    arrays: dict[str, Any] = {
        "log_times": np.log(ends),
        "inspected": np.ones((groups, 1), bool),
        "levels": levels[:, None, None, :],
        "shares": np.ones((groups, 1, 1)),
    }
    return vars(few) | {
        "stresses": tuple(map(kind.unflatten, levels.tolist())),
        "layout": Layout(**arrays, retained=None, profiles=(Alike(*stacked),)),
    }


def _constant_levels(stresses: list[Any]) -> Float[np.ndarray, "group stress"] | None:
    """None unless all are valid constant stresses. The slower way then names any fault."""
    try:
        levels = validation.numbers([s.level if type(s) is Constant else s for s in stresses], "")
    except CyaltError:
        return None
    return levels.reshape(len(levels), -1) if levels.ndim <= 2 and levels.size else None


def _for_each(values: Any, groups: int, what: str) -> list[Any]:
    is_lone = not isinstance(values, Sequence) and not np.ndim(values)
    return [values] * groups if is_lone else one_per_group(values, groups, what)


def _ends(values: list[Any]) -> Any:
    if validation.is_traced(values):
        return jnp.asarray([np.inf if value is None else value for value in values], float)
    is_open = np.array([value is None or np.all(value == np.inf) for value in values])
    times = [1.0 if skipped else value for skipped, value in zip(is_open, values, strict=True)]
    ends = validation.numbers(times, "until, where it is a time,")
    if ends.ndim > 1 or (ends <= 0).any():
        raise CyaltError(f"until must be a positive time for each group, but got {values!r:.80}.")
    return np.where(is_open, np.inf, ends)


def _whole(values: list[Any], what: str) -> Int[np.ndarray, " group"]:
    array = validation.numbers(values, what)
    for value in np.unique(array, axis=0):
        validation.whole(validation.number(value, what, 1, 2.0**53), what)
    return array.astype(int)


def _failures(failures: object, units: Int[np.ndarray, " group"]) -> tuple[int, ...]:
    wanted = _whole(_for_each(failures, len(units), "failures"), "The number of failures")
    if (wanted > units).any():
        at = int(np.argmax(wanted > units))
        raise CyaltError(
            f"Group {at} (counted from 0) has {counted(units[at], 'unit')}, and cannot reach "
            f"{wanted[at]} failures. `failures` counts those of each group: give fewer."
        )
    return tuple(wanted.tolist())


def _removals(removals: object, units: Int[np.ndarray, " group"]) -> tuple[tuple[int, ...], ...]:
    rows = tuple(
        tuple(
            validation.whole(n, "A number of removals") for n in validation.listed(row, "removals")
        )
        for row in row_per_group(removals, len(units), "removals")
    )
    for at, (row, size) in enumerate(zip(rows, units, strict=True)):
        if len(row) + sum(row) != size:
            raise CyaltError(
                f"Group {at} (counted from 0) has {counted(size, 'unit')}, but `removals` accounts "
                f"for {len(row)} failures and {sum(row)} removed. Those must add up to its units."
            )
    return rows


def _scaled_removals(removals: Sequence[int], units: int) -> list[int]:
    """For this many units: the same share of them removed, by the same share of the failures."""
    failures = max(round(units * len(removals) / (len(removals) + sum(removals))), 1)
    stages = np.ceil(np.arange(1, len(removals) + 1) * failures / len(removals)).astype(int) - 1
    removed = np.cumsum(removals) * (units - failures) / max(sum(removals), 1)
    return np.bincount(stages, np.diff(np.rint(removed), prepend=0)).astype(int).tolist()


def _rules(rule: object, groups: int) -> tuple[Rule, ...]:
    rules = _for_each(rule, groups, "rule")
    if not all(map(callable, rules)):
        raise CyaltError("A rule is a function, such as lambda lives, key: jnp.sort(lives)[9].")
    return tuple(rules)
