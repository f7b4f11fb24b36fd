"""Any quantity and any interval, for the rows of a batch and in a study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from support import PAPER

import cyalt_jax as cy

USE, BETA, ROWS = PAPER.use, 0.4, 60
METHODS = ["direct", "transformed", "profile", "percentile", "bca"]
QUANTITIES = {
    "median": cy.Quantile(0.5, at=USE),
    "mttf": cy.Mean(at=USE),
    "r100": cy.Reliability(100, at=USE),
    "ratio": lambda p: p["alpha1"] / p["sigma"],
}
MEDIAN = np.exp(5) / (0.4 * np.exp(0.4) + 0.6)
SIGMA = PAPER.truth["sigma"]
TRUE = {"median": MEDIAN, "mttf": MEDIAN * np.exp(SIGMA**2 / 2), "ratio": -2 / SIGMA}
TRUE |= {"r100": stats.norm.sf(np.log(100 / MEDIAN) / SIGMA), **PAPER.truth}
COUNTS = cy.draw_counts(PAPER.design, PAPER.truth, replications=ROWS, seed=3)


def run(**options):
    settings = {"betas": BETA, "quantities": QUANTITIES, "replications": ROWS, "seed": 3}
    return cy.simulate(PAPER.design, PAPER.truth, **settings | options)


def ends(interval):
    return np.array([interval.value, interval.stderr, interval.lower, interval.upper])


@pytest.fixture(scope="module")
def fits():
    return cy.fit_many(PAPER.design, COUNTS, beta=BETA)


@pytest.fixture(scope="module")
def singles():
    return [cy.fit(cy.Data(PAPER.design, counts), beta=BETA) for counts in COUNTS[:2]]


@pytest.mark.parametrize("method", METHODS)
def test_each_row_has_the_limits_of_its_own_fit(fits, singles, method):
    options = {"method": method, "replications": 99, "confidence": 0.9}
    for ask in (
        lambda fit: fit.interval("sigma", side="upper", **options),
        lambda fit: fit.quantile([0.1, 0.5], at=USE, **options),
    ):
        found = ends(ask(fits))
        for row, single in enumerate(singles):
            assert_allclose(found[:, row], ends(ask(single)), rtol=1e-5)


@pytest.mark.slow
def test_rows_answer_every_question_of_a_fit(fits, singles):
    for ask in (
        lambda fit: fit.mean(at=USE),
        lambda fit: fit.reliability([0, 100], at=USE),
        lambda fit: fit.acceleration_factor(1, at=USE),
        lambda fit: fit.quantile(0.3, at=cy.Steps([0, 1], [90])),
    ):
        found = ask(fits)
        assert_allclose(ends(found)[:, 1], ends(ask(singles[1])), rtol=1e-5)
        assert len(found.to_frame()) == np.size(found.value) and not found.failed


def test_a_row_with_no_estimate_has_no_limits_and_is_counted():
    counts = COUNTS[:3].copy()
    counts[1] = np.outer(PAPER.design.units, np.eye(7)[-1])
    with pytest.warns(cy.CyaltWarning, match="1 of 3 fits failed"):
        fits = cy.fit_many(PAPER.design, counts, beta=BETA)
    counts[:] = 0
    for method in METHODS:
        found = fits.interval("sigma", method=method, replications=19)
        assert found.failed == 1
        assert (np.isnan(ends(found)) == [False, True, False]).all()


def test_resamples_with_no_estimate_draw_a_warning():
    counts = np.array([[[0, 0, 0, 0, 1, 0, 119], [0, 0, 1, 0, 0, 2, 77]]])
    fits = cy.fit_many(PAPER.design, counts, beta=BETA)
    with pytest.warns(cy.CyaltWarning, match="% of the bootstrap resamples had no estimate"):
        fits.interval("sigma", method="percentile", replications=99)


def test_resamples_at_which_a_function_is_undefined_draw_a_warning():
    fits = cy.fit_many(PAPER.design, COUNTS[:1], beta=BETA)
    least = 0.99 * fits.params["sigma"][0]
    with pytest.warns(cy.CyaltWarning, match="% of the bootstrap resamples had no estimate"):
        fits.interval(lambda p: (p["sigma"] - least) ** 0.5, method="percentile", replications=99)


def test_estimates_are_those_of_morris_white_and_crowther(fits):
    table, n = run().estimates.set_index("parameter"), ROWS
    delta = {"at": USE, "method": "transformed"}
    asked = {"sigma": fits.interval("sigma", method="transformed")}
    asked |= {"median": fits.quantile(0.5, **delta), "mttf": fits.mean(**delta)}
    asked |= {"r100": fits.reliability(100, **delta)}
    assert_allclose(table["truth"], [TRUE[name] for name in table.index])
    for name, found in asked.items():
        error, variance = found.value - TRUE[name], found.stderr**2
        rmse, empirical = np.sqrt(np.mean(error**2)), error.std(ddof=1)
        wanted = {
            "bias": error.mean(),
            "bias_stderr": error.std() / n**0.5,
            "rmse": rmse,
            "rmse_stderr": stats.sem(error**2) / (2 * rmse),
            "empirical_se": empirical,
            "empirical_se_stderr": empirical / (2 * (n - 1)) ** 0.5,
            "model_se": variance.mean() ** 0.5,
            "model_se_stderr": (variance.var(ddof=1) / (4 * n * variance.mean())) ** 0.5,
            "coverage": np.mean((found.lower <= TRUE[name]) & (TRUE[name] <= found.upper)),
        }
        assert table.loc[name, list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-4)


def test_intervals_are_those_of_a_loop_in_any_chunks(fits):
    options = {"intervals": METHODS, "resamples": 39, "confidence": 0.6, "quantities": None}
    study = run(**options)
    assert_frame_equal(study.intervals, run(chunk_size=25, workers=1, **options).intervals)
    table = study.intervals.query("parameter == 'sigma'").set_index("method")
    for method in METHODS:
        each = {"method": method, "confidence": 0.6, "replications": 39}
        lower, upper = ends(fits.interval("sigma", **each))[2:]
        if method == "bca":
            rows = (cy.fit_many(PAPER.design, counts[None], beta=BETA) for counts in COUNTS)
            own = (fit.interval("sigma", seed=3 + row, **each) for row, fit in enumerate(rows))
            lower, upper = np.hstack([ends(interval)[2:] for interval in own])
        elif method == "percentile":
            continue
        above, below, width = np.mean(lower > SIGMA), np.mean(upper < SIGMA), upper - lower
        wanted = {"above": above, "below": below, "coverage": 1 - above - below, "failed": 0}
        wanted |= {"above_stderr": (above * (1 - above) / ROWS) ** 0.5, "width": width.mean()}
        wanted |= {"width_stderr": stats.sem(width), "median_width": np.median(width)}
        assert table.loc[method, list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_exact_times_have_the_exact_interval_of_an_exponential_mean():
    model, plan = cy.Model(cy.Exponential(), cy.NoStress()), cy.Monitoring([0], [12])
    drawn = cy.draw_lifetimes(plan, {"alpha0": 1}, replications=8, model=model)
    found = cy.fit_many(plan, drawn, beta=0, model=model).mean(method="profile")
    assert_allclose(found.value, [data.lower.mean() for data in drawn], rtol=1e-6)
    ratio = found.value / np.array([found.lower, found.upper])
    assert_allclose(2 * 12 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), rtol=1e-5)
    options = {"model": model, "quantities": {"mean": cy.Mean()}, "intervals": "profile"}
    study = cy.simulate(plan, {"alpha0": 1}, betas=0, samples=drawn, **options)
    assert study.intervals["width"].iloc[1] == pytest.approx(np.mean(found.upper - found.lower))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantities": {"sigma": cy.Mean(at=0)}}, "name of a parameter"),
        ({"quantities": {"b": cy.Quantile([0.1, 0.5], at=0)}}, "has 2 values"),
        ({"quantities": {"b": cy.Mean}}, "must be like"),
        ({"quantities": {"b": cy.Mean()}}, "use condition"),
        ({"quantities": {"b": lambda p: 1 / (p["alpha1"] + 2)}}, "inf at the truth"),
        ({"quantities": [cy.Mean(at=0)]}, "maps names"),
        ({"intervals": ["bac"]}, "interval method"),
        ({"resamples": 5}, "resamples"),
        ({"samples": COUNTS, "units": 100}, "drawn already"),
        ({"samples": COUNTS[:5]}, "There are 5 samples"),
        ({"model": {}}, "at least one model"),
        ({"model": {"a": cy.Model(), "b": cy.Model(cy.Gamma())}}, "sigma"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, cause, monkeypatch):
    monkeypatch.setattr("cyalt_jax.simulation.execution.run_chunk", None)
    with pytest.raises(cy.CyaltError, match=cause):
        run(**options)
