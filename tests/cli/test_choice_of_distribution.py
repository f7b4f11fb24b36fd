"""With no distribution named, the data choose; with one, what another explains is no outlier."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import EVAPORATOR, ROOT

import cyalt_jax as cy
from cyalt_jax.reports.comparisons import ranked

COUNTS = ROOT / "examples" / "evaporator.csv"
STORED = Path(__file__).parent / "fixtures" / "analysis_v3.json"
QUICK = {"goodness": 0, "limits": "large-sample"}
TIMES = np.array([1, 4, 15, 40, 60, 80, 110, 150, 220])
pytestmark = pytest.mark.filterwarnings("ignore:At beta = .*groups:cyalt_jax.errors.CyaltWarning")


def counted(life, defects=0):
    """What two groups of 200 are expected to show, and some defects before the first readout."""
    shares = np.diff([life.cdf(TIMES), life.cdf(2 * TIMES)], prepend=0, append=1)
    counts = np.round(200 * shares).astype(int)
    counts[0, 0] += defects
    return cy.Data(cy.Design([0, 1], TIMES, counts.sum(1)), counts)


WEIBULL = counted(stats.weibull_min(1.6, scale=100))


def test_the_json_is_as_in_version_3(cyalt):
    options = (
        "--use",
        "cyclic(0, 0.27, 0.5)",
        "--time",
        60000,
        "--limits",
        "profile",
        "--json",
        "r.json",
    )
    printed = cyalt("analyze", COUNTS, *options, "--goodness", 0, "--latex", "r.tex")
    stored, found = (json.loads(path.read_text()) for path in (STORED, Path("r.json")))
    for key in stored.keys() - {"cyalt_jax", "notes"}:
        if isinstance(stored[key], list):
            old, new = pd.DataFrame(stored[key]), pd.DataFrame(found[key])
            pd.testing.assert_frame_equal(new[list(old)], old, rtol=1e-5, atol=1e-7)
        else:
            assert found[key] == stored[key]
    for text in (printed, Path("r.tex").read_text()):
        assert "the data chose the LogNormal" in text and "95% profile" in text.replace("\\", "")

    fits = [
        cy.fit(EVAPORATOR, beta=0.4, model=cy.Model(kind()))
        for kind in (cy.LogNormal, cy.LogLogistic)
    ]
    b10 = [fit.quantile(0.1, at=cy.Cyclic(0, 0.27, 0.5), method="profile") for fit in fits]
    row = next(row for row in found["life"] if row["beta"])
    wanted = b10[0].value, min(each.lower for each in b10), max(each.upper for each in b10)
    assert (row["value"], row["lower"], row["upper"]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "life, name",
    [
        (stats.weibull_min(1.6, scale=100), "Weibull"),
        (stats.expon(scale=100), "Weibull"),
        (stats.lognorm(0.6, scale=70), "LogNormal"),
        (stats.fisk(2.5, scale=70), "LogLogistic"),
    ],
)
def test_the_data_choose_their_own_family_despite_defects(life, name):
    for defects in (0, 8):
        assert ranked(counted(life, defects), {"model": cy.Model(), "known": {}}).best == name


def test_defects_are_found_and_only_they():
    report = cy.analyze(counted(stats.weibull_min(1.6, scale=100), 8), beta=0.4, **QUICK)
    assert report.fits[0.4].model == cy.Model(cy.Weibull())
    assert list(np.flatnonzero(report.tables["cells"]["flag"])) == [0]


@pytest.mark.slow
def test_what_another_family_explains_is_no_outlier_of_a_named_one():
    assert cy.fit(WEIBULL, beta=0.4).diagnose().flags.any()
    report = cy.analyze(WEIBULL, model="lognormal", at=0, **QUICK)
    assert not report.tables["cells"]["flag"].any() and "do not rely" not in str(report)
    assert "the Weibull explains them" in " ".join(report.notes)
    assert "The Weibull distribution fits clearly better than the LogNormal." in report.findings
    assert "life_by_distribution" not in report.tables


def test_where_the_data_cannot_choose_and_life_differs_both_are_given():
    data = cy.Data(cy.Design([0, 1], [20, 40, 60], [15, 15]), [[1, 2, 3, 9], [4, 5, 3, 3]])
    report = cy.analyze(data, at=0, beta=0.4, probabilities=0.01, **QUICK)
    (both,) = (each for each in report.findings if "depends on the distribution" in each)
    assert "if Weibull" in both and "if LogNormal" in both
    weibull = cy.fit(data, beta=0.4, model=cy.Model(cy.Weibull()))
    lowest = weibull.quantile(0.01, at=0, method="transformed").lower
    assert report.tables["life"]["lower"][0] == pytest.approx(lowest)


@pytest.mark.parametrize(
    "options, is_chosen",
    [
        (["--known", "sigma=0.8"], False),
        (["--test", "alpha0=4"], False),
        (["--test", "alpha1 + sigma = 0"], False),
        (["--known", "alpha1=-0.7"], True),
        (["--test", "exp(alpha1) = 0.5"], True),
    ],
)
@pytest.mark.slow
def test_a_stated_shape_is_the_log_normals(cyalt, options, is_chosen):
    cy.write(WEIBULL, "counts.csv")
    quick = (
        "--beta",
        0.4,
        "--goodness",
        0,
        "--bootstrap",
        0,
        "--limits",
        "large-sample",
        "--json",
        "-",
    )
    found = json.loads(cyalt("analyze", "counts.csv", *options, *quick))
    assert found["distribution_chosen"] == found["model"]["name"].startswith("Weibull") == is_chosen
    assert any("log-normal is assumed" in note for note in found["notes"]) != is_chosen


@pytest.mark.slow
def test_exact_weibull_lives_are_clean_until_some_are_defective():
    stress = np.repeat([0.0, 0.5, 1.0], 30)
    lives = np.exp(5 - 1.5 * stress) * np.random.default_rng(1).weibull(2, 90)
    for defects in ([], [0, 1, 30]):
        lives[defects] = [0.09, 0.2, 0.15][: len(defects)]
        report = cy.analyze(cy.Lifetimes(lives, stresses=stress), at=0, **QUICK)
        assert report.fits[0.4].model == cy.Model(cy.Weibull())
        assert sorted(report.tables["records"].query("flag")["lower"]) == sorted(lives[defects])
        assert ("do not rely" in " ".join(report.findings)) == bool(defects)


@pytest.mark.slow
def test_an_outlier_does_not_choose_where_only_the_likelihood_can_be_used():
    lives = np.append(stats.weibull_min(4, scale=850).ppf(np.arange(0.5, 60) / 60), 4e7)
    options = {"model": cy.Model(link=cy.NoStress()), "known": {}}
    ranking = ranked(cy.Lifetimes(lives, lives, entry=np.full(61, 50.0)), options)
    assert max(ranking.fits, key=lambda name: ranking.fits[name].loglik) == "LogLogistic"
    assert ranking.best == "Weibull"
