"""A test design for every built-in distribution, profile and link, shared with the tests."""

import math
from typing import Any

import jax
import jax.numpy as jnp

import cyalt_jax as cy

SHAPES: dict[str, tuple[cy.Distribution, dict[str, float]]] = {
    "lognormal": (cy.LogNormal(), {"sigma": 0.5}),
    "weibull": (cy.Weibull(), {"sigma": 0.5}),
    "loglogistic": (cy.LogLogistic(), {"sigma": 0.3}),
    "exponential": (cy.Exponential(), {}),
    "gamma": (cy.Gamma(), {"shape": 1.6}),
    "birnbaum-saunders": (cy.BirnbaumSaunders(), {"shape": 0.6}),
    "burr": (cy.Burr(), {"sigma": 0.4, "shape": 1.3}),
}
TIMES = [15, 25, 35, 50, 65, 80]


def _swell(t: Any) -> Any:
    return 0.5 + 0.4 * jnp.sin(2 * math.pi * t / 22)


# Each is tested against a milder constant stress, on another schedule.
PROFILES = {
    "constant": cy.Constant(0.8),
    "cyclic": cy.Cyclic(0.4, 1.0, 0.4),
    "cyclic with a period": cy.Cyclic(0.4, 1.0, 0.4, period=12),
    "multi-cyclic": cy.MultiCyclic([0.4, 1.0, 0.7], [0.2, 0.3, 0.5], period=18),
    "steps": cy.Steps([0.5, 0.7, 1.0], [20, 45]),
    "ramp": cy.Ramp(0.4, 0.01, until=55),
    "waveform": cy.Waveform(_swell, 22),
}
LINKS: dict[str, tuple[cy.Link, list[Any], dict[str, float]]] = {
    "two stresses": (
        cy.LogLinear(stresses=2),
        [(0.2, 0.3), (0.9, 0.3), (0.5, 1.0)],
        {"alpha0": 4.8, "alpha1": -1.0, "alpha2": -0.8},
    ),
    "arrhenius": (
        cy.Arrhenius(unit="celsius"),
        [100, cy.Cyclic(100, 140, 0.5)],
        {"alpha0": -8.2, "activation_energy": 0.4},
    ),
    "eyring": (cy.Eyring(unit="kelvin"), [370, 400], {"alpha0": -2.3, "activation_energy": 0.4}),
    "inverse power": (cy.InversePower(), [10, cy.Ramp(5, 0.4)], {"alpha0": 7.7, "exponent": 1.5}),
    "temperature-humidity": (
        cy.TemperatureHumidity(unit="fahrenheit"),
        [(200, 60), (250, 60), (200, 90)],
        {"alpha0": -0.2, "activation_energy": 0.4, "exponent": 2.0},
    ),
    "no stress": (cy.NoStress(), [0, 0], {"alpha0": 3.7}),
}

Case = tuple[cy.Model, cy.Design, dict[str, float]]


def case(distribution: str, *profiles: str, units: int = 3000, withdrawals: bool = False) -> Case:
    family, shape = SHAPES[distribution]
    schedules = [[20, 40, 60, 90, 130], *[TIMES] * len(profiles)]
    design = cy.Design(
        [cy.Constant(0.4), *(PROFILES[name] for name in profiles)],
        schedules,
        [units] * len(schedules),
        withdrawals=[[0.1, 0.3, 0, 0.2, 0, 0][: len(s)] for s in schedules]
        if withdrawals
        else None,
    )
    return cy.Model(family), design, {"alpha0": 5.0, "alpha1": -2.0} | shape


def link_case(name: str, *, units: int = 3000) -> Case:
    link, stresses, params = LINKS[name]
    design = cy.Design(stresses, TIMES, [units] * len(stresses))
    return cy.Model(cy.Weibull(), link), design, params | {"sigma": 0.5}


class PlainLogNormal(cy.Distribution):
    """The log-normal as a user would write it."""

    parameters = {"sigma": cy.POSITIVE}

    def cdf(self, z: Any, p: Any) -> Any:
        return jax.scipy.stats.norm.cdf(z / p["sigma"])
