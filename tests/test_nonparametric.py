"""The probability plot's estimates, against SciPy, R's survfit and Turnbull's iteration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cyalt_jax.plots.nonparametric import Spans, stretches, survival_steps
from cyalt_jax.plots.positions import _points

INF = np.inf


def spans(lower, upper, counts=1, entry=0):
    return Spans(*np.array(np.broadcast_arrays(lower, upper, counts, entry), float))


def test_kaplan_meier_with_ties_is_scipys():
    lives, ends = np.ceil(np.random.default_rng(0).exponential(20, (2, 2000)))
    times, censored = np.minimum(lives, ends), ends < lives
    steps = survival_steps(spans(times, np.where(censored, INF, times)))
    wanted = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf
    assert_allclose(steps.upper, np.unique(times[~censored]))
    assert_allclose(steps.after, wanted.evaluate(steps.upper), atol=1e-14)


def test_late_entry_is_survfits():
    lower, upper = [3, 5, 9, 5, 7, 6, 8, 8], [3, 5, INF, INF, 7, 6, 8, INF]
    steps = survival_steps(spans(lower, upper, [1, 2, 4, 1, 3, 1, 2, 1], [0, 0, 0, 2, 2, 4, 5, 1]))
    assert_allclose(steps.after, [0.916666667, 0.763888889, 0.694444444, 0.486111111, 0.347222222])


def test_intervals_are_survfits():
    lower, upper = [0, 1, 2, 4, 3, 5, 6, 7, 8], [2, 3, 5, 4, INF, 7, 9, INF, 10]
    steps = survival_steps(spans(lower, upper, [2, 3, 1, 2, 2, 4, 1, 3, 1]))
    assert (steps.lower.tolist(), steps.upper.tolist()) == ([1, 4, 6, 8], [2, 4, 7, 9])
    # survfit stops its iteration with an error of about 2e-4.
    assert_allclose(steps.after, [0.736683, 0.552651, 0.276326, 0], atol=5e-4)


def test_truncated_intervals_solve_turnbulls_equations():
    rng = np.random.default_rng(1)
    entry = rng.integers(0, 4, 150)
    life = entry + rng.geometric(0.25, 150)
    lower = np.clip(life - rng.integers(1, 4, 150), entry, 9)
    upper = np.where(life > 9, INF, np.minimum(life + rng.integers(0, 3, 150), 9))
    days = np.arange(1, 11)
    inside, seen = (lower[:, None] < days) & (days <= upper[:, None]), entry[:, None] < days
    mass = np.full(10, 0.1)
    for _ in range(5000):
        mass = mass * ((1 / (inside @ mass)) @ inside + (1 / (seen @ mass)) @ ~seen)
        mass /= mass.sum()
    steps = survival_steps(spans(lower, upper, 1, entry))
    assert len(steps.after) > 5
    assert_allclose(steps.after, 1 - np.cumsum(mass)[steps.upper.astype(int) - 1], atol=1e-6)


def test_many_intervals_give_few_points_near_the_truth():
    rng = np.random.default_rng(2)
    life, offset = rng.exponential(size=100_000), rng.uniform(0, 0.2, 100_000)
    upper = offset + 0.2 * np.ceil((life - offset) / 0.2)
    times, shares = _points(spans(np.maximum(upper - 0.2, 0), upper), None)
    assert 50 < len(times) <= 200
    assert_allclose(shares, stats.expon.cdf(times), atol=0.02)


def test_the_model_bridges_a_time_when_no_unit_was_watched():
    records = spans([1, 5, 6], [1, 5, INF], entry=[0, 3, 3])
    assert [len(stretch.lower) for stretch in stretches(records)] == [1, 2]
    times, shares = _points(records, lambda entry: np.exp(-entry / 10))
    assert times.tolist() == [1, 5]
    assert shares == pytest.approx([0.5, 1 - 0.75 * np.exp(-0.3)])
