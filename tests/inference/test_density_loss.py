"""Losses in means and integrals of the density, and the gamma-divergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import SPOILED, vector

import cyalt_jax as cy
from cyalt_jax.estimation.equations import (
    cells_at,
    score,
    sensitivity,
    weighted_divergence,
)
from cyalt_jax.inference.arguments import runner_for
from cyalt_jax.inference.observations import problem_and_counts
from cyalt_jax.losses.choice import loss_for

WEIBULL, THETA = cy.Model(cy.Weibull()), np.array([2.0, -1.0, 0.6])
TRUTH = dict(zip(WEIBULL.parameters, THETA, strict=True))
# The first group stands alone, and the other two are pooled.
WITHDRAWN = cy.Data(
    cy.Design([0, 0.5, 1], [[2, 3, 5, 9], [2, 4, 6], [1, 2]], [60, 8, 6]),
    [[5, 7, 12, 14, 11], [2, 2, 1, 2], [1, 2, 2]],
    withdrawn=[[6, 5, 0, 0], [1, 0, 0], [1, 0]],
)


@cy.DensityLoss
def power(mean, integral, beta):
    return integral(lambda f: f ** (1 + beta)) - (1 + 1 / beta) * mean(lambda f: f**beta)


def weibull_at(stress):
    return stats.weibull_min(1 / THETA[2], scale=np.exp(THETA[0] + THETA[1] * stress))


def watched(stresses, ends, seed=0, **others):
    lives = weibull_at(stresses).rvs(random_state=seed)
    upper = np.where(lives > ends, np.inf, lives)
    return cy.Lifetimes(np.minimum(lives, ends), upper, stresses=stresses, **others)


def problem_of(data, loss, model=WEIBULL):
    problem, rows = problem_and_counts(data, model, None)
    return problem._replace(loss=loss_for(loss, problem.scheme)), rows


@jax.jit
def equations(problem, rows, beta, theta):
    sample = problem.sample(rows, beta)
    cells = cells_at(theta, sample)
    return {
        "divergence": weighted_divergence(cells, sample),
        "U": score(cells, sample),
        "J": sensitivity(cells, sample),
        "K": sample.variability(cells),
    }


def assert_all_close(found, wanted, **tolerances):
    for name, value in wanted.items():
        assert_allclose(found[name], value, err_msg=name, **tolerances)


STAGGERED = watched(np.repeat([0, 0.5, 1], [30, 5, 5]), np.linspace(12, 2, 40))


@pytest.mark.parametrize("data", [WITHDRAWN, STAGGERED], ids=["counts", "exact times"])
def test_the_density_power_divergence_written_so_has_the_built_in_equations(data):
    found, wanted = (equations(*problem_of(data, each), 0.5, THETA) for each in (power, "log-time"))
    assert_all_close(found, wanted, rtol=1e-9)


@pytest.mark.slow
def test_gamma_on_counts_has_the_sandwich_of_finite_differences():
    """The estimate solves U = 0, so it moves with the counts by -J⁻¹·dU/dcounts."""
    problem, counts = problem_of(WITHDRAWN, "gamma")
    sample = problem.sample(counts, 0.5)
    p = np.asarray(jax.jit(lambda theta: cells_at(theta, sample).p)(THETA))
    units = counts.sum(1, keepdims=True)

    def at(counts=units * p, theta=THETA):
        return equations(problem, counts, 0.5, theta)

    steps = 1e-6 * np.eye(3)
    curvature = [
        (at(theta=THETA + step)["U"] - at(theta=THETA - step)["U"]) / 2e-6 for step in steps
    ]
    spread = np.zeros((3, 3))
    for group, cell in zip(*np.nonzero(p), strict=True):
        moved = np.zeros_like(p)
        moved[group] = 1e-5 * (np.eye(p.shape[1])[cell] - p[group])
        effect = (at(units * p + moved)["U"] - at(units * p - moved)["U"]) / 2e-5
        spread += units[group] * p[group, cell] * np.outer(effect, effect) * units.sum()
    assert_all_close(at(), {"J": curvature, "K": spread}, rtol=1e-6)
    assert_allclose(at()["U"], 0, atol=1e-14)

    likelihood = equations(*problem_of(WITHDRAWN, "log-time"), 0.0, THETA)
    for beta in (0.0, 1e-12):
        assert_all_close(equations(problem, counts, beta, THETA), likelihood, rtol=1e-9)


def test_gamma_on_exact_times_is_its_formula_with_the_small_groups_as_one():
    stresses, beta, end = np.append(np.zeros(20), np.linspace(0.3, 1, 4)), 0.5, 6.0
    data = watched(stresses, end, until=end)

    def log_density(y, stress, theta):
        z = (y - theta[0] - theta[1] * stress) / theta[2]
        return z - np.exp(z) - np.log(theta[2]), -np.exp(z)

    def over_outcomes(function, stress):
        """The integral of function(f, the slopes of log f) over failures and survival."""

        def at(y, kind):
            steps = 1e-30j * np.eye(3)
            logs = np.array([log_density(y, stress, THETA + step)[kind] for step in steps])
            return function(np.exp(logs[0].real), logs.imag / 1e-30)

        return integrate.quad_vec(lambda y: at(y, 0), -25, np.log(end))[0] + at(np.log(end), 1)

    def of_pool(own):
        def total(function):
            levels, shares = np.unique(stresses[own], return_counts=True)
            each = np.array([over_outcomes(function, level) for level in levels])
            return each, shares / own.sum()

        def mean(function):
            return np.tensordot(*total(function)[::-1], 1)

        area = mean(lambda f, s: f ** (1 + beta))
        centre = mean(lambda f, s: f ** (1 + beta) * s) / area
        of_units, shares = total(lambda f, s: f ** (1 + beta) * (s - centre))
        squares = [
            mean(lambda f, s, k=k: f ** (1 + k * beta) * np.outer(s - centre, s - centre))
            for k in (1, 2)
        ]
        seen = np.choose(np.isinf(data.upper), log_density(np.log(data.lower), stresses, THETA))
        return {
            "divergence": np.log(area) / (1 + beta)
            - np.log(np.exp(beta * seen[own]).mean()) / beta,
            "J": squares[0] / area / (1 + beta),
            "K": (squares[1] - of_units.T * shares @ of_units) / (area * (1 + beta)) ** 2,
        }

    large, small = of_pool(stresses == 0), of_pool(stresses > 0)
    wanted = {name: (20 * large[name] + 4 * small[name]) / 24 for name in large}
    assert_all_close(equations(*problem_of(data, "gamma"), beta, THETA), wanted, atol=2e-5)


@pytest.mark.parametrize(
    "function, cause",
    [
        (power.function, "divides by beta"),
        (lambda m, i, b: m(jnp.log), "Check its sign"),
        (lambda m, i, b: i(jnp.square) - m(lambda f: f), r"least where.*\(mean, integral, beta\)"),
        (lambda m, i, b: i(lambda f: f**2 + 1) - 2 * m(lambda f: f), "Subtract g"),
        (lambda m, i, b: m(lambda f: f * jnp.ones(2)), "one number"),
        (lambda m, i, b: -m(np.log), "jax.numpy"),
        (lambda m, i: 0, r"take \(mean, integral, beta\)"),
        (lambda m, i, b: sum(m(jnp.log) for _ in range(13)), "12 times"),
        ("gamma", "takes a function"),
    ],
)
def test_what_is_no_density_loss_is_refused(function, cause):
    with pytest.raises(cy.CyaltError, match=cause):
        cy.fit(STAGGERED, beta=0, loss=cy.DensityLoss(function))


def test_at_beta_zero_only_a_built_in_loss_is_taken_for_the_likelihood():
    late = watched(np.repeat([0.0, 1.0], 20), 9.0, entry=np.full(40, 0.01))
    with pytest.raises(cy.EstimationError, match="no loss of your own"):
        cy.fit(late, beta=0, loss=power)
    problem = runner_for(STAGGERED, WEIBULL, power).problem
    assert problem.at(0.0).loss.compares_densities
    assert not runner_for(STAGGERED, WEIBULL, "gamma").problem.at(0.0).loss.compares_densities


@pytest.mark.slow
@pytest.mark.parametrize("data", [SPOILED, STAGGERED], ids=["counts", "exact times"])
def test_the_density_power_divergence_written_so_gives_the_built_in_fit(data):
    def results(loss):
        fit = cy.fit(data, beta=0.5, loss=loss)
        empirical = cy.fit(data, beta=0.5, loss=loss, covariance="empirical")
        weights = fit.diagnose().weights
        return [*vector(fit.params), *fit.cov.flat, *empirical.cov.flat, *weights.flat]

    assert_allclose(results(power), results("log-time"), rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_a_study_tells_the_losses_apart_and_gamma_withstands_very_short_lives(tmp_path):
    plan = cy.Monitoring([0, 1], [300, 300], until=9)
    short = cy.Contamination(0.2, params=TRUTH | {"alpha0": -8.0})
    options = {"model": WEIBULL, "betas": 0.4, "contamination": short, "replications": 8}

    def bias_of_sigma(loss, **others):
        study = cy.simulate(plan, TRUTH, loss=loss, progress=False, **options, **others)
        return study.estimates.set_index("parameter")["bias"]["sigma"]

    assert abs(bias_of_sigma("gamma", checkpoint=tmp_path)) < 0.03 < bias_of_sigma(power)
    with pytest.raises(cy.CyaltError, match="loss"):
        bias_of_sigma("log-time", checkpoint=tmp_path)


@pytest.mark.slow
def test_the_gamma_score_is_centred_with_its_stated_spread_under_causes_and_staggered_ends():
    model = cy.CompetingRisks({"wear": WEIBULL, "shock": cy.Model(cy.Exponential(), cy.NoStress())})
    stresses, rng = np.append(np.zeros(40), np.linspace(0.2, 1, 20)), np.random.default_rng(0)

    def draw():
        wear = weibull_at(stresses).rvs(random_state=rng)
        times = np.stack([wear, rng.exponential(np.exp(2.5), 60), rng.uniform(1, 12, 60)])
        first, lower = times.argmin(0), times.min(0)
        causes = [("wear", "shock", None)[each] for each in first]
        upper = np.where(first == 2, np.inf, lower)
        return cy.Lifetimes(lower, upper, stresses=stresses, causes=causes)

    samples = [problem_of(draw(), "gamma", model) for _ in range(300)]
    found = [equations(*sample, 0.5, np.append(THETA, 2.5)) for sample in samples]
    scores, variability = (np.array([each[name] for each in found]) for name in "UK")
    assert (np.abs(scores.mean(0)) < 3 * scores.std(0) / np.sqrt(300)).all()
    stated = np.sqrt(np.diag(variability.mean(0)) / 60)
    assert_allclose(scores.std(0), stated, rtol=3 / np.sqrt(600))
