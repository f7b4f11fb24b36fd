"""Stress-life links: the log of the lifetime's scale at a constant stress."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cyalt_jax import validation
from cyalt_jax.arrays import Numbers
from cyalt_jax.data.design import Design
from cyalt_jax.errors import CyaltError, not_defined
from cyalt_jax.model.parameters import NONNEGATIVE, NONPOSITIVE, REAL, Domain
from cyalt_jax.model.values import Named
from cyalt_jax.runtime.component import Component, forget_outdated, is_built_in

KELVIN_PER_EV = 11604.518

# kelvin = (temperature + offset) * factor
TEMPERATURE_UNITS = {"kelvin": (0.0, 1.0), "celsius": (273.15, 1.0), "fahrenheit": (459.67, 5 / 9)}


class Link(Component):
    """How the scale of life depends on stress. Subclass with `parameters` and `log_scale`.

    Attributes:
        parameters: Maps each parameter's name to its `Domain`.
        stresses: The number of stress variables; by default 1.
        equation: The log scale as text for summaries. Optional.
        roles: What the parameters are for, as in `LifetimeModel`. Optional.

    Example:
        >>> class SquareRoot(cy.Link):
        ...     parameters = {"intercept": cy.REAL, "slope": cy.NONPOSITIVE}
        ...
        ...     def log_scale(self, stress, p):
        ...         return p["intercept"] + p["slope"] * jnp.sqrt(stress)
        >>> list(cy.Model(link=SquareRoot()).parameters)
        ['intercept', 'slope', 'sigma']
    """

    parameters: Mapping[str, Domain] = {}
    stresses: int | None = 1
    equation: str = ""
    roles: Mapping[str, str] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        forget_outdated(cls, ["log_scale"], {"equation": ""})

    def log_scale(self, stress: Array, p: Named) -> Array:
        """The log of the scale of life at a constant stress, written with jax.numpy.

        Args:
            stress: A number, or a vector if `stresses` is above 1.
            p: The parameters by name.
        """
        raise not_defined(self, "log_scale")

    def check(self, levels: np.ndarray, names: tuple[str, ...] | None) -> None:
        """Raise `CyaltError` if the link cannot take these stresses. Optional.

        Args:
            levels: The stresses, [row, stress variable].
            names: The variables' names, if they have any.
        """

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _bound_to(self, design: Design) -> "Link":
        return self

    def _variables_read(self, variables: int) -> set[int]:
        return set() if self.stresses is None and is_built_in(self) else set(range(variables))


class NoStress(Link):
    """One log scale, `alpha0`, for every group; stress is ignored."""

    parameters = {"alpha0": REAL}
    stresses = None
    equation = "alpha0"

    def log_scale(self, stress: Array, p: Named) -> Array:
        return p["alpha0"]


class LogLinear(Link):
    """The log scale is alpha0 + alpha1·s, with alpha2 and so on for further stresses.

    Args:
        stresses: The number of stress variables; by default 1.
        slopes: The `Domain` of each slope. The default says that stress never lengthens life.
    """

    stresses: int

    def __init__(self, *, stresses: int | None = None, slopes: Domain = NONPOSITIVE) -> None:
        # A subclass may state its own number of stresses and its own parameters.
        stresses = type(self).stresses if stresses is None else stresses
        self.stresses = validation.whole(stresses, "The number of stresses", 1)
        validation.instance(slopes, Domain, "slopes")
        usual = {"alpha0": REAL} | {f"alpha{i + 1}": slopes for i in range(self.stresses)}
        self.parameters = type(self).parameters or usual

    @property
    def equation(self) -> str:  # type: ignore[override]
        """The log scale, as text."""
        if self.stresses == 1:
            return "alpha0 + alpha1 * s"
        return " + ".join(["alpha0", *(f"alpha{i} * s{i}" for i in range(1, self.stresses + 1))])

    def log_scale(self, stress: Array, p: Named) -> Array:
        variables = [stress] if self.stresses == 1 else list(stress)
        return p["alpha0"] + sum(p[f"alpha{i + 1}"] * s for i, s in enumerate(variables))


class InversePower(Link):
    """The log scale is alpha0 − exponent·log(s), for a positive stress s."""

    parameters = {"alpha0": REAL, "exponent": NONNEGATIVE}
    equation = "alpha0 - exponent * log(s)"

    def log_scale(self, stress: Array, p: Named) -> Array:
        return p["alpha0"] - p["exponent"] * jnp.log(stress)

    def check(self, levels: np.ndarray, names: tuple[str, ...] | None) -> None:
        _require_positive(levels, "The inverse power law needs a positive stress")


class Arrhenius(Link):
    """The log scale is alpha0 + activation_energy / kT, with the energy in eV.

    Args:
        unit: That of the temperatures: "celsius", "kelvin" or "fahrenheit". It must be stated.
    """

    parameters = {"alpha0": REAL, "activation_energy": NONNEGATIVE}
    equation = "alpha0 + activation_energy / (k * kelvin)"

    def __init__(self, *, unit: str | None = None) -> None:
        self.unit = _temperature_unit(unit)

    def log_scale(self, stress: Array, p: Named) -> Array:
        return p["alpha0"] + p["activation_energy"] * (KELVIN_PER_EV / to_kelvin(stress, self.unit))

    def check(self, levels: np.ndarray, names: tuple[str, ...] | None) -> None:
        for position, name in enumerate(names or ()):
            if name in TEMPERATURE_UNITS and position > 0:
                raise CyaltError(f"Temperature must be the first stress, but they are {names}.")
            if name in TEMPERATURE_UNITS and name != self.unit:
                raise CyaltError(
                    f"The temperatures are in {name}, but the link expects {self.unit}. "
                    f'Pass unit="{name}" to the link.'
                )
        _require_positive(
            to_kelvin(levels[:, 0], self.unit), "A temperature must be above 0 kelvin"
        )


class Eyring(Arrhenius):
    """`Arrhenius`, with the scale divided by the absolute temperature. `unit` is as there."""

    equation = Arrhenius.equation + " - log(kelvin)"

    def log_scale(self, stress: Array, p: Named) -> Array:
        return super().log_scale(stress, p) - jnp.log(to_kelvin(stress, self.unit))


class TemperatureHumidity(Arrhenius):
    """Peck's model: the log scale of `Arrhenius`, less exponent·log(humidity).

    A stress level is the pair (temperature, relative humidity). `unit` is the temperature's.
    """

    parameters = {**Arrhenius.parameters, "exponent": NONNEGATIVE}
    stresses = 2
    equation = Arrhenius.equation + " - exponent * log(humidity)"

    def log_scale(self, stress: Array, p: Named) -> Array:
        return super().log_scale(stress[0], p) - p["exponent"] * jnp.log(stress[1])

    def check(self, levels: np.ndarray, names: tuple[str, ...] | None) -> None:
        super().check(levels, names)
        _require_positive(levels[:, 1], "Relative humidity must be positive")


def standardize_stress(
    stress: Numbers, *, use: float, highest: float, law: str, unit: str | None = None
) -> Any:
    """Put physical stress on the paper's scale, on which the log scale of life is linear.

    Args:
        stress: One level, or an array of them.
        use: The level that becomes 0: the floor in use.
        highest: The level that becomes 1: the highest ceiling of the test.
        law: "inverse-power", "arrhenius" or "linear".
        unit: The temperatures' unit under "arrhenius", as in `Arrhenius`.

    Returns:
        A number, or an array of the shape of `stress`.

    Example:
        >>> round(cy.standardize_stress(10, use=1, highest=100, law="inverse-power"), 6)
        0.5
    """
    validation.choice(law, ("inverse-power", "arrhenius", "linear"), "law")

    def transformed(values: np.ndarray) -> np.ndarray:
        if law == "arrhenius":
            link = Arrhenius(unit=unit)
            link.check(values.reshape(-1, 1), None)
            return 1 / to_kelvin(values, link.unit)
        if law == "inverse-power":
            InversePower().check(values, None)
            return np.log(values)
        return values

    low, high = transformed(validation.numbers([use, highest], "use and highest"))
    if low == high:
        raise CyaltError("The use and highest stresses are equal. Give two different levels.")
    result = (transformed(validation.numbers(stress, "stress")) - low) / (high - low)
    return result if np.ndim(result) else float(result)


def _temperature_unit(unit: str | None) -> str:
    if unit is None:
        raise CyaltError('State the temperature unit: unit="celsius", "kelvin" or "fahrenheit".')
    return validation.choice(unit, TEMPERATURE_UNITS, "temperature unit")


def to_kelvin(temperature: Any, unit: str) -> Any:
    offset, factor = TEMPERATURE_UNITS[unit]
    return (temperature + offset) * factor


def _require_positive(values: np.ndarray, rule: str) -> None:
    if (values <= 0).any():
        raise CyaltError(f"{rule}, but got {values.min():g}. Check the levels and their unit.")
