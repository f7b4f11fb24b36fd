"""Continuous monitoring: its plan, its draws, and its batches, studies and power."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import cyalt_jax as cy
from cyalt_jax.cli.study_file import read_study
from cyalt_jax.simulation import execution

# With exponential lives and no stress, nearly everything has a closed form.
MODEL = cy.Model(cy.Exponential(), cy.NoStress())
MEAN = 50.0
TRUTH = {"alpha0": np.log(MEAN)}
SHIFT = 0.6
NULL = cy.Hypothesis({"alpha0": np.log(MEAN) + SHIFT})
UNITS, FAILURES = [12, 20], [5, 11]
TYPE_II = cy.Monitoring([0, 1], UNITS, failures=FAILURES)
STAGGERED = cy.Monitoring(range(32), [1] * 32, until=100, staggered=0.6)


def drawn_from(monitoring, replications=600, **options):
    return cy.draw_lifetimes(monitoring, TRUTH, replications=replications, model=MODEL, **options)


def times_and_failures(drawn):
    return np.array([data.lower for data in drawn]), np.isfinite([data.upper for data in drawn])


def test_a_monitoring_is_a_value():
    plan = cy.Monitoring([1, 2], [10, 30], until=[5, np.inf], failures=[5, 6], labels=["a", "b"])
    assert plan.until == (5, np.inf) and plan.failures == (5, 6)
    assert pickle.loads(pickle.dumps(plan)) == plan == plan.replace()
    assert hash(plan) == hash(plan.replace())
    assert plan.replace(failures=None) != plan != plan.replace(until=5)
    assert STAGGERED.replace(staggered=0.5) != STAGGERED
    assert cy.Monitoring([1], [4], until=5) != cy.Design([1], [5], [4])
    larger = plan.with_total(100)
    assert (larger.units, larger.failures, larger.until) == ((25, 75), (13, 15), plan.until)
    assert plan.with_total(2).failures == (1, 1)
    assert list(plan.to_frame()) == ["group", "stress", "units", "until", "failures"]
    assert "Monitoring: 32 units in 32 groups" in str(STAGGERED) and "0.6" in str(STAGGERED)
    steps = cy.Monitoring([cy.Steps([0, 1], [10]), 0.5], [3, 4], failures=2)
    assert steps.with_total(14) == steps.replace(units=[6, 8], failures=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": 0}, "positive time"),
        ({"until": np.nan}, "until"),
        ({"until": [1, 2, 3]}, "one for each group"),
        ({"failures": 11}, "cannot reach 11"),
        ({"failures": 0.5}, "number of failures"),
        ({"units": [10, 2.5]}, "whole number"),
        ({"stresses": [1, np.nan]}, "finite"),
        ({"stresses": [1, [1, 2]]}, "different numbers of stress variables"),
        ({"staggered": 0.5}, "fixed length"),
        ({"staggered": 0.5, "until": 9, "failures": 3}, "fixed length"),
        ({"staggered": 2, "until": 9}, "share of the test"),
        ({"stress_names": ["lot"], "categories": {"lot": ["A", "B"]}}, "level of lot"),
    ],
)
def test_a_bad_monitoring_is_refused(options, message):
    with pytest.raises(cy.CyaltError, match=message):
        cy.Monitoring(**{"stresses": [1, 2], "units": [10, 20]} | options)


def test_what_needs_cells_refuses_a_monitoring():
    plan, counts = cy.Monitoring([0, 1], UNITS, until=40), np.array([[5, 7], [10, 10]])
    for call in (
        lambda: cy.Data(plan, counts),
        lambda: cy.draw_counts(plan, TRUTH, replications=2, model=MODEL),
        lambda: MODEL.cell_probabilities(TRUTH, plan),
        lambda: cy.plots.inspections(plan),
        lambda: drawn_from(plan, contamination=cy.Contamination(0.1, cells=[0])),
        lambda: drawn_from(plan, contamination=cy.Contamination(0.1)),
    ):
        with pytest.raises(cy.CyaltError, match="continuous monitoring does not have"):
            call()
    with pytest.raises(cy.CyaltError, match="must be a .*Lifetimes"):
        cy.fit_many(plan, counts[None], beta=0, model=MODEL)
    with pytest.raises(cy.CyaltError, match="draw_counts"):
        drawn_from(cy.Design([0], [1], [5]))


def test_a_group_stops_at_its_last_failure():
    times, failed = times_and_failures(drawn_from(TYPE_II))
    for own, units, failures in zip([slice(12), slice(12, None)], UNITS, FAILURES, strict=True):
        assert (failed[:, own].sum(1) == failures).all()
        end = (times * failed)[:, own].max(1)
        assert ((times[:, own] == end[:, None]) | failed[:, own]).all()
        order_statistic = stats.beta(failures, units - failures + 1)
        assert stats.kstest(-np.expm1(-end / MEAN), order_statistic.cdf).pvalue > 0.01


def test_the_earlier_of_time_and_failures_ends_a_group():
    times, failed = times_and_failures(drawn_from(TYPE_II, 50))
    cut, cut_failed = times_and_failures(drawn_from(TYPE_II.replace(until=30), 50))
    assert np.array_equal(cut, np.minimum(times, 30))
    assert np.array_equal(cut_failed, failed & (times <= 30)) and (cut_failed != failed).any()


def test_staggered_units_are_censored_evenly_and_outliers_are_a_share_of_all_groups():
    early = cy.Contamination(0.125, params={"alpha0": -30.0})
    times, failed = times_and_failures(drawn_from(STAGGERED, 300, contamination=early))
    outliers = times < 1e-9
    assert (outliers == (np.arange(32) % 8 == 0)).all()
    # A survivor's end is uniform on (40, 100), weighted by the chance of living that long.
    ends = stats.truncexpon(60 / MEAN, 40, MEAN)
    assert stats.kstest(times[~failed], ends.cdf).pvalue > 0.01
    surviving = MEAN * (np.exp(-40 / MEAN) - np.exp(-100 / MEAN)) / 60
    assert stats.binomtest(int((~failed).sum()), 300 * 28, surviving).pvalue > 0.01


def test_a_batch_gives_the_total_time_on_test_for_each_failure():
    drawn = drawn_from(TYPE_II)
    fits = cy.fit_many(TYPE_II, drawn, beta=0, model=MODEL)
    means = times_and_failures(drawn)[0].sum(1) / sum(FAILURES)
    np.testing.assert_allclose(fits.params["alpha0"], np.log(means), rtol=1e-8)
    np.testing.assert_allclose(fits.stderr["alpha0"], sum(FAILURES) ** -0.5, rtol=1e-6)

    # A plain list may have its groups in another order, and units that share a record.
    listed = [
        cy.Lifetimes([t, 90, 20], [t, None, 20], stresses=[1, 1, 0], counts=[8, 12, 12])
        for t in (10, 30)
    ]
    fits = cy.fit_many(
        TYPE_II.replace(stresses=[1, 0], units=[20, 12]), listed, beta=0, model=MODEL
    )
    np.testing.assert_allclose(np.exp(fits.params["alpha0"]), [70, 78], rtol=1e-8)
    with pytest.raises(cy.CyaltError, match="Data set 1 .* does not have the groups"):
        cy.fit_many(TYPE_II, [listed[0], cy.Lifetimes([1, 2])], beta=0, model=MODEL)


def exact_wald_power(failures, shift):
    """The estimated mean over the true one is gamma with shape r and mean 1, and its log has the
    standard error 1 / √r."""
    margin, ratio = (
        stats.norm.isf(0.025) / np.sqrt(failures),
        stats.gamma(failures, 0, 1 / failures),
    )
    return ratio.cdf(np.exp(shift - margin)) + ratio.sf(np.exp(shift + margin))


def test_power_is_the_exact_one_and_that_of_a_study():
    options = {"model": MODEL, "replications": 4000}
    power = cy.power(TYPE_II, TRUTH, NULL, beta=0, bootstrap=None, **options)
    assert abs(power - exact_wald_power(16, SHIFT)) < 3 * np.sqrt(0.25 / 4000)
    study = cy.simulate(TYPE_II, TRUTH, hypotheses=NULL, betas=0, tests="wald", **options)
    assert study.rates["rate"].item() == power

    # Half of the units are outliers with the same life, so the level is that of clean data.
    alike, true = cy.Contamination(0.5, params=TRUTH), cy.Hypothesis(TRUTH)
    options |= {"bootstrap": None}
    level = cy.predicted_level(TYPE_II, TRUTH, true, beta=0, contamination=alike, **options)
    assert abs(level - exact_wald_power(16, 0)) < 3 * np.sqrt(0.06 / 4000)


@pytest.mark.slow
def test_sample_size_reaches_the_exact_power():
    units = cy.sample_size(TYPE_II, TRUTH, NULL, beta=0, power=0.6, model=MODEL, bootstrap=None)
    failures = sum(TYPE_II.with_total(units).failures)
    assert units < 32
    assert (
        exact_wald_power(failures - 1, SHIFT) - 0.02
        < 0.6
        < exact_wald_power(failures, SHIFT) + 0.02
    )
    with pytest.raises(cy.CyaltError, match="satisfies the null"):
        cy.sample_size(TYPE_II, TRUTH, cy.Hypothesis(TRUTH), beta=0, model=MODEL)


@pytest.mark.slow
def test_a_study_computes_what_single_analyses_do():
    options = {"model": MODEL, "replications": 6, "hypotheses": NULL, "tests": "wald"}
    monitoring = TYPE_II.replace(until=60, failures=None)
    study = cy.simulate(monitoring, TRUTH, betas="auto", raw=True, **options)
    drawn, raw = drawn_from(monitoring, 6), study.raw
    counts, estimates, tests = raw.counts, raw.estimates, raw.tests
    failed = times_and_failures(drawn)[1]
    assert np.array_equal(counts[0, 0, :, 1, 0], failed[:, 12:].sum(1))
    assert (counts.sum(-1) == UNITS).all()
    chosen = estimates["chosen_beta"]
    assert chosen.min() == 0 < chosen.max()
    for row in (chosen.argmin(), chosen.argmax()):
        fit = cy.fit(drawn[row], beta="auto", model=MODEL)
        pvalue = cy.wald_test(drawn[row], NULL, beta=fit.beta, model=MODEL, bootstrap=None).pvalue
        wanted = fit.beta, fit.params["alpha0"], fit.stderr["alpha0"], pvalue
        found = *estimates.loc[row, ["chosen_beta", "estimate", "stderr"]], tests["pvalue"][row]
        np.testing.assert_allclose(found, wanted, rtol=1e-5)
    fits = cy.fit_many(monitoring, drawn, beta="auto", model=MODEL)
    np.testing.assert_allclose(fits.stderr["alpha0"], estimates["stderr"], rtol=1e-5)


def test_a_monitored_study_is_stored_and_resumed(tmp_path, monkeypatch):
    def run(monitoring=TYPE_II, **options):
        options |= {"model": MODEL, "replications": 50, "checkpoint": tmp_path / "chunks"}
        return cy.simulate(monitoring, TRUTH, betas=0, **options)

    run().save(tmp_path / "study.npz")
    monkeypatch.setattr(execution, "run_chunk", lambda *_: pytest.fail("A chunk was computed."))
    loaded = cy.load_study(tmp_path / "study.npz")
    assert loaded.estimates.equals(run().estimates)
    assert loaded.settings["design"]["failures"] == FAILURES
    for change in ({"failures": [5, 12]}, {"until": 500}, {"stresses": [0, 2]}):
        with pytest.raises(cy.CyaltError, match="different study"):
            run(TYPE_II.replace(**change))


def test_a_version_2_study_file():
    arguments = read_study(ROOT / "tests" / "cli" / "fixtures" / "study_v2.toml")
    assert arguments["design"] == TYPE_II.replace(until=[400, np.inf])
    rate = cy.simulate(**arguments).rates["rate"].item()
    assert abs(rate - exact_wald_power(16, 0.6)) < 3 * np.sqrt(0.25 / 600)


def test_what_a_monitored_study_cannot_do_is_refused():
    def study(monitoring=TYPE_II, truth=TRUTH, **options):
        cy.simulate(monitoring, truth, **{"betas": 0.5, "model": MODEL} | options)

    for options in (
        {"tolerate": cy.Contamination(0.1)},
        {"loss": lambda observed, p, beta: ((observed - p) ** 2).sum()},
    ):
        with pytest.raises(cy.CyaltError, match="cells"):
            study(**options)
    with pytest.raises(cy.CyaltError, match="only beta = 0"):
        study(cy.Monitoring([cy.Cyclic(0, 1, 0.5, period=1e-3)], [10]))
    limited = cy.Model(cy.LimitedFailure(cy.Exponential()), cy.NoStress())
    with pytest.raises(cy.CyaltError, match="never fail"):
        study(truth=dict.fromkeys(limited.parameters, 0.5), model=limited)


def test_causes_are_drawn_in_proportion_to_their_rates():
    model, truth = cy.CompetingRisks({"a": MODEL, "b": MODEL}), {"a_alpha0": 3.0, "b_alpha0": 4.0}
    drawn = cy.draw_lifetimes(TYPE_II, truth, replications=200, model=model)
    a, b = (sum(int(data.causes[name].sum()) for data in drawn) for name in "ab")
    assert a + b == 200 * sum(FAILURES)
    assert stats.binomtest(a, a + b, 1 / (1 + np.exp(-1))).pvalue > 0.01
    pooled = cy.fit_many(TYPE_II, drawn[:1], beta=0, model=MODEL).params["alpha0"]
    np.testing.assert_allclose(pooled, np.log(drawn[0].lower.sum() / sum(FAILURES)), rtol=1e-8)


def test_more_units_than_memory_holds_are_refused_at_once(compilations):
    plan, truth = cy.Monitoring([0, 1], [10**12] * 2), {"alpha0": 4, "alpha1": -1, "sigma": 0.5}
    for run in (
        lambda: cy.draw_lifetimes(plan, truth, replications=1),
        lambda: cy.simulate(plan, truth, betas=0),
        lambda: cy.simulate(plan.with_total(20), truth, betas=0, units=10**12),
        lambda: cy.power(plan, truth, cy.Hypothesis({"alpha1": 0}), beta=0),
    ):
        with pytest.raises(cy.CyaltError, match="GB of memory"):
            run()
    assert not compilations
