"""Stress profiles from the cells that state them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cyalt_jax.io.columns import stored
from cyalt_jax.io.columns.notation import is_number
from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.vocabulary import (
    CYCLE,
    STRESSES,
    TEMPERATURES,
    VARIABLES,
    identifier,
    plain,
    role_of,
    temperature_unit,
    tidy,
)
from cyalt_jax.io.tables.grid import Row, Value
from cyalt_jax.model.usual_link import POWER_LAWS
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profiles import Constant, Cyclic


class Setting(NamedTuple):
    """One number of a profile, with the words that name it and the cell that holds it."""

    role: str
    header: str
    value: Value
    row: Row
    column: int


class Variables(NamedTuple):
    """Counts call a known stress by its role, such as voltage, and lifetimes `as_headed`."""

    names: tuple[str, ...] | None
    as_headed: tuple[str, ...] | None = None
    categories: Mapping[str, Sequence[str]] = {}


class StressColumns:
    """The profile on each row of a table that has its stresses in columns."""

    def __init__(self, table: Table, rows: Sequence[Row]) -> None:
        self._table = table
        listed = "stress_names" in table.roles
        self.columns = list(table.variables) if listed else table.columns(*VARIABLES, *CYCLE)
        self._described = table.column("profile")
        self._codes: dict[int, dict[str, float]] = {}
        categories = stored.categories(table)
        for column in (at for at in self.columns if _is_factor(table, at, rows)):
            table.roles[column] = "factor"
            name = _name(table, self._setting(table.header, column))
            categories[name], self._codes[column] = _coded(
                table, column, rows, categories.get(name)
            )
        settings = [self._setting(table.header, at) for at in self.columns]
        names = stored.stress_names(table) or stress_names(table, settings)
        constant = settings and not table.stored and not table.columns(*CYCLE)
        headed = tuple(_as_headed(table, s) for s in _ordered(table, settings)) if constant else ()
        distinct = headed and len(set(headed)) == len(headed)
        self.variables = Variables(names, headed if distinct else None, categories)

    def profile(self, row: Row) -> Profile | None:
        if self._described is not None:
            return stored.profile_from(self._table, row, self._described)
        return profile_from(self._table, [self._setting(row, at) for at in self.columns])

    def _setting(self, row: Row, column: int) -> Setting:
        value = self._codes.get(column, {}).get(row.text(column), row[column])
        return Setting(
            str(self._table.roles[column]), self._table.headers[column], value, row, column
        )


def _is_factor(table: Table, column: int, rows: Sequence[Row]) -> bool:
    if table.roles[column] != "stress" or table.stored:
        return table.roles[column] == "factor"
    if any(is_number(row[column]) for row in rows):
        return False
    return table.is_named(column) or not any(row.text(column)[:1].isdigit() for row in rows)


def _coded(
    table: Table, column: int, rows: Sequence[Row], stated: Sequence[str] | None
) -> tuple[Sequence[str], dict[str, float]]:
    """A factor's categories in alphabetical order, and the position of each cell's text."""
    spellings: dict[str, str] = {}
    of_text: dict[str, str] = {}
    for row in rows:
        if (text := row.text(column)) in of_text:
            continue
        name = stored.label_from(text) if table.stored else tidy(text)
        if (name not in stated) if stated else (not table.stored and table.is_missing(text)):
            problem = "the category is missing. Fill it in on every row, or pass"
            raise table.error(f"{problem} {table.naming('ignore', column)}.", row, column)
        of_text[text] = spellings.setdefault(name if table.stored else plain(name), name)
    categories = stated or sorted(spellings.values())
    positions = {name: float(at) for at, name in enumerate(categories)}
    return categories, {text: positions[name] for text, name in of_text.items()}


def profile_from(table: Table, settings: Sequence[Setting]) -> Profile | None:
    if not settings:
        return None
    _check_combination(table, settings)
    place = settings[0].row, settings[0].column
    if settings[0].role not in CYCLE:
        return Constant([_level(table, setting) for setting in _ordered(table, settings)])
    cycle = {
        setting.role: _level(table, setting)
        for setting in settings
        if setting.role != "period" or setting.value != ""
    }
    with table.blaming(*place):
        return Cyclic(**cycle)


def stress_names(table: Table, settings: Sequence[Setting]) -> tuple[str, ...] | None:
    if any(setting.role in CYCLE for setting in settings):
        return tuple(_cycle_units(settings)) or None
    if [setting.role for setting in settings] in ([], ["stress"]) and not table.variables:
        return None
    return tuple(_name(table, setting) for setting in _ordered(table, settings))


def _name(table: Table, setting: Setting) -> str:
    if setting.column in table.variables and setting.role not in TEMPERATURES:
        return table.variables[setting.column]
    return plain(setting.header) if setting.role in ("stress", "factor") else setting.role


def _as_headed(table: Table, setting: Setting) -> str:
    keeps_name = setting.role in (*TEMPERATURES, "factor") or setting.column in table.variables
    name = identifier(setting.header)
    # The usual link goes by the name, so a voltage that is headed "Bias" is called a voltage.
    hides_role = setting.role in POWER_LAWS and role_of(name) != setting.role
    return _name(table, setting) if keeps_name or hides_role else name


def _ordered(table: Table, settings: Sequence[Setting]) -> list[Setting]:
    """Known stresses first, and then the others in the order in which they were named."""
    named = [*table.options.named, *(plain(table.header.text(at)) for at in table.variables)]

    def place(setting: Setting) -> tuple[int, int, str]:
        header = plain(table.header.text(setting.column))
        kind = STRESSES.index("stress" if setting.role == "factor" else setting.role)
        return kind, named.index(header) if header in named else len(named), plain(setting.header)

    return (
        sorted(settings, key=place)
        if settings[1:] and "stress_names" not in table.roles
        else list(settings)
    )


def _cycle_units(settings: Sequence[Setting]) -> set[str]:
    levels = (setting for setting in settings if setting.role in ("floor", "ceiling"))
    return {unit for setting in levels if (unit := temperature_unit(setting.header))}


def _check_combination(table: Table, settings: Sequence[Setting]) -> None:
    roles = [setting.role for setting in settings]
    names = [_name(table, setting) for setting in settings]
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
    if value == "":
        name = "temperature" if role in TEMPERATURES else role
        problem = f"the cell is empty. Give the {name} at which these units were tested."
        raise table.error(problem, row, column)
    if role in ("tau", "humidity") and isinstance(value, str) and value.endswith("%"):
        return table.number(row, column, value[:-1]) / (100 if role == "tau" else 1)
    return table.number(row, column, value)
