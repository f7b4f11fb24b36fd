"""A profile in the words of the data: the variables' names, and the labels of categories."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from cyalt_jax.stress.profile_base import Profile, changed
from cyalt_jax.stress.profiles import Constant, has_own_stress, is_plain


class NamedVariables(Protocol):
    @property
    def stress_names(self) -> tuple[str, ...] | None: ...

    @property
    def categories(self) -> Mapping[str, Sequence[str]]: ...


def described(
    profile: Profile, design: NamedVariables, shown: Collection[int] | None = None
) -> str:
    """Such as "celsius = 40, vendor = A", of the variables at the positions `shown`."""
    names = design.stress_names
    if names is None or variables_of(profile) != len(names):
        return repr(profile)
    parts = []
    for position in range(len(names)) if shown is None else sorted(shown):
        alone, labels = _narrowed(profile, position), design.categories.get(names[position], ())
        if isinstance(alone, Profile):
            text = repr(alone)
        else:
            text = labels[int(alone)] if alone in range(len(labels)) else f"{alone:.7g}"
        parts.append(f"{names[position]} = {text}")
    return ", ".join(parts)


def as_condition(
    profile: Profile, design: NamedVariables, shown: Collection[int] | None = None
) -> str:
    """The same for a sentence, in which a constant stress with no name reads "stress 55"."""
    if design.stress_names is None and is_plain(profile, Constant):
        return "stress " + ", ".join(f"{level:.7g}" for level in np.atleast_1d(profile.level))
    return described(profile, design, shown)


def variables_of(profile: Profile) -> int | None:
    """The number of stress variables in a built-in profile; None for any other."""
    if is_plain(profile, Constant):
        return len(profile.level) if isinstance(profile.level, tuple) else 1
    return None if has_own_stress(profile) else profile._levels(np.ones(1)).size


def _narrowed(profile: Profile, position: int) -> Profile | float:
    """One variable of a built-in profile: its level, if that never changes."""
    if is_plain(profile, Constant):
        return float(np.atleast_1d(profile.level)[position])
    fields: dict[str, Any] = {field: getattr(profile, field) for field in profile._stress_fields}
    if variables_of(profile) != 1:
        fields = {field: np.asarray(v)[..., position].tolist() for field, v in fields.items()}
    levels = np.unique(np.hstack([value for field, value in fields.items() if field != "rate"]))
    is_steady = len(levels) == 1 and not fields.get("rate")
    return float(levels[0]) if is_steady else changed(profile, **fields)
