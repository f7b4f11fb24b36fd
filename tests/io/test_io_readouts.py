"""Failures that were found at readouts are never taken for exact times in silence."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from support import advice

import cyalt_jax as cy

READOUTS = [24, 48, 96, 168, 500, 1000]
STRESS = np.repeat([0.0, 0.5, 1.0], 40)
LIVES = np.exp(6.3 - 2 * STRESS) * np.random.default_rng(4).weibull(2, 120)


def found_at(readouts, lives=LIVES):
    return np.append(readouts, np.inf)[np.searchsorted(readouts, lives)]


def records(times, stresses=STRESS, **options):
    return cy.Lifetimes(np.minimum(times, 1000), times, stresses={"stress": stresses}, **options)


def table(times, stresses=STRESS):
    status = np.where(np.isinf(times), "censored", "failed")
    return pd.DataFrame({"stress": stresses, "hours": np.minimum(times, 1000), "status": status})


def offered_schedule(message):
    return ast.literal_eval(re.search(r"schedule=(\[.*?\])", str(message))[1])


@pytest.mark.parametrize("readouts", [READOUTS, [168, 500, 1000], [250, 500, 750, 1000]])
def test_many_ties_on_a_few_times_are_readouts(readouts):
    times = found_at(readouts)
    before = np.append(0, readouts)[np.searchsorted(readouts, LIVES)]
    with pytest.warns(cy.CyaltWarning, match="read as readouts.*exact=True") as caught:
        data = records(times)
    assert data == cy.Lifetimes(before, times, stresses={"stress": STRESS})
    assert data == records(times, schedule=offered_schedule(caught[0].message))

    with pytest.warns(cy.CyaltWarning, match="read as readouts") as caught:
        counts = cy.read(table(times))
    assert counts == cy.read(table(times), schedule=offered_schedule(caught[0].message))
    for row, lives in zip(counts.counts, LIVES.reshape(3, 40), strict=True):
        wanted = np.histogram(lives, [0, *readouts, np.inf])[0]
        assert row[row > 0].tolist() == wanted[wanted > 0].tolist()
    assert cy.read(table(times), **advice(caught[0].message)[0]) == records(times, exact=True)


OWN_SCHEDULES = [[200, 450, 700, 1000], [75, 150, 300, 600], [20, 50, 110, 250]]
IN_DOUBT = {
    "even and close": found_at(np.arange(50, 1001, 50)),
    "a schedule for each group": np.hstack(
        list(map(found_at, OWN_SCHEDULES, LIVES.reshape(3, 40)))
    ),
    "some were timed": np.where(np.arange(120) % 4 == 1, LIVES, found_at(READOUTS)),
}


@pytest.mark.parametrize("times", IN_DOUBT.values(), ids=IN_DOUBT)
def test_ties_in_doubt_are_refused_with_both_readings(times):
    times = np.where(times > 1000, np.inf, times)
    with pytest.raises(cy.CyaltError, match="readouts or exact times.*exact=True") as error:
        records(times)
    assert "exact" not in records(times, schedule=offered_schedule(error.value)).kinds
    with pytest.raises(cy.CyaltError, match="column 'hours'.*readouts or exact times") as error:
        cy.read(table(times))
    assert isinstance(cy.read(table(times), schedule=offered_schedule(error.value)), cy.Data)
    assert cy.read(table(times), **advice(error.value)[0]) == records(times, exact=True)


@pytest.mark.parametrize("step", [1, 5, 10])
@pytest.mark.parametrize("copies", [1, 20])
def test_ordinary_rounding_stays_exact(step, copies):
    stresses = np.repeat(STRESS, copies)
    lives = np.exp(6.3 - 2 * stresses) * np.random.default_rng(0).weibull(2, len(stresses))
    times = np.where(lives > 1000, np.inf, np.ceil(lives / step) * step)
    exact = records(times, stresses, exact=True)
    assert records(times, stresses) == exact == cy.read(table(times, stresses))


def test_resampled_lives_stay_exact():
    rng = np.random.default_rng(0)
    for units in np.repeat([15, 20, 30], 30):
        assert set(cy.Lifetimes(rng.choice(LIVES[:units], units)).kinds) == {"exact"}


def test_times_that_are_said_to_be_exact_stay_so(tmp_path):
    data = records(times := found_at(READOUTS), exact=True)
    cy.write(data, tmp_path / "saved.csv")
    assert cy.read(tmp_path / "saved.csv") == data
    assert cy.read(table(times).replace("failed", "exact")) == data
    bounds = pd.DataFrame({"stress": STRESS, "lower": data.lower, "upper": data.upper})
    assert cy.read(bounds, layout="exact") == data
    with pytest.warns(cy.CyaltWarning, match="read as readouts"):
        assert cy.read(bounds) == cy.read(bounds, schedule=READOUTS)


def test_readouts_begin_at_a_late_entry():
    times, entry = found_at(READOUTS), np.where(LIVES > 30, 30, 0)
    with pytest.warns(cy.CyaltWarning, match="read as readouts"):
        data = cy.read(table(times).assign(entry=entry))
    assert data == records(times, entry=entry, schedule=READOUTS)
    assert set(data.lower[(data.upper == 48) & (entry > 0)]) == {30}


@pytest.mark.parametrize(
    "options, problem",
    [
        ({"schedule": [24, 500]}, "failed at 1000, after the last time in schedule"),
        ({"schedule": READOUTS, "exact": True}, "beside a schedule"),
        ({"schedule": [48, 24]}, "increasing"),
    ],
)
def test_a_schedule_must_suit_the_records(options, problem):
    with pytest.raises(cy.CyaltError, match=problem):
        records(found_at(READOUTS), **options)
