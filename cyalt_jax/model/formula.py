"""A link that is written as a formula of named stress variables."""

import copy
import math
import re
from collections.abc import Collection, Mapping
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import EitherArray, Params
from cyalt_jax.data.design import Design
from cyalt_jax.data.variables import levels_tested, position_of
from cyalt_jax.errors import CyaltError
from cyalt_jax.model.formula_columns import Source, columns_of, require_in_domain, value_of, written
from cyalt_jax.model.formula_syntax import Term, Variable, terms_of
from cyalt_jax.model.links import TEMPERATURE_UNITS, Link
from cyalt_jax.model.parameters import REAL
from cyalt_jax.model.values import Named

# A column is taken to follow from others if they leave less than this share of its length.
_COLLINEAR = 1e-9


class Formula(Link):
    """A link from named variables: the log scale is `alpha0` plus a free slope for each term.

    The slopes are named like `log_voltage`. A factor has one for each category but the first, such
    as `vendor_B`, so those are known only from a design: see `model.parameters_for(design)`.

    Args:
        text: Terms joined by "+", in the names of the design's stress variables. A term is a name,
            `arrhenius(x)`, `log(x)`, `logit(x)`, `sqrt(x)`, `1/x`, `factor(x)` or `(x == label)`, a
            power such as `log(x)^2`, or an interaction `a:b`; `a*b` is `a + b + a:b`. A name with
            spaces goes in backticks. The text is parsed, never run.
        unit: That of a temperature whose name and term state none, as in `Arrhenius`.

    Example:
        >>> list(cy.Formula("arrhenius(celsius) + log(voltage)").parameters)
        ['alpha0', 'arrhenius_celsius', 'log_voltage']
    """

    def __init__(self, text: str, *, unit: str | None = None) -> None:
        self._terms = terms_of(text)
        self.text = " + ".join(map(written, self._terms)) or "1"
        self.unit = unit and validation.choice(unit, TEMPERATURE_UNITS, "temperature unit")
        self._set_columns(self._terms, {}, len(self._names))

    @property
    def equation(self) -> str:  # type: ignore[override]
        """The log scale, as text."""
        slopes = (
            " * ".join([name, *(variable.written(self.parameters) for variable in column)])
            for name, column in self._columns.items()
        )
        return " + ".join(["alpha0", *slopes])

    def log_scale(self, stress: Array, p: Named) -> Array:
        if self._terms and not self._sources:
            raise CyaltError(
                f"{self!r} finds its variables by name, so it needs a design. Give one, or use "
                "the `model` of a fit."
            )
        level = jnp.atleast_1d(stress)
        return p["alpha0"] + sum(p[name] * self._column(name, level, jnp) for name in self._columns)

    def check(self, levels: np.ndarray, names: tuple[str, ...] | None) -> None:
        for variable in dict.fromkeys(v for column in self._columns.values() for v in column):
            require_in_domain(variable, self._sources[variable.name], np.asarray(levels))

    def __repr__(self) -> str:
        unit = f", unit={self.unit!r}" if self.unit else ""
        return f"{type(self).__name__}({self.text!r}{unit})"

    @property
    def _name(self) -> str:
        return f"Formula({self.text})"

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(variable.name for term in self._terms for variable in term))

    def _variables_read(self, variables: int) -> set[int]:
        return {source.position for source in self._sources.values()}

    def _bound_to(self, design: Design) -> "Formula":
        """A copy that knows where the design has each variable, and each factor's categories."""
        variables, names = design.layout.levels.shape[-1], design.stress_names
        if not self._terms or (names is None and self._sources):
            return self
        if names is None and not variables == len(self._names) == 1:
            raise CyaltError(
                f"{self!r} finds its variables by name, but the {variables} stress variable(s) "
                "have none. Give them in stress_names."
            )
        names = names or tuple(self._names)
        positions = {name: position_of(name, names, "the formula") for name in self._names}
        sources = {name: self._source(name, design, at) for name, at in positions.items()}
        terms = [
            tuple(self._with_unit(v, names[positions[v.name]]) for v in term)
            for term in self._terms
        ]
        bound = copy.copy(self)
        bound._set_columns(terms, sources, variables)
        return bound

    def _collinearity(self, design: Design, free: Collection[str]) -> str | None:
        """Why the design cannot tell these parameters apart, if it cannot."""
        names, levels = [name for name in self.parameters if name in free], levels_tested(design)
        matrix = np.zeros((max(len(levels), len(names)), len(names)), order="F")
        for i, name in enumerate(names):
            column = np.ones(len(levels)) * self._column(name, levels, np)
            matrix[: len(levels), i] = column / (np.linalg.norm(column) or 1)
        triangle = np.asarray(np.linalg.qr(matrix, "r")) if names else np.eye(0)
        if not (dependent := np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)).size:
            return None
        at = dependent[0]
        weights = np.linalg.solve(triangle[:at, :at], triangle[:at, at])
        others = [
            written(self._columns.get(names[i], ())) or "the intercept"
            for i in np.flatnonzero(np.abs(weights) > 1e-7)
        ]
        term = written(self._columns[names[at]])
        if others in ([], ["the intercept"]):
            return f"{term} is the same for every unit"
        return f"{term} is collinear with {', '.join(others)} at the stresses tested"

    def _column(self, name: str, stress: EitherArray, xp: ModuleType) -> EitherArray | float:
        column = self._columns.get(name, ())
        return math.prod(value_of(v, self._sources[v.name], stress, xp) for v in column)

    def _set_columns(
        self, terms: Collection[Term], sources: Mapping[str, Source], variables: int
    ) -> None:
        self._sources, self._columns = Params(sources), Params(columns_of(list(terms), sources))
        self.parameters = Params(dict.fromkeys(["alpha0", *self._columns], REAL))
        self.stresses = variables or None

    def _source(self, name: str, design: Design, position: int) -> Source:
        """Once a variable's categories are known they stay, and so do the parameters."""
        known = self._sources.get(name)
        functions = {v.function for term in self._terms for v in term if v.name == name}
        labels = design.categories.get(design.stress_names[position] if design.stress_names else "")
        if labels:
            found = {label: float(code) for code, label in enumerate(labels)}
        elif known and known.is_numeric:
            return known._replace(position=position)
        elif not functions & {"factor", "=="}:
            found = {}
        elif "stresses" in vars(design):
            levels = np.unique(np.asarray(design.layout.levels)[..., position]).tolist()
            found = {repr(level + 0.0).removesuffix(".0"): level for level in levels}
        else:
            raise CyaltError(
                f"The categories of {name} cannot be read from a design that JAX is tracing. "
                "Declare them in the design's `categories`, or use the `model` of a fit."
            )
        if known is None:
            return Source(position, found, not labels, bool(labels) or "factor" in functions)
        if known.is_numeric or not labels or not set(labels) <= set(known.categories):
            before = "numbers" if known.is_numeric else ", ".join(known.categories)
            raise CyaltError(
                f"This model takes {before:.200} for {name}, but the design has "
                f"{', '.join(labels or ['numbers']):.200}. Build it again from a new cy.Formula."
            )
        # No level equals infinity, which marks a category that this design lacks.
        codes = {label: found.get(label, math.inf) for label in known.categories}
        return known._replace(position=position, categories=codes)

    def _with_unit(self, variable: Variable, own_name: str) -> Variable:
        if variable.function != "arrhenius":
            return variable
        named = set(re.findall("[a-z]+", own_name.lower())) & set(TEMPERATURE_UNITS)
        units = named | ({variable.option, self.unit or ""} - {""})
        if len(units) > 1:
            raise CyaltError(
                f"The temperature {own_name} is said to be in both {' and '.join(sorted(units))}. "
                "State one unit."
            )
        if not units:
            example = variable._replace(option="celsius", power=1.0).written()
            raise CyaltError(
                f"State the unit of the temperature {variable.name}, as in {example} or "
                'unit="celsius". The others are kelvin and fahrenheit.'
            )
        return variable._replace(option=units.pop())
