"""The names in a link's formula, which the command matches with a file's columns."""

import re
from collections.abc import Sequence

from cyalt_jax.errors import CyaltError
from cyalt_jax.io.columns.vocabulary import TEMPERATURES, role_of
from cyalt_jax.model.formula_syntax import terms_of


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
