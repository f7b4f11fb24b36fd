"""Stress variables and their categories, found by the names that a user gives them."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError

# What a name can stand for, if the data have no variable of that name. None implies another unit.
_SYNONYMS = {
    "temp": ("temperature", "celsius", "kelvin", "fahrenheit"),
    "temperature": ("temp", "celsius", "kelvin", "fahrenheit"),
    "voltage": ("volts",),
    "volts": ("voltage",),
    "current": ("amps",),
    "amps": ("current",),
    "humidity": ("rh", "relative_humidity"),
    "rh": ("humidity", "relative_humidity"),
}


def position_of(name: str, names: Sequence[str], where: str) -> int:
    """Which of `names` is meant. Case and punctuation count only if they tell two apart."""
    if name not in names:
        for spellings in ([_loose(name)], _SYNONYMS.get(_loose(name), ())):
            if len(alike := [each for each in names if _loose(each) in spellings]) == 1:
                return position_of(alike[0], names, where)
    if names.count(validation.choice(name, names, f"stress variable in {where}:")) > 1:
        raise CyaltError(f"Two stress variables are named {name!r}. Rename one.")
    return names.index(name)


def category_of(value: object, labels: Sequence[str], name: str) -> str:
    """The label that `value` stands for: 2, 2.0 and "2" all find the category "2"."""
    if not (isinstance(value, str) and value in labels):
        alike = [label for label in labels if _plain(label) == _plain(value)]
        value = alike[0] if len(alike) == 1 else value
    return validation.choice(value, labels, f"category of {name}:")


def levels_tested(design: Design) -> Float[np.ndarray, "row stress"]:
    """Every level that some units were under."""
    levels, shares = np.asarray(design.layout.levels), np.asarray(design.layout.shares)
    held = (shares > 0).any(1, keepdims=True) if levels.shape[1] == 1 else shares > 0
    return levels[np.broadcast_to(held, levels.shape[:-1])]


def _loose(name: object) -> str:
    return re.sub(r"[\W_]+", "_", str(name).casefold()).strip("_")


def _plain(value: object) -> float | str:
    try:
        return float(str(value))
    except ValueError:
        return str(value).strip().casefold()
