"""The stress of each record, as a user gives it, and the groups that follow from that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cyalt_jax import validation
from cyalt_jax.data.monitoring import Monitoring, at_constant_levels
from cyalt_jax.errors import CyaltError
from cyalt_jax.stress.profile_base import Profile
from cyalt_jax.stress.profile_checks import as_profile


def grouped(
    stresses: Any,
    stress_names: Sequence[str] | None,
    groups: Sequence[str] | None,
    units: Int[np.ndarray, " record"],
    last_seen: Float[np.ndarray, " record"],
) -> tuple[Monitoring, Int[np.ndarray, " record"]]:
    """A group for each distinct stress and label, in the order of stress, and each record's."""
    records, profiles = len(units), None
    categories: dict[str, list[str]] = {}
    if isinstance(stresses, Mapping) or hasattr(stresses, "columns"):
        if stress_names is not None:
            raise CyaltError("The stresses have names already. Leave out stress_names.")
        stress_names, levels, categories = _from_columns(stresses, records)
    elif _holds_profiles(stresses):
        profiles, levels = _distinct_profiles(stresses, records)
    else:
        levels = _from_numbers(0.0 if stresses is None else stresses, records)
    given = None if groups is None else per_record(groups, records, "groups").astype(str)
    keys = levels if given is None else np.column_stack([levels, _codes(given)[1]])
    first, group = _distinct_rows(keys)

    sizes, until = np.bincount(group, units).astype(int), np.zeros(len(first))
    np.maximum.at(until, group, last_seen)
    labels = list(map(str, range(1, len(first) + 1))) if given is None else given[first].tolist()
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise CyaltError(
            f"The group {twice!r} has more than one stress. Give each stress a label of its own, "
            "or leave out `groups`."
        )
    names: dict[str, Any] = {"stress_names": stress_names, "categories": categories}
    if profiles is None:
        return at_constant_levels(levels[first], sizes, until, labels, **names), group
    chosen = [profiles[int(position)] for position in levels[first, 0]]
    return Monitoring(chosen, sizes.tolist(), until=until.tolist(), labels=labels, **names), group


def per_record(values: Any, records: int, what: str) -> np.ndarray:
    """`values` with an entry for each record. A lone value stands for all."""
    validation.require_concrete(values, what)
    array = np.asarray(values, None if hasattr(values, "dtype") else object)
    if array.shape not in ((), (records,)):
        raise CyaltError(
            f"{what} has the shape {array.shape}, but there are {records} records. Give one value "
            "for each record."
        )
    return np.broadcast_to(array, records)


def _from_columns(
    table: Any, records: int
) -> tuple[list[str], Float[np.ndarray, "record stress"], dict[str, list[str]]]:
    """A column of text is a factor, and its categories are numbered in alphabetical order."""
    columns, categories = {}, {}
    for name in validation.listed(list(getattr(table, "columns", table)), "stresses"):
        column = per_record(table[name], records, f"The stress {name!r}")
        is_text = [isinstance(v, str) for v in column] if column.dtype.kind in "OU" else [False]
        if all(is_text):
            categories[str(name)], column = _codes(column.astype(str))
        elif any(is_text):
            raise CyaltError(
                f"The stress {name!r} mixes text with numbers or blanks, as in record "
                f"{is_text.index(not is_text[0])} (counted from 0). Give one or the other."
            )
        columns[str(name)] = validation.numbers(column, f"The stress {name!r}")
    return list(columns), np.column_stack(list(columns.values())), categories


def _from_numbers(stresses: Any, records: int) -> Float[np.ndarray, "record stress"]:
    levels = validation.numbers(stresses, "stresses without names")
    if levels.ndim == 2 and len(levels) == records and levels.size:
        return levels
    return per_record(levels, records, "stresses")[:, None]


def _holds_profiles(stresses: Any) -> bool:
    if getattr(stresses, "dtype", object) != object:  # noqa: E721
        return False
    entries = [] if stresses is None else validation.listed(stresses, "stresses")
    return any(isinstance(entry, Profile) for entry in entries)


def _distinct_profiles(stresses: Any, records: int) -> tuple[list[Profile], np.ndarray]:
    """The profiles in the order of first appearance, and each record's position among them."""
    entries = validation.listed(stresses, "stresses")
    # Most records share one object, which is checked once.
    objects = {id(entry): entry for entry in entries}
    positions: dict[Profile, int] = {}
    found = {key: positions.setdefault(as_profile(e), len(positions)) for key, e in objects.items()}
    chosen = np.array([found[id(entry)] for entry in entries], float)
    lone = isinstance(stresses, Profile)
    return list(positions), per_record(chosen[0] if lone else chosen, records, "stresses")[:, None]


def _codes(texts: np.ndarray) -> tuple[list[str], np.ndarray]:
    distinct, codes = np.unique(texts, return_inverse=True)
    return distinct.tolist(), codes


def _distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A record for each distinct row in sorted order, and the number of each record's row."""
    order = np.lexsort(keys.T[::-1])
    is_new = np.append(True, (np.diff(keys[order], axis=0) != 0).any(1))
    group = np.empty(len(keys), int)
    group[order] = np.cumsum(is_new) - 1
    return order[is_new], group
