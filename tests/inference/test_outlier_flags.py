"""A more extreme observation is never less suspect, and a gross one is flagged."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PUBLISHED, monte_carlo_error, needs_published_data

import cyalt_jax as cy
from cyalt_jax.reports.exports import as_text
from cyalt_jax.reports.findings import findings

WEIBULL = cy.Model(cy.Weibull(), cy.NoStress())
FAMILIES = [cy.Weibull(), cy.LogNormal(), cy.LogLogistic()]
QUICK = {"limits": "large-sample", "goodness": 0}
FACTORS = np.array([2, 3, 10, 100, 1e4, 1e6])


def lives(seed, units=19):
    return 850 * np.random.default_rng(seed).weibull(4, units)


def assert_ever_more_suspect(pvalues):
    pvalues = np.array(pvalues)
    # The fit moves a little with the outlier, which shows only among the clearly flagged.
    assert (np.diff(np.maximum(pvalues, 1e-3)) <= 0).all(), pvalues
    assert pvalues[-1] < 0.01


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["early", "late", "survivor"]))
@pytest.mark.slow
def test_a_record_further_out_is_more_suspect(family, seed, kind):
    model, others, pvalues = cy.Model(family, cy.NoStress()), lives(seed), []
    for time in others.min() / FACTORS if kind == "early" else others.max() * FACTORS:
        upper = np.append(others, np.inf if kind == "survivor" else time)
        fit = cy.fit(cy.Lifetimes(np.append(others, time), upper), beta=0.4, model=model)
        pvalues.append(fit.diagnose().pvalues[-1])
    assert_ever_more_suspect(pvalues)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("cells", [[2, 1, 0], [8, 9, 10]])
def test_a_cell_further_out_is_more_suspect(family, cells):
    design = cy.Design([0], [1e-3, 10, 300, 600, 750, 900, 1050, 1400, 1e4, 1e7], [100])
    pvalues = []
    for cell in cells:
        counts = np.array([[0, 0, 0, 21, 24, 26, 19, 9, 0, 0, 0]]) + (np.arange(11) == cell)
        fit = cy.fit(cy.Data(design, counts), beta=0.4, model=cy.Model(family, cy.NoStress()))
        pvalues.append(fit.diagnose().pvalues[0, cell])
    assert_ever_more_suspect(pvalues)


def test_an_outlier_is_flagged_where_only_the_likelihood_can_be_used():
    times = np.append(lives(4), 4e7)
    fit = cy.fit(cy.Lifetimes(times, times, entry=np.full(20, 50.0)), beta=0, model=WEIBULL)
    assert np.flatnonzero(fit.diagnose().flags).tolist() == [19]


@pytest.mark.parametrize(("early", "late"), [(0, 0), (12, 0), (0, 8)])
def test_one_exact_row_among_intervals_neither_makes_outliers_nor_hides_them(early, late):
    lower = [0, 216, 200, 400, 600, 800, 1000, 0, 4000]
    upper = [200, 216, 400, 600, 800, 1000, None, 2, None]
    data = cy.Lifetimes(lower, upper, counts=[37, 1, 81, 79, 59, 26, 17, early, late])
    flags = cy.fit(data, beta=0, model=WEIBULL).diagnose().flags
    assert flags.tolist() == [False] * 7 + [True] * bool(early or late)


@pytest.mark.slow
def test_clean_lifetimes_raise_few_flags():
    samples = [cy.Lifetimes(times, times) for times in (lives(seed, 20) for seed in range(150))]
    flagged = [cy.fit(data, beta=0.4, model=WEIBULL).diagnose().flags.any() for data in samples]
    assert np.mean(flagged) < 0.05 + 2 * monte_carlo_error(0.05, len(samples))


@pytest.mark.slow
def test_a_report_blames_a_gross_outlier_and_does_not_recommend_the_fit_that_it_wrecks():
    times = np.append(lives(4), 4e7)
    report = cy.analyze(cy.Lifetimes(times, times), model=WEIBULL, **QUICK)
    for text in (" ".join(findings(report._analysis)), " ".join(as_text(report._analysis).split())):
        assert "the fits give to: group 1, 1 failed at 40,000,000 (late)." in text
        assert "dragged the classical fit" in text
        assert "safer" not in text


@needs_published_data
@pytest.mark.slow
def test_a_report_names_the_failures_that_the_robust_fit_discounts():
    report = cy.analyze(PUBLISHED / "as_published" / "bearingcage.csv", model="lognormal", **QUICK)
    (explanation,) = (text for text in findings(report._analysis) if "The gap" in text)
    assert all(f"failed at {hours} " in explanation for hours in (230, 334, 423))
    assert "1510" not in explanation
