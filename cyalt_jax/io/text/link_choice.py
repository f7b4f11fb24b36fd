"""The link that the command fits: one that is named, a formula, or the usual one for the data."""

import re
from typing import Any

import numpy as np

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.data.variables import levels_tested
from cyalt_jax.io.columns.vocabulary import POWER_LAWS, TEMPERATURES, role_of
from cyalt_jax.model.formula_syntax import quoted

_LINKS: dict[str, type[cy.Link]] = {
    "loglinear": cy.LogLinear,
    "arrhenius": cy.Arrhenius,
    "eyring": cy.Eyring,
    "inverse-power": cy.InversePower,
    "temperature-humidity": cy.TemperatureHumidity,
    "none": cy.NoStress,
}


def link_of(text: str | None, design: cy.Design, unit: str | None, stated: str | None) -> cy.Link:
    """`unit` is that of the design's temperature, and `stated` the one that the user gave."""
    text = _usual_link(design, unit) if text is None else str(text)
    name = next((each for each in _LINKS if _bare(each) == _bare(text)), None)
    return _formula(text, design, stated) if name is None else _built_in(name, design, unit)


def _usual_link(design: cy.Design, unit: str | None) -> str:
    levels, roles = design.layout.levels, [role_of(name) for name in design.stress_names or ()]
    variables, is_heated = levels.shape[-1], bool(set(roles) & set(TEMPERATURES))
    if design.categories:
        return _usual_formula(design)
    if variables == 1 and not np.any(levels):
        return "none"
    if (unit or is_heated) and roles[1:] in ([], ["humidity"]):
        return "arrhenius" if variables == 1 else "temperature-humidity"
    if is_heated or set(roles) & set(POWER_LAWS):
        return _usual_formula(design)
    # Both are linear in each stress. Counts call the slopes alpha1, alpha2 and so on.
    all_vary = np.ptp(levels_tested(design), axis=0).all()
    keeps_numbers = len(roles) < 2 or (all_vary and not isinstance(design, cy.Monitoring))
    return "loglinear" if keeps_numbers else _usual_formula(design)


def _usual_formula(design: cy.Design) -> str:
    """Arrhenius in temperature, a power of voltage, current and humidity, and otherwise linear."""
    terms: list[str] = []
    for name, levels in zip(design.stress_names or (), levels_tested(design).T, strict=False):
        role = None if name in design.categories else role_of(name)
        if levels.min() == levels.max():
            continue
        if role in TEMPERATURES:
            terms.insert(0, f"arrhenius({quoted(name)})")
        elif role in POWER_LAWS and levels.min() > 0:
            terms.append(f"log({quoted(name)})")
        else:
            # Quotes keep a variable that is called "none" from being taken for that link.
            terms.append(quoted(name, _bare(name) in map(_bare, _LINKS)))
    return " + ".join(terms) or "1"


def _built_in(name: str, design: cy.Design, unit: str | None) -> cy.Link:
    kind, variables = _LINKS[name], design.layout.levels.shape[-1]
    taken = variables if kind is cy.LogLinear else kind.stresses
    if design.stress_names and taken and (taken != variables or design.categories):
        raise cy.CyaltError(
            f"The {name} link takes {taken} numeric stress(es), but the data have "
            f"{', '.join(design.stress_names)}. Give a formula of those that matter, such as "
            f'cy.Formula("{_usual_formula(design)}").'
        )
    options: dict[str, Any] = {"stresses": variables} if kind is cy.LogLinear else {}
    return kind(**options | ({"unit": unit} if issubclass(kind, cy.Arrhenius) else {}))


def _formula(text: str, design: cy.Design, unit: str | None) -> cy.Formula:
    # A lone word that names no variable is a misspelt link.
    if re.fullmatch(r"\s*(?!1\s*$)[\w-]+\s*", text):
        variables = design.stress_names or ("stress",)
        if _bare(text) not in map(_bare, variables) and role_of(text) is None:
            validation.choice(text, [*_LINKS, *variables], "link")
    return cy.Formula(text, unit=unit)


def _bare(text: str) -> str:
    return re.sub("[-_ ]", "", text.lower())
