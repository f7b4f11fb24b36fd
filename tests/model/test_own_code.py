"""The code that a user wrote is the code that runs."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import EVAPORATOR, PAPER, THETA, run_python, vector

import cyalt_jax as cy

FLAT = {"alpha0": 0.0, "sigma": 0.5}


def failed_by(time, model, params, stress=0):
    return float(model.cell_probabilities(params, cy.Design([stress], [time], [1]))[0, 0])


def branch(function):
    return lambda x: jax.lax.cond(True, jax.jit(function), jax.jit(function), x)


@pytest.mark.parametrize("nest", [jax.jit, lambda f: jax.jit(jax.jit(f)), branch])
def test_hypotheses_that_differ_in_a_nested_constant(nest):
    fit = cy.fit(EVAPORATOR, beta=0.4)
    for contrast in np.array([[0.0, 1, 0], [0, 1, 7]]):
        null = cy.Hypothesis(nest(lambda p, c=contrast: c @ jnp.stack([p[k] for k in fit.params])))
        wanted = (contrast @ vector(fit.params)) ** 2 / (contrast @ fit.cov @ contrast)
        assert cy.wald_test(EVAPORATOR, null, beta=0.4).statistic == pytest.approx(wanted)


def test_links_and_profiles_that_differ_in_a_nested_constant():
    setting = {}

    def total(x):
        weights = setting["weights"]
        return jax.jit(lambda y: jnp.sum(weights * y))(x)

    class Weighted(cy.NoStress):
        def log_scale(self, stress, p):
            return p["alpha0"] + total(1.0)

    class Level(cy.Profile):
        def stress(self, t):
            return total(1.0) + 0 * t

    model, level, fit = None, Level(), cy.fit(EVAPORATOR, beta=0)
    for setting["weights"] in np.array([[0.1, 0.2], [0.3, 0.4]]):
        model, shift = model or cy.Model(link=Weighted()), setting["weights"].sum()
        assert failed_by(np.exp(shift), model, FLAT) == pytest.approx(0.5)
        median = np.exp(fit.params["alpha0"] + shift * fit.params["alpha1"])
        assert fit.quantile(0.5, at=level, method="direct").value == pytest.approx(median)


@pytest.mark.slow
def test_a_result_never_mixes_its_estimates_with_changed_code():
    setting = {"factor": 1.0}

    class Scaled(cy.LogLinear):
        def log_scale(self, stress, p):
            return super().log_scale(setting["factor"] * stress, p)

    fit = cy.fit(EVAPORATOR, beta=0, model=cy.Model(link=Scaled()))
    null = cy.Hypothesis(lambda p: p["alpha1"] + 0.6 * setting["factor"])
    result = cy.rao_test(EVAPORATOR, null, beta=0)
    before = result.smallest_contamination(group=1, cells=[0, 1])
    setting["factor"] = 2.0
    assert result.smallest_contamination(group=1, cells=[0, 1]) == before
    for use in (lambda: fit.quantile(0.5, at=1), fit.diagnose, lambda: fit.loglik):
        with pytest.raises(cy.CyaltError, match="has changed since"):
            use()


def test_a_restricted_fit_can_be_pickled():
    fit = cy.fit(EVAPORATOR, beta=0, restrict=cy.Hypothesis(lambda p: p["alpha1"] + 0.6))
    assert cloudpickle.loads(cloudpickle.dumps(fit)).estimated == 2


FRECHET = {
    "cdf": lambda self, z, p: jnp.exp(-jnp.exp(-z / p["sigma"])),
    "survival": lambda self, z, p: -jnp.expm1(-jnp.exp(-z / p["sigma"])),
    "cumulative_hazard": lambda self, z, p: -jnp.log(FRECHET["survival"](self, z, p)),
    "tails": lambda self, z, p: (FRECHET["cdf"](self, z, p), FRECHET["survival"](self, z, p)),
}


@pytest.mark.parametrize("parent", [cy.Weibull, cy.LogNormal, cy.LogLogistic])
@pytest.mark.parametrize("form", FRECHET)
@pytest.mark.parametrize("through_mixin", [False, True])
def test_a_subclass_replaces_its_parents_law(parent, form, through_mixin):
    own = {form: FRECHET[form]}
    bases = (type("Mixin", (), own), parent) if through_mixin else (parent,)
    family = type("Frechet", bases, {} if through_mixin else own)()
    law, z = stats.invweibull(2), np.log(1.3)
    found = [family.cdf(z, FLAT), family.survival(z, FLAT), family.cumulative_hazard(z, FLAT)]
    assert_allclose(found, [law.cdf(1.3), law.sf(1.3), -law.logsf(1.3)], rtol=1e-12)
    assert_allclose(family.tails(z, FLAT), found[:2], rtol=1e-12)
    assert family.mean(FLAT) is None and "Frechet(u)" in cy.Model(family).equation


def test_a_subclass_can_build_on_its_parent_and_has_its_own_mean():
    class BestOfTwo(cy.Exponential):
        def cdf(self, z, p):
            return super().cdf(z, p) ** 2

    class Renamed(cy.Exponential):
        pass

    fit = cy.fit(EVAPORATOR, beta=0.4, model=cy.Model(BestOfTwo()))
    assert fit.mean(at=0, method="direct").value == pytest.approx(
        1.5 * np.exp(fit.params["alpha0"])
    )
    assert Renamed().mean({}) == 1 and Renamed.equation == cy.Exponential.equation


def test_functions_that_would_be_ignored_or_never_end_are_refused():
    class Circular(cy.Weibull):
        def cdf(self, z, p):
            return 1 - self.survival(z, p)

    with pytest.raises(cy.CyaltError, match=r"super\(\)"):
        cy.fit(EVAPORATOR, beta=0, model=cy.Model(Circular()))
    patched = cy.Weibull()
    patched.cdf = FRECHET["cdf"]
    with pytest.raises(cy.CyaltError, match="ignored"):
        cy.Model(patched)


def test_a_subclass_of_a_link_keeps_its_own_parameters_and_loses_the_equation():
    class Squared(cy.LogLinear):
        parameters = {"alpha0": cy.REAL, "alpha1": cy.REAL}

        def log_scale(self, stress, p):
            return super().log_scale(stress**2, p)

    model = cy.Model(link=Squared())
    assert model.parameters["alpha1"] == cy.REAL and "Squared(s)" in model.equation


@pytest.mark.parametrize(
    "parent, arguments, options",
    [
        (cy.Constant, [0.4], {}),
        (cy.Steps, [[0.2, 0.9], [12]], {}),
        (cy.Ramp, [0.1, 0.02], {"until": 12}),
        (cy.Cyclic, [0.2, 0.9, 0.6], {"period": 20}),
        (cy.MultiCyclic, [[0.2, 0.9], [0.6, 0.4]], {"period": 20}),
    ],
)
def test_a_subclass_of_a_profile_has_its_own_stress(parent, arguments, options):
    class Hotter(parent):
        def stress(self, t):
            return 1.5 * super().stress(t)

    plain = parent(*arguments, **options)
    exposure = integrate.quad(lambda t: np.exp(3 * plain.stress(t) - 5), 0, 30, points=[12, 20])[0]
    found = failed_by(30, cy.Model(), PAPER.truth, Hotter(*arguments, **options))
    assert found == pytest.approx(stats.lognorm(0.5).cdf(exposure), rel=1e-9)


def test_a_drifting_cycle_is_not_taken_for_a_periodic_one():
    class Drifting(cy.Cyclic):
        def stress(self, t):
            return super().stress(t) + 0.001 * t

    with pytest.raises(cy.CyaltError, match="does not repeat"):
        cy.Design([Drifting(0.2, 0.9, 0.5, period=20)], [100], [1])


@pytest.mark.slow
def test_workers_keep_the_callers_precision_and_device():
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import cyalt_jax as cy
from cyalt_jax.runtime.parallel import in_parallel
paper = cy.datasets.paper_study()
draw = lambda: cy.draw_counts(paper.design, paper.truth, replications=50)
wanted = draw()
jax.config.update("jax_enable_x64", False)
with jax.enable_x64(True), jax.default_device(jax.devices()[1]):
    made = in_parallel(lambda _: jax.numpy.ones(1), range(8))
    print({(str(x.dtype), x.device.id) for x in made}, (draw() == wanted).all())
"""
    assert run_python(code) == "{('float64', 1)} True\n"


def test_a_fit_is_not_used_in_single_precision():
    fit = cy.fit(EVAPORATOR, beta=0)
    for use in (lambda: fit.mean(at=0), lambda: fit.loglik, fit.to_frame):
        with jax.enable_x64(False), pytest.raises(cy.CyaltError, match="x64"):
            use()


@pytest.mark.parametrize(
    "name", ["divergence", "score", "sensitivity", "variability", "covariance"]
)
def test_kernels_check_shapes_and_take_parameters_by_name(name):
    def kernel(counts=EVAPORATOR.counts, beta=0.4, theta=THETA):
        return getattr(cy.kernels, name)(cy.Model(), PAPER.design, counts, beta, theta)

    assert_allclose(kernel(theta=dict(reversed(PAPER.truth.items()))), kernel())
    wrong = [{"theta": THETA[:2]}, {"theta": [*THETA, 1]}, {"counts": EVAPORATOR.counts[:1]}]
    for argument in [*wrong, {"beta": np.zeros(7)}]:
        with pytest.raises(cy.CyaltError, match="vmap"):
            kernel(**argument)
