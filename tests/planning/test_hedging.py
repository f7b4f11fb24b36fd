"""Plans over several planning values, within a budget, and by other criteria."""

import jax.numpy as jnp
import numpy as np
import pytest
from posterior_support import COUNTS, OVENS, TRUTH, WEIBULL
from support import expected_counts

import cyalt_jax as cy

# The same life at 120 °C, and other slopes.
VALUES = [
    {**TRUTH, "activation_energy": energy, "alpha0": -10.6 + (0.57 - energy) * 29.517}
    for energy in (0.4, 0.57, 0.85)
]
NULL = cy.Hypothesis({"activation_energy": 0.3})


def covariance(design, params):
    counts = expected_counts(design, params, WEIBULL)
    return np.asarray(cy.kernels.covariance(WEIBULL, design, counts, 0.4, params))


def optimised(params=VALUES, design=OVENS, method="large-sample", **options):
    """By the formula, since one in twelve of these tests has no estimate."""
    return cy.optimize_design(design, params, beta=0.4, model=WEIBULL, method=method, **options)


def cost(units, inspections):
    return 40 * units.sum() + inspections.max()


def test_the_hedged_allocation_is_the_best_on_a_grid():
    means = [
        np.mean([np.trace(covariance(OVENS.replace(units=[n, 100 - n]), p)) for p in VALUES])
        for n in range(50, 90)
    ]
    best = optimised(criterion="a")
    assert best.design.units[0] == 50 + np.argmin(means)
    assert (best.value, best.start_value) == pytest.approx((min(means), means[0]))
    assert best.value == pytest.approx(np.mean(best.values)) and "3 planning values" in str(best)


def test_a_criterion_of_ones_own_can_be_negative():
    best = optimised(criterion=lambda cov, p: jnp.log(cov[1, 1] / p["activation_energy"] ** 2))

    def by_hand(n):
        design = OVENS.replace(units=[n, 100 - n])
        return np.mean(
            [np.log(covariance(design, p)[1, 1] / p["activation_energy"] ** 2) for p in VALUES]
        )

    n = best.design.units[0]
    assert best.value == pytest.approx(by_hand(n)) and best.value < 0
    assert best.value <= min(by_hand(n - 1), by_hand(n + 1))
    assert best.criterion == "own" and np.isnan(best.efficiency) and "Criterion" in str(best)


def test_a_budget_is_split_between_units_and_time_as_on_a_grid():
    start = cy.Design([80, 120], [300, 1000], [50, 50])
    options = {"criterion": "a", "inspections": (100, 6000), "cost": cost, "budget": 5000}
    best = optimised(design=start, **options)
    assert 4960 < best.cost <= 5000
    assert best.cost == pytest.approx(40 * sum(best.design.units) + max(best.design.inspections[0]))
    for end in (1000, 2000, 2600, 3200, 4000):
        for first in (300, 500, 800):
            design = best.design.replace(inspections=[first, end]).with_total((5000 - end) // 40)
            assert best.value < 1.02 * np.mean([np.trace(covariance(design, p)) for p in VALUES])
    with pytest.raises(cy.EstimationError, match="does not buy"):
        optimised(design=start, **options | {"budget": 150})


@pytest.mark.slow
def test_a_monitoring_is_hedged_within_a_budget():
    plan = cy.Monitoring([80, 120], [50, 50], until=1000)
    best = optimised(design=plan, at=30, inspections=(100, 6000), cost=cost, budget=5000)
    assert isinstance(best.design, cy.Monitoring) and 4960 < best.cost <= 5000
    assert best.efficiency > 2
    with pytest.raises(cy.CyaltError, match="give the Monitoring an end"):
        optimised(design=plan.replace(until=np.inf), at=30, cost=cost, budget=5000)


@pytest.mark.slow
def test_a_posterior_brings_its_model_and_known_values():
    post = cy.posterior(COUNTS, beta=0.4, model=WEIBULL, known={"sigma": 0.6})
    best = cy.optimize_design(OVENS, post, beta=0.4, criterion=lambda cov, p: cov[1, 1] + cov[2, 2])
    known = optimised(
        post, criterion=lambda cov, p: cov[1, 1], known={"sigma": 0.6}, method="simulation"
    )
    assert len(best.values) == 64 and best.value == pytest.approx(known.value)
    options = {"beta": 0.4, "method": "noncentral"}
    values = [{name: x[0, at] for name, x in post.draws.items()} for at in range(0, 1000, 5)]
    null = cy.Hypothesis(NULL.null, known={"sigma": 0.6})
    others = cy.power(OVENS, values, null, model=WEIBULL, **options)
    # The power varies by 0.25 over the posterior, so 64 draws leave an error of 0.03.
    assert cy.power(OVENS, post, NULL, **options) == pytest.approx(others, abs=0.1)


def test_power_and_sample_size_are_for_the_mean_over_the_values():
    def by_hand(units):
        design = OVENS.with_total(units)
        each = [cy.power(design, p, NULL, **options) for p in VALUES]
        return np.mean(each)

    options = {"beta": 0.4, "model": WEIBULL, "method": "noncentral"}
    assert cy.power(OVENS, VALUES, NULL, **options) == pytest.approx(by_hand(100))
    units = cy.sample_size(OVENS, VALUES, NULL, power=0.8, **options)
    assert by_hand(units - 2) < 0.8 < by_hand(units + 2)
    with_null = [TRUTH, {**TRUTH, "activation_energy": 0.3, "alpha0": -2.6}]
    with pytest.raises(cy.CyaltError, match="1 of the 2 planning values satisfy the null"):
        cy.sample_size(OVENS, with_null, NULL, power=0.8, **options)


@pytest.mark.slow
def test_simulated_power_shares_the_replications():
    options = {"beta": 0.4, "model": WEIBULL}
    each = [
        cy.power(OVENS, p, NULL, replications=100, seed=seed, **options)
        for seed, p in enumerate(VALUES[:2])
    ]
    assert cy.power(OVENS, VALUES[:2], NULL, replications=200, **options) == pytest.approx(
        np.mean(each)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": []}, "empty list"),
        ({"params": [TRUTH, {"sigma": 1}]}, "lacks alpha0"),
        ({"method": "exact"}, "large-sample"),
        ({"cost": cost}, "go together"),
        ({"budget": 5000}, "go together"),
        ({"cost": lambda units, times: units, "budget": 50}, "one number"),
        ({"cost": lambda units, times: times.max(), "budget": 5000}, "any number of units"),
        ({"cost": lambda units, times: float(units[0]), "budget": 50}, "cannot trace the cost"),
        ({"criterion": lambda cov, p: cov}, "one number"),
        ({"criterion": lambda cov, p: p["shape"]}, "Unknown parameter"),
        ({"criterion": lambda cov, p: np.linalg.det(cov)}, "cannot trace the criterion"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cy.CyaltError, match=message):
        optimised(**{"criterion": "a"} | options)
