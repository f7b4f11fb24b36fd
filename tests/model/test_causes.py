"""Causes of failure, known and unknown."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from scipy.special import xlogy
from support import REFERENCE, monte_carlo_error, vector

import cyalt_jax as cy

CASE = json.loads((REFERENCE / "other_models.json").read_text())["competing_risks"]
DESIGN = cy.Design([cy.Steps([35, 45], [45])], CASE["inspections"], [360])
CAUSES = {"wear": np.array([CASE["first_cause"]]), "shock": np.array([CASE["second_cause"]])}
COUNTS = np.append(sum(CAUSES.values()), [[CASE["survivors"]]], axis=1)
DATA = cy.Data(DESIGN, COUNTS, causes=CAUSES)
MODEL = cy.CompetingRisks(dict.fromkeys(CAUSES, cy.Model(cy.Exponential())))
TRUTH = dict(zip(MODEL.parameters, CASE["estimates"], strict=True))


def by_hand(theta):
    """Each cause's cells, and the survivors'. The step is at an inspection."""
    times = np.array(CASE["inspections"])
    rates = np.exp(-theta[[0, 2], None] - theta[[1, 3], None] * np.where(times > 45, 45, 35))
    surviving = np.exp(-np.cumsum(rates.sum(0) * np.diff(times, prepend=0)))
    return -np.diff(surviving, prepend=1) * rates / rates.sum(0), surviving[-1]


@pytest.mark.slow
def test_the_published_fit():
    fit = cy.fit(DATA, beta=0.4, model=MODEL)
    assert list(fit.params) == ["wear_alpha0", "wear_alpha1", "shock_alpha0", "shock_alpha1"]
    assert_allclose(vector(fit.params), CASE["estimates"], rtol=1e-5)
    assert_allclose(fit.expected_counts[0, :-1], 360 * by_hand(vector(fit.params))[0].sum(0))
    assert "(201 wear, 120 shock)" in str(fit) and "= wear_alpha0 + " in MODEL.equation


@pytest.mark.slow
def test_unknown_causes_enter_the_likelihood_as_either():
    known = {"wear": CAUSES["wear"] * 2 // 3, "shock": CAUSES["shock"] * 2 // 3}
    unknown = COUNTS[0, :-1] - sum(known.values())[0]

    def loglik(theta):
        cells, surviving = by_hand(theta)
        named = xlogy(np.vstack(list(known.values())), cells).sum()
        return named + xlogy(unknown, cells.sum(0)).sum() + 39 * np.log(surviving)

    data = cy.Data(DESIGN, COUNTS, causes=known)
    fit, options = (
        cy.fit(data, beta=0, model=MODEL),
        {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 9999},
    )
    best = optimize.minimize(
        lambda t: -loglik(t), vector(TRUTH), method="Nelder-Mead", options=options
    )
    assert_allclose(vector(fit.params), best.x, rtol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun)
    table = fit.diagnose().to_frame()
    assert table.query("kind == 'failed' and cause == ''")["count"].tolist() == unknown.tolist()


@pytest.mark.slow
def test_standard_errors_allow_for_unknown_causes_and_withdrawals():
    design = DESIGN.replace(units=[10**9], withdrawals=[0.2, 0, 0.3, 0, 0, 0, 0])
    p = np.array(MODEL.cell_probabilities(TRUTH, design))[0]
    hidden = p[-14:] * np.tile(np.arange(7) / 9 + 0.1, 2)
    p[-14:] -= hidden
    p[:7] += hidden[:7] + hidden[7:]
    # The delta method by finite differences: units move from the survivors into each cell.
    cells, counts = np.flatnonzero(p), np.random.default_rng(0).multinomial(10**9, p)
    moves = 10**5 * (np.eye(len(p), dtype=int)[cells] - np.eye(len(p), dtype=int)[7])
    fits = cy.fit_many(design, counts + np.vstack([moves, -moves])[:, None], beta=1, model=MODEL)
    up, down = np.split(np.transpose(list(fits.params.values())), 2)
    per_unit = (up - down) / 2e5
    per_unit -= p[cells] @ per_unit
    fit = cy.fit(cy.Data(design, [counts], causes=MODEL.causes), beta=1, model=MODEL)
    assert_allclose(fit.cov, 1e9 * (per_unit.T * p[cells]) @ per_unit, rtol=2e-3, atol=1e-11)


def test_incidences_with_unlike_shapes_and_a_step_inside_an_interval():
    model = cy.CompetingRisks({"early": cy.Model(cy.Weibull()), "late": cy.Model()})
    params = dict(zip(model.parameters, [6, -1, 2.5, 4.2, -0.7, 0.3], strict=True))
    design = cy.Design([cy.Steps([0, 1], [40]), 0.5], [[30, 50, 90], [70]], [1, 1])
    cells = np.asarray(model.cell_probabilities(params, design))

    def early_density(t, stress):
        def exposure(a0, a1):
            return integrate.quad(
                lambda u: np.exp(-a0 - a1 * stress(u)), 0, t, points=[min(t, 40)]
            )[0]

        density = stats.weibull_min(0.4).pdf(exposure(6, -1)) * np.exp(-6 + stress(t))
        return density * stats.lognorm(0.3).sf(exposure(4.2, -0.7))

    stepped = [
        integrate.quad(early_density, *ends, args=lambda t: t > 40, points=[40])[0]
        for ends in [(0, 30), (30, 50), (50, 90)]
    ]
    assert_allclose(cells[0, 4:7], stepped, rtol=1e-4)
    assert cells[1, 4] == pytest.approx(integrate.quad(early_density, 0, 70, args=lambda t: 0.5)[0])
    assert_allclose(cells.sum(1), 1)


@pytest.mark.slow
def test_life_by_cause_and_overall():
    fit = cy.fit(DATA, beta=0.4, model=MODEL)
    wear, shock = np.exp(vector(fit.params).reshape(2, 2) @ [1, 20])
    assert fit.mean(at=20, method="direct").value == pytest.approx(1 / (1 / wear + 1 / shock))
    alone = fit.quantile(0.1, at=20, cause="shock")
    assert alone.value == pytest.approx(-shock * np.log(0.9)) and "shock alone" in alone.label
    assert alone.stderr / alone.value == pytest.approx(np.sqrt([1, 20] @ fit.cov[2:, 2:] @ [1, 20]))
    assert fit.reliability(50, at=20, cause="wear", method="direct").value == pytest.approx(
        np.exp(-50 / wear)
    )
    with pytest.raises(cy.CyaltError, match="Did you mean 'wear'"):
        fit.mean(at=20, cause="waer")


@pytest.mark.slow
def test_a_study_draws_causes_and_outliers_and_tests_keep_their_level():
    null = cy.Hypothesis(lambda p: p["wear_alpha1"] - p["shock_alpha1"])
    truth, design = TRUTH | {"wear_alpha1": -0.03, "shock_alpha1": -0.03}, DESIGN.with_total(3000)
    options = {"betas": 0.4, "hypotheses": null, "model": MODEL, "replications": 1000}
    rates = cy.simulate(design, truth, **options).rates["rate"]
    assert_allclose(rates, 0.05, atol=3 * monte_carlo_error(0.05, 1000))
    every = cy.Contamination(1, cells=[1, 7])
    counts = cy.draw_counts(design, truth, replications=1, model=MODEL, contamination=every)[0]
    table = cy.Data(design, counts, causes=MODEL.causes).to_frame().query("count > 0")
    assert table["cause"].tolist() == ["wear", "shock", ""]
    assert_allclose(table["count"], [750, 750, 1500], rtol=0.12)


@pytest.mark.slow
def test_an_outlier_is_flagged_and_tolerated_by_its_cause():
    causes = CAUSES | {"shock": CAUSES["shock"] + 40 * np.eye(7, dtype=int)[5]}
    data = cy.Data(DESIGN.replace(units=[400]), COUNTS + 40 * np.eye(8)[5], causes=causes)
    fit = cy.fit(data, beta=1, model=MODEL)
    assert "in (55, 65] from shock" in fit.diagnose().verdict
    legend = " ".join(cy.plots.counts(fit).get_legend_handles_labels()[1])
    assert "shock" in legend and "Outlying" in legend
    null, options = cy.Hypothesis(TRUTH), {"beta": 0.4, "model": MODEL}
    assert cy.rao_test(data, null, **options).pvalue < 0.001
    assert (
        cy.rao_test(data, null, tolerate=cy.Contamination(0.1, cells=[5]), **options).pvalue > 0.2
    )


def test_a_model_without_causes_pools_them_and_says_so():
    fit, pooled = (cy.fit(data, beta=0) for data in (DATA, cy.Data(DESIGN, COUNTS)))
    assert fit.params == pooled.params and "pooled" in fit.notes[0]
    assert_array_equal(DATA.counts, COUNTS)


@pytest.mark.parametrize(
    "causes, cause",
    [
        ({"wear": COUNTS}, "no survivors"),
        ({"wear": COUNTS[:, :-1], "shock": CAUSES["shock"]}, "add up to more"),
        ({"wear": CAUSES["wear"], "rust": CAUSES["shock"]}, "the same causes"),
        (["wear", "shock"], "Give each cause with its failures"),
        ({"wear": COUNTS[:, :-1], "shock": 0 * CAUSES["shock"]}, "shock caused failures at 0"),
    ],
)
def test_faulty_causes_are_explained(causes, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        cy.fit(cy.Data(DESIGN, COUNTS, causes=causes), beta=0, model=MODEL)
