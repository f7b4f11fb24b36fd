"""The solver's loop on a loss with two known minima, and the families that start from a plot."""

import jax.numpy as jnp
import numpy as np
import pytest
from claims.minima import TwoWeibulls
from numpy.testing import assert_allclose

import cyalt_jax as cy
from cyalt_jax.model.lifetime import up_to_date
from cyalt_jax.model.peaks import with_one_peak
from cyalt_jax.solver.geometry import Box, Quadratic
from cyalt_jax.solver.minimising import Known, minimised

LOW, _, HIGH = np.sort(np.roots([4, 0, -4, 0.5]))
STARTS = np.array([[-1.6], [-0.5], [0.6], [1.7]])


def loss(x):
    return (x**2 - 1) ** 2 + x / 2


def two_wells(x):
    slope = 4 * x * (x**2 - 1) + 0.5
    return Quadratic(loss(x[0]), slope, 8 * jnp.ones((1, 1)), 8 + 0 * x[0], 0 * x[0])


def descended(known=None):
    def read(mapped, x):
        return mapped(two_wells, 1, (), x)

    box = Box(np.array([-np.inf]), np.array([np.inf]), np.ones((4, 1, 1)))
    known = known and Known(np.full((4, 1), known[0]), np.full(4, known[1]))
    stops = np.float64(1e-9), np.int64(50)
    return minimised(read, 1, (), STARTS, box, *stops, known=known)


def test_each_start_reaches_the_root_of_the_gradient_in_its_well():
    end = descended()
    assert_allclose(end.x[:, 0], [LOW, LOW, HIGH, HIGH], rtol=1e-9)
    assert end.converged.all() and not end.is_known.any()


def test_only_descents_to_a_known_minimum_stop_early():
    end = descended((HIGH, loss(HIGH)))
    assert end.is_known.tolist() == [False, False, True, True]
    assert_allclose(end.x[:2, 0], LOW, rtol=1e-9)
    assert not end.converged[2:].any()


def test_a_descent_that_is_lower_than_the_known_minimum_goes_on_however_near():
    end = descended((LOW + 0.01, 10.0))
    assert end.converged.all() and not end.is_known.any()


class Defective(cy.Distribution):
    parameters = {"sigma": cy.POSITIVE, "share": cy.Domain(0, 1)}

    def cdf(self, z, p):
        return p["share"] / (1 + jnp.exp(-z / p["sigma"]))


@pytest.mark.parametrize(
    ("family", "has_one"), [(cy.Burr(), True), (TwoWeibulls(), False), (Defective(), False)]
)
def test_a_mixture_and_a_family_that_spares_some_units_are_told_from_one_peak(family, has_one):
    assert (with_one_peak(up_to_date(cy.Model(family))) is not None) == has_one
