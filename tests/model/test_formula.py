"""Formulas: their syntax, the columns that they make, and fits with named use conditions."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy import optimize
from support import PUBLISHED, needs_published_data

import cyalt_jax as cy

NAMES = {
    "stress_names": ["volts", "vendor", "celsius", "rh"],
    "categories": {"vendor": list("ABC")},
}
LEVELS = np.array(
    [
        [v, k, c, 0.2 + 0.1 * k + v / 50]
        for v, k, c in itertools.product([5, 9], range(3), [85, 125])
    ]
)
TIMES = np.array([200.0, 600, 1500])
DESIGN = cy.Design(LEVELS, TIMES, [40] * 12, **NAMES)
MODEL = cy.Model(cy.Weibull(), cy.Formula("arrhenius(celsius) + log(volts) + vendor"))
TRUTH = {"alpha0": -6, "arrhenius_celsius": 0.5, "log_volts": -1.5}
TRUTH |= {"vendor_B": 0.4, "vendor_C": -0.3, "sigma": 0.6}
VOLTS, VENDOR, CELSIUS, RH = LEVELS.T
B, C = VENDOR == 1, VENDOR == 2


def log_scale(theta, volts, vendor, celsius):
    heat = 11604.518 / (celsius + 273.15)
    return theta[0] + theta[1] * heat + theta[2] * np.log(volts) + np.r_[0, theta[3:5]][vendor]


def weibull_cells(log_scales, sigma):
    surviving = np.exp(-((TIMES / np.exp(log_scales)[:, None]) ** (1 / np.reshape(sigma, (-1, 1)))))
    return -np.diff(surviving, prepend=1, append=0)


def cells(theta):
    return weibull_cells(log_scale(theta, VOLTS, VENDOR.astype(int), CELSIUS), theta[5])


DATA = cy.Data(DESIGN, np.random.default_rng(3).multinomial(40, cells(list(TRUTH.values()))))


def model(text, **options):
    return cy.Model(cy.Weibull(), cy.Formula(text, **options))


@pytest.fixture(scope="module")
def fit():
    return cy.fit(DATA, beta=0, model=MODEL)


COLUMNS = {
    "1": {},
    "sqrt(volts) + logit(rh)": {"sqrt_volts": VOLTS**0.5, "logit_rh": np.log(RH / (1 - RH))},
    "logit(volts, percent)": {"logit_volts": np.log(VOLTS / (100 - VOLTS))},
    "1/volts + reciprocal(rh)^2": {"reciprocal_volts": 1 / VOLTS, "reciprocal_rh_squared": RH**-2},
    "log(Voltage)**3 + rh^-0.5": {
        "log_Voltage_cubed": np.log(VOLTS) ** 3,
        "rh_power_minus_0_5": RH**-0.5,
    },
    "arrhenius(volts, fahrenheit)": {"arrhenius_volts": 11604.518 / ((VOLTS + 459.67) / 1.8)},
    "rh*vendor + rh + vendor:rh": {
        "rh": RH,
        "vendor_B": B,
        "vendor_C": C,
        "rh_x_vendor_B": RH * B,
        "rh_x_vendor_C": RH * C,
    },
    "vendor:rh": {"vendor_A_x_rh": RH * ~(B | C), "vendor_B_x_rh": RH * B, "vendor_C_x_rh": RH * C},
    "(volts + `celsius`):rh": {"volts_x_rh": VOLTS * RH, "celsius_x_rh": CELSIUS * RH},
    "factor(vendor, B) + factor(celsius)": {
        "vendor_A": ~(B | C),
        "vendor_C": C,
        "celsius_125": CELSIUS == 125,
    },
    "(vendor == C) + (volts == 5.0) + volts": {
        "vendor_C": C,
        "volts_5": VOLTS == 5,
        "volts": VOLTS,
    },
}


@pytest.mark.parametrize("text", COLUMNS)
def test_each_term_is_its_textbook_column(text):
    columns = {"alpha0": np.ones(12), **COLUMNS[text]}
    assert list(model(text).parameters_for(DESIGN)) == [*columns, "sigma"]
    link = cy.Formula(text)._bound_to(DESIGN)
    for name, column in columns.items():
        assert link._column(name, LEVELS, np) == pytest.approx(column.astype(float), rel=1e-13)
    assert cy.Formula(link.text) == cy.Formula(text)


@pytest.mark.parametrize(
    ("text", "character", "message"),
    [
        ("", 1, "name of a stress variable"),
        ("lg(volts)", 1, "Did you mean 'log'"),
        ("volts +", 8, "found the end"),
        ("log(volts", 10, r"Expected \)"),
        ("oven temp", 6, "backticks"),
        ("`oven temp", 1, "never closed"),
        ("volts - 1", 7, "only be added"),
        ("life ~ volts", 6, "no response"),
        ("11604.518/(celsius+273.15)", 1, r"arrhenius\(x\)"),
        ("log(volts^2)", 10, "name of one variable"),
        ("(volts + rh)^2", 13, "one numeric variable"),
        ("volts^0", 7, "other than 0"),
        ("volts*volts", 7, r"x\^2"),
        ("I(volts^2)", 1, "without I"),
        ("arrhenius(t, celcius)", 14, "Did you mean 'celsius'"),
        ("print('x')", 1, "Unknown function"),
        ("(" * 500, 21, "nested"),
        ("*".join("abcdefghijklmnop"), 16, "more than 200 terms"),
    ],
)
def test_a_slip_is_pointed_at(text, character, message):
    with pytest.raises(cy.CyaltError, match=f"at character {character}\\. .*{message}"):
        cy.Formula(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(vlts)", "Did you mean 'volts'"),
        ("log(vendor)", "vendor is a factor"),
        ("factor(vendor, D)", "Choose from: A, B, C"),
        ("logit(volts)", "between 0 and 1.*volts is 5"),
        ("log(rh)^0.5", "power exists"),
        ("arrhenius(volts)", "State the unit"),
        ("arrhenius(celsius, kelvin)", "both celsius and kelvin"),
    ],
)
def test_a_formula_that_does_not_suit_the_data_is_refused(text, message):
    with pytest.raises(cy.CyaltError, match=message):
        cy.fit(DATA, beta=0, model=model(text))


def test_a_factor_is_never_taken_for_a_number():
    with pytest.raises(cy.CyaltError, match=r'vendor is a factor.*Formula\("volts \+ vendor'):
        cy.fit(DATA, beta=0, model=cy.Model(link=cy.LogLinear(stresses=4)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("volts + volts^2", r"volts\^2 is collinear with the intercept, volts at"),
        ("celsius + vendor + volts + rh", r"rh is collinear with the intercept, \(vendor == B\)"),
    ],
)
def test_collinear_terms_are_named(text, message):
    truth = dict.fromkeys(model(text).parameters_for(DESIGN), 0.5)
    with pytest.raises(cy.EstimationError, match=message):
        cy.fit(DATA, beta=0, model=model(text))
    with pytest.raises(cy.EstimationError, match=message):
        cy.simulate(DESIGN, truth, betas=[0], model=model(text))
    with pytest.raises(cy.EstimationError, match=message):
        cy.power(DESIGN, truth, cy.Hypothesis({"volts": 0}), beta=0, model=model(text))


def test_only_a_factor_confines_a_number_to_the_levels_tested():
    levels = np.array([[7, 0, 85, 0.3]])
    cy.Formula("log(volts) + (volts == 5)")._bound_to(DESIGN).check(levels, None)
    with pytest.raises(cy.CyaltError, match="one of 5, 9, but volts is 7"):
        cy.Formula("factor(volts)")._bound_to(DESIGN).check(levels, None)


def test_odd_names_give_distinct_plain_parameters():
    names = {
        "stress_names": ["Oven (°C)", "lot"],
        "categories": {"lot": ["a b", "a-b", "a+", "-1"]},
    }
    design = cy.Design([[80, 0]], [1], [1], **names)
    parameters = model('arrhenius(`Oven (°C)`) + factor(lot, "a+")', unit="celsius")
    expected = ["alpha0", "arrhenius_Oven_C", "lot_a_b", "lot_a_b_2", "lot_minus_1", "sigma"]
    assert list(parameters.parameters_for(design)) == expected


def test_the_fit_maximises_a_likelihood_written_by_hand(fit):
    def minus_loglik(step):
        return -np.sum(DATA.counts * np.log(cells(start + root @ step)))

    start, root = np.array(list(TRUTH.values())), np.linalg.cholesky(fit.cov)
    best = optimize.minimize(minus_loglik, np.zeros(6), jac="3-point", tol=1e-7)
    assert list(fit.params) == list(TRUTH) == list(fit.model.parameters)
    assert list(fit.params.values()) == pytest.approx(start + root @ best.x, rel=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert any("leaves out rh" in note for note in fit.notes)


@needs_published_data
@pytest.mark.slow
def test_published_springs_give_the_coefficients_of_survreg():
    springs = model("log(centimeters) + fahrenheit + factor(method, Old)")
    fit = cy.fit(cy.read(PUBLISHED / "as_published" / "newspring.csv"), beta=0, model=springs)
    survreg = [30.7545535576, -5.5095721587, -0.0008829717414, 1.2723886364, 0.5694912886]
    assert list(fit.params.values()) == pytest.approx(survreg, rel=1e-7)


def test_a_category_without_failures_is_named():
    counts = np.where(C[:, None], [0, 0, 0, 40], DATA.counts)
    with pytest.raises(cy.EstimationError, match="no unit with vendor = C failed"):
        cy.fit(cy.Data(DESIGN, counts), beta=0, model=MODEL)


def test_equal_formulas_share_their_code(fit, compilations):
    respelt = model("1+Arrhenius( celsius )+log(`volts`)+vendor")
    assert respelt == MODEL == pickle.loads(pickle.dumps(MODEL))
    for same in (respelt, fit.model):
        assert cy.fit(DATA, beta=0, model=same).params == fit.params
    assert not compilations


def test_comparison_takes_a_factors_parameters_and_keeps_a_failure(fit):
    models = [model("log(ohms)"), MODEL]
    table = cy.compare_models(DATA, models, beta=0, start={"vendor_B": 0.4})
    assert table["aic"][0] == pytest.approx(fit.aic) and "log(volts)" in table["model"][0]
    assert "Unknown stress variable" in table["status"][1]


def test_a_fitted_model_follows_names_and_labels_to_another_design(fit):
    names = {"stress_names": ["celsius", "vendor", "volts"], "categories": {"vendor": ["C", "A"]}}
    other = cy.Design([[125, 0, 9], [85, 1, 5]], TIMES, [1, 1], **names)
    expected = cells(list(TRUTH.values()))[[11, 0]]
    assert fit.model.cell_probabilities(TRUTH, other) == pytest.approx(expected, rel=1e-11)
    assert jax.jit(fit.model.cell_probabilities)(TRUTH, other) == pytest.approx(expected, rel=1e-11)
    with pytest.raises(cy.CyaltError, match="takes A, B, C for vendor, but the design has C, D"):
        fit.model.cell_probabilities(TRUTH, other.replace(categories={"vendor": ["C", "D"]}))
    with pytest.raises(cy.CyaltError, match="stress_names"):
        MODEL.cell_probabilities(TRUTH, other.replace(stress_names=None, categories=None))


def test_a_formula_serves_a_shape_and_a_cause():
    spread = cy.Model(cy.Weibull(), cy.Formula("volts"), varying={"sigma": cy.Formula("logit(rh)")})
    risks = cy.CompetingRisks({"wear": spread, "shock": MODEL})
    values = {"alpha0": 8, "volts": -0.1, "sigma_alpha0": -0.5, "sigma_logit_rh": 0.3}
    assert "wear_alpha0 + wear_volts * `volts`" in risks.equation
    assert list(spread.parameters) == list(values)
    truth = {f"wear_{k}": v for k, v in values.items()} | {f"shock_{k}": TRUTH[k] for k in TRUTH}
    wear = weibull_cells(8 - 0.1 * VOLTS, np.exp(-0.5) * (RH / (1 - RH)) ** 0.3)
    surviving = risks.cell_probabilities(truth, DESIGN)[:, 3]
    assert surviving == pytest.approx(wear[:, 3] * cells(list(TRUTH.values()))[:, 3], rel=1e-9)
    cy.check_model(spread)


def test_a_use_condition_names_its_variables(fit):
    theta, use = np.array(list(fit.params.values())), {"celsius": 40, "vendor": "C", "volts": 3}
    b10 = np.exp(log_scale(theta, 3, 2, 40)) * (-np.log(0.9)) ** theta[5]
    life = fit.quantile(0.1, at=use)
    assert life.value == pytest.approx(b10, rel=1e-9)
    assert "at volts = 3, vendor = C, celsius = 40" in str(life)
    assert fit.quantile(0.1, at=[3, "C", 40, RH[0]], method="direct").value == life.value
    with pytest.warns(cy.CyaltWarning, match="leaves out rh"):
        assert fit.quantile(0.1, at=use | {"rh": 0.99}, method="direct").value == life.value
    assert DESIGN.to_frame()["stress"][2] == "volts = 5, vendor = B, celsius = 85, rh = 0.4"
    assert "vendor = B" in cy.plots.probability(fit, pooled=False).get_legend_handles_labels()[1][2]
    drawn = cy.plots.stress(DESIGN, at={"celsius": 40}, variable=2).lines[-1]
    assert set(drawn.get_ydata()) == {40}


def test_one_named_variable_can_change(fit):
    theta = np.array(list(fit.params.values()))
    use = {"celsius": cy.Steps([40, 90], [900]), "vendor": "B", "volts": 5}
    exposure = np.sum([900, 600] / np.exp(log_scale(theta, 5, 1, np.array([40, 90]))))
    reliability = fit.reliability(1500, at=use)
    assert reliability.value == pytest.approx(np.exp(-(exposure ** (1 / theta[5]))), rel=1e-10)
    assert "vendor = B, celsius = Steps(" in str(reliability)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (None, 'at={"volts": ..., "vendor": ..., "celsius": ...}'),
        ([5, 40], "Name them"),
        ({"volts": 5, "celsius": 40}, "lacks vendor"),
        ({"volts": 5, "kelvin": 313, "vendor": "A"}, "Unknown stress variable"),
        ({"volts": 5, "voltage": 5, "celsius": 40, "vendor": "A"}, "twice"),
        ({"volts": 5, "celsius": 40, "vendor": 1}, "Choose from: A, B, C"),
        ({"volts": 0, "celsius": 40, "vendor": "A"}, "positive level, but volts is 0"),
        ({"volts": 5, "celsius": -300, "vendor": "A"}, "above 0 kelvin"),
        (cy.Constant([5, 0.5, 40, 0.3]), "must be one of A, B, C"),
    ],
)
def test_a_bad_use_condition_is_refused(fit, use, message):
    with pytest.raises(cy.CyaltError, match=message):
        fit.quantile(0.1, at=use)
