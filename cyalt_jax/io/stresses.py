"""Stress profiles from the cells that state them."""

from collections.abc import Sequence
from typing import NamedTuple

from cyalt_jax.io import stored
from cyalt_jax.io.grid import Row, Value
from cyalt_jax.io.table import Table
from cyalt_jax.io.vocabulary import CYCLE, STRESSES, TEMPERATURES, plain, temperature_unit
from cyalt_jax.model.profile_base import Profile
from cyalt_jax.model.profiles import Constant, Cyclic


class Setting(NamedTuple):
    """One number of a profile, with the words that name it and the cell that holds it."""

    role: str
    header: str
    value: Value
    row: Row
    column: int


class StressColumns:
    """The profile on each row of a table that has its stresses in columns."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._columns = table.columns(*STRESSES, *CYCLE)
        self._described = table.column("profile")
        self._known: dict[tuple[Value, ...], Profile | None] = {}
        self.names = stored.stress_names(table) or stress_names(self._settings(table.header))

    def profile(self, row: Row) -> Profile | None:
        key = tuple(row[column] for column in (*self._columns, self._described))
        if key not in self._known:
            self._known[key] = (
                profile_from(self._table, self._settings(row))
                if self._described is None
                else stored.profile_from(self._table, row, self._described)
            )
        return self._known[key]

    def _settings(self, row: Row) -> list[Setting]:
        roles, headers = self._table.roles, self._table.headers
        return [Setting(str(roles[at]), headers[at], row[at], row, at) for at in self._columns]


def profile_from(table: Table, settings: Sequence[Setting]) -> Profile | None:
    if not settings:
        return None
    _check_combination(table, settings)
    place = settings[0].row, settings[0].column
    if settings[0].role not in CYCLE:
        return Constant([_level(table, setting) for setting in _ordered(settings)])
    cycle = {
        setting.role: _level(table, setting)
        for setting in settings
        if setting.role != "period" or setting.value != ""
    }
    with table.blaming(*place):
        return Cyclic(**cycle)


def stress_names(settings: Sequence[Setting]) -> tuple[str, ...] | None:
    if any(setting.role in CYCLE for setting in settings):
        return tuple(_cycle_units(settings)) or None
    if [setting.role for setting in settings] in ([], ["stress"]):
        return None
    return tuple(
        plain(setting.header) if setting.role == "stress" else setting.role
        for setting in _ordered(settings)
    )


def _ordered(settings: Sequence[Setting]) -> list[Setting]:
    return sorted(settings, key=lambda each: (STRESSES.index(each.role), plain(each.header)))


def _cycle_units(settings: Sequence[Setting]) -> set[str]:
    levels = (setting for setting in settings if setting.role in ("floor", "ceiling"))
    return {unit for setting in levels if (unit := temperature_unit(setting.header))}


def _check_combination(table: Table, settings: Sequence[Setting]) -> None:
    roles = [setting.role for setting in settings]
    names = [plain(each.header) if each.role == "stress" else each.role for each in settings]
    missing = [role for role in CYCLE[:3] if role not in roles]
    if len(set(names)) < len(names) or sum(role in TEMPERATURES for role in roles) > 1:
        problem = 'a stress is given twice. Remove one, or skip it with columns={"ignore": ...}.'
    elif not set(roles) & set(CYCLE):
        return
    elif set(roles) - set(CYCLE):
        problem = (
            "there is both a constant stress and a cycle. Keep one kind, or label the groups, "
            "skip these columns and give the profiles in stresses."
        )
    elif missing:
        problem = f"a cycle needs floor, ceiling and tau, but {missing[0]} is missing. Add it."
    elif len(_cycle_units(settings)) > 1:
        problem = "the floor and the ceiling have different units. Convert them to one."
    else:
        return
    raise table.error(problem, settings[-1].row, settings[-1].column)


def _level(table: Table, setting: Setting) -> float:
    role, _, value, row, column = setting
    if role in ("tau", "humidity") and isinstance(value, str) and value.endswith("%"):
        return table.number(row, column, value[:-1]) / (100 if role == "tau" else 1)
    return table.number(row, column, value)
