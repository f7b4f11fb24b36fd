"""The use condition as it is typed: a stress, or a level for each variable by name."""

import re
from collections.abc import Iterator

import cyalt_jax as cy
from cyalt_jax.data.variables import position_of
from cyalt_jax.io.columns.vocabulary import TEMPERATURES, role_of
from cyalt_jax.io.text import parsing
from cyalt_jax.model.links import TEMPERATURE_UNITS
from cyalt_jax.model.use_conditions import condition_profile

_QUOTED = r"""(?<!\w)(?:`[^`]*`|"[^"]*"|'[^']*')"""
_ASSIGNMENT = re.compile(rf"\s*({_QUOTED}|[^=(\[]+?)\s*=(.*)", re.DOTALL)


def use_condition(
    text: str, design: cy.Design, model: cy.LifetimeModel, unit: str | None
) -> cy.Profile:
    """From "celsius=40, vendor=A", from levels in the variables' order, or as `parsing.profile`.

    `unit` is the temperature unit that the user stated.
    """
    names, pieces = design.stress_names or (), list(_pieces(text))
    read = model._variables_read(design.layout.levels.shape[-1])
    pairs = [_ASSIGNMENT.fullmatch(piece) for piece in pieces]
    given = [(_unquoted(pair[1]), pair[2]) for pair in pairs if pair]
    is_cycle = given and given[0][0] in ("floor", "ceiling", "tau") and given[0][0] not in names
    if given and not is_cycle:
        if len(given) < len(pieces) or len(dict(given)) < len(given):
            raise cy.CyaltError(
                f"Cannot read the use condition {text!r:.80}. Write name=value for each variable "
                "once, with quotes around a value that holds a comma."
            )
    elif not given and len(pieces) == len(names) and (len(names) > 1 or design.categories):
        given = list(zip(names, pieces, strict=True))
    elif len(pieces) == len(read) == 1 < len(names) and "(" not in text:
        given = [(names[min(read)], text)]
    else:
        whole = parsing.profile(text, parsing.temperature_unit(design, unit))
        return condition_profile(whole, design, read)
    return condition_profile({k: _level(k, v, design, unit) for k, v in given}, design, read)


def _level(name: str, text: str, design: cy.Design, stated: str | None) -> str | cy.Profile:
    if names := design.stress_names:
        name = names[position_of(name, names, "the use condition")]
    if name in design.categories:
        return _unquoted(text)
    if role_of(name) not in (*TEMPERATURES, "stress", None) and re.search(r"\d\W*[CKF]\b", text):
        raise cy.CyaltError(
            f"{text.strip()!r:.40} is given for {name}, which is no temperature. Name each "
            f"variable, as in {','.join(f'{each}=...' for each in names or [name])}."
        )
    return parsing.profile(text, name if name in TEMPERATURE_UNITS else stated and stated.lower())


def _pieces(text: str) -> Iterator[str]:
    """The parts between those commas or semicolons that are outside brackets and quotes."""
    if enclosed := re.fullmatch(r"\s*[(\[]([^()\[\]]*)[)\]]\s*", text):
        text = enclosed[1]
    depth = start = 0
    for mark in re.finditer(rf"{_QUOTED}|[][(),;]", text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] in ",;" and depth == 0:
            yield text[start : mark.start()]
            start = mark.end()
    if text[start:].strip():
        yield text[start:]


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text
