"""Each plot shows its numbers, on the axes that it was given, with legible text."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from claims import paper_study
from claims.paper_study import early
from figure_checks import text_faults
from numpy.testing import assert_allclose
from scipy import stats
from support import EVAPORATOR, EVAPORATOR_USE, PAPER, SPOILED

import cyalt_jax as cy


@pytest.fixture(autouse=True)
def legible():
    yield
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    assert figures and not any(map(text_faults, figures))


def heights(ax, line=0):
    return np.asarray(ax.lines[line].get_ydata())


def test_stress_and_inspections():
    ax = cy.plots.stress(PAPER.design, at=PAPER.use)
    assert_allclose([heights(ax, i).mean() for i in range(3)], [0.5, 0.64, 0.08], atol=1e-3)
    ax = cy.plots.inspections(PAPER.design)
    assert tuple(ax.lines[1].get_xdata()) == PAPER.design.inspections[0]


def test_counts_hatch_the_outlier():
    fit, own = cy.fit(SPOILED, beta=0.4), plt.subplots(figsize=(8, 4), layout="constrained")[1]
    assert cy.plots.counts(fit, ax=own) is own
    assert [bar.get_height() for bar in own.patches if bar.get_hatch()] == [14]
    assert_allclose(heights(own), fit.expected_counts.ravel())


class TwoCauses(cy.LifetimeModel):
    parameters = {"scale": cy.POSITIVE}
    causes = ("wear", "shock")

    def cdf(self, t, profile, p):
        return np.array([0.7, 0.3]) * t / (t + p["scale"] / profile.stress(t) ** 2)


def test_causes_are_told_apart():
    model = TwoCauses()
    design = cy.Design([0.5, 1.0], [200, 400], [100, 100])
    causes = {"wear": [[10, 8], [30, 17]], "shock": [[6, 5], [10, 7]]}
    data = cy.Data(design, [[17, 13, 70], [40, 26, 34]], causes=causes)
    fit = cy.fit(data, beta=0.4, model=model)
    ax = cy.plots.counts(fit)
    assert {bars.get_label(): list(bars.datavalues) for bars in ax.containers} == {
        "wear": [10, 8, 30, 17],
        "shock": [6, 5, 10, 7],
        "Unknown cause": [1, 0, 0, 2],
        "Working": [70, 34],
    }
    assert [label.get_text() for label in ax.get_xticklabels()] == [
        "≤ 200",
        "≤ 400",
        "survived",
    ] * 2

    ax = cy.plots.influence(design, fit.params, "scale", model=model, betas=[0.4])
    row = cy.influence(design, fit.params, beta=0.4, model=model)[0, :, 0]
    assert_allclose(heights(ax), [*row[3:5], np.nan, *row[5:7], np.nan, row[2]])
    assert ax.get_xticklabels()[2].get_text() == "shock ≤ 200"


def test_names_stay_as_they_were_typed():
    class Odd(TwoCauses):
        causes = ("_wear", r"$\frac$")

    causes = dict(zip(Odd.causes, ([[10, 8], [30, 17]], [[6, 5], [10, 7]]), strict=True))
    design = cy.Design([0.5, 1.0], [200, 400], [100, 100])
    data = cy.Data(design, [[17, 13, 70], [40, 26, 34]], causes=causes)
    legend = cy.plots.counts(cy.fit(data, beta=0.4, model=Odd())).get_legend()
    assert {"_wear", r"\$\frac\$"} < {text.get_text() for text in legend.get_texts()}


def test_the_probability_plot():
    fit = cy.fit(EVAPORATOR, beta=0.4)
    ax, sigma = cy.plots.probability(fit, at=EVAPORATOR_USE), fit.params["sigma"]
    shares = np.cumsum(EVAPORATOR.counts[0, :6]) / 140
    assert_allclose(heights(ax, 1)[1:], sigma * stats.norm.ppf(shares[1:]), rtol=1e-6)
    median = np.exp(np.interp(0, heights(ax, -1), np.log(ax.lines[-1].get_xdata())))
    assert median == pytest.approx(82197, abs=1)
    band, b10 = ax.collections[-1].get_paths()[0].vertices, sigma * stats.norm.ppf(0.1)
    upper = band[len(band) // 2 + 1 : -1][::-1]
    wanted = fit.quantile(0.1, at=EVAPORATOR_USE).upper
    assert np.interp(b10, upper[:, 1], upper[:, 0]) == pytest.approx(wanted, rel=2e-3)


def test_the_band_has_no_gap_where_a_limit_is_infinite():
    fit = cy.fit(EVAPORATOR, beta=0.4)
    # Ageing stops soon after the highest quantile that is drawn.
    use = cy.Steps([0.2, -1000], [fit.quantile(0.996, at=0.2, method="direct").value])
    assert np.isinf(fit.quantile(0.99, at=use, method="transformed").upper)
    ax = cy.plots.probability(fit, at=use, method="transformed")
    (band,) = ax.collections[-1].get_paths()
    assert band.vertices[:, 1].max() == pytest.approx(heights(ax, -1).max())


def test_plots_along_beta():
    ax = cy.plots.along_beta(SPOILED, "alpha1", betas=[0, 0.4])
    assert_allclose(heights(ax), [-0.76, -1.07], atol=0.01)
    selection = cy.select_beta(SPOILED)
    assert_allclose(heights(cy.plots.beta_selection(selection)), selection.mse)


def test_influence():
    ax = cy.plots.influence(PAPER.design, PAPER.truth, PAPER.hypotheses["H1"], betas=[0.4])
    assert heights(ax)[1] == pytest.approx(6.294521)
    ax = cy.plots.influence(PAPER.design, PAPER.truth, "sigma", group=1)
    assert_allclose(heights(ax), cy.influence(PAPER.design, PAPER.truth, beta=0)[1, :, 2])


def test_rates():
    options = {"hypotheses": {r"$\frac$": PAPER.hypotheses["H1"]}, "units": [100, 200]}
    study = paper_study.study(
        replications=200, betas=[0, 1], contamination=early([0, 0.1]), **options
    )
    ax = cy.plots.rates(study, test="rao", units=200)
    wanted = study.rates.query("test == 'rao' and units == 200 and beta == 1")["rate"]
    assert_allclose(heights(ax, 1), wanted)
    with pytest.raises(cy.CyaltError, match="Fix one"):
        cy.plots.rates(study)


def test_the_check_itself_sees_faults():
    figure = plt.figure()
    for x, text in ((0.5, "one"), (0.51, "two"), (0.99, "clipped")):
        figure.text(x, 0.5, text)
    assert text_faults(figure) == ["clipped", ("one", "two")]
    del figure.texts[1:]


def test_a_group_goes_by_its_label_or_its_position():
    design = EVAPORATOR.design.replace(labels=["mild", "harsh"])
    fit = cy.fit(cy.Data(design, EVAPORATOR.counts), beta=0.4)
    assert [bar.get_height() for bar in cy.plots.counts(fit, group="harsh").patches][2] == 30
    assert "harsh" in cy.plots.influence(design, fit.params, "sigma", group="harsh").get_xlabel()

    def drawn(group):
        outliers = cy.Contamination(0.2, group=group, cells=[0])
        return cy.draw_counts(design, fit.params, replications=2, contamination=outliers)

    np.testing.assert_array_equal(drawn("harsh"), drawn(1))
    np.testing.assert_array_equal(drawn([0, "harsh"]), drawn(None))
    with pytest.raises(cy.CyaltError, match="Did you mean 'harsh'"):
        drawn("harsch")


def test_life_against_stress_is_straight_and_reaches_the_use_condition():
    design = cy.Design([80, 100, 120], [250, 500, 1000], [40] * 3)
    data = cy.Data(design, [[0, 1, 3, 36], [2, 5, 11, 22], [12, 13, 11, 4]])
    fit = cy.fit(data, beta=0, model=cy.Model(link=cy.Arrhenius(unit="celsius")))
    ax, b10 = cy.plots.life_stress(fit, at=40), fit.quantile(0.1, at=40)
    celsius, (alpha0, energy, sigma) = ax.lines[0].get_xdata(), fit.params.values()
    by_hand = alpha0 + energy * 11604.518 / (celsius + 273.15) + sigma * stats.norm.ppf(0.1)
    assert_allclose(np.log(heights(ax)), by_hand, rtol=1e-6)
    x, y = ax.transData.transform(ax.lines[0].get_xydata()).T
    assert np.corrcoef(x, y)[0, 1] == pytest.approx(-1, abs=1e-9)
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[np.isclose(band[:, 0], 40), 1]), [b10.lower, b10.upper])


def test_a_cycling_stress_is_drawn_at_the_constant_one_with_the_same_life():
    fit = cy.fit(EVAPORATOR, beta=0.4)
    ax = cy.plots.life_stress(fit, at=EVAPORATOR_USE)
    (level, life), slope = ax.lines[-1].get_xydata()[0], fit.params["alpha1"]
    assert level == pytest.approx(-np.log((1 + np.exp(-0.27 * slope)) / 2) / slope, rel=1e-6)
    assert life == pytest.approx(fit.quantile(0.1, at=EVAPORATOR_USE, method="direct").value)


def test_residuals_ring_the_outlier():
    fit = cy.fit(SPOILED, beta=0.4)
    failed, working, ringed = (c.get_offsets()[:, 1] for c in cy.plots.residuals(fit).collections)
    counts, units = SPOILED.counts, SPOILED.counts.sum(1, keepdims=True)
    best, fitted = (
        stats.binom.logpmf(counts, units, n / units) for n in (counts, fit.expected_counts)
    )
    residuals = np.clip(np.sign(counts - fit.expected_counts) * np.sqrt(2 * (best - fitted)), -6, 6)
    assert_allclose(failed, residuals[:, :-1].ravel(), atol=1e-6)
    assert_allclose(working, residuals[:, -1], atol=1e-6)
    assert list(ringed) == [6]
