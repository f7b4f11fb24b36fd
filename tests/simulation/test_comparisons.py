"""Studies of several designs, truths and models, and how their tables print."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from pandas.testing import assert_frame_equal
from support import PAPER

import cyalt_jax as cy
from cyalt_jax.cli import main
from cyalt_jax.cli.study_file import read_study
from cyalt_jax.simulation.layout import laid_out

FIXTURES = Path(__file__).parent / "fixtures"
WEIBULL, WIDE = cy.Model(cy.Weibull()), {**PAPER.truth, "sigma": 0.7}
SHARED = {"betas": [0, 0.4], "replications": 40, "intervals": ["transformed", "direct"]}
SHARED["quantities"] = {"b10": cy.Quantile(0.1, at=0), "ratio": lambda p: p["alpha1"] / p["sigma"]}


def run(**options):
    """The study that the fixtures of versions 2 and 3 hold."""
    models = {"right": cy.Model(), "wrong_&": WEIBULL}
    truths = {"narrow": PAPER.truth, "wide": WIDE}
    settings = SHARED | {"model": models, "true_model": cy.Model(), "raw": True}
    return cy.simulate(PAPER.design, truths, **settings | options)


@pytest.fixture(scope="module")
def study():
    return run()


def test_an_arm_is_the_study_that_it_would_be_alone(study):
    alone = cy.simulate(PAPER.design, WIDE, raw=True, **SHARED)
    arm = study.intervals.query("truth == 'wide' and model == 'right'").iloc[:, 2:]
    assert_frame_equal(arm.reset_index(drop=True), alone.intervals)
    assert (study.raw.counts["wide", "wrong_&"] == alone.raw.counts).all()
    given = cy.simulate(PAPER.design, WIDE, samples=alone.raw.counts[0, 0], **SHARED)
    assert_frame_equal(given.estimates, alone.estimates)


def test_under_a_wrong_model_only_life_has_a_true_value(study):
    table = study.estimates.query("truth == 'wide' and model != 'right' and beta == 0.4")
    table = table.set_index("parameter")
    assert table.loc["b10", "true_value"] == pytest.approx(np.exp(5 - 0.7 * 1.2815515655))
    assert table.drop("b10")[["true_value", "bias", "rmse", "coverage"]].isna().all(axis=None)
    counts = study.raw.counts["wide", "right"][0, 0]
    fits = cy.fit_many(PAPER.design, counts, beta=0.4, model=WEIBULL)
    assert table.loc["sigma", "mean"] == pytest.approx(fits.params["sigma"].mean())
    assert table.loc["sigma", "empirical_se"] == pytest.approx(fits.params["sigma"].std(ddof=1))


def test_designs_losses_and_contaminations_are_columns_of_every_table():
    study = cy.simulate(
        {"small": PAPER.design, "large": PAPER.design.with_total(800)},
        PAPER.truth,
        contamination={"none": None, "early": cy.Contamination([0.1, 0.2], cells=[0])},
        loss={"paper": "dpd"},
        hypotheses=PAPER.hypotheses["H4b"],
        betas=0,
        replications=10,
    )
    for table in (study.rates, study.estimates, study.intervals):
        assert list(table)[:3] == ["design", "loss", "contamination"]
    rates = study.table("rate", rows=["contamination", "epsilon"], columns="test").to_frame()
    assert rates.shape == (6, 2) and rates.index.names[0] == "design"
    ax = cy.plots.rates(study, design="large", contamination="early")
    assert ax.lines[0].get_ydata().tolist() == rates["wald"].tolist()[-2:]


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_comparison_is_saved_and_resumed(study, tmp_path, monkeypatch):
    run(checkpoint=tmp_path / "chunks").save(tmp_path / "study.npz")
    monkeypatch.setattr("cyalt_jax.simulation.execution.run_chunk", lambda *_: pytest.fail())
    stored = map(cy.load_study, (tmp_path / "study.npz", FIXTURES / "study_v2.npz"))
    folders = tmp_path / "chunks", shutil.copytree(FIXTURES / "checkpoint_v2", tmp_path / "old")
    for other in (*stored, *(run(checkpoint=folder) for folder in folders)):
        assert_frame_equal(other.intervals, study.intervals)
        assert_frame_equal(other.raw.estimates, study.raw.estimates)
    assert_frame_equal(run(checkpoint=folders[0]).raw.to_frame(), study.raw.to_frame())
    with pytest.raises(cy.CyaltError, match="kept no replication's limits"):
        other.raw.to_frame()
    for change in ({"intervals": "direct"}, {"quantities": {"b10": cy.Quantile(0.2, at=0)}}):
        with pytest.raises(cy.CyaltError, match="different study"):
            run(checkpoint=tmp_path / "chunks", **change)


def test_a_table_has_the_digits_that_its_errors_allow(study):
    where = {"truth": "wide", "parameter": ["b10", "sigma"], "beta": 0.4, "method": "direct"}
    table = study.table(
        ["coverage", "width"], rows="model", columns="parameter", errors=True, **where
    )
    row = study.intervals.query("truth == 'wide' and beta == 0.4 and method == 'direct'")
    row = row.set_index(["model", "parameter"]).loc["right", "sigma"]
    assert table.to_frame().loc["right", ("sigma", "width")] == row["width"]
    assert 0.001 <= row["width_stderr"] < 0.01
    assert f"{row['width']:.3f} ({row['width_stderr']:.3f})" in str(table)
    assert "wrong_&amp;" in table.to_html()
    lines = table.to_latex().splitlines()
    assert lines[:2] == [r"\begin{tabular}{lrrrr}", r"\toprule"]
    assert lines[2] == r"parameter & \multicolumn{2}{c}{sigma} & \multicolumn{2}{c}{b10} \\"
    assert lines[3] == r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}"
    assert lines[-3].startswith(r"wrong\_\& & -- & $0.") and lines[-2] == r"\bottomrule"
    for figure, options in [("cover", {}), ("bias", {"rows": "method"}), ("bias", {"beta": 1})]:
        with pytest.raises(cy.CyaltError):
            study.table(figure, **options)


def test_each_figure_is_rounded_by_its_own_error_and_any_name_survives_latex():
    names = ["*large", "[small]", "a--b", "exact"]
    frame = pd.DataFrame({"design": names, "parameter": "ratio", "epsilon": 0.0})
    frame["rmse"], frame["rmse_stderr"] = [0.2347, 81234.5, 5120.0, 0.25], [0.0052, 3e4, 640, 0]
    lines = laid_out(frame, {"rmse": "rmse"}, ["design"], [], True).to_latex().splitlines()
    assert lines[-6:-2] == [
        r"{*}large & $0.235\,(0.005)$ \\",
        r"{[}small{]} & $80000\,(30000)$ \\",
        r"a-{}-b & $5100\,(600)$ \\",
        r"exact & $0.25\,(0)$ \\",
    ]


def test_the_raw_frame_has_each_methods_limits_for_each_quantity(study):
    frame = study.raw.to_frame()
    assert " ".join(frame) == (
        "truth model known parameter method beta units epsilon replication value stderr lower "
        "upper true_value"
    )
    rows = frame.query("truth == 'wide' and model == 'right' and beta == 0.4")
    fits = cy.fit_many(PAPER.design, study.raw.counts["wide", "right"][0, 0], beta=0.4)
    for method in SHARED["intervals"]:
        wanted = fits.quantile(0.1, at=0, method=method)
        found = rows.query("parameter == 'b10' and method == @method")
        assert found["replication"].tolist() == list(range(40))
        for column in ("value", "stderr", "lower", "upper"):
            np.testing.assert_allclose(found[column], getattr(wanted, column), rtol=1e-6)
        np.testing.assert_allclose(found["true_value"], np.exp(5 - 0.7 * 1.2815515655))


OWN = {
    "mae": lambda r: abs(r.value - r.true_value),
    "covers": lambda r: (r.lower <= r.true_value) & (r.true_value <= r["upper"]),
    "variance": lambda r: (r.value - r.value.mean()) ** 2,
}
ONE_ARM = {"truth": "wide", "model": "right", "parameter": "b10"}


def test_a_measure_of_ones_own_is_a_mean_with_its_standard_error(study):
    table = study.table({"mae": OWN["mae"]}, rows="beta", errors=True, digits=3, **ONE_ARM)
    rows = study.raw.estimates.query("truth == 'wide' and model == 'right' and parameter == 'b10'")
    errors = abs(rows["estimate"].to_numpy().reshape(2, 40) - np.exp(5 - 0.7 * 1.2815515655))
    np.testing.assert_allclose(table.to_frame()["mae"], errors.mean(1))
    assert f"{errors[1].mean():.3f} ({scipy.stats.sem(errors[1]):.3f})" in str(table)

    both = study.table({"own": OWN["covers"], "built-in": "coverage"}, columns="method").to_frame()
    own, built_in = (both.xs(name, axis=1, level=1) for name in ("own", "built-in"))
    assert len(own.dropna()) == 24 and own.equals(built_in)
    spread = study.table({"beta": OWN["variance"], "sd": "empirical_se"}).to_frame()
    np.testing.assert_allclose(spread["beta"] * 40 / 39, spread["sd"] ** 2)


def test_a_measure_leaves_out_the_replications_that_failed():
    counts = cy.draw_counts(PAPER.design, WIDE, replications=40)
    counts[:3] = np.outer(PAPER.design.units, np.arange(7) == 6)
    with pytest.warns(cy.CyaltWarning):
        study = cy.simulate(PAPER.design, WIDE, samples=counts, raw=True, **SHARED)
    assert study.raw.to_frame().query("replication < 3")["lower"].isna().all()
    for own, name in [(OWN["covers"], "coverage"), (lambda r: r.value - r.true_value, "bias")]:
        table = study.table({"own": own, "built-in": name, "failed": "failed"}).to_frame()
        assert (table["failed"] == 3).all()
        np.testing.assert_allclose(table["own"], table["built-in"], atol=1e-12)


def test_saved_studies_keep_their_limits_or_say_that_they_have_none(study, tmp_path):
    study.save(tmp_path / "study.npz")
    for path in (tmp_path / "study.npz", FIXTURES / "study_v3.npz"):
        assert_frame_equal(cy.load_study(path).raw.to_frame(), study.raw.to_frame())
    old, mae = cy.load_study(FIXTURES / "study_v2.npz"), {"mae": OWN["mae"]}
    assert_frame_equal(old.table(mae).to_frame(), study.table(mae).to_frame())
    for ask in (old.raw.to_frame, lambda: old.table(OWN)):
        with pytest.raises(cy.CyaltError, match="earlier release.*Run it again"):
            ask()


@pytest.mark.parametrize(
    ("figures", "options", "message"),
    [
        (OWN["mae"], {}, "Name every figure"),
        ({}, {}, "empty"),
        ({"mae": 3}, {}, "Unknown figure"),
        ({"mae": lambda r: r.estimate}, {}, "'mae' failed: AttributeError"),
        ({"mae": lambda r: abs(r.value).mean()}, {}, "one number for each of the 40"),
        ({"mae": OWN["mae"]}, {"parameter": "b50"}, "Unknown value of parameter"),
        ({"mae": OWN["mae"], "bias": "bias"}, {"rows": "method"}, "No one table"),
        ("bias", {"digits": 1.5}, "whole number"),
    ],
)
def test_a_bad_table_is_refused(study, figures, options, message):
    with pytest.raises(cy.CyaltError, match=message):
        study.table(figures, **options)


def test_a_measure_that_is_not_a_number_draws_a_warning(study):
    with pytest.warns(cy.CyaltWarning, match="'log' is NaN"):
        table = study.table({"log": lambda r: np.log(r.value - r.true_value)}, **ONE_ARM)
    assert table.to_frame()["log"].isna().all()


def test_a_latex_table_has_its_caption_and_label(study):
    table = study.table("coverage", rows="beta", digits=3, method="direct", **ONE_ARM)
    first, second = table.to_frame()["coverage"]
    assert table.to_latex(caption="95% limits & β", label="tab:b_10").splitlines() == [
        *(r"\begin{table}", r"\centering\small"),
        r"\caption{95\% limits \& $\beta$}\label{tab:b_10}",
        *(r"\begin{tabular}{lr}", r"\toprule", r" & coverage \\", r"$\beta$ &  \\", r"\midrule"),
        *(rf"0 & ${first:.3f}$ \\", rf"0.4 & ${second:.3f}$ \\"),
        *(r"\bottomrule", r"\end{tabular}", r"\end{table}"),
    ]
    for options in ({"label": "tab:a"}, {"caption": "A", "label": "a}b"}):
        with pytest.raises(cy.CyaltError, match="label"):
            table.to_latex(**options)


def test_plots_show_figures_with_two_standard_errors(study):
    where = {"model": "right", "parameter": "b10", "method": "direct"}
    rows = study.intervals.query("model == 'right' and parameter == 'b10' and method == 'direct'")
    for name in ("coverage", "width"):
        line, _, (bars,) = getattr(cy.plots, name)(study, x="truth", **where).containers[0]
        own = rows.query("beta == 0")
        assert line.get_ydata().tolist() == own[name].tolist()
        lengths = np.ptp(bars.get_segments(), axis=1)[:, 1]
        assert lengths == pytest.approx(4 * own[f"{name}_stderr"])
    with pytest.raises(cy.CyaltError, match="several values of model"):
        cy.plots.coverage(study, x="truth")


def test_a_version_3_file_states_a_comparison(study, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", str(FIXTURES / "study_v3.toml"), "--out", str(tmp_path)])
    found = cy.load_study(tmp_path / "study.npz").intervals.query("parameter == 'b10'")
    wanted = study.intervals.query("parameter == 'b10' and truth == 'wide'").drop(columns="truth")
    assert_frame_equal(found.reset_index(drop=True), wanted.reset_index(drop=True))
    assert (tmp_path / "coverage_direct_arm_2.png").exists()


def test_a_file_states_causes_shapes_removals_and_samples(tmp_path):
    np.save(tmp_path / "drawn.npy", np.ones((5, 2, 3), int))
    (tmp_path / "study.toml").write_text("""
        betas = 0
        samples = "drawn.npy"
        [truth]
        [monitoring.progressive]
        stresses = [0, 1]
        stress_names = ["load"]
        units = [5, 5]
        removals = [1, 2]
        [model]
        distribution = "weibull"
        causes.wear.varying.sigma = "load"
        causes.shock.distribution = "exponential"
        [quantities]
        mttf = { mean = true, at = "cyclic(0, 1, 0.5)", cause = "wear" }
    """)
    arguments = read_study(tmp_path / "study.toml")
    wear = cy.Model(cy.Weibull(), varying={"sigma": cy.Formula("load")})
    wanted = cy.CompetingRisks({"wear": wear, "shock": cy.Model(cy.Exponential())})
    assert arguments["model"].parameters == wanted.parameters_for(
        arguments["design"]["progressive"]
    )
    assert arguments["quantities"] == {"mttf": cy.Mean(at=cy.Cyclic(0, 1, 0.5), cause="wear")}
    assert arguments["samples"].shape == (5, 2, 3)
