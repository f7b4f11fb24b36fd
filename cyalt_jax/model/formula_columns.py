"""The columns that a formula's terms make of a design's stress variables, and their names."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from cyalt_jax.arrays import EitherArray
from cyalt_jax.data.variables import category_of
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.formula_syntax import MOST_TERMS, Term, Variable
from cyalt_jax.model.links import KELVIN_PER_EV, to_kelvin

_POWERS = {1.0: "", 2.0: "squared", 3.0: "cubed"}
_DOMAINS = {
    "arrhenius": "a temperature above 0 kelvin",
    "log": "a positive level",
    "logit": "a share strictly between 0 and 1 (for percentages, write logit(x, percent))",
    "sqrt": "a level of 0 or more",
    "reciprocal": "a level other than 0",
}


class Source(NamedTuple):
    """Where a variable is in a stress level, and the level of each category that it has.

    A numeric variable has categories too, if a term asks for them. A factor takes no other level.
    """

    position: int
    categories: Mapping[str, float]
    is_numeric: bool
    is_factor: bool


def columns_of(terms: Sequence[Term], sources: Mapping[str, Source]) -> dict[str, Term]:
    """Each slope's name and column: a product of numbers, and of indicators for any factors."""
    terms = [tuple(_as_declared(variable, sources) for variable in term) for term in terms]
    present = {frozenset(), *(frozenset(map(_without_baseline, term)) for term in terms)}
    baselines = {v.name: v.option for t in terms for v in t if v.function == "factor" and v.option}
    columns: dict[str, Term] = {}
    for term in terms:
        choices = []
        for variable in term:
            if variable.function != "factor" or variable.name not in sources:
                choices.append([variable])
                continue
            labels = list(sources[variable.name].categories)
            baseline = category_of(baselines.get(variable.name, labels[0]), labels, variable.name)
            # As in R: x + x:vendor gives differences from the baseline, and x:vendor every slope.
            if frozenset(map(_without_baseline, set(term) - {variable})) in present:
                labels.remove(baseline)
            if not labels:
                raise CyaltError(
                    f"The factor {variable.name} has only the category {baseline}. Leave it out, "
                    "or give a design that has its other categories."
                )
            choices.append([Variable(variable.name, "==", label) for label in labels])
        if len(columns) + math.prod(map(len, choices)) > MOST_TERMS:
            raise CyaltError(
                f"With {written(term)}, the formula has more than {MOST_TERMS} slopes. Use "
                "factors with fewer categories."
            )
        # As in R, the first factor's categories change fastest.
        for backwards in itertools.product(*choices[::-1]):
            name = "_x_".join(map(_identifier, backwards[::-1]))
            spellings = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(2)))
            free = next(each for each in spellings if each not in columns and each != "alpha0")
            columns[free] = backwards[::-1]
    return columns


def value_of(
    variable: Variable, source: Source, stress: EitherArray, xp: ModuleType
) -> EitherArray:
    """The variable at stress[..., variable]."""
    x = stress[..., source.position]
    match variable.function:
        case "==":
            return xp.where(x == source.categories[variable.option], 1.0, 0.0)
        case "arrhenius":
            x = KELVIN_PER_EV / to_kelvin(x, variable.option)
        case "logit":
            x = xp.log(x) - xp.log((100 if variable.option == "percent" else 1) - x)
        case "log":
            x = xp.log(x)
        case "sqrt":
            x = xp.sqrt(x)
        case "reciprocal":
            x = 1 / x
    return x ** (int(variable.power) if variable.power.is_integer() else variable.power)


def require_in_domain(variable: Variable, source: Source, levels: np.ndarray) -> None:
    """Raise unless the variable has a value at each of levels[row, variable]."""
    given = levels[:, source.position]
    if source.is_factor and variable.is_categorical:
        valid = np.isin(given, list(source.categories.values()))
        rule = f"The factor {variable.name} must be one of {', '.join(source.categories)}"
    else:
        with np.errstate(all="ignore"):
            base = np.asarray(value_of(variable._replace(power=1.0), source, levels, np))
            valid = np.isfinite(base) & ((base > 0) | (variable.function != "arrhenius"))
            needs = _DOMAINS.get(variable.function)
            if valid.all():
                valid = np.isfinite(value_of(variable, source, levels, np))
                needs = "a level at which that power exists"
        rule = f"{variable.written()} needs {needs}"
    if not valid.all():
        raise CyaltError(
            f"{rule}, but {variable.name} is {given[~valid][0]:g}. Check the levels and their "
            "unit, or change the term."
        )


def written(term: Term) -> str:
    return ":".join(variable.written() for variable in term)


def _as_declared(variable: Variable, sources: Mapping[str, Source]) -> Variable:
    """A plain name is a factor if the design gives it categories."""
    source = sources.get(variable.name)
    if source is None or (source.is_numeric and not variable.is_categorical):
        return variable
    labels = list(source.categories)
    if variable.function == "==":
        return variable._replace(option=category_of(variable.option, labels, variable.name))
    if variable.function == "factor" or variable == Variable(variable.name):
        return variable._replace(function="factor")
    raise CyaltError(
        f"{variable.written()} needs numbers, but {variable.name} is a factor, with the categories "
        f"{', '.join(labels):.200}. Use it as one or the other."
    )


def _without_baseline(variable: Variable) -> Variable:
    return variable._replace(option="") if variable.function == "factor" else variable


def _identifier(variable: Variable) -> str:
    """Such as log_voltage, celsius_squared or vendor_B."""
    if variable.is_categorical:
        words = [variable.name, variable.option if variable.function == "==" else ""]
    else:
        power = _POWERS.get(variable.power, f"power {variable.power:g}")
        words = [variable.function, variable.name, power]
    text = re.sub(r"(?<= )-(?=[\d.]| ?$)", " minus ", " ".join(words)).replace("+", " plus ")
    return "_".join(re.findall(r"\w+", text)) or "slope"
