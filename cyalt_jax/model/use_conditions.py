"""Conditions whose stress variables go by name: from a user's words to a profile."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cyalt_jax import validation
from cyalt_jax.data.design import Design
from cyalt_jax.data.variables import category_of, position_of
from cyalt_jax.errors import CyaltError
from cyalt_jax.stress.profile_base import Profile, Stress, changed
from cyalt_jax.stress.profile_checks import as_profile
from cyalt_jax.stress.profile_text import variables_of
from cyalt_jax.stress.profiles import Constant, is_plain

# A stress as a profile or a level, or a level, category or profile for each variable by name.
Condition = Stress | Mapping[str, float | str | Profile]


def condition_profile(at: Condition, design: Design, needed: Collection[int]) -> Profile:
    """A profile of all the design's variables. Those at the `needed` positions must be given."""
    names, given = _names(design), _by_position(at, design, needed)
    if given is None:
        return as_profile(at, "The use condition")  # type: ignore[arg-type]
    if missing := [names[position] for position in sorted(needed) if position not in given]:
        raise CyaltError(f"The use condition lacks {', '.join(missing)}. Give a level of each.")
    level, changing = np.asarray(design.layout.levels)[0, 0, 0].tolist(), {}
    for position, value in given.items():
        if isinstance(value, Profile) and is_plain(value, Constant) and not np.ndim(value.level):
            value = value.level
        if labels := design.categories.get(name := names[position]):
            level[position] = labels.index(category_of(value, labels, name))
        elif isinstance(value, Profile):
            changing[position] = as_profile(value)
        elif validation.is_traced(value):
            level[position] = value
        else:
            level[position] = validation.number(value, f"{name} in the use condition")
    if len(changing) > 1:
        raise CyaltError(
            "Only one named variable can have a profile. To change several together, give one "
            f"profile whose levels hold {', '.join(names)}, in that order."
        )
    return _widened(*changing.popitem(), level) if changing else Constant(level)


def design_naming(conditions: Sequence[Condition | None]) -> Design:
    """A stand-in for a test, with the stress variables and the categories that these mention."""
    named: list[Any] = [at for at in conditions if isinstance(at, Mapping)]
    if not named:
        first = next((at for at in conditions if at is not None), 0.0)
        unit = _one_unit(as_profile(first, "The use condition"))  # type: ignore[arg-type]
        return Design([[0.0] * unit.layout.levels.shape[-1]], [1.0], [1])
    names = validation.listed(list({name: 0 for at in named for name in at}), "The use condition")
    labels = {name: {at[name] for at in named if isinstance(at.get(name), str)} for name in names}
    categories = {name: sorted(own) for name, own in labels.items() if own}
    return Design([[0.0] * len(names)], [1.0], [1], stress_names=names, categories=categories)


def one_unit_under(at: Condition | None, design: Design, needed: Collection[int]) -> Design:
    """The condition as a test of the design's variables, against which a model can be checked."""
    variables = design.layout.levels.shape[-1]
    profile = Constant([0] * variables) if at is None else condition_profile(at, design, needed)
    if (given := _one_unit(profile).layout.levels.shape[-1]) != variables:
        raise CyaltError(
            f"There are {variables} stress variable(s), but {profile!r} has {given}. Give a level "
            "of each."
        )
    return _one_unit(profile, design.stress_names)


def _one_unit(profile: Profile, names: Sequence[str] | None = None) -> Design:
    # A user's stress(t) is checked on numbers, even within a function that JAX is tracing.
    with jax.ensure_compile_time_eval():
        return Design([profile], [1.0], [1], stress_names=names)


def _by_position(at: Any, design: Design, needed: Collection[int]) -> dict[int, Any] | None:
    """What `at` gives for each variable, or None if it is a stress of the design as it stands."""
    names = _names(design)
    if isinstance(at, Mapping) or (design.stress_names and _is_labelled_series(at)):
        if not names:
            raise CyaltError(
                "The use condition names its variables, but the data's stresses have no names. "
                "Give plain levels, or name the stresses in stress_names."
            )
        given = {position_of(key, names, "the use condition"): at[key] for key in list(at.keys())}
        if len(given) < len(at):
            raise CyaltError("The use condition names a variable twice. Give each once.")
        return given
    if isinstance(at, Profile):
        is_lone = len(needed) == 1 < len(names) and variables_of(at) == 1
        return dict.fromkeys(needed, at) if is_lone else None
    values = validation.listed(at, "The use condition")
    if len(values) == len(names) and (design.categories or len(needed) < len(names)):
        return dict(enumerate(values))
    if len(values) == len(needed) == 1 < len(names):
        return dict.fromkeys(needed, values[0])
    return None


def _names(design: Design) -> tuple[str, ...]:
    return design.stress_names or (("stress",) if design.layout.levels.shape[-1] == 1 else ())


def _is_labelled_series(at: Any) -> bool:
    return hasattr(at, "keys") and all(isinstance(key, str) for key in list(at.keys()))


def _widened(position: int, profile: Profile, level: list[float]) -> Profile:
    """The profile of one variable, with the others held at `level`."""
    if len(level) == 1:
        return profile
    if variables_of(profile) != 1:
        raise CyaltError(
            "A named variable takes a Constant, Cyclic, MultiCyclic, Steps or Ramp of its own "
            "levels. Give any other profile as the whole condition, with a level of every variable."
        )

    def among_others(value: Any, others: list[float]) -> tuple[Any, ...]:
        if np.ndim(value):
            return tuple(among_others(each, others) for each in value)
        return (*others[:position], value, *others[position + 1 :])

    level, zeros = [1.0 * each for each in level], [0.0] * len(level)
    fields = {
        field: among_others(getattr(profile, field), zeros if field == "rate" else level)
        for field in profile._stress_fields
    }
    return changed(profile, **fields)
