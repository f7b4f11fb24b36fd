"""`cyalt demo`, `cyalt paper` and `cyalt simulate`."""

import os
import re
from pathlib import Path

import by_hand
import pandas as pd
import pytest
from claims import paper_study
from claims.paper_study import against_reference, early
from figure_checks import text_faults
from support import PAPER, THETA, expected_counts

import cyalt_jax as cy
from cyalt_jax.cli.study_file import read_study
from cyalt_jax.reports import output

STUDY = Path(__file__).parent / "fixtures" / "study_v1.toml"


@pytest.fixture
def faults(monkeypatch):
    """The text faults of each figure that a command writes."""
    found, render = [], output.rendered

    def checked(figure, kind):
        found.append(text_faults(figure))
        return render(figure, kind)

    monkeypatch.setattr(output, "rendered", checked)
    return found


def test_demo(cyalt):
    printed = cyalt("demo")
    assert re.search(r"0 +0\.69 +0\.68 +95\.75 +50\.14", printed) and "simulated" in printed
    clean, _, spoiled = re.findall(r"(0\.\d{3}) \(0\.\d{3}\)", printed)[:3]
    assert float(clean) < 0.07 and float(spoiled) > 0.6


@pytest.mark.slow
def test_paper(cyalt, faults):
    cyalt("paper", "--out", "results", "--replications", "250")
    assert faults == [[]] * 12 and len(list(Path("results").glob("*.png"))) == 12
    rates = pd.read_csv("results/rejection_rates.csv")
    assert len(rates) == 6 * 2 * 2 * 6 * 13
    assert against_reference(rates.query("units == 200").round(12), 250).max() < 4
    assert len(pd.read_csv("results/evaporator_tests.csv")) == 36

    scores = pd.read_csv("results/scores.csv").query("hypothesis == 'H1' and epsilon == beta == 0")
    counts = expected_counts(PAPER.design, PAPER.alternatives["H1"])
    wanted, _, spread = by_hand.score_and_matrices(THETA, PAPER.design, counts, 0)
    assert (abs(scores["score"] - wanted) < 4 * (spread.diagonal() / 50_000) ** 0.5).all()


def test_a_version_1_study_file_gives_the_library_result(cyalt, faults):
    cyalt("simulate", STUDY, "--out", "results", "--checkpoint", "chunks")
    nulls = {"slope": PAPER.hypotheses["H4b"], "intercept": PAPER.hypotheses["H2a"]}
    options = {"hypotheses": nulls, "betas": [0, 0.4, 1], "seed": 3, "units": [100, 200]}
    wanted = paper_study.study(replications=200, contamination=early([0, 0.1]), **options)
    pd.testing.assert_frame_equal(cy.load_study("results/study.npz").rates, wanted.rates)
    pd.testing.assert_frame_equal(pd.read_csv("results/rates.csv"), wanted.rates)
    assert faults == [[]] * 8 and "checkpoint.npz" in os.listdir("chunks")


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("version = 1", "version = 4", "Upgrade"),
        ("[design]", "[monitoring]", "inspections"),
        ("[truth]", "[monitoring]\n[truth]", "either"),
        ("seed = 3", "sed = 3", "seed"),
        ("seed = 3", "seed = ", "not valid TOML"),
        ("betas = [0, 0.4, 1]", "", "Add betas"),
        ("sigma = 0.5\n", "", "lacks sigma"),
        ("units = [120, 80]", 'units = "many"', "units"),
        ('"alpha1 = -2"', '"alpha1 = exit()"', "cannot contain"),
    ],
)
def test_a_mistake_in_a_study_file(cyalt, old, new, cause):
    Path("study.toml").write_text(STUDY.read_text().replace(old, new, 1))
    printed = cyalt("simulate", "study.toml", status=1)
    assert printed.startswith("Error: ") and printed.count("\n") == 1 and cause in printed


def test_a_study_file_may_be_in_any_unicode_encoding(tmp_path):
    text, path = "# Größe\n" + STUDY.read_text(), tmp_path / "study.toml"
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text, encoding)
        assert read_study(path)["design"] == read_study(STUDY)["design"]
    path.write_text(text, "cp1252")
    with pytest.raises(cy.CyaltError, match="Save it as UTF-8"):
        read_study(path)
