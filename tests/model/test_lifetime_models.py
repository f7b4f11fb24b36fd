"""Any lifetime model, through the whole toolkit."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_models import CONSTANT, RECIPES, KhamisHiggins, Lindley, PaperModel
from scipy import integrate, optimize
from support import (
    EVAPORATOR,
    EVAPORATOR_USE,
    PUBLISHED,
    REFERENCE,
    expected_counts,
    needs_published_data,
    vector,
)

import cyalt_jax as cy

PUBLISHED_FITS = json.loads((REFERENCE / "other_models.json").read_text())


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_a_recipe_matches_an_independent_fit(name):
    recipe = RECIPES[name]
    data, cells = recipe.data(), recipe.model.cell_probabilities(recipe.truth, recipe.design)
    assert_allclose(cells, recipe.cells(vector(recipe.truth)), atol=1e-9)
    fit = cy.fit(data, beta=0.4, model=recipe.model, loss=recipe.loss)
    assert_allclose(vector(fit.params), recipe.scipy_fit(data, 0.4), rtol=1e-5)
    assert cy.check_model(recipe.model, recipe.design) is None


@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_starts_are_found_in_any_time_unit_and_at_physical_stresses(unit):
    data = RECIPES["Khamis-Higgins"].data()
    a0, a1, shape = vector(cy.fit(data, beta=0.4, model=KhamisHiggins()).params)
    times = np.array(data.design.inspections[0]) * unit
    design = cy.Design([cy.Steps([350, 400], [40 * unit])], times, data.design.units)
    found = cy.fit(cy.Data(design, data.counts), beta=0.4, model=KhamisHiggins()).params
    assert_allclose(vector(found), [a0 - 7 * a1 - shape * np.log(unit), a1 / 50, shape], rtol=1e-6)


@pytest.mark.slow
def test_the_papers_model_as_a_lifetime_model_gives_the_built_in_results():
    null, outliers = cy.Hypothesis({"sigma": 0.14}), cy.Contamination(0.02, group=0, cells=[0])

    def results(model):
        fit = cy.fit(EVAPORATOR, beta=0.4, model=model)
        options = {"beta": 0.4, "model": model}
        b10, mean = fit.quantile(0.1, at=EVAPORATOR_USE), fit.mean(at=EVAPORATOR_USE)
        return [
            *vector(fit.params),
            *fit.cov.ravel(),
            *(b10.lower, b10.upper, mean.value, mean.lower, fit.loglik),
            *fit.diagnose().residuals[0],
            cy.divergence_test(EVAPORATOR, null, **options).pvalue,
            cy.rao_test(EVAPORATOR, null, tolerate=outliers, **options).pvalue,
            *cy.influence(EVAPORATOR.design, fit.params, **options)[0, 3],
        ]

    assert_allclose(results(PaperModel()), results(None), rtol=1e-6)


def _swell(t):
    return 0.5 + 0.4 * jnp.sin(2 * jnp.pi * t / 7)


@pytest.mark.parametrize(
    "profile, edges",
    [
        (cy.Constant(0.7), []),
        (cy.Steps([0.2, 1, 0.5], [20, 61]), [20, 61]),
        (cy.Ramp(0.1, 0.02, until=50), [50]),
        (cy.Cyclic(0.2, 1, 0.25, period=2), np.sort([*range(2, 99, 2), *np.arange(0.5, 99, 2)])),
        (cy.Waveform(_swell, 7), range(7, 99, 7)),
    ],
    ids=["constant", "steps", "ramp", "cycles", "waveform"],
)
def test_hazards_that_are_infinite_at_zero_or_steep_integrate_accurately(profile, edges):
    def hazard(t, shape):
        return shape * t ** (shape - 1) * np.exp(1.5 * float(profile.stress(np.asarray(t))))

    for shape in (0.1, 0.5, 8):
        params = {"a0": -1.5 - shape * np.log(99), "a1": 1.5, "shape": shape}
        knots = [*edges, 99]
        # In t^shape the first piece is smooth.
        first = integrate.quad(
            lambda u, k=shape: hazard(u ** (1 / k), k) * u ** (1 / k - 1) / k, 0, knots[0] ** shape
        )[0]
        pieces = zip(knots, knots[1:], strict=False)
        total = first + sum(integrate.quad(hazard, *piece, args=shape)[0] for piece in pieces)
        cells = KhamisHiggins().cell_probabilities(params, cy.Design([profile], [99], [1]))
        assert -np.log(cells[0, 1]) == pytest.approx(total * np.exp(params["a0"]), rel=1e-6)


def test_short_cycles_average_the_hazard_however_many_there_are():
    params = {"a0": -7, "a1": 1.5, "shape": 0.5}
    profiles = [cy.Cyclic(0.2, 1, 0.25), cy.Constant(1), cy.Cyclic(0.2, 1, 0.25, period=1e-6)]
    cells = KhamisHiggins().cell_probabilities(params, cy.Design(profiles, [1e5], [1] * 3))
    average = 0.25 * np.exp(1.5) + 0.75 * np.exp(0.3)
    wanted = np.exp(-7) * 1e5**0.5 * np.array([average, np.exp(1.5), average])
    assert_allclose(-np.log(cells[:, 1]), wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_hazard_with_a_hidden_jump_draws_a_warning():
    class Jumping(cy.LifetimeModel):
        parameters = {"a0": cy.REAL}

        def hazard(self, t, stress, p):
            return jnp.exp(p["a0"] + jnp.where(t > 37, 2, 0))

    with pytest.warns(cy.CyaltWarning, match="accurate only to"):
        cy.fit(RECIPES["Lindley"].data(), beta=0, model=Jumping())


@pytest.mark.slow
def test_life_planning_and_plots_need_no_code_of_their_own():
    recipe = RECIPES["Lindley"]
    fit = cy.fit(recipe.data(), beta=0.4, model=Lindley())
    rate, use = np.exp(fit.params["a0"] - 0.5 * fit.params["a1"]), -0.5
    assert fit.mean(at=use, method="direct").value == pytest.approx(
        (rate + 2) / (rate * (rate + 1)), rel=1e-8
    )
    b10 = optimize.brentq(lambda t: (1 + rate * t / (1 + rate)) * np.exp(-rate * t) - 0.9, 0, 1e4)
    assert fit.quantile(0.1, at=use, method="direct").value == pytest.approx(b10, rel=1e-8)
    with pytest.raises(cy.CyaltError, match="falls with time"):
        fit.reliability([39, 41], at=cy.Steps([1, 0], [40]))
    for stress, at in ((1, cy.Steps([1, 0], [4])), (cy.Steps([1, 0], [4]), use)):
        with pytest.raises(cy.CyaltError, match="falls with time"):
            fit.acceleration_factor(stress, at=at)
    assert "Weibull scale" in cy.plots.probability(fit, at=use).get_ylabel()
    best = cy.optimize_design(CONSTANT, fit.params, beta=0.4, at=use, model=Lindley())
    assert best.efficiency > 1.2 and best.design.units[1] < 10
    null = cy.Hypothesis({"a1": 0.8})
    options = {"beta": 0.4, "model": Lindley(), "replications": 1000}
    simulated, formula = (
        cy.power(CONSTANT, recipe.truth, null, method=method, **options)
        for method in ("simulation", "noncentral")
    )
    assert simulated == pytest.approx(formula, abs=0.05)


def test_a_models_attributes_and_globals_are_never_stale():
    setting = {"factor": 1.0}

    class Scaled(cy.LifetimeModel):
        parameters = {"rate": cy.POSITIVE}
        power = 1

        def cumulative_hazard(self, t, profile, p):
            return setting["factor"] * p["rate"] * t**self.power

    model, design = Scaled(), cy.Design([0], [2], [1])
    for setting["factor"], model.power in [(1.0, 1), (3.0, 1), (3.0, 2)]:
        surviving = model.cell_probabilities({"rate": 0.1}, design)[0, 1]
        assert surviving == pytest.approx(np.exp(-0.1 * setting["factor"] * 2**model.power))
    traced = jax.jit(lambda d: model.cell_probabilities({"rate": 0.1}, d))(design)
    assert traced[0, 1] == pytest.approx(np.exp(-1.2))


@pytest.mark.slow
def test_a_start_method_reaches_a_model_that_is_undefined_elsewhere():
    class Normal(cy.LifetimeModel):
        parameters = {"mean": cy.REAL, "slope": cy.REAL, "cv": cy.POSITIVE}

        def cdf(self, t, profile, p):
            mean = p["mean"] + p["slope"] * profile.stress(t)
            return jax.scipy.special.ndtr((t / jnp.sqrt(mean - 500) ** 2 - 1) / p["cv"])

        def start(self, time):
            return {"mean": time + 500}

    truth = {"mean": 570, "slope": -30, "cv": 0.3}
    counts = expected_counts(CONSTANT, truth, Normal())
    assert_allclose(cy.kernels.estimate(Normal(), CONSTANT, counts, 0.4).theta, vector(truth))


@pytest.mark.parametrize(
    "members, cause",
    [
        ({}, "must define `parameters` and one of"),
        ({"cdf": lambda self, t, profile, p: p["typo"]}, "does not declare"),
        ({"hazard": lambda self, t, s, p: np.exp(p["a"])}, "not traceable"),
        ({"hazard": lambda self, t, s, p: p["a"], "causes": ("x", "y")}, "each of its 2 causes"),
        ({"hazard": lambda self, t, s, p: p["a"], "causes": "wear"}, "two or more names"),
        ({"cdf": print, "cell_probabilities": print}, "fits would ignore"),
    ],
)
def test_an_incomplete_model_is_explained(members, cause):
    model = type("Mine", (cy.LifetimeModel,), {"parameters": {"a": cy.REAL}} | members)()
    with pytest.raises(cy.CyaltError, match=cause):
        cy.fit(EVAPORATOR, beta=0, model=model)


def test_a_failed_fit_checks_the_users_model():
    class Backwards(cy.LifetimeModel):
        parameters = {"rate": cy.POSITIVE}

        def cdf(self, t, profile, p):
            return jnp.exp(-p["rate"] * t)

    with pytest.raises(cy.EstimationError, match="not monotone"):
        cy.fit(RECIPES["Lindley"].data(), beta=0.4, model=Backwards())


@pytest.mark.parametrize("name", ["weibull", "gamma", "lognormal"])
def test_published_step_stress_fits(name):
    case = PUBLISHED_FITS["step_stress"]
    design = cy.Design([cy.Steps([30, 40], [18])], case["inspections"], [sum(case["counts"])])
    family = {"weibull": cy.Weibull, "gamma": cy.Gamma, "lognormal": cy.LogNormal}[name]
    data = cy.Data(design, [case["counts"]])
    found = vector(cy.fit(data, beta=0.4, model=cy.Model(family()), loss="dpd").params)
    found[2] **= -1 if name == "weibull" else 1
    assert_allclose(found, case[name], rtol=1e-4)


VARYING = cy.Model(
    cy.LogLogistic(), cy.LogLinear(slopes=cy.REAL), varying={"sigma": cy.LogLinear(slopes=cy.REAL)}
)


@needs_published_data
@pytest.mark.parametrize("case", PUBLISHED_FITS["shape_follows_stress"]["fits"], ids=["0", "0.4"])
def test_the_published_fit_of_a_shape_that_follows_stress(case):
    data = cy.read(PUBLISHED / "electro_explosive.csv")
    kelvins = np.floor([profile.level for profile in data.design.stresses])
    kelvins += 273 * (kelvins < 100)
    design = data.design.replace(stresses=1 / kelvins, stress_names=None)
    fit = cy.fit(cy.Data(design, data.counts), beta=case["beta"], model=VARYING)
    assert list(fit.params) == ["alpha0", "alpha1", "sigma_alpha0", "sigma_alpha1"]
    assert_allclose(vector(fit.params) * [1, 1, -1, -1], case["estimates"], rtol=1e-4)
    assert_allclose(vector(fit.stderr), case["stderr"], rtol=1e-4)


def test_a_varying_shape_gives_life_at_a_constant_stress_only():
    truth = {"alpha0": 4.3, "alpha1": -0.8, "sigma_alpha0": -1.0, "sigma_alpha1": 0.5}
    data = cy.Data(CONSTANT, cy.draw_counts(CONSTANT, truth, replications=1, model=VARYING)[0])
    fit = cy.fit(data, beta=0.4, model=VARYING)
    a0, a1, b0, b1 = vector(fit.params)
    scale, sigma = np.exp(a0 - a1), np.exp(b0 - b1)
    assert fit.quantile(0.1, at=-1, method="direct").value == pytest.approx(scale / 9**sigma)
    assert fit.mean(at=-1, method="direct").value == pytest.approx(scale / np.sinc(sigma))
    assert "log(sigma) = sigma_alpha0 + sigma_alpha1 * s" in VARYING.equation
    with pytest.raises(cy.CyaltError, match="under a Steps profile"):
        fit.mean(at=cy.Steps([0, 1], [1e9]))
    with pytest.raises(cy.CyaltError, match="under a Cyclic profile"):
        cy.fit(EVAPORATOR, beta=0, model=VARYING)
