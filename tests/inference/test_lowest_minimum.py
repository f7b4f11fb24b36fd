"""The estimate is the lowest minimum, in a fit and in a batch."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import own_models
import pytest
from claims.minima import MIXTURE, STEEP, disagreements, misses
from panel import PANEL
from support import EVAPORATOR, PAPER, PILOT, vector

import cyalt_jax as cy
from cyalt_jax.estimation.search import rows
from cyalt_jax.estimation.starts.atlas import POINTS, position_of_least
from cyalt_jax.estimation.starts.regression import regression_for
from cyalt_jax.estimation.starts.start import ROUNDS
from cyalt_jax.inference.batches import fit_and_covariance


@pytest.mark.parametrize("units, epsilon, when", [(800, 0.2, "early"), (40, 0.2, "late")])
def test_a_study_measures_the_estimator_that_fit_computes(units, epsilon, when):
    outliers = STEEP.outliers(epsilon, when)
    assert not disagreements(STEEP.with_total(units), 0.8, 40, contamination=outliers).any()


@pytest.mark.parametrize(("units", "is_guessed"), [([120, 80], True), ([12, 8], False)])
def test_a_start_for_each_row_changes_no_estimate(units, is_guessed, monkeypatch):
    design, guesses = PAPER.design.replace(units=units), []
    counts = cy.draw_counts(design, PAPER.truth, replications=10_240)
    # Late outliers in a few rows, which are not among those that the guess learns from.
    counts[1:9, 1] = counts[1:9, 1, ::-1]

    def recorded(*arguments):
        guesses.append(regression_for(*arguments))
        return guesses[-1]

    monkeypatch.setattr("cyalt_jax.inference.fits.many.regression_for", recorded)
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        many = cy.fit_many(design, counts, beta=0.4)
        few = cy.fit_many(design, counts[:500], beta=0.4, start=PAPER.truth)
    assert [guess is not None for guess in guesses] == [is_guessed]
    np.testing.assert_array_equal(many.status[:500], few.status)
    np.testing.assert_allclose(vector(many.params)[:, :500], vector(few.params), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"bounds": {"sigma": (0.7, None)}}])
def test_a_searched_row_gets_the_covariance_of_the_minimum_that_it_ends_in(options):
    counts = cy.draw_counts(PAPER.design, PAPER.truth, replications=6)
    counts[::2, 1] = counts[::2, 1, ::-1]
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        many = cy.fit_many(PAPER.design, counts, beta=1, start=PAPER.truth, **options)
        each = [cy.fit(cy.Data(PAPER.design, row), beta=1, **options) for row in counts]
    np.testing.assert_allclose(many.cov, [fit.cov for fit in each], rtol=1e-5)


@pytest.mark.slow
def test_fit_finds_a_narrow_minimum_that_no_probability_plot_leads_to():
    counts = [
        [10, 0, 1, 0, 0, 39],
        [10, 0, 1, 0, 0, 39],
        [10, 0, 1, 3, 4, 32],
        [10, 1, 8, 18, 12, 1],
    ]
    data = cy.Data(STEEP.design.with_total(200), counts)
    fit, helped = (cy.fit(data, beta=0.8, model=STEEP.model, start=s) for s in (None, STEEP.truth))
    assert fit.divergence == pytest.approx(helped.divergence, abs=1e-12)
    assert fit.params["sigma"] < 0.5

    q, x = data.counts / 50, 11604.518 / (np.array([[60], [80], [100], [120]]) + 273.15)
    alpha0, energy, sigma = fit.params.values()
    z = (np.log(data.design.inspections[0]) - alpha0 - energy * x) / sigma
    p = -np.diff(np.exp(-np.exp(z)), prepend=1, append=0)
    assert fit.divergence == pytest.approx(np.sum(p**1.8 - 2.25 * q * p**0.8 + q**1.8 / 0.8) / 4)


@pytest.mark.slow
def test_a_mixture_reaches_the_minimum_of_a_far_wider_search():
    assert not misses(MIXTURE, 0, 12).any()


def test_every_function_that_fits_takes_a_start_and_checks_it():
    null, design = cy.Hypothesis({"alpha1": -1}), EVAPORATOR.design
    calls = [
        (cy.fit, [EVAPORATOR], {"beta": 0}),
        (cy.fit_many, [design, EVAPORATOR.counts[None]], {"beta": 0}),
        (cy.wald_test, [EVAPORATOR, null], {"beta": 0}),
        (cy.rao_test, [EVAPORATOR, null], {"beta": 0}),
        (cy.divergence_test, [EVAPORATOR, null], {"beta": 0}),
        (cy.rao_interval, [EVAPORATOR, "sigma"], {"beta": 0}),
        (cy.select_beta, [EVAPORATOR], {}),
        (cy.simulate, [design, PILOT], {"betas": 0}),
        (cy.plots.along_beta, [EVAPORATOR, "sigma"], {}),
        (cy.pilot_params, [[0, 0.5, 1]], {"time": 1, "failed": [0.1, 0.2, 0.4]}),
    ]
    for function, arguments, options in calls:
        with pytest.raises(cy.CyaltError, match="sigma = -1 in start"):
            function(*arguments, start={**PILOT, "sigma": -1}, **options)
    assert "start" in inspect.signature(cy.compare_models).parameters


def test_the_knock_out_finds_the_least_at_any_position():
    values = np.random.default_rng(0).normal(size=(POINTS, POINTS))
    values[values > 1] = np.inf
    np.fill_diagonal(values, -10)
    np.testing.assert_array_equal(jax.jit(jax.vmap(position_of_least))(values), np.arange(POINTS))


@pytest.mark.slow
def test_a_batch_of_intervals_is_searched_as_single_fits_are():
    model = cy.Model(cy.Mixture(weak=cy.LogNormal(), main=cy.LogNormal()), cy.LogLinear())
    stresses = np.repeat([0.0, 1.0], 30)

    def three_populations(seed):
        rng = np.random.default_rng(seed)
        noise, shifts = 0.25 * rng.normal(size=60), rng.choice([0, 1.5, 3], 60, p=[0.35, 0.3, 0.35])
        lives = np.exp(4 - stresses + noise - shifts)
        bounds = lives * rng.uniform(0.7, 1, 60), lives * rng.uniform(1, 1.4, 60)
        return cy.Lifetimes(*bounds, stresses=stresses)

    samples = [three_populations(seed) for seed in (2, 1, 7, 11)]
    fits = cy.fit_many(cy.Monitoring([0, 1], [30, 30]), samples, beta=0, model=model)
    alone = [cy.fit(data, beta=0, model=model).divergence for data in samples]
    assert fits.divergence.tolist() == pytest.approx(alone, rel=1e-8)


@pytest.mark.slow
def test_a_row_that_only_the_given_start_can_fit_is_kept():
    class Narrow(cy.LifetimeModel):
        parameters = {"a": cy.REAL, "b": cy.REAL, "c": cy.REAL, "shape": cy.POSITIVE}

        def cumulative_hazard(self, t, profile, p):
            s, level = profile.stress(t), jnp.log((p["a"] - 5000) / (5020 - p["a"]))
            return t ** p["shape"] * jnp.exp(level + p["b"] * s + p["c"] * s**2)

    design = cy.Design([0.0, 0.5, 1.0], [0.3, 0.6, 1.0, 1.5], [20] * 3)
    counts = np.array([[[8, 0, 1, 1, 10], [1, 2, 14, 2, 1], [1, 15, 1, 0, 3]]])
    options = {"beta": 0.5, "model": Narrow(), "start": {"a": 5008, "b": 1, "c": 0, "shape": 2}}
    row, alone = (
        cy.fit_many(design, counts, **options),
        cy.fit(cy.Data(design, counts[0]), **options),
    )
    assert row.params["shape"].item() == pytest.approx(alone.params["shape"], rel=1e-7)


def test_a_negative_variance_fails_its_row(monkeypatch):
    def spoiled(batch, *arguments):
        found, cov = fit_and_covariance(batch, *arguments)
        return found, cov * np.array([1, -1, 1])[:, None, None]

    monkeypatch.setattr("cyalt_jax.inference.fits.many.fit_and_covariance", spoiled)
    paper = cy.datasets.paper_study()
    with pytest.warns(cy.CyaltWarning, match="1 singular"):
        fits = cy.fit_many(
            paper.design, cy.draw_counts(paper.design, paper.truth, replications=3), beta=0
        )
    assert fits.converged.tolist() == [True, False, True]


@pytest.fixture
def captured():
    """Under a loss of one's own there is no atlas, and these outliers capture many fits."""
    case = PANEL["four ovens"].with_total(200)
    case = case._replace(truth={"alpha0": -5.149, "activation_energy": 0.4, "sigma": 0.3})
    options = {"model": case.model, "loss": own_models.paper_loss}
    return case, case.outliers(0.2, "early"), options


def test_learnt_starts_reach_the_minima_of_the_full_search(captured, monkeypatch):
    case, outliers, options = captured
    counts, searches, search = case.draw(600, contamination=outliers), [], rows.lowest_minima
    monkeypatch.setattr(rows, "lowest_minima", lambda *a: searches.extend(a[3]) or search(*a))
    options |= {"beta": 0.8, "start": case.truth, "workers": 1}
    usual = cy.fit_many(case.design, counts, **options)
    assert len(searches) < 300 and usual.miss_rate == 0
    full = cy.fit_many(case.design, counts[-100:], search="full", **options)
    assert usual.divergence[-100:] == pytest.approx(full.divergence, abs=1e-9)
    assert np.mean(full.params["sigma"] > 0.6) > 0.2


@pytest.mark.parametrize(("units", "is_quick"), [(200, True), (40, False)])
def test_a_pilot_stops_after_one_round_only_if_the_run_is_easy(monkeypatch, units, is_quick):
    """In small samples a Burr often runs off, on ridges that only later rounds find."""
    design, model = cy.Design([0, 1], [5, 10, 20, 40, 70, 110], [1, 1]), cy.Model(cy.Burr())
    truth = {"alpha0": 4.0, "alpha1": -1.5, "sigma": 0.5, "shape": 1.0}
    design = design.with_total(units)
    counts = cy.draw_counts(design, truth, model=model, replications=300)
    monkeypatch.setattr("cyalt_jax.estimation.runners.FEWEST_ROWS", 64)
    rounds, search = [], rows.lowest_minima
    monkeypatch.setattr(rows, "lowest_minima", lambda *a: rounds.append(a[-1]) or search(*a))
    with warnings.catch_warnings(action="ignore", category=cy.CyaltWarning):
        usual = cy.fit_many(design, counts, beta=0.5, model=model, start=truth, workers=1)
        full = cy.fit_many(design, counts[-40:], beta=0.5, model=model, start=truth, search="full")
    assert rounds[:2] == ([1, 1] if is_quick else [ROUNDS, ROUNDS])
    assert usual.divergence[-40:] == pytest.approx(full.divergence, abs=1e-9, nan_ok=True)


def test_starts_that_miss_are_reported_whatever_the_chunks(captured, monkeypatch):
    case, outliers, options = captured
    monkeypatch.setattr("cyalt_jax.estimation.runners.learnt_starts", lambda *_: np.zeros((0, 3)))
    monkeypatch.setattr("cyalt_jax.estimation.search.pilot._AUDITED", 10)
    options |= {"betas": 0.8, "contamination": outliers, "replications": 200, "raw": True}
    with pytest.warns(cy.CyaltWarning, match='of 20 audited fits.*search="full"'):
        whole, cut = (
            cy.simulate(case.design, case.truth, chunk_size=n, **options) for n in (200, 70)
        )
    assert whole.miss_rate == cut.miss_rate > 0.2
    assert whole.raw.estimates.equals(cut.raw.estimates)
