"""The link that the command fits: one that is named, a formula, or the usual one for the data."""

import re
from typing import Any

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.io.columns.vocabulary import role_of
from cyalt_jax.model.usual_link import Roles, usual_formula, usual_link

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
    if text is None:
        return usual_link(design, _roles_in(design), unit, stated)
    text = str(text)
    name = next((each for each in _LINKS if _bare(each) == _bare(text)), None)
    return _formula(text, design, stated) if name is None else _built_in(name, design, unit)


def _roles_in(design: cy.Design) -> Roles:
    return [role_of(name) for name in design.stress_names or ()]


def _built_in(name: str, design: cy.Design, unit: str | None) -> cy.Link:
    kind, variables = _LINKS[name], design.layout.levels.shape[-1]
    taken = variables if kind is cy.LogLinear else kind.stresses
    if design.stress_names and taken and (taken != variables or design.categories):
        raise cy.CyaltError(
            f"The {name} link takes {taken} numeric stress(es), but the data have "
            f"{', '.join(design.stress_names)}. Give a formula of those that matter, such as "
            f'cy.Formula("{usual_formula(design, _roles_in(design))}").'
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
