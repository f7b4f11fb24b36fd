"""`cyalt analyze` and the plots on lifetimes. They share one data set, and so its compiled code."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import published
import pytest
from figure_checks import text_faults
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, PUBLISHED, ROOT, needs_published_data

import cyalt_jax as cy
from cyalt_jax.reports import analysis

FILE = ROOT / "examples" / "lifetimes.csv"
STORED = Path(__file__).parent / "fixtures" / "analysis_v2.json"
USE = {"celsius": 40, "vendor": "A"}
BRIEF = "--distribution", "lognormal", "--limits", "large-sample", "--goodness", 0, "--json", "-"
MODEL = cy.Model(link=cy.Formula("arrhenius(celsius) + vendor"))


@pytest.fixture(scope="module")
def fit():
    return cy.fit(cy.read(FILE), beta=0.4, model=MODEL)


@pytest.fixture(autouse=True)
def legible():
    yield
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    assert not any(map(text_faults, figures))


def log_scale(fit, celsius, vendor):
    alpha0, energy, vendor_b, _ = fit.params.values()
    return alpha0 + energy * 11604.518 / (celsius + 273.15) + vendor_b * (vendor == "B")


@pytest.mark.slow
def test_every_output(cyalt, two_families):
    outputs = "--json", "r.json", "--csv", "tables", "--latex", "r.tex", "--html", "r.html"
    quick = "--goodness", 0, "--limits", "large-sample", "--distribution", "lognormal"
    printed = cyalt("analyze", FILE, "--use", "celsius=40,vendor=A", *quick, *outputs)
    stored, found = (json.loads(path.read_text()) for path in (STORED, Path("r.json")))
    for key in stored.keys() - {"version", "cyalt_jax", "notes"}:
        if isinstance(stored[key], list):
            old, new = pd.DataFrame(stored[key]), pd.DataFrame(found[key])
            # The records' p-values have been corrected since, which changes no flag here.
            old = old.drop(columns="pvalue") if key == "records" else old
            pd.testing.assert_frame_equal(new[list(old)], old, rtol=1e-5)
        else:
            assert found[key] == stored[key]
    assert [row["covariance"] for row in found["fits"]] == ["observed", "expected"]

    records, page = len(cy.read(FILE)), Path("r.html").read_text(encoding="utf-8")
    for text in (printed, page):
        assert "observed at beta = 0, and expected above it" in text
        assert "1 failed at 31 (early)" in text and "celsius = 100, vendor = B" in text
        assert f"the 10 of {records} records" in text
    assert page.count("<figure>") == 5
    assert page.split("<h2>The data")[1].count('class="flagged"') == 1
    assert len(found["records"]) == len(pd.read_csv("tables/records.csv")) == records
    latex = Path("r.tex").read_text()
    assert len(re.findall("& (exact|right) &", latex)) == records and r"\begin{longtable}" in latex


def test_the_pooled_plot_is_kaplan_meier_of_the_times_in_use(fit):
    table = pd.read_csv(FILE)
    factor = np.exp(log_scale(fit, **USE) - log_scale(fit, table.celsius, table.vendor))
    times, censored = (table.hours * factor).to_numpy(), (table.status == "censored").to_numpy()
    curve = stats.ecdf(stats.CensoredData.right_censored(times, censored)).cdf
    failures = np.unique(times[~censored])
    middles = (curve.evaluate(failures) + curve.evaluate(failures * (1 - 1e-9))) / 2
    x, y = cy.plots.probability(fit, at=USE, method="transformed").lines[1].get_data()
    assert_allclose(x, failures, rtol=1e-6)
    assert_allclose(y, fit.params["sigma"] * stats.norm.ppf(middles), atol=1e-8)


def test_groups_apart_are_named_by_their_categories(fit):
    points = cy.plots.probability(fit, pooled=False).lines[-1]
    assert points.get_label() == "celsius = 140, vendor = B"
    middles = np.unique(stats.rankdata(pd.read_csv(FILE).hours[-7:]) - 0.5) / 7
    assert_allclose(points.get_ydata(), fit.params["sigma"] * stats.norm.ppf(middles), atol=1e-8)


def test_the_outlying_unit_is_ringed_outside_its_range(fit):
    ax = cy.plots.lifetimes(fit)
    ((time, row),) = next(c for c in ax.collections if c.get_label() == "Outlying").get_offsets()
    assert (time, round(row)) == (31, 3)
    first_failure = fit.params["sigma"] * stats.norm.ppf(1 - 0.95 ** (1 / 7))
    assert ax.patches[3].get_x() == pytest.approx(np.exp(log_scale(fit, 100, "B") + first_failure))


def test_other_plots_work_or_say_why_not(fit):
    ax = cy.plots.along_beta(fit.data, "sigma", betas=[0.4], model=MODEL, method="transformed")
    assert ax.lines[0].get_ydata() == pytest.approx([fit.params["sigma"]])
    ax = cy.plots.stress(fit.data.design, variable=1)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["A", "B"]
    assert cy.plots.stress(cy.Lifetimes([1] * 90, stresses=range(90)).design).get_legend()
    ax = cy.plots.influence(fit.data.design, fit.params, "sigma", betas=[0.4], model=MODEL)
    times, values = ax.lines[0].get_data()
    wanted = cy.influence(fit.data.design, fit.params, beta=0.4, model=MODEL, times=times)
    assert_allclose(values, wanted[0, :-1, -1])
    for draw, message in (
        (lambda: cy.plots.counts(fit), "cy.plots.lifetimes"),
        (lambda: cy.plots.probability(fit, cause="wear"), "no causes"),
        (lambda: cy.plots.along_beta(cy.Lifetimes([2, 3], entry=[0, 1]), "sigma"), "late entry"),
    ):
        with pytest.raises(cy.CyaltError, match=message):
            draw()


def test_late_entry_gives_beta_0_and_says_why_once(cyalt):
    Path("late.csv").write_text("entry,time,status\n0,4,failed\n2,9,failed\n5,12,censored\n")
    options = "--distribution", "exponential", "--beta", "0.4,auto", "--goodness", 0
    options += "--loss", "dpd"
    found = json.loads(cyalt("analyze", "late.csv", *options, "--json", "-"))
    assert found["loss"] == "log-time"
    (row,) = found["estimates"]
    # The mean is the time at risk for each failure.
    assert (row["beta"], row["estimate"]) == (0, pytest.approx(np.log(18 / 2)))
    assert sum("late entry" in note for note in found["notes"]) == 1


@pytest.mark.parametrize(
    "options, message",
    [
        (["--test", "sigma=1", "--tolerate", 0.1], "--tolerate places outliers in the cells"),
        (["--loss", "huber"], "log-time"),
        (["--goodness", 5], "--goodness"),
    ],
)
def test_what_cannot_apply_is_refused(cyalt, options, message):
    assert message in cyalt("analyze", FILE, *options, status=1)


@pytest.mark.slow
def test_goodness_of_fit_is_left_out_of_a_large_test(cyalt, fit, monkeypatch):
    assert analysis._goodness_draws(fit, None) == 199
    monkeypatch.setattr(analysis, "_MOST_UNITS_DRAWN", 50)
    options = "--beta", 0, "--distribution", "lognormal", "--limits", "large-sample"
    assert "56 units is slow" in " ".join(cyalt("analyze", FILE, *options).split())


@pytest.mark.parametrize("options, loss", [([], "log-time"), (["--loss", "dpd"], "dpd")])
def test_the_loss_is_that_of_the_fit(cyalt, options, loss):
    data = cy.Data(
        EVAPORATOR.design.replace(inspections=np.linspace(40e3, 55e3, 11)),
        [[3, 2, 2, 4, 4, 6, 6, 7, 8, 9, 9, 80], [9, 4, 5, 5, 5, 4, 5, 4, 3, 3, 3, 10]],
    )
    cy.write(data, "fine.csv")
    found = json.loads(cyalt("analyze", "fine.csv", "--beta", 0.4, *options, *BRIEF))
    assert (found["version"], found["loss"]) == (3, loss)
    wanted = cy.fit(data, beta=0.4, loss=loss).params
    assert_allclose([row["estimate"] for row in found["estimates"]], list(wanted.values()))


def test_intervals_on_a_schedule_are_counts_at_every_beta(cyalt):
    cells = EVAPORATOR.to_frame()
    stresses = [EVAPORATOR.design.stresses[int(group) - 1] for group in cells["group"]]
    records = cy.Lifetimes(cells["lower"], cells["upper"], stresses=stresses, counts=cells["count"])
    cy.write(records, "records.csv")
    found = json.loads(cyalt("analyze", "records.csv", *BRIEF))
    assert (found["version"], found["loss"], found["covariance"]) == (3, "dpd", "expected")
    likelihood = cy.fit(EVAPORATOR, beta=0)
    assert found["fits"][0]["loglik"] == pytest.approx(likelihood.loglik)
    assert_allclose(
        [r["stderr"] for r in found["estimates"][:3]], [*likelihood.stderr.values()], 1e-6
    )


def test_counts_can_be_pooled():
    fit = cy.fit(EVAPORATOR, beta=0.4)
    times, heights = cy.plots.probability(fit, pooled=True).lines[1].get_data()
    median = fit.quantile(0.5, at=EVAPORATOR.design.stresses[0]).value
    assert len(times) > 6 and np.interp(0, heights, times) == pytest.approx(median, rel=0.05)


@needs_published_data
@pytest.mark.parametrize("name", ["cirpack6", "largeball"])
@pytest.mark.slow
def test_published_files_match_their_fits(cyalt, name):
    case = next(case for case in published.CASES if case.file == name)
    found = json.loads(cyalt(*published.command(case, PUBLISHED / "as_published")))
    assert not published.misses(published.errors(case, found))
