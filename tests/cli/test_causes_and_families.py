"""`cyalt analyze` with causes of failure, and the names of distributions."""

import json
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

import cyalt_jax as cy
from cyalt_jax.cli.study_file import read_study
from cyalt_jax.io.text import parsing

CAUSES = ROOT / "examples" / "causes.csv"


@pytest.mark.slow
def test_life_overall_and_by_cause(cyalt, two_families):
    """Exponential causes inspected once have estimates in closed form."""
    Path("modes.csv").write_text(
        "lower,upper,mode,count\n0,100,1,30\n0,100,wear-out,10\n0,100,rust,0\n0,100,?,10\n100,,,50"
    )
    options = (
        "--distribution",
        "1=exponential, Wear-out=exponential",
        "--beta",
        0,
        "--quantile",
        0.5,
    )
    outputs = "--json", "r.json", "--csv", "tables", "--latex", "r.tex", "--html", "r.html"
    printed = cyalt("analyze", "modes.csv", *options, "--limits", "large-sample", *outputs)
    found = json.loads(Path("r.json").read_text())
    medians = {row["cause"]: row["value"] for row in found["life"] if "50%" in row["quantity"]}
    assert medians == pytest.approx({"all": 100, "1": 100 / 0.75, "wear-out": 100 / 0.25})
    assert found["causes"] == ["1", "wear-out"] and "rust, so it is not modelled" in printed
    assert pd.read_csv("tables/cells.csv")["cause"][2] == "unknown"
    assert r"wear-out\_alpha0" in Path("r.tex").read_text()
    assert "all causes: time to 50% failed is 100 (95% limits" in Path("r.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
def test_an_infinite_life_is_a_note(cyalt):
    Path("few.csv").write_text("lower,upper,count\n0,10,200\n10,20,100\n20,,700")
    options = "--distribution", "limited-exponential", "--beta", 0, "--quantile", "0.2,0.5"
    found = json.loads(cyalt("analyze", "few.csv", *options, "--json", "-"))
    life, median = found["life"]
    assert median["value"] is None and median["upper"] is None and median["lower"] > 20
    assert life["value"] == pytest.approx(10) and "cause" not in life and "causes" not in found
    assert sum("has no finite" in note for note in found["notes"]) == 1


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["wear=weibull"], "wear=weibull,shock=weibull"),
        (["wear=weibull,rust=gamma"], "does not match the causes"),
        (["wear=weibull,shock=normal"], "lognormal"),
        (["wear=weibull,shock=gamma", "--columns", "ignore=cause"], "two or more causes"),
    ],
)
def test_distributions_that_do_not_match_the_causes(cyalt, arguments, message):
    assert message in cyalt("analyze", CAUSES, "--distribution", *arguments, status=1)


@pytest.mark.parametrize(
    "name, wanted",
    [
        ("Generalised gamma", cy.GeneralizedGamma()),
        ("limited-generalized-gamma", cy.LimitedFailure(cy.GeneralizedGamma())),
        ("weibull + lognormal", cy.Mixture(cy.Weibull(), cy.LogNormal())),
    ],
)
def test_families_and_the_solver_in_a_study_file(tmp_path, name, wanted):
    text = (ROOT / "examples" / "study.toml").read_text().replace("lognormal", name)
    (tmp_path / "study.toml").write_text(f'solver = "jaxopt-lbfgs"\n{text}')
    arguments = read_study(tmp_path / "study.toml")
    assert (arguments["model"], arguments["solver"]) == (cy.Model(wanted), "jaxopt-lbfgs")


def test_nulls_name_the_parameters_of_any_cause():
    model = cy.CompetingRisks({"1": cy.Model(), "11": cy.Model(), "wear-out": cy.Model()})
    null = parsing.hypothesis("11_sigma=1, wear-out_alpha1=-2", model, {}).null
    assert null == {"11_sigma": 1, "wear-out_alpha1": -2}
    function = parsing.hypothesis("1_sigma=2*11_sigma", model, {}).null
    assert function({"1_sigma": 7.0, "11_sigma": 3.0}) == [1]
