"""Checks of whole groups, against ordinary fits and tests of the same hypotheses."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import EVAPORATOR, PUBLISHED, needs_published_data

import cyalt_jax as cy

CELSIUS, TIMES = [60, 80, 100, 120], [100, 250, 500, 750, 1000]
WEIBULL = cy.Model(cy.Weibull(), cy.Arrhenius(unit="celsius"))
DESIGN = cy.Design(CELSIUS, TIMES, [100] * 4, labels=["cool", "warm", "hot", "hottest"])
CLEAN = [[1, 2, 5, 6, 7, 79], [2, 7, 16, 17, 15, 43], [7, 21, 34, 21, 10, 7], [20, 44, 32, 4, 0, 0]]
WRONG = cy.Data(DESIGN, [*CLEAN[:2], [25, 46, 26, 3, 0, 0], CLEAN[3]])


class ScaleEach(cy.Link):
    parameters = {"a": cy.REAL, "b": cy.REAL, "c": cy.REAL, "d": cy.REAL}

    def log_scale(self, stress, p):
        """The Arrhenius law, and departures of the two hottest groups from it."""
        departures = p["c"] * (stress == 100) + p["d"] * (stress == 120)
        return p["a"] + p["b"] * 11604.518 / (stress + 273.15) + departures


@pytest.mark.parametrize("beta", [0, 0.4])
def test_the_tests_are_divergence_tests_in_a_larger_model(beta):
    data = cy.Data(DESIGN, [*CLEAN[:2], [11, 27, 35, 17, 7, 3], CLEAN[3]])
    check = cy.fit(data, beta=beta, model=WEIBULL).check_groups()
    options = {"beta": beta, "model": cy.Model(cy.Weibull(), ScaleEach())}
    link = cy.divergence_test(data, cy.Hypothesis({"c": 0, "d": 0}), bootstrap=None, **options)
    row = check.tests.iloc[0]
    assert (row.statistic, row.df, row.pvalue) == pytest.approx((link.statistic, 2, link.pvalue))
    single = cy.divergence_test(
        data, cy.Hypothesis({"c": 0}, known={"d": 0}), bootstrap=None, **options
    )
    assert check.groups["pvalue"][2] == pytest.approx(single.pvalue, rel=1e-5)
    assert check.groups["ratio"][2] == pytest.approx(np.exp(single.params["c"]), rel=1e-4)


def test_a_wrong_group_is_named_and_each_group_is_fitted_alone_and_left_out():
    fit = cy.fit(WRONG, beta=0, model=WEIBULL)
    check, separate = fit.check_groups(at=30), 0
    assert check.flagged and check.suspects == ("hot",) and "group hot (" in check.verdict
    assert check.groups["flag"].tolist() == [False, False, True, False]
    for group, row in check.groups.iterrows():
        own = cy.Data(cy.Design([CELSIUS[group]], TIMES, [100]), WRONG.counts[[group]])
        alone = cy.fit(own, beta=0, model=WEIBULL, known={"activation_energy": 0.5})
        assert row.alone == pytest.approx(
            alone.quantile(0.1, at=CELSIUS[group], method="direct").value
        )
        assert row.own_sigma == pytest.approx(alone.params["sigma"])
        separate += alone.loglik
        design = cy.Design(np.delete(CELSIUS, group), TIMES, [100] * 3)
        rest = cy.fit(cy.Data(design, np.delete(WRONG.counts, group, 0)), beta=0, model=WEIBULL)
        assert row.without == pytest.approx(rest.quantile(0.1, at=30, method="direct").value)
    both = check.tests.iloc[2]
    assert (both.statistic, both.df) == (pytest.approx(2 * (separate - fit.loglik)), 5)


def test_clean_groups_pass_and_unequal_shapes_do_not():
    assert not cy.fit(cy.Data(DESIGN, CLEAN), beta=0.4, model=WEIBULL).check_groups().flagged
    narrow = cy.Data(DESIGN, [*CLEAN[:2], [0, 3, 55, 41, 1, 0], CLEAN[3]])
    check = cy.fit(narrow, beta=0.4, model=WEIBULL).check_groups()
    assert check.tests["flag"][1] and "differ in the shape" in check.verdict


def test_too_few_levels_are_said_to_be():
    two = cy.fit(EVAPORATOR, beta=0.4).check_groups()
    assert two.tests["df"].tolist() == [0, 1, 1] and "too few to test the link" in two.notes[0]
    data = cy.Data(cy.Design(CELSIUS[1:], TIMES, [100] * 3), WRONG.counts[1:])
    three = cy.fit(data, beta=0.4, model=WEIBULL).check_groups()
    assert three.suspects == ("1", "2", "3") and "too few levels to tell which" in three.verdict
    lone = cy.Data(cy.Design([80], TIMES, [100]), CLEAN[1:2])
    with pytest.raises(cy.EstimationError, match="one group"):
        cy.fit(lone, beta=0, model=WEIBULL, known={"activation_energy": 0.5}).check_groups()


def test_complete_log_normal_samples_give_the_analysis_of_variance():
    stress = np.repeat([0.0, 1, 2, 3], 6)
    logs = 5 - 2 * stress + 0.3 * stress**2 + np.random.default_rng(0).normal(0, 0.5, 24)
    check = cy.fit(cy.Lifetimes(np.exp(logs), stresses=stress), beta=0).check_groups(at=-1)
    line, within = stats.linregress(stress, logs), logs.reshape(4, 6).var(1)
    about_line = np.var(logs - line.slope * stress)
    expected = [24 * np.log(about_line / within.mean()), 6 * np.log(within.mean() / within).sum()]
    np.testing.assert_allclose(check.tests["statistic"][:2], expected, atol=1e-6)
    rest = stats.linregress(stress[6:], logs[6:])
    spread = np.std(logs[6:] - rest.slope * stress[6:])
    b10 = np.exp(rest.intercept - rest.slope + spread * stats.norm.ppf(0.1))
    assert check.groups["without"][0] == pytest.approx(b10)


@needs_published_data
def test_the_mylar_insulation_has_one_stress_that_does_not_belong():
    data = cy.read(PUBLISHED / "as_published" / "mylarpoly.csv", variables=["ratio"])
    check = cy.fit(data, beta=0, model=cy.Model(link=cy.InversePower())).check_groups()
    # From survreg, with and without a factor for the stress.
    assert (round(check.tests["statistic"][0], 2), check.tests["df"][0]) == (12.51, 3)
    assert "(ratio = 361.4) does not belong" in check.verdict


class Proportional(cy.LifetimeModel):
    """The Weibull model with a log-linear link, as proportional hazards."""

    def __init__(self, *order):
        self.parameters = {name: cy.POSITIVE if name == "shape" else cy.REAL for name in order}

    def cumulative_hazard(self, t, profile, p):
        return (t / 500) ** p["shape"] * jnp.exp(p["a0"] + p["a1"] * (profile.stress(t) - 90) / 30)


class SlopeFirst(cy.Link):
    parameters = {"slope": cy.REAL, "life": cy.POSITIVE}

    def log_scale(self, stress, p):
        return jnp.log(p["life"]) + p["slope"] * stress


@pytest.mark.parametrize(
    "model", [Proportional("shape", "a1", "a0"), cy.Model(cy.Weibull(), SlopeFirst())]
)
@pytest.mark.slow
def test_the_check_does_not_depend_on_the_order_of_the_parameters(model):
    own, built_in = (
        cy.fit(WRONG, beta=0, model=each).check_groups() for each in (model, cy.Model(cy.Weibull()))
    )
    assert own.suspects == built_in.suspects == ("hot",)
    np.testing.assert_allclose(own.tests["statistic"], built_in.tests["statistic"], rtol=1e-5)
    np.testing.assert_allclose(own.groups["alone"], built_in.groups["alone"], rtol=1e-5)
    assert own.groups.shape == built_in.groups.shape


@pytest.mark.slow
def test_a_scale_that_is_not_certain_must_be_declared():
    class Reciprocal(cy.Link):
        parameters = {"b": cy.REAL, "a": cy.REAL}

        def log_scale(self, stress, p):
            return p["a"] * 100 / stress + p["b"] * stress / 100

    class Declared(Reciprocal):
        roles = {"a": "scale"}

    unclear, declared = (
        cy.fit(WRONG, beta=0, model=cy.Model(cy.Weibull(), link())).check_groups(at=60)
        for link in (Reciprocal, Declared)
    )
    assert not unclear.flagged and not unclear.tests["df"].any() and "roles" in unclear.notes[0]
    assert "not checked" in str(unclear) and unclear.groups["alone"].isna().all()
    assert declared.flagged and declared.tests["df"].tolist() == [2, 3, 5]
