"""The losses of records at a given theta, against the formulas written out with SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cyalt_jax as cy
from cyalt_jax.estimation.cell_checks import divergence_at, loglik
from cyalt_jax.estimation.equations import cells_at, observed_sensitivity, score, sensitivity
from cyalt_jax.inference.arguments import runner_for
from cyalt_jax.runtime.compiled import compiled
from cyalt_jax.schemes.times.censoring import censoring_of
from cyalt_jax.schemes.times.records import fields_of
from cyalt_jax.schemes.times.scheme import as_records, thinned

WEIBULL = cy.Model(cy.Weibull())
THETA = np.array([2.0, -1.0, 0.6])


def at_theta(kernel, data, model, theta, *beta):
    runner = runner_for(data, model, "log-time" if beta else "dpd")
    return jax.jit(kernel)(runner.problem, runner.data, *beta, np.array(theta, float))


def loglik_at(problem, data, theta):
    sample = problem.sample(data, 0.0)
    return loglik(cells_at(theta, sample), sample)


def weibull_at(stress):
    return stats.weibull_min(1 / THETA[2], scale=np.exp(THETA[0] + THETA[1] * stress))


def watched_until(end, densities, survival, beta, breaks=()):
    """What the loss expects of one unit: its densities of log time and survival, to 1 + beta."""
    top = min(np.log(end), 12)
    points = [*np.log(breaks), -3, 0, 2, 4]

    def powered(y):
        return sum((np.exp(y) * f(np.exp(y))) ** (1 + beta) for f in densities)

    area = integrate.quad(powered, -40, top, points=[y for y in points if y < top], limit=200)[0]
    return area + survival(end) ** (1 + beta)


def divergence(expected, seen, beta):
    """The documented loss per unit, plus the 1 / beta that keeps it finite at 0."""
    return np.mean(expected) - (1 + 1 / beta) * np.mean(np.power(seen, beta)) + 1 / beta


def kaplan_meier_of_censoring(times, censored):
    curve = stats.ecdf(stats.CensoredData(times[censored], right=times[~censored])).cdf
    return np.append(curve.quantiles, np.inf), np.diff(curve.probabilities, prepend=0, append=1)


def staggered(stresses, seed=0):
    rng = np.random.default_rng(seed)
    lives = weibull_at(stresses).rvs(random_state=rng)
    ends = rng.uniform(1, 12, len(lives))
    times, censored = np.minimum(lives, ends), lives > ends
    return cy.Lifetimes(times, np.where(censored, np.inf, times), stresses=stresses), censored


def test_the_likelihood_takes_any_mix_of_records_with_late_entry():
    lower, upper = np.array([[3, 3], [5, np.inf], [0, 2], [1, 4], [6, 6], [2, 3], [4, np.inf]]).T
    stress, counts = np.array([0, 0, 1, 1, 0.5, 0.5, 1]), [1, 4, 2, 3, 1, 2, 5]
    entry, life = np.array([0, 0, 0, 0.5, 2, 2, 1]), weibull_at(stress)
    each = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper))
    data = cy.Lifetimes(lower, upper, stresses=stress, counts=counts, entry=entry)
    expected = counts @ np.log(each / life.sf(entry))
    assert at_theta(loglik_at, data, WEIBULL, THETA) == pytest.approx(expected, rel=1e-11)


def test_the_information_of_intervals_has_the_mean_of_the_multinomial_one():
    design, model = cy.Design([0, 1], [1, 3, 8], [10**9] * 2), cy.Model(cy.LogNormal())
    truth = dict(zip(model.parameters, THETA, strict=True))
    counts = np.rint(1e9 * np.asarray(model.cell_probabilities(truth, design)))
    bounds = [0, 1, 3, 8] * 2, [1, 3, 8, np.inf] * 2
    data = cy.Lifetimes(*bounds, stresses=np.repeat([0, 1], 4), counts=counts.ravel())

    def information(problem, records, theta):
        sample = problem.sample(records, 0.0)
        return sensitivity(cells_at(theta, sample), sample), observed_sensitivity(theta, sample)

    assert_allclose(*at_theta(information, data, model, THETA), rtol=1e-6)


def test_step_stress_has_the_density_of_cumulative_exposure_and_mixes_with_constant_stress():
    rates = np.exp(-THETA[0] - THETA[1] * np.array([0, 1]))
    unit, constant = stats.weibull_min(1 / THETA[2]), weibull_at(1)

    def survival(t):
        return unit.sf(rates[0] * min(t, 3) + rates[1] * max(t - 3, 0))

    def density(t):
        return unit.pdf(unit.isf(survival(t))) * rates[int(t > 3)]

    stresses = [cy.Steps([0, 1], [3])] * 4 + [1.0] * 2
    data = cy.Lifetimes([1, 3, 4.5, 6, 2, 6], [1, 3, 4.5, None, 2, None], stresses=stresses)
    seen = [
        *(t * density(t) for t in (1, 3, 4.5)),
        survival(6),
        2 * constant.pdf(2),
        constant.sf(6),
    ]
    stepped = watched_until(6, [density], survival, 0.5, [3])
    expected = [stepped] * 4 + [watched_until(6, [constant.pdf], constant.sf, 0.5)] * 2
    found = at_theta(divergence_at, data, WEIBULL, THETA, 0.5)
    assert found == pytest.approx(divergence(expected, seen, 0.5), abs=1e-8)


def test_causes_have_their_own_densities_and_unknown_ones_the_total():
    model = cy.CompetingRisks({"wear": WEIBULL, "shock": cy.Model(cy.Exponential(), cy.NoStress())})
    wear, shock, theta = weibull_at(0), stats.expon(scale=np.exp(2.5)), [*THETA, 2.5]
    worn, shocked = (lambda t: wear.pdf(t) * shock.sf(t)), (lambda t: shock.pdf(t) * wear.sf(t))

    def either(t):
        return worn(t) + shocked(t)

    def survival(t):
        return wear.sf(t) * shock.sf(t)

    causes = ["wear", "shock", None, "wear", None]
    data = cy.Lifetimes([2, 1, 4, 5, 7], [2, 1, 4, 5, None], causes=causes)
    seen = [2 * worn(2), shocked(1), 4 * either(4), 5 * worn(5), survival(7)]
    known, unknown = (watched_until(7, fs, survival, 0.5) for fs in ([worn, shocked], [either]))
    found = at_theta(divergence_at, data, model, theta, 0.5)
    assert found == pytest.approx(divergence(0.75 * known + 0.25 * unknown, seen, 0.5), abs=1e-8)

    mixed = cy.Lifetimes([2, 0, 1, 3, 7], [2, 1, 4, 5, None], causes=causes)
    areas = [integrate.quad(*each)[0] for each in ((shocked, 0, 1), (either, 1, 4), (worn, 3, 5))]
    expected = np.log([worn(2), *areas, survival(7)]).sum()
    assert at_theta(loglik_at, mixed, model, theta) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_two_narrow_peaks_far_apart_are_integrated():
    model = cy.Model(cy.Mixture(cy.LogNormal(), cy.LogNormal()), cy.NoStress())
    # At beta = 1 the integral is that of two squared normal densities, which do not overlap.
    squares = (0.9**2 / 0.3 + 0.1**2 / 0.1) / (2 * np.sqrt(np.pi))
    found = at_theta(divergence_at, cy.Lifetimes([1.0]), model, [0, 0.3, 0.1, 0.001, 0.1], 1.0)
    assert found == pytest.approx(divergence(squares, 0.9 * stats.norm.pdf(0, 0, 0.3), 1), abs=1e-6)


@pytest.mark.slow
def test_a_cure_fraction_survives_for_ever():
    model, life = cy.Model(cy.LimitedFailure(cy.Weibull())), weibull_at(0)
    times = np.array([1.0, 4, 9])
    expected = watched_until(np.inf, [lambda t: 0.7 * life.pdf(t)], lambda t: 0.3, 1.0)
    found = at_theta(divergence_at, cy.Lifetimes(times), model, [*THETA, 0.7], 1.0)
    assert found == pytest.approx(divergence(expected, 0.7 * times * life.pdf(times), 1), abs=1e-7)


@pytest.mark.parametrize("stresses", [np.repeat([0.0, 1.0], 20), np.linspace(0, 1, 40)])
def test_varied_censoring_follows_the_groups_own_estimate_and_then_the_pooled_one(stresses):
    data, censored = staggered(stresses)
    pooled_ends, pooled = kaplan_meier_of_censoring(data.lower, censored)
    grid, expected = np.linspace(-25, 6, 40001), []
    for stress in np.unique(stresses):
        own, life = stresses == stress, weibull_at(stress)
        ends, shares = np.array([np.inf]), np.ones(1)
        if censored[own].any():
            ends, shares = kaplan_meier_of_censoring(data.lower[own], censored[own])
        later = pooled * (pooled_ends >= data.lower[own].max())
        ends = np.append(ends[:-1], pooled_ends)
        shares = np.append(shares[:-1], shares[-1] * later / later.sum())
        powered = (np.exp(grid) * life.pdf(np.exp(grid))) ** 1.5
        areas = integrate.cumulative_trapezoid(powered, grid, initial=0)
        expected.append(shares @ (np.interp(np.log(ends), grid, areas) + life.sf(ends) ** 1.5))
    life = weibull_at(stresses)
    seen = np.where(censored, life.sf(data.lower), data.lower * life.pdf(data.lower))
    found = at_theta(divergence_at, data, WEIBULL, THETA, 0.5)
    assert found == pytest.approx(divergence(expected, seen, 0.5), abs=1e-6)


@pytest.mark.slow
def test_staggered_groups_of_one_have_an_unbiased_score_with_the_stated_variability():
    datasets = [staggered(np.linspace(0, 1, 40), seed)[0] for seed in range(500)]
    problem = runner_for(datasets[0], WEIBULL, "log-time").problem

    def score_and_variability(records):
        sample = problem.sample(records, 1.0)
        cells = cells_at(THETA, sample)
        return score(cells, sample), sample.variability(cells)

    records = np.stack([as_records(data, ())[1] for data in datasets])
    scores, variability = compiled(lambda rows: jax.lax.map(score_and_variability, rows))(records)
    spread = np.std(scores, 0)
    assert (np.abs(np.mean(scores, 0)) < 3 * spread / np.sqrt(500)).all()
    assert_allclose(np.sqrt(np.diag(variability.mean(0)) / 40), spread, rtol=3 / np.sqrt(1000))


def test_only_a_large_group_that_failed_completely_counts_as_uncensored():
    lower, upper = [5, 1, 2], [None, 1, 2]
    layout, records = as_records(
        cy.Lifetimes(lower, upper, stresses=[0, 1, 2], counts=[3, 9, 10]), ()
    )
    censoring = jax.jit(lambda *given: censoring_of(given[0], fields_of(given[1])))(layout, records)
    assert_allclose(censoring.shares[:, -1], [0, 0, 1], atol=1e-9)
    assert_allclose(np.exp(censoring.log_times[:2, :2]), 5)


def test_thinning_keeps_rare_failures_and_each_groups_units():
    lower = np.append(np.linspace(1, 9, 5), np.full(5000, 10.0))
    data = cy.Lifetimes(lower, np.where(lower < 10, lower, np.inf), stresses=np.arange(5005) % 2)
    layout, records = thinned(*as_records(data, ()), 256)
    fields = fields_of(records)
    assert set(fields.lower[fields.exact]) == set(lower[:5])
    assert_allclose(np.bincount(layout.group, fields.count), data.design.units)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (cy.LogNormal(), [0.002, 0.05, 1, 8]),
        (cy.LogLogistic(), [0.002, 0.05, 1, 8]),
        (cy.Gamma(), [0.2, 1, 30, 3000]),
    ],
)
@pytest.mark.slow
def test_the_nodes_find_a_density_however_narrow_or_wide(family, shapes):
    runner = runner_for(cy.Lifetimes([1, 2], [1, 2], stresses=[0, 1]), cy.Model(family), "log-time")

    @jax.jit
    def total(theta):
        return cells_at(theta, runner.problem.sample(runner.data, 0.4)).p.sum()

    assert_allclose([total(np.array([2.0, -1, shape])) for shape in shapes], 1, atol=1e-5)
