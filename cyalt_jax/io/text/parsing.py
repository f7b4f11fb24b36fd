"""Numbers, nulls, stresses and models from text. It is parsed, and never run as code."""

import ast
import keyword
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

import cyalt_jax as cy
from cyalt_jax import validation
from cyalt_jax.io.text.link_choice import link_of, squeezed
from cyalt_jax.model.links import TEMPERATURE_UNITS

_LONGEST = 400
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt}
_PROFILES = {
    "constant": cy.Constant,
    "cyclic": cy.Cyclic,
    "multicyclic": cy.MultiCyclic,
    "steps": cy.Steps,
    "ramp": cy.Ramp,
}
_DISTRIBUTIONS = {
    "lognormal": cy.LogNormal,
    "weibull": cy.Weibull,
    "loglogistic": cy.LogLogistic,
    "exponential": cy.Exponential,
    "gamma": cy.Gamma,
    "generalized-gamma": cy.GeneralizedGamma,
    "birnbaum-saunders": cy.BirnbaumSaunders,
    "burr": cy.Burr,
}

Expression = Callable[[Mapping[str, Any]], Any]


def numbers(texts: Iterable[str], what: str, words: Sequence[str] = ()) -> list[Any]:
    """Comma-separated numbers, among which `words` may stand."""
    parts = [part.strip().lower() for text in texts for part in text.split(",")]
    for part in parts:
        if re.fullmatch(r"0\d\d", part):
            raise cy.CyaltError(f"Commas separate the values of {what}: write 25000, not 25,000.")
    return [part if part in words else _number(part, what) for part in parts]


def assignments(texts: Iterable[str], what: str) -> dict[str, float]:
    """Values by name, from pieces such as "sigma=0.2, alpha1=-1"."""
    values: dict[str, float] = {}
    for part in (part for text in texts for part in re.split("[,;]", text)):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals or name in values:
            raise cy.CyaltError(
                f"Write {what} as name=value, each name once, not {part.strip()!r}."
            )
        values[name] = _number(value, f"{name} in {what}")
    return values


def hypothesis(text: str, model: cy.LifetimeModel, known: Mapping[str, float]) -> cy.Hypothesis:
    """Equations separated by commas, such as "alpha1 = 0" or "alpha0 + 0.2 * alpha1 = 11"."""
    # A cause such as "2" or "wear-out" gives its parameters names that Python cannot parse.
    names, source = {name: name for name in model.parameters}, text.replace("^", "**")
    for position, odd in enumerate(sorted(model.parameters, key=len, reverse=True)):
        if not (odd.isascii() and odd.isidentifier()) or keyword.iskeyword(odd):
            names[f"_{position}"] = odd
            source = re.sub(rf"(?<![\w.]){re.escape(odd)}(?!\w)", f"_{position}", source)
    sides = [re.split("==?", part) for part in re.split("[,;]", source)]
    if len(text) > _LONGEST or any(len(pair) != 2 for pair in sides):
        raise cy.CyaltError(
            f'Cannot read the null {text!r:.80}. Write equations, as in "alpha1=0, sigma=0.2".'
        )
    trees = [[_tree(side, "the null") for side in pair] for pair in sides]
    formulas = [[_formula(tree, names) for tree in pair] for pair in trees]
    values = {}
    for (first, second), (left, right) in zip(trees, formulas, strict=True):
        for name, other, value in ((first, second, right), (second, first, left)):
            if isinstance(name, ast.Name) and not _uses_parameters(other, names):
                values[names[name.id]] = float(value({}))
    label = " ".join(text.split())
    if len(values) == len(trees):
        return cy.Hypothesis(values, known=known, label=label)
    return cy.Hypothesis(
        lambda params: [left(params) - right(params) for left, right in formulas],
        known=known,
        label=label,
    )


def profile(text: str, unit: str | None = None) -> cy.Profile:
    """A level, levels with commas, or a call such as "cyclic(0, 0.27, tau=0.5)".

    A leading temperature such as 55C or 328K is converted to `unit`.
    """
    if match := re.match(r"\s*([-+]?[\d.]+)\s*°?\s*([CKF])\b", text, re.IGNORECASE):
        if unit is None:
            raise cy.CyaltError(
                f"{text!r} is a temperature, but the data state no temperature unit. Add --unit."
            )
        stated = next(name for name in TEMPERATURE_UNITS if name[0] == match[2].lower())
        (offset, factor), (own_offset, own_factor) = (
            TEMPERATURE_UNITS[stated],
            TEMPERATURE_UNITS[unit],
        )
        kelvin = (_number(match[1], "the temperature") + offset) * factor
        text = f"{kelvin / own_factor - own_offset:.12g}{text[match.end() :]}"
    if re.search(r"\d\s*°?\s*[CKF]\b", text, re.IGNORECASE):
        raise cy.CyaltError(
            f"Write the levels in {text!r:.80} as plain numbers, in the data's unit."
        )
    if re.match(r"\s*(floor|ceiling|tau)\s*=", text):
        text = f"cyclic({text})"
    tree = _tree(text, "the stress")
    try:
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
            return cy.Constant(ast.literal_eval(tree))
        kind = _named(tree.func.id, _PROFILES, "stress profile")
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in tree.keywords}
        return kind(*map(ast.literal_eval, tree.args), **keywords)
    except (TypeError, ValueError, OverflowError):
        raise cy.CyaltError(
            f"Cannot read the stress {text!r:.80}. Write a number, cyclic(floor, ceiling, tau), "
            "steps([levels], [changes]), ramp(start, rate) or multicyclic([levels], [shares])."
        ) from None


def model_of(distribution: str, link: str | None, unit: str | None, design: cy.Design) -> cy.Model:
    """`link` is a name or a formula. With none, the usual one for the design's stresses."""
    chosen = link_of(link, design, temperature_unit(design, unit), unit and unit.lower())
    return cy.Model(_distribution(str(distribution)), chosen)._bound_to(design)


def by_cause(text: str, causes: Sequence[str]) -> dict[str, str]:
    """Each cause's distribution, from one name or from "wear=weibull, shock=exponential"."""
    if "=" not in text:
        return dict.fromkeys(causes, text)
    # A cause's name may hold a comma, but a distribution's does not.
    pairs = re.findall(r"\s*(.+?)\s*=([^,;=]*)(?:[,;]|$)", text)
    spelt = {cause.casefold(): cause for cause in causes} | {cause: cause for cause in causes}
    chosen = {spelt.get(cause, spelt.get(cause.casefold())): name for cause, name in pairs}
    if len(causes) < 2 or len(pairs) != len(causes) or set(chosen) != set(causes):
        example = ",".join(f"{cause}=weibull" for cause in causes)
        remedy = f", or one for each cause, as in {example!r:.200}" if causes[1:] else ""
        problem = "does not match the causes" if remedy else "needs two or more causes of failure"
        raise cy.CyaltError(f"{text!r:.80} {problem} in the data. Give one distribution{remedy}.")
    return {cause: chosen[cause] for cause in causes}


def _distribution(text: str) -> cy.Distribution:
    """A family, "WEAK+MAIN" for a mixture of two, or "limited-" before either."""

    def family(name: str) -> cy.Distribution:
        spelt = name.strip().lower().replace("generalised", "generalized")
        return _named(spelt, _DISTRIBUTIONS, "distribution")()

    limited = re.match(r"\s*limited[-_ ]", text, re.IGNORECASE)
    weak, mixed, main = text[limited.end() if limited else 0 :].partition("+")
    distribution = cy.Mixture(family(weak), family(main)) if mixed else family(weak)
    return cy.LimitedFailure(distribution) if limited else distribution


def temperature_unit(design: cy.Design, stated: str | None) -> str | None:
    in_file = next((name for name in design.stress_names or () if name in TEMPERATURE_UNITS), None)
    if stated is None:
        return in_file
    validation.choice(stated := stated.lower(), TEMPERATURE_UNITS, "temperature unit")
    if in_file not in (None, stated):
        raise cy.CyaltError(f"The file's temperatures are in {in_file}. Leave out --unit {stated}.")
    return stated


def _named(name: Any, options: Mapping[str, Any], what: str) -> Any:
    spelt = next((option for option in options if squeezed(option) == squeezed(str(name))), name)
    return options[validation.choice(spelt, options, what)]


def _number(text: str, what: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise cy.CyaltError(f"Expected a number for {what}, but got {text!r:.40}.")
    return value


def _tree(text: str, what: str) -> ast.expr:
    try:
        return ast.parse(text.replace("−", "-").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise cy.CyaltError(
            f"Cannot read {text.strip()!r:.80} in {what}. Check its spelling."
        ) from None


def _uses_parameters(tree: ast.expr, names: Mapping[str, str]) -> bool:
    return any(isinstance(n, ast.Name) and n.id in names for n in ast.walk(tree))


def _formula(tree: ast.expr, names: Mapping[str, str]) -> Expression:
    match tree:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            constant = _number(str(value), "the null")
            return lambda _: constant
        case ast.Name(id=name):
            parameters = dict.fromkeys(names.values())
            return operator.itemgetter(
                validation.choice(names.get(name, name), parameters, "parameter")
            )
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            function, operands = _OPERATORS[type(op)], [operand]
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            function, operands = _OPERATORS[type(op)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            function, operands = _FUNCTIONS[name], [argument]
        case _:
            raise cy.CyaltError(
                f"A null cannot contain {ast.unparse(tree)!r:.60}. Use parameters, numbers, "
                f"+ - * / ^ and {', '.join(_FUNCTIONS)}."
            )
    parts = [_formula(operand, names) for operand in operands]
    return lambda params: function(*(part(params) for part in parts))
