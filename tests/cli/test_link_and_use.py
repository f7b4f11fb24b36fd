"""`--link` and `--use`: formulas, the usual link for a set of columns, and named levels."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cyalt_jax as cy
from cyalt_jax.cli.study_file import read_study
from cyalt_jax.io.text import parsing
from cyalt_jax.io.text.use_text import use_condition
from cyalt_jax.reports.messages import in_command_terms

FACTORS = {"vendor": ["A", "B, Inc"], "lot": ["1", "2"]}


def design(*names, kind=cy.Design):
    levels = [[k if name in FACTORS else 20 + 30 * k for name in names] for k in (0, 1)]
    named = {"stress_names": names, "categories": {k: FACTORS[k] for k in names if k in FACTORS}}
    return kind(
        levels, units=[5, 5], **{"until" if kind is cy.Monitoring else "inspections": 9} | named
    )


def link(plan, text=None, unit=None):
    return parsing.model_of("weibull", text, unit, plan).link


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ("volts celsius", "arrhenius(celsius) + log(volts)"),
        ("kelvin current", "arrhenius(kelvin) + log(current)"),
        ("humidity celsius", "arrhenius(celsius) + log(humidity)"),
        ("stroke fahrenheit vendor", "arrhenius(fahrenheit) + stroke + vendor"),
        ("vendor", "vendor"),
    ],
)
def test_the_default_is_the_usual_formula(names, text):
    assert link(design(*names.split())).text == text


def test_the_defaults_that_were_right_stay():
    assert link(design("celsius", "humidity")) == cy.TemperatureHumidity(unit="celsius")
    assert link(design("vibration", "salt")) == cy.LogLinear(stresses=2)
    assert link(design("vibration", "salt", kind=cy.Monitoring)).text == "vibration + salt"


@pytest.mark.parametrize("kind", [cy.Design, cy.Monitoring])
def test_counts_and_lifetimes_get_the_same_power_law(kind):
    for name in ("voltage", "current", "humidity"):
        assert link(design(name, kind=kind)).text == f"log({name})"
    assert link(design("volts", "load", kind=kind)).text == "log(volts) + load"
    assert link(design("voltage", kind=kind), "loglinear") == cy.LogLinear()


@pytest.mark.parametrize("rows", ["lower,upper|{},0,9|{},9,", "hours|{},4|{},9"])
def test_a_voltage_is_known_by_its_cells_or_its_role(rows):
    for levels, columns in ((("5V", "8V"), None), ((5, 8), {"voltage": "Bias"})):
        text = io.StringIO(f"Bias,{rows}".format(*levels).replace("|", "\n"))
        schedule = {"schedule": [9]} if "lower" in rows else {}
        assert link(cy.read(text, columns=columns, **schedule).design).text == "log(voltage)"


def test_the_default_skips_a_constant_and_takes_no_log_of_zero():
    plan = design("celsius", "voltage").replace(stresses=[[85, 0], [85, 5]])
    assert link(plan).text == "voltage"


def test_a_temperatures_unit_is_never_guessed():
    plan = design("temp", "volts")
    assert "arrhenius(temp, kelvin)" in link(plan, unit="Kelvin").equation
    with pytest.raises(cy.CyaltError, match="State the unit"):
        link(plan)
    with pytest.raises(cy.CyaltError, match="State the unit"):
        link(design("celsius", "die"), "arrhenius(die)")
    with pytest.raises(cy.CyaltError, match="both celsius and kelvin"):
        link(plan, "arrhenius(temp, kelvin)", "celsius")


def test_a_link_that_does_not_suit_names_one_that_does():
    plan = design("volts", "celsius")
    with pytest.raises(cy.CyaltError) as refusal:
        link(plan, "arrhenius")
    assert in_command_terms(str(refusal.value)).endswith(
        '--link "arrhenius(celsius) + log(volts)".'
    )
    with pytest.raises(cy.CyaltError, match="Did you mean 'arrhenius'"):
        link(plan, "arhenius")


PLAN = design("volts", "celsius", "vendor", "lot")
MODEL = parsing.model_of("weibull", "volts + celsius + vendor + lot", None, PLAN)


@pytest.mark.parametrize(
    ("text", "profile"),
    [
        ("lot=1, vendor=a, celsius=313.15K, voltage=5", cy.Constant([5, 40, 0, 0])),
        ('5, 40C, "B, Inc", 2', cy.Constant([5, 40, 1, 1])),
        ("(5, 40, A, 1)", cy.Constant([5, 40, 0, 0])),
        (
            "volts=ramp(1, 2, until=3); celsius=40; vendor='B, Inc'; lot=1",
            cy.Ramp([1, 40, 1, 0], [2, 0, 0, 0], until=3),
        ),
    ],
)
def test_use_conditions_are_parsed(text, profile):
    assert use_condition(text, PLAN, MODEL, None) == profile


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("40C, 5, A, 1", "volts, which is no temperature"),
        ("volts=5, 40, A, 1", "name=value"),
        ("volts=5, volts=6", "once"),
        ("5, 40, A, 0", "Choose from: 1, 2"),
    ],
)
def test_a_doubtful_use_condition_is_refused(text, message):
    with pytest.raises(cy.CyaltError, match=message):
        use_condition(text, PLAN, MODEL, None)


def test_a_lone_level_goes_to_the_only_variable_in_the_model():
    model = parsing.model_of("weibull", "log(volts)", None, PLAN)
    assert use_condition("3", PLAN, model, None).level[0] == 3
    with pytest.raises(cy.CyaltError, match="no temperature"):
        use_condition("55C", PLAN, model, None)


WORDS = ["volts", "vendor", "log", "factor", "ramp", "A", "1", "0.5", "9" * 400, "C", "==", "**"]


@given(st.lists(st.sampled_from([*WORDS, *"=,()[+-*/^:` '\0"]), max_size=9).map("".join))
def test_any_text_is_parsed_or_refused(text):
    for parse, kind in (
        (lambda: link(PLAN, text), cy.Link),
        (lambda: use_condition(text, PLAN, MODEL, None), cy.Profile),
    ):
        try:
            assert isinstance(parse(), kind)
        except cy.CyaltError as error:
            assert str(error)


def test_a_study_file_takes_a_formula(tmp_path):
    (tmp_path / "study.toml").write_text("""
        betas = [0]
        model = { link = "log(volts) + class + vendor" }
        truth = { alpha0 = 5, log_volts = -1, class = 0, vendor_B = 0, sigma = 1 }
        hypotheses = { alike = "vendor_B = 0, class = 1" }
        [design]
        stresses = [[5, 1, 0], [9, 2, 1]]
        stress_names = ["volts", "class", "vendor"]
        categories = { vendor = ["A", "B"] }
        inspections = [10]
        units = [5, 5]
    """)
    study = read_study(tmp_path / "study.toml")
    assert list(study["model"].parameters) == list(study["truth"])
    assert study["hypotheses"]["alike"].null == {"vendor_B": 0, "class": 1}


@pytest.mark.slow
def test_temperature_with_voltage_is_analysed_by_default(cyalt):
    groups = {(85, 5): (2, 3, 15), (85, 8): (5, 6, 9), (125, 5): (9, 6, 5)}
    rows = [
        f"{volts},{celsius},{bounds},{count}"
        for (celsius, volts), counts in groups.items()
        for bounds, count in zip(("0,500", "500,1000", "1000,"), counts, strict=True)
    ]
    Path("test.csv").write_text("\n".join(["volts,celsius,lower,upper,count", *rows]))
    options = (
        "--distribution",
        "lognormal",
        "--beta",
        0,
        "--known",
        "log_voltage=-2",
        "--use",
        "volts=3,celsius=40",
    )
    found = json.loads(cyalt("analyze", "test.csv", *options, "--json", "-"))
    p = {row["parameter"]: row["estimate"] for row in found["estimates"]}
    median = np.exp(p["alpha0"] + p["arrhenius_celsius"] * 11604.518 / 313.15 - 2 * np.log(3))
    assert found["life"][1]["value"] == pytest.approx(median)
    assert "arrhenius(celsius) + log(voltage)" in found["model"]["name"]
    assert any("chosen from the columns" in note for note in found["notes"])
