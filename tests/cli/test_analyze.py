"""`cyalt analyze`."""

import io
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EVAPORATOR, PUBLISHED, ROOT, SPOILED, needs_published_data, run_python

import cyalt_jax as cy
from cyalt_jax.io.text import parsing
from cyalt_jax.reports.messages import in_command_terms

COUNTS = ROOT / "examples" / "evaporator.csv"
FULL = "--test", "alpha1=0", "--use", "cyclic(0, 0.27, 0.5)", "--time", "60000"
AS_RELEASED = "--distribution", "lognormal", "--limits", "large-sample", "--bootstrap", 0


def test_the_json_has_all_that_version_1_had(cyalt):
    stored = json.loads((Path(__file__).parent / "fixtures" / "analysis_v1.json").read_text())
    found = json.loads(cyalt("analyze", COUNTS, *FULL, *AS_RELEASED, "--json", "-"))
    assert found["tests"][0]["statistic"] == pytest.approx(95.745955)
    assert found["life"][1]["value"] == pytest.approx(81765, abs=0.5)
    for key in stored.keys() - {"version", "cyalt_jax", "notes"}:
        if isinstance(stored[key], list):
            old, new = pd.DataFrame(stored[key]), pd.DataFrame(found[key])
            pd.testing.assert_frame_equal(new[list(old)], old, rtol=1e-6)
        else:
            assert found[key] == stored[key]


def test_the_columns_and_groups_of_piped_counts_are_shown(cyalt, monkeypatch):
    table = pd.read_csv(COUNTS).rename(columns={"count": "Broken"}).assign(Operator=range(14))
    monkeypatch.setattr("sys.stdin", io.StringIO(table.to_csv(index=False)))
    options = "--columns", "count=Broken", "--goodness", 0, "--distribution", "lognormal"
    printed = cyalt("analyze", "-", *options)
    assert "Estimates, with 95% profile limits" in printed
    assert re.search(r"Broken +count\n *Operator +left out", printed)
    assert re.search(r" 140 +122 ", printed) and "--columns ignore=Operator" in " ".join(
        printed.split()
    )


@pytest.mark.slow
def test_options_reach_the_library(cyalt):
    options = "--beta", "auto", "--known", "sigma=0.16", "--test", "alpha1=-0.7", "--tolerate", 0.02
    found = json.loads(cyalt("analyze", COUNTS, *options, *AS_RELEASED, "--json", "-"))["tests"][1]
    null = cy.Hypothesis({"alpha1": -0.7}, known={"sigma": 0.16})
    wanted = cy.rao_test(EVAPORATOR, null, beta="auto", tolerate=cy.Contamination(0.02))
    assert (found["beta"], found["pvalue"]) == (wanted.beta, pytest.approx(wanted.pvalue))


@needs_published_data
@pytest.mark.slow
def test_the_activation_energy_of_published_circuits(cyalt):
    arguments = "--link", "arrhenius", "--beta", 0, "--use", "373.15K", *AS_RELEASED
    printed = cyalt("analyze", PUBLISHED / "icdevice2.csv", *arguments)
    assert re.search(r"activation_energy +0\.8265", printed) and "in eV" in printed
    median = float(re.search(r"50% failed +(\S+)", printed)[1].replace(",", ""))
    assert median == pytest.approx(np.exp(-10.17184 + 0.8265308 * 11604.518 / 373.15), rel=1e-4)
    assert printed.count("No row covers") == 1 and "--schedule" in printed


@pytest.mark.slow
def test_labels_stay_text_in_every_output(cyalt, two_families):
    labels = ["=cmd|<script>alert(1)</script>", r"$\input{x}_50%&$"]
    cy.write(cy.Data(SPOILED.design.replace(labels=labels), SPOILED.counts), "lab.csv")
    cyalt("analyze", "lab.csv", *FULL, "--html", "r.html", "--latex", "r.tex", "--csv", "tables")
    page, latex = (Path(name).read_text(encoding="utf-8") for name in ("r.html", "r.tex"))
    assert "<script" not in page and "&lt;script&gt;" in page
    assert "<td>lower</td><td>lower</td>" in page and ">Failures</th>" in page
    assert page.split("<h2>The data")[1].count('class="flagged"') == 1 and "outlying counts" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert r"\input" not in latex and r"\$\textbackslash{}input\{x\}\_50\%\&\$" in latex
    assert pd.read_csv("tables/groups.csv")["group"][0] == "'" + labels[0]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["missing.csv"], "missing.csv"),
        ([COUNTS, "--beta", "-1"], "beta"),
        ([COUNTS, "--distribution", "normal"], "lognormal"),
        ([COUNTS, "--link", "arrhenius"], "--unit"),
        ([COUNTS, "--test", "slope=0"], "alpha1"),
        ([COUNTS, "--test", "alpha1"], "Write equations"),
        ([COUNTS, "--test", "alpha1=__import__('os').mkdir('ran')"], "cannot contain"),
        ([COUNTS, "--use", "cyclic(open('ran', 'w'), 1, 0.5)"], "Cannot read the stress"),
        ([COUNTS, "--use", "55C"], "no temperature unit"),
        ([COUNTS, "--time", "100"], "--use"),
        ([COUNTS, "--schedule", "25,000"], "write 25000"),
        ([COUNTS, "--html", "nowhere/report.html"], "folder that exists"),
        ([COUNTS, "--json", "a", "--latex", "a"], "overwrite"),
    ],
)
def test_a_mistake_gives_one_plain_message(cyalt, arguments, cause):
    printed = cyalt("analyze", *arguments, status=1)
    assert printed.startswith("Error: ") and printed.count("\n") == 1 and cause in printed
    assert not os.listdir()


def test_a_latex_row_may_start_with_a_star_or_a_bracket(cyalt):
    cy.write(cy.Data(EVAPORATOR.design.replace(labels=["*a", "[b]"]), EVAPORATOR.counts), "lab.csv")
    cyalt("analyze", "lab.csv", *AS_RELEASED, "--goodness", 0, "--latex", "r.tex")
    latex = Path("r.tex").read_text()
    assert "\n{*}a &" in latex and "\n{[}b{]} &" in latex


def test_advice_to_give_a_schedule_can_be_pasted():
    assert in_command_terms("Add schedule=[168, 500].") == 'Add --schedule "168, 500".'
    assert parsing.numbers(["168, 500"], "--schedule") == [168, 500]


def test_a_failed_write_leaves_the_old_output(cyalt, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    Path("result.json").write_text("old")
    monkeypatch.setattr(os, "replace", full_disk)
    assert "No space" in cyalt("analyze", COUNTS, *AS_RELEASED, "--json", "result.json", status=1)
    assert os.listdir() == ["result.json"] and Path("result.json").read_text() == "old"


def test_help_does_not_import_jax():
    code = """
import contextlib, sys
from cyalt_jax.cli import main
for command in ([], ["analyze"], ["simulate"], ["paper"], ["demo"]):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
print({"jax", "numpy", "pandas"} & set(sys.modules))
"""
    printed = run_python(code)
    assert printed.count("Usage:") == 5 and printed.endswith("set()\n")


def test_nulls_are_parsed():
    model = cy.Model()
    assert parsing.hypothesis("-1/2 = alpha1; sigma==2^2", model, {}).null == {
        "alpha1": -0.5,
        "sigma": 4,
    }
    function = parsing.hypothesis("log(sigma) + 2*alpha0 = alpha1^2", model, {}).null
    assert function({"alpha0": 3.0, "alpha1": -2.0, "sigma": 1.0}) == [2]


WORDS = ["alpha1", "sigma", "cyclic", "steps", "exp", "1", "0.5", "1e999", "9" * 30, "C", "tau"]


@given(st.lists(st.sampled_from([*WORDS, *"=,()[]+-*/^. '\0"]), max_size=9).map("".join))
def test_any_text_is_parsed_or_refused(text):
    for parse, kind in (
        (lambda: parsing.hypothesis(f"sigma={text}", cy.Model(), {}), cy.Hypothesis),
        (lambda: parsing.profile(text, "kelvin"), cy.Profile),
    ):
        try:
            assert isinstance(parse(), kind)
        except cy.CyaltError as error:
            assert str(error).endswith(".")


def test_a_long_schedule_is_abridged_for_reading(cyalt):
    cy.write(cy.Data(cy.Design([0], range(1, 14), [20]), [[0] * 13 + [20]]), "long.csv")
    assert "1, 2, 3, ..., 13 (13 in all)" in cyalt("analyze", "long.csv", "--known", "sigma=1")
