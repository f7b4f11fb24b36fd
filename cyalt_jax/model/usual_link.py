"""The link that a design's stress variables call for, where the user names none."""

from collections.abc import Sequence

import numpy as np

from cyalt_jax.data.design import Design
from cyalt_jax.data.monitoring import Monitoring
from cyalt_jax.data.variables import levels_tested
from cyalt_jax.model.formula import Formula
from cyalt_jax.model.formula_syntax import quoted
from cyalt_jax.model.links import (
    TEMPERATURE_UNITS,
    Arrhenius,
    Link,
    LogLinear,
    NoStress,
    TemperatureHumidity,
)

TEMPERATURES = (*TEMPERATURE_UNITS, "temperature")
# Life is usually a power of these.
POWER_LAWS = ("voltage", "current", "humidity")

# What kind of stress each variable is, such as "celsius" or "voltage", where that is known.
Roles = Sequence[str | None]


def usual_link(design: Design, roles: Roles, unit: str | None, stated: str | None = None) -> Link:
    """`unit` is that of the design's temperature, and `stated` the one that the user gave."""
    levels, is_heated = design.layout.levels, bool(set(roles) & set(TEMPERATURES))
    variables = levels.shape[-1]
    if not design.categories:
        if variables == 1 and not np.any(levels):
            return NoStress()
        if (unit or is_heated) and list(roles[1:]) in ([], ["humidity"]):
            return (Arrhenius if variables == 1 else TemperatureHumidity)(unit=unit)
        # Both are linear in each stress. Counts call the slopes alpha1, alpha2 and so on.
        all_vary = np.ptp(levels_tested(design), axis=0).all()
        keeps_numbers = len(roles) < 2 or (all_vary and not isinstance(design, Monitoring))
        if keeps_numbers and not is_heated and not set(roles) & set(POWER_LAWS):
            return LogLinear(stresses=variables)
    return Formula(usual_formula(design, roles), unit=stated)


def usual_formula(design: Design, roles: Roles) -> str:
    """Arrhenius in temperature, a power of voltage, current and humidity, and otherwise linear."""
    terms: list[str] = []
    variables = design.stress_names or (), roles, levels_tested(design).T
    for name, role, levels in zip(*variables, strict=False):
        is_number = name not in design.categories
        if levels.min() == levels.max():
            continue
        if is_number and role in TEMPERATURES:
            terms.insert(0, f"arrhenius({quoted(name)})")
        elif is_number and role in POWER_LAWS and levels.min() > 0:
            terms.append(f"log({quoted(name)})")
        else:
            terms.append(quoted(name))
    return " + ".join(terms) or "1"
