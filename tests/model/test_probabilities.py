"""Cell probabilities against SciPy's distributions and quadrature."""

import math

import catalogue
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import EVAPORATOR, PAPER, PILOT

import cyalt_jax as cy

UNIT_SCALE = {
    "lognormal": stats.lognorm(0.5),
    "weibull": stats.weibull_min(1 / 0.5),
    "loglogistic": stats.fisk(1 / 0.3),
    "exponential": stats.expon(),
    "gamma": stats.gamma(1.6),
    "birnbaum-saunders": stats.fatiguelife(0.6),
    "burr": stats.burr12(1 / 0.4, 1.3),
}
# The catalogue's profiles as functions of time. Quadrature splits at every tenth of a unit.
STRESS = {
    "constant": lambda t: 0.8,
    "cyclic": lambda t: 1.0 if t % 1 < 0.4 else 0.4,
    "cyclic with a period": lambda t: 1.0 if t % 12 < 4.8 else 0.4,
    "multi-cyclic": lambda t: 0.4 if t % 18 < 3.6 else 1.0 if t % 18 < 9 else 0.7,
    "steps": lambda t: 0.5 if t < 20 else 0.7 if t < 45 else 1.0,
    "ramp": lambda t: 0.4 + 0.01 * min(t, 55),
    "waveform": lambda t: 0.5 + 0.4 * math.sin(2 * math.pi * t / 22),
}
BOLTZMANN = 8.617333262e-5


def cells_by_quadrature(distribution, log_scale, times):
    edges = np.arange(10 * times[-1] + 1) / 10
    pieces = [
        integrate.quad(lambda t: math.exp(-log_scale(t)), a, b)[0]
        for a, b in zip(edges, edges[1:], strict=False)
    ]
    exposure = np.cumsum(pieces)[[round(10 * t) - 1 for t in times]]
    return np.diff(distribution.cdf(exposure), prepend=0, append=1)


@pytest.mark.parametrize("name", catalogue.SHAPES)
def test_every_distribution_under_every_profile(name):
    model, design, params = catalogue.case(name, *catalogue.PROFILES)
    cells = np.asarray(model.cell_probabilities(params, design))
    assert_allclose(cells.sum(1), 1, rtol=1e-14)
    functions = [lambda t: 0.4, *map(STRESS.get, catalogue.PROFILES)]
    for row, stress, times in zip(cells, functions, design.inspections, strict=True):
        wanted = cells_by_quadrature(UNIT_SCALE[name], lambda t, s=stress: 5 - 2 * s(t), times)
        assert_allclose(row, np.pad(wanted, (0, len(row) - len(wanted))), rtol=1e-9)


def heat(kelvin):
    return 0.4 / (BOLTZMANN * kelvin)


LOG_SCALES = {
    "two stresses": lambda t: 4.8 - 0.5 - 0.8,
    "arrhenius": lambda t: -8.2 + heat(413.15 if t % 1 < 0.5 else 373.15),
    "eyring": lambda t: -2.3 + heat(400) - math.log(400),
    "inverse power": lambda t: 7.7 - 1.5 * math.log(5 + 0.4 * t),
    "temperature-humidity": lambda t: -0.2 + heat((200 - 32) / 1.8 + 273.15) - 2 * math.log(90),
    "no stress": lambda t: 3.7,
}


@pytest.mark.parametrize("name", catalogue.LINKS)
def test_every_link_in_its_last_group(name):
    model, design, params = catalogue.link_case(name)
    wanted = cells_by_quadrature(UNIT_SCALE["weibull"], LOG_SCALES[name], catalogue.TIMES)
    # The package's Boltzmann constant has eight digits.
    assert_allclose(model.cell_probabilities(params, design)[-1], wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", catalogue.SHAPES)
def test_closed_form_means(name):
    distribution, shape = catalogue.SHAPES[name]
    assert float(distribution.mean(shape)) == pytest.approx(UNIT_SCALE[name].mean(), rel=1e-12)


def test_cells_far_in_both_tails_keep_their_digits():
    z = [-22, -21, 21, 22]
    design = cy.Design([0], np.exp(z), [1])
    cells = cy.Model().cell_probabilities({"alpha0": 0, "alpha1": 0, "sigma": 1}, design)[0]
    far, near = float(mpmath.ncdf(-22)), float(mpmath.ncdf(-21) - mpmath.ncdf(-22))
    assert_allclose(cells, [far, near, 1, near, far], rtol=1e-11)


@pytest.mark.parametrize("shape", [0.05, 1.0, 7.3, 400.0])
def test_gamma_tails_and_their_second_derivative_in_the_shape(shape):
    # The series gives way to the integral at 1.5.
    points = [*stats.gamma(shape).ppf([1e-8, 0.3, 0.7, 1 - 1e-8]), 1.499, 1.501]

    def tails(a, x):
        return jnp.stack(cy.Gamma().tails(jnp.log(x), {"shape": a}))

    both = jax.jit(lambda a, x: (tails(a, x), jax.jacfwd(jax.jacfwd(tails))(a, x)[0]))
    for x in points:
        values, curvature = both(shape, x)
        assert_allclose(values, [stats.gamma.cdf(x, shape), stats.gamma.sf(x, shape)], rtol=1e-11)
        with mpmath.workdps(40):
            wanted = mpmath.diff(lambda a, x=x: mpmath.gammainc(a, 0, x, True), shape, 2)
        assert float(curvature) == pytest.approx(float(wanted), rel=1e-7)


@pytest.mark.parametrize("x", [0.4, 2.0, 9.0], ids=["series", "lower tail", "upper tail"])
def test_the_gamma_cdf_has_the_density_for_its_slope_in_reverse_mode_too(x):
    def slope(shape):
        return jax.grad(lambda x: cy.Gamma().cdf(jnp.log(x), {"shape": shape}))(x)

    density, mixed = map(float, jax.jit(jax.value_and_grad(slope))(4.0))
    assert density == pytest.approx(stats.gamma.pdf(x, 4), rel=1e-10)
    assert mixed == pytest.approx(density * (np.log(x) - special.digamma(4)), rel=1e-9)


def test_withdrawals_add_a_cell_at_each_inspection():
    plain = cy.Design([0.5], [20, 40, 60], [100])
    first, second, third, rest = cy.Model().cell_probabilities(PAPER.truth, plain)[0]
    cells = cy.Model().cell_probabilities(PAPER.truth, plain.replace(withdrawals=[0.2, 0.5, 0]))[0]
    wanted = [first, 0.8 * second, 0.4 * third, 0.4 * rest, 0.2 * (1 - first), 0.4 * (third + rest)]
    assert_allclose(cells, wanted, rtol=1e-12)


def test_probabilities_work_under_jit_grad_and_vmap_with_empty_cells_and_padding():
    design = EVAPORATOR.design.replace(inspections=[[1e-30, 5e4, 1e30], [4e4]])

    def failed(sigma, design):
        return cy.Model().cell_probabilities({**PILOT, "sigma": sigma}, design)[:, :2].sum()

    slopes = jax.jit(jax.vmap(jax.grad(failed), (0, None)))(jnp.array([0.1, 0.2]), design)
    steps = [(failed(s + 1e-6, design) - failed(s - 1e-6, design)) / 2e-6 for s in (0.1, 0.2)]
    assert_allclose(slopes, steps, rtol=1e-6)


@pytest.mark.parametrize(
    "law, unit, wanted",
    [
        ("linear", None, 30 / 80),
        ("inverse-power", None, math.log(50 / 20) / math.log(100 / 20)),
        ("arrhenius", "celsius", (1 / 323.15 - 1 / 293.15) / (1 / 373.15 - 1 / 293.15)),
    ],
)
def test_standardised_stress(law, unit, wanted):
    found = cy.standardize_stress([20, 50, 100], use=20, highest=100, law=law, unit=unit)
    assert_allclose(found, [0, wanted, 1], atol=1e-14)
