"""A p-value or a bound is never left to say the opposite of what the data do."""

import warnings

import numpy as np
import pytest
from panel import PANEL
from scipy import stats
from scipy.special import xlogy
from support import EVAPORATOR, PAPER, ROOT, expected_counts

import cyalt_jax as cy
from cyalt_jax.estimation.cell_checks import misplaced_share
from cyalt_jax.inference.arguments import runner_for

OVENS = PANEL["four ovens"].with_total(200)
TEMPERATURE = cy.read(ROOT / "examples" / "temperature.csv")


def longer_lived(factor):
    estimate = cy.fit(TEMPERATURE, beta=0, model=OVENS.model).params
    return {**estimate, "alpha0": estimate["alpha0"] + np.log(factor)}


@pytest.mark.parametrize("beta", [0, 0.4, 1])
@pytest.mark.parametrize("factor", [300, 1000])
def test_the_wald_test_warns_of_its_blind_spot_and_the_advice_helps(beta, factor):
    null, options = cy.Hypothesis(longer_lived(factor)), {"beta": beta, "model": OVENS.model}
    with pytest.warns(cy.CyaltWarning, match=r"contradict the null.*Use cy.divergence_test\."):
        result = cy.wald_test(TEMPERATURE, null, **options)
    assert result.pvalue > 0.05 and "contradict" in " ".join(result.notes)
    assert cy.divergence_test(TEMPERATURE, null, **options).pvalue < 1e-20


def test_the_likelihood_ratio_is_defined_however_far_the_null():
    far = longer_lived(1e9)
    result = cy.divergence_test(TEMPERATURE, cy.Hypothesis(far), beta=0, model=OVENS.model)
    at_null = expected_counts(TEMPERATURE.design, far, OVENS.model)
    fitted = cy.fit(TEMPERATURE, beta=0, model=OVENS.model).expected_counts
    assert result.statistic == pytest.approx(2 * xlogy(TEMPERATURE.counts, fitted / at_null).sum())
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 3), abs=1e-300)


def test_the_share_that_a_null_misplaces_is_that_of_the_data_as_given():
    def measured(data, params):
        runner, theta = runner_for(data, OVENS.model), np.array(list(params.values()))
        return np.array(runner.by_likelihood(misplaced_share, theta))

    far, counts = longer_lived(3), TEMPERATURE.counts
    moved = np.abs(counts - expected_counts(TEMPERATURE.design, far, OVENS.model)).sum() / 2
    cells = sum(len(times) + 1 for times in TEMPERATURE.design.inspections)
    wanted = moved / counts.sum(), 0.4 * np.sqrt(cells / counts.sum())
    assert measured(TEMPERATURE, far) == pytest.approx(wanted)

    # Under a unit exponential, the first of these is too early, and the last two too late.
    lives = cy.Lifetimes([0.005, 1, 0.005, 5, 6], [0.005, 1, None, 5, None], stresses=100)
    unit = {"alpha0": 0.0, "activation_energy": 0.0, "sigma": 1.0}
    assert measured(lives, unit) == pytest.approx([3 / 5, 0])


def test_a_badly_scaled_composite_null_warns_too():
    null = cy.Hypothesis(lambda p: p["sigma"] ** -20, equals=0.3**-20)
    with pytest.warns(cy.CyaltWarning, match="contradict the null"):
        assert cy.wald_test(EVAPORATOR, null, beta=0).pvalue > 0.05


def test_outliers_that_a_robust_test_ignores_raise_no_warning():
    outliers = cy.Contamination(0.1, group=0, cells=[0])
    rows = cy.draw_counts(PAPER.design, PAPER.truth, replications=15, contamination=outliers)
    tests = [(cy.Data(PAPER.design, counts), PAPER.hypotheses["H1"]) for counts in rows]
    assert (
        np.median([cy.divergence_test(*test, beta=0, bootstrap=None).pvalue for test in tests])
        < 1e-4
    )
    assert np.median([cy.rao_test(*test, beta=1).pvalue for test in tests]) > 0.05


@pytest.mark.parametrize("test", [cy.wald_test, cy.rao_test, cy.divergence_test])
def test_life_that_rises_with_stress_is_called_so(test):
    data = cy.Data(OVENS.design, OVENS.draw(1)[0, ::-1])
    with pytest.warns(cy.CyaltWarning, match="life rises with stress"):
        result = test(data, cy.Hypothesis({"activation_energy": 0}), beta=0, model=OVENS.model)
    assert "do not show" not in " ".join(result.notes)
    with warnings.catch_warnings(action="ignore"):
        free = cy.Model(cy.Weibull(), cy.LogLinear(slopes=cy.REAL))
        assert cy.fit(data, beta=0, model=free).interval("alpha1").lower > 0


def test_a_bound_is_described_by_what_the_data_say_of_it():
    flat = [[0, 1, 7, 11, 25, 9, 7], [0, 1, 6, 10, 26, 9, 8]]
    with pytest.warns(cy.CyaltWarning, match="do not show that stress shortens life"):
        cy.fit(cy.Data(EVAPORATOR.design.replace(units=[60, 60]), flat), beta=0.4)
    with pytest.warns(cy.CyaltWarning, match=r"sigma \S+ standard errors beyond") as caught:
        cy.fit(EVAPORATOR, beta=0.4, bounds={"sigma": (0.3, None)})
    assert "stress" not in str(caught[0].message)
