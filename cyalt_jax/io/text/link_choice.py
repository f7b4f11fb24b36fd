"""The link that the command fits: a named one, a formula in the file's columns, or the usual."""

import re
from collections.abc import Sequence
from typing import Any

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns.vocabulary import TEMPERATURES, role_of
from cyalt_jax.model.formula_syntax import terms_of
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
    name = next((each for each in _LINKS if squeezed(each) == squeezed(text)), None)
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
        if squeezed(text) not in map(squeezed, variables) and role_of(text) is None:
            validation.choice(text, [*_LINKS, *variables], "link")
    return cy.Formula(text, unit=unit)


def squeezed(text: str) -> str:
    return re.sub("[-_ ]", "", text.lower())


def variables_in(link: str | None) -> list[str]:
    """None if `link` is no formula. What is wrong with it is said when the model is built."""
    try:
        terms = terms_of(link or "1")
    except CyaltError:
        return []
    return list(dict.fromkeys(variable.name for term in terms for variable in term))


def respelt(link: str | None, names: Sequence[str] | None) -> str | None:
    """The link with a header such as `Temp (C)` replaced by the name that its column was given."""
    heat = next((name for name in names or () if name in TEMPERATURES), None)
    for variable in variables_in(link):
        found = variable in (*(names or ()), "temp", *TEMPERATURES)
        if link and heat and not found and role_of(variable) in (heat, "temperature"):
            link = re.sub(rf"`{re.escape(variable)}`|\b{re.escape(variable)}\b", heat, link)
    return link
