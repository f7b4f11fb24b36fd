"""The report: from Python in one call, and from the command."""

import json
import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import EVAPORATOR_USE, PUBLISHED, ROOT, SPOILED, needs_published_data

import cyalt_jax as cy
from cyalt_jax.errors import collected_warnings, warn
from cyalt_jax.inference.diagnostics.disagreement import pulls
from cyalt_jax.inference.limits import quantities
from cyalt_jax.io.reader import reading_of
from cyalt_jax.reports.rounding import supported
from cyalt_jax.runtime.parallel import in_parallel

COUNTS = ROOT / "examples" / "evaporator.csv"


@pytest.fixture(scope="module")
def report():
    null = cy.Hypothesis({"alpha1": 0})
    with pytest.warns(cy.CyaltWarning, match="At beta = 0: The groups differ"):
        return cy.analyze(
            SPOILED, model="lognormal", at=EVAPORATOR_USE, hypotheses=null, time_unit="cycles"
        )


def test_its_tables_are_those_of_the_fits(report):
    fit, tables = report.fits[0.4], report.tables
    row = tables["life"].query("beta == 0.4").iloc[0]
    profile = fit.quantile(0.1, at=EVAPORATOR_USE)
    plain = fit.quantile(0.1, at=EVAPORATOR_USE, method="direct")
    assert (row.value, row.lower, row.upper) == (plain.value, profile.lower, profile.upper)
    assert row.large_sample_lower == pytest.approx(
        plain.value * np.exp(-1.959964 * plain.stderr / plain.value)
    )

    usual = cy.LogNormal(), cy.Weibull(), cy.LogLogistic(), cy.Exponential()
    ranked = cy.compare_models(SPOILED, [cy.Model(each) for each in usual], beta=0.4)
    rivals = tables["distributions"]
    assert list(rivals["behind"]) == pytest.approx(list(ranked.criterion - ranked.criterion[0]))
    assert rivals.query("chosen")["life"].item() == plain.value

    # Life is the reciprocal of the mean rate over a cycle.
    rates = np.exp(-fit.params["alpha1"] * np.array([[0.3, 0.7], [0.3, 1], [0, 0.27]])).sum(1)
    factors = tables["acceleration"].query("beta == 0.4")["factor"]
    assert list(factors) == pytest.approx(rates[:2] / rates[2])


def test_it_leads_with_both_fits_and_names_the_count_that_parts_them(report):
    first, misfit, life, *_ = report.findings
    assert "the outliers below may cause it" in misfit
    assert "differ" in first and re.search(r"cycles \(95% profile.*classical.*robust", life)
    (why,) = (finding for finding in report.findings if "The gap" in finding)
    assert "optimistic" in why and "give to: group 1, 14 failed in (0, 25000]" in why
    assert "The gap comes" in repr(report)


def test_it_shows_inline_and_is_saved(report, tmp_path):
    inline = report._repr_html_()
    selectors = re.findall(r"([^{}>]+)\{", re.search("<style>(.*?)</style>", inline, re.DOTALL)[1])
    assert selectors and all(each.strip().startswith(".cyalt-report") for each in selectors)
    assert "Life against stress" in inline and "Residuals should" in inline and "--" not in inline
    for name in ("r.html", "r.json", "r.tex", "r.txt"):
        report.save(tmp_path / name)
    assert inline in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "r.json").read_text())["limits"] == "profile"
    with pytest.raises(cy.CyaltError, match=r"\.html"):
        report.save(tmp_path / "r.pdf")


def test_each_pvalue_says_what_kind_it_is():
    data = cy.Data(cy.Design([0, 1], [20, 40, 60], [15, 15]), [[1, 2, 3, 9], [4, 5, 3, 3]])
    null = cy.Hypothesis({"sigma": 1.2})
    options = {"model": "lognormal", "beta": 0.4, "limits": "large-sample", "goodness": 0}
    report = cy.analyze(data, hypotheses=null, **options)
    tests, wald = report.tables["tests"], cy.wald_test(data, null, beta=0.4)
    assert list(tests["kind_of_pvalue"]) == ["bootstrap", "large-sample"]
    found = tests["pvalue"][0], tests["large_sample_pvalue"][0]
    assert found == pytest.approx((wald.pvalue, wald.large_sample_pvalue))
    assert " by the bootstrap and " in " ".join(report.findings)


def test_it_pickles(report):
    copy = pickle.loads(pickle.dumps(report))
    assert str(copy) == str(report) and copy.tables["life"].equals(report.tables["life"])
    assert copy.fits[0.4].mean(at=0).lower == pytest.approx(report.fits[0.4].mean(at=0).lower)


@pytest.mark.filterwarnings("ignore::cyalt_jax.errors.CyaltWarning")
@pytest.mark.slow
def test_analyses_on_two_threads_keep_their_own_notes():
    def notes(case):
        data, use = case
        return cy.analyze(data, model="lognormal", at=use, limits="large-sample", goodness=0).notes

    cases, filters = [(SPOILED, 0), (cy.datasets.evaporator(), -50)], list(warnings.filters)
    alone = list(map(notes, cases))
    assert "groups differ" in alone[0][0] and "factor above" in alone[1][0]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(notes, cases * 3)) == alone * 3
    assert warnings.filters == filters


def test_warnings_are_collected_from_a_threads_workers_but_not_from_other_threads():
    with collected_warnings() as messages, ThreadPoolExecutor(1) as other:
        list(in_parallel(warn, ["own"]))
        with pytest.warns(cy.CyaltWarning, match="foreign"):
            other.submit(warn, "foreign").result()
    assert messages == ["own"]


def test_the_pulls_add_up_to_the_gap_between_the_fits():
    data, use, model = cy.datasets.evaporator(), EVAPORATOR_USE, cy.Model()
    classical, robust = (cy.fit(data, beta=beta, model=model) for beta in (0, 0.4))
    gap = np.log(classical.quantile(0.1, at=use).value / robust.quantile(0.1, at=use).value)
    found = pulls(robust, data, quantities.quantile(robust.model, data.design, use, 0.1))
    assert found.sum() == pytest.approx(gap, rel=0.1)


def test_the_command_gives_one_sided_profile_limits_and_the_weibull_shape(cyalt):
    options = "--limits", "profile", "--side", "lower", "--distribution", "weibull", "--beta", 0
    found = json.loads(cyalt("analyze", COUNTS, *options, "--use", 0.1, "--json", "-"))
    fit = cy.fit(cy.read(COUNTS), beta=0, model=cy.Model(cy.Weibull()))
    wanted = fit.quantile(0.1, at=0.1, method="profile", confidence=0.9).lower
    assert (found["life"][0]["lower"], found["life"][0]["upper"]) == (pytest.approx(wanted), None)
    shape = fit.interval(lambda p: 1 / p["sigma"], method="profile")
    assert [found["weibull_shape"][0][name] for name in ("estimate", "lower", "upper")] == (
        pytest.approx([shape.value, shape.lower, shape.upper])
    )


def test_a_test_with_no_failures_gets_a_lower_limit_in_every_output(cyalt):
    Path("none.csv").write_text("hours,status,count,celsius\n1000,censored,77,125\n")
    arguments = "analyze", "none.csv", "--distribution", "weibull", "--use", "55C"
    assert "State sigma with --known" in cyalt(*arguments, status=1)
    outputs = "--html", "r.html", "--json", "r.json", "--latex", "r.tex", "--csv", "tables"
    assert "No acceleration is assumed" in cyalt(*arguments, "--known", "sigma=1", *outputs)
    found = json.loads(Path("r.json").read_text())["life"][0]["lower"]
    assert found == pytest.approx(77_000 * np.log(0.9) / np.log(0.05))
    assert "10% failed is at least 2,700 hours" in Path("r.html").read_text(encoding="utf-8")


@needs_published_data
@pytest.mark.slow
def test_the_command_points_at_the_bad_level_of_mylar(cyalt):
    file = PUBLISHED / "as_published" / "mylarpoly.csv"
    options = "--distribution", "lognormal", "--beta", 0, "--goodness", 0
    printed = " ".join(cyalt("analyze", file, "--link", "log(ratio)", *options).split())
    assert re.search(r"link 12\.51\d* 3 ", printed) and "361.4) does not belong" in printed


@pytest.mark.parametrize(
    "numbers, wanted",
    [
        ((4067030.0, 1002368.0, 16501657.0), "4,100,000 1,000,000 17,000,000"),
        ((81765.2, 77214.0, 86584.9), "82,000 77,000 87,000"),
        ((22345.0, 351.0, np.inf), "22,000 350 ∞"),
        ((0.999871, 0.99123, 0.9999991), "0.99987 0.9912 0.99999910"),
        ((-10.172, -13.104, -7.24), "-10.2 -13.1 -7.2"),
        ((0.156, 0.156, 0.156), "0.156 0.156 0.156"),
        ((0.0, 0.0, 0.4321), "0 0 0.43"),
        ((3.456e14, 1.2e12, 9.87e16), "3.5e+14 1.2e+12 9.9e+16"),
    ],
)
def test_figures_are_rounded_to_what_their_limits_support(numbers, wanted):
    assert supported(*numbers) == wanted.split()


@pytest.mark.parametrize(
    "text, unit",
    [
        ("miles,status\n5,failed\n7,censored", "miles"),
        ("Time,status\n5 min,failed\n7 min,censored", "minutes"),
        ("hoursL,hoursU\n5,6\n7,9", "hours"),
        ("Temp,N,168h,500h\n125C,77,3,2", "hours"),
        ("Time (1000 hours),status\n5,failed\n7,censored", None),
        ("Time,status\n5,failed\n7,censored", None),
    ],
)
def test_the_unit_of_time_is_taken_from_the_file(tmp_path, text, unit):
    (tmp_path / "test.csv").write_text(text)
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        assert reading_of(tmp_path / "test.csv").time_unit == unit
