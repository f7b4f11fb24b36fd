"""How a monitored test ends, and what a fit makes of a planned end."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import cyalt_jax as cy
from cyalt_jax.simulation import execution

EXPONENTIAL, TRUTH = cy.Model(cy.Exponential(), cy.NoStress()), {"alpha0": np.log(50.0)}
WEIBULL = cy.Model(cy.Weibull())
REMOVALS = [0, 0, 3, 0, 3, 0, 0, 5]
TIMES = np.array([9, 14, 17, 21, 24, 26, 29, 31, 33, 34, 4, 6, 8, 9, 11, 12, 14, 17, 19, 23.0])
STRESSES = np.repeat([0, 1], 10)


def drawn_from(monitoring, replications=600, **options):
    drawn = cy.draw_lifetimes(
        monitoring, TRUTH, replications=replications, model=EXPONENTIAL, **options
    )
    return np.array([data.lower for data in drawn]), np.isfinite([data.upper for data in drawn])


def textbook_estimate(ends, beta):
    """The minimum of the loss for known ends, by SciPy alone."""
    kinds, units = np.unique(np.column_stack([STRESSES, ends]), axis=0, return_counts=True)

    def loss(x):
        def log_life(stress):
            return stats.gumbel_l(x[0] + x[1] * stress, np.exp(x[2]))

        grids = np.linspace(-8, np.log(kinds[:, 1]), 2001)
        areas = integrate.simpson(log_life(kinds[:, 0]).pdf(grids) ** (1 + beta), x=grids, axis=0)
        expected = units @ (areas + log_life(kinds[:, 0]).sf(grids[-1]) ** (1 + beta))
        return expected - (1 + 1 / beta) * np.sum(log_life(STRESSES).pdf(np.log(TIMES)) ** beta)

    x = optimize.minimize(loss, [3.3, -0.7, -1], method="BFGS", jac="3-point", tol=1e-9).x
    return [x[0], x[1], np.exp(x[2])]


@pytest.mark.parametrize("until", [np.full(20, 35.0), np.resize([35.0, 40, 60], 20)])
def test_a_planned_end_gives_the_textbook_estimate(until):
    fit = cy.fit(cy.Lifetimes(TIMES, stresses=STRESSES, until=until), beta=0.5, model=WEIBULL)
    assert_allclose(list(fit.params.values()), textbook_estimate(until, 0.5), atol=2e-5)


@pytest.mark.slow
def test_a_batch_uses_the_end_of_a_plan_but_not_the_last_time_seen():
    data, plan = cy.Lifetimes(TIMES, stresses=STRESSES), cy.Monitoring([0, 1], [10, 10], until=35)
    planned = cy.Lifetimes(TIMES, stresses=STRESSES, until=35)

    def sigma(design):
        return cy.fit_many(design, [data], beta=0.5, model=WEIBULL).params["sigma"].item()

    with_end, without = (
        cy.fit(d, beta=0.5, model=WEIBULL).params["sigma"] for d in (planned, data)
    )
    assert abs(with_end - without) > 1e-3
    assert [sigma(plan), sigma(data.design)] == pytest.approx([with_end, without], rel=1e-6)
    with pytest.warns(cy.CyaltWarning, match="seen until 34, after the planned end"):
        assert sigma(plan.replace(until=[30, np.inf])) == pytest.approx(without, rel=1e-6)
    with pytest.raises(cy.CyaltError, match="after its planned end"):
        cy.Lifetimes(TIMES, until=30)


@pytest.mark.slow
def test_the_published_progressive_sample():
    """Viveros and Balakrishnan (1994), Technometrics 36, 84-91."""
    times = [0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.5, 7.35]
    data = cy.Lifetimes(times * 2, times + [None] * 8, counts=[1] * 8 + REMOVALS)
    model = cy.Model(cy.Weibull(), cy.NoStress())
    fit = cy.fit(data, beta=0, model=model)
    assert [*fit.params.values(), fit.loglik] == pytest.approx(
        [2.221963, 1.026353, -25.65032], abs=6e-6
    )
    row = cy.fit_many(cy.Monitoring([0], [19], removals=REMOVALS), [data], beta=0, model=model)
    assert row.params["sigma"].item() == pytest.approx(1.026353, abs=1e-6)


def test_progressive_removals_leave_exponential_spacings():
    plan = cy.Monitoring([0, 1], [19, 19], removals=REMOVALS)
    times, failed = (each.reshape(-1, 19) for each in drawn_from(plan))
    failures = np.sort(times[failed].reshape(-1, 8), 1)
    removed = ((times[:, None] == failures[..., None]) & ~failed[:, None]).sum(2)
    assert (removed == REMOVALS).all()
    at_risk = 19 - np.cumsum([0, *np.add(REMOVALS, 1)[:-1]])
    spacings = np.diff(failures, prepend=0) * at_risk / 50
    assert min(stats.kstest(column, "expon").pvalue for column in spacings.T) > 0.002
    assert stats.chisquare((~failed).sum(0)).pvalue > 0.01
    assert plan.with_total(76).removals[0] == (0, 0, 0, 0, 0, 6, 0, 0, 0, 6, 0, 0, 0, 0, 0, 10)


def test_a_rule_can_say_what_the_other_options_do():
    def fifth(lives, key):
        return jnp.sort(lives)[4]

    def at_thirty(lives, key):
        return 30.0

    by_rule = drawn_from(cy.Monitoring([0, 1], [12, 20], rule=[fifth, at_thirty]), 50)
    by_options = drawn_from(cy.Monitoring([0, 1], [12, 20], failures=[5, 20], until=[None, 30]), 50)
    assert all(map(np.array_equal, by_rule, by_options))


def test_a_rule_has_random_numbers_of_its_own_for_each_group():
    plan = cy.Monitoring(
        [0, 1], [6, 6], rule=lambda t, key: 1e-3 * jax.random.uniform(key, t.shape)
    )
    times, _ = drawn_from(plan)
    assert stats.kstest(times.ravel() * 1e3, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(times[:, 0], times[:, 6])[0, 1]) < 0.12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"removals": [1, 2]}, "must add up"),
        ({"removals": [-1, 9]}, "removals"),
        ({"rule": 5}, "is a function"),
        ({"rule": lambda lives: lives}, "takes .lives, key"),
        ({"rule": lambda lives, key: lives[:3]}, "one for each unit"),
        ({"rule": lambda lives, key: jnp.log(-lives)}, "NaN"),
    ],
)
def test_a_bad_ending_is_refused(options, message):
    with pytest.raises(cy.CyaltError, match=message):
        drawn_from(cy.Monitoring([0], [10], **options), 2)


def test_a_checkpoint_knows_its_rule(tmp_path):
    def run(end):
        plan = cy.Monitoring([0], [10], rule=lambda lives, key: jnp.maximum(end, lives.min()))
        return cy.simulate(
            plan, TRUTH, betas=0, model=EXPONENTIAL, replications=8, checkpoint=tmp_path
        )

    assert run(30.0).estimates.equals(run(30.0).estimates)
    with pytest.raises(cy.CyaltError, match="different study"):
        run(31.0)


@pytest.mark.filterwarnings("ignore:.*other library versions")
@pytest.mark.parametrize(
    ("name", "plan", "mean", "total_time"),
    [
        (
            "hybrid",
            cy.Monitoring([0, 1], [12, 20], failures=[5, 11], until=[400, None]),
            3.711221,
            943.224968099951,
        ),
        (
            "staggered",
            cy.Monitoring(range(32), [1] * 32, until=100, staggered=0.6),
            3.798826,
            1322.228401246995,
        ),
    ],
)
def test_released_draws_and_checkpoints_hold(tmp_path, monkeypatch, name, plan, mean, total_time):
    options = {"contamination": cy.Contamination(0.1, params={"alpha0": 1.0})}
    assert drawn_from(plan, 2, **options)[0][1].sum() == pytest.approx(total_time, rel=1e-12)
    monkeypatch.setattr(execution, "run_chunk", lambda *_: pytest.fail("A chunk was computed."))
    stored = Path(__file__).parent / "fixtures" / f"monitored_{name}_v1"
    options |= {"model": EXPONENTIAL, "checkpoint": shutil.copytree(stored, tmp_path / name)}
    study = cy.simulate(plan, TRUTH, betas=0, replications=6, **options)
    assert study.estimates["mean"].item() == pytest.approx(mean, abs=1e-6)
