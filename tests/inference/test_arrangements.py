"""Padding a small table, or cutting a ragged one into bands, changes no result."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from support import EVAPORATOR, PAPER, THETA, vector

import cyalt_jax as cy
from cyalt_jax.estimation.arranging import as_given
from cyalt_jax.estimation.bootstrap import over_resamples
from cyalt_jax.estimation.cell_checks import cell_measures, loglik
from cyalt_jax.estimation.equations import cells_at
from cyalt_jax.estimation.runners import Runner
from cyalt_jax.estimation.starts.start import starts_of
from cyalt_jax.inference.arguments import runner_for
from cyalt_jax.inference.observations import problem_and_counts
from cyalt_jax.losses.density_power import LOG_TIME
from cyalt_jax.model.hypothesis import region_of
from cyalt_jax.schemes.counts.banded import banded
from cyalt_jax.schemes.counts.padded import padded
from cyalt_jax.schemes.sampling import resample
from cyalt_jax.status import succeeded

BETA = np.float64(0.4)


def test_small_tables_share_their_programs(compilations):
    def analyse(data):
        fit = cy.fit(data, beta=BETA)
        fit.summary(), fit.goodness_of_fit(replications=19)
        cy.rao_test(data, cy.Hypothesis({"sigma": fit.params["sigma"]}), beta=BETA)

    design = cy.Design([0.4, 0.6, 0.8], np.linspace(10, 90, 9), [200] * 3)
    other = cy.Data(design, cy.draw_counts(design, PAPER.truth, replications=1)[0])
    analyse(EVAPORATOR)
    compilations.clear()
    analyse(other)
    assert not compilations


@pytest.mark.slow
def test_padding_and_bands_keep_starts_diagnostics_and_draws():
    design = cy.Design(
        [0.5, cy.Cyclic(0.4, 0.9, 0.5), 0.7],
        [[30, 50], [20, 30, 45, 60, 70], [40]],
        [80, 90, 70],
        withdrawals=[[0.2, 0], [0.1, 0, 0.3, 0, 0], [0]],
    )
    data = cy.Data(design, cy.draw_counts(design, PAPER.truth, replications=1)[0])
    problem, counts = problem_and_counts(data, cy.Model(), LOG_TIME)
    region = region_of(cy.Model())

    @jax.jit
    def compute(problem, counts):
        starts = starts_of(problem, region, counts[None], np.full((1, 3), np.nan))
        robust, plain = (problem.sample(counts, beta) for beta in (BETA, 0.0))
        measures = cell_measures(region, cells_at(THETA, robust), robust, THETA)
        drawn = resample(problem, (np.int64(5), 3, 0), counts, THETA)
        return (*starts, loglik(cells_at(THETA, plain), plain)), measures, drawn

    totals, measures, drawn = jax.device_get(compute(problem, counts))
    exists = measures.probability > 0
    for layout, table in padded(problem.scheme, counts, 4, 6, 3), banded(problem.scheme, counts):
        found = jax.device_get(compute(problem._replace(scheme=layout), table))
        for new, given in zip(found[0], totals, strict=True):
            assert_allclose(new, given, rtol=1e-7, atol=1e-9)
        for new, given in zip(found[1], measures, strict=True):
            assert_allclose(layout.in_place(new, counts.shape)[exists], given[exists], atol=1e-9)
        assert_array_equal(layout.in_place(found[2], counts.shape), drawn)


@pytest.mark.slow
def test_a_padded_bootstrap_finds_the_same_lowest_minima():
    design = PAPER.design.with_total(30)
    runner = runner_for(
        cy.Data(design, cy.draw_counts(design, PAPER.truth, replications=1)[0]), None
    )

    def estimates(batch):
        return batch.fit(region_of(cy.Model()), np.float64(1))

    found, given = (over_resamples(estimates, r, THETA, 200, 0) for r in (runner, as_given(runner)))
    assert_array_equal(found.status, given.status)
    usable = succeeded(given.status)
    assert_allclose(found.theta[usable], given.theta[usable], atol=1e-6)


@pytest.mark.slow
def test_one_long_schedule_costs_only_its_own_cells(monkeypatch):
    stresses = np.linspace(0.4, 0.9, 100)
    schedules = [np.array([30.0, 60.0])] * 99 + [np.linspace(5, 90, 300)]

    def cells(theta):
        medians = theta[0] + theta[1] * stresses
        z = ((np.log(t) - m) / theta[2] for t, m in zip(schedules, medians, strict=True))
        return [np.diff(special.ndtr(each), prepend=0, append=1) for each in z]

    rng = np.random.default_rng(0)
    counts = [rng.multinomial(100, p) for p in cells(THETA)]
    data = cy.Data(cy.Design(stresses, schedules, [100] * 100), counts)
    assert runner_for(data, None).problem.work == sum(map(len, counts))

    def loss(theta):
        p, shares = np.hstack(cells(theta)), np.hstack(counts) / 100
        return np.sum(p ** (1 + BETA) - (1 + 1 / BETA) * shares * p**BETA)

    expected = optimize.minimize(loss, THETA, method="Nelder-Mead", options={"xatol": 1e-7}).x
    fit = cy.fit(data, beta=BETA, loss="dpd")
    assert_allclose(vector(fit.params), expected, atol=1e-5)

    def in_batch_and_alone(batch):
        assert batch.problem.work == sum(map(len, counts))
        # From so far off, the first descents fail and the rows need a second look.
        found = batch.with_data(batch.data, np.full(3, 50.0)).fit(fit._region, BETA)
        alone = Runner(batch.problem, np.asarray(batch.data[0])).fit(fit._region, BETA)
        return found.theta, np.array([alone.theta])

    assert_allclose(*over_resamples(in_batch_and_alone, fit._runner, THETA, 1, 0), atol=1e-6)

    # Tolerating outliers needs the whole table.
    monkeypatch.setattr("cyalt_jax.schemes.counts.scheme._MOST_BYTES_OF_PADDING", 1e7)
    with pytest.raises(cy.CyaltError, match="One group has 300 inspections"):
        cy.rao_test(data, cy.Hypothesis(PAPER.truth), beta=BETA, tolerate=cy.Contamination(0.1))


def lifetimes(groups, units, seed=0):
    plan = cy.Monitoring(np.linspace(0, 1, groups), [units] * groups, until=110)
    truth = {"alpha0": 4.5, "alpha1": -1.5, "sigma": 0.5}
    return cy.draw_lifetimes(plan, truth, replications=1, seed=seed)[0]


@pytest.mark.slow
def test_another_small_set_of_records_compiles_nothing(compilations):
    cy.fit(lifetimes(3, 30), beta=0.4)
    others = [lifetimes(2, 7), lifetimes(8, 25)]
    compilations.clear()
    assert all(cy.fit(data, beta=0.4).status == cy.Status.CONVERGED for data in others)
    assert not compilations


@pytest.mark.parametrize("beta", [0, 0.4])
@pytest.mark.slow
def test_padding_changes_no_result_of_records(beta, request):
    drawn = lifetimes(3, 30)
    # Some units are withdrawn early, and no end is stated.
    ends = np.random.default_rng(0).uniform(20, 150, len(drawn))
    upper = np.where(drawn.lower > ends, np.inf, drawn.upper)
    data = cy.Lifetimes(np.minimum(drawn.lower, ends), upper, stresses=drawn.group / 2)

    def results():
        fit = cy.fit(data, beta=beta)
        measures = [fit.divergence, fit.loglik, *fit.diagnose().influence]
        return np.hstack([*fit.params.values(), fit.cov.ravel(), measures])

    padded = results()
    request.getfixturevalue("unpadded")
    assert_allclose(padded, results(), rtol=1e-7)


@pytest.mark.slow
def test_rows_of_many_records_are_thinned_and_searched_as_single_fits_are():
    plan = cy.Monitoring([0, 0.5, cy.Cyclic(0.5, 1, 0.5)], [200] * 3, until=110)
    truth = {"alpha0": 4.5, "alpha1": -1.5, "sigma": 0.5}
    early = cy.Contamination(0.6, params={"alpha0": 0.5, "alpha1": -0.5, "sigma": 0.1})
    data = cy.draw_lifetimes(plan, truth, replications=3, contamination=early)
    fits = cy.fit_many(plan, data, beta=0.6, start=truth, search="full")
    for row, alone in enumerate(cy.fit(each, beta=0.6) for each in data):
        assert alone.params["alpha0"] < 1
        assert_allclose([each[row] for each in fits.params.values()], vector(alone.params), 1e-6)
